"""Each step is stated once: the fit follows its statement, and that agrees with plain NumPy."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from oracles import pinball
from scipy import stats

import siqr_cvx as siqr
from siqr_cvx import check_loss, steps, verify
from siqr_cvx.models.linear import problems as linear
from siqr_cvx.smoothing import equations

TAU, rng = 0.3, np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(60, 3)) * [1, 5, 0.2] + [0, 20, 1], columns=["a", "b", "c"])
INDEX = X.a + X.b / 5 - 5 * X.c
y = (10 + INDEX + np.sin(INDEX) + 0.3 * rng.normal(size=60)).to_numpy()
A, W = X.to_numpy(), rng.uniform(0.5, 2, 60)


def test_everything_follows_equation_9(monkeypatch):
    model = siqr.SingleIndexQuantileRegressor(TAU, bandwidth=0.3)
    before, stated = model.fit(X, y).coef_, equations.pooled_problem

    def without_last_column(**data):
        problem = stated(**data)
        return cp.Problem(
            problem.objective, [*problem.constraints, problem.var_dict["coef"][2] == 0]
        )

    assert abs(before[2]) > 0.9 and verify(model, X, y, coef=before).ok
    monkeypatch.setattr(equations, "pooled_problem", without_last_column)
    after, problem = model.fit(X, y).coef_, model.problem()
    problem.solve()
    assert abs(after[2]) < 1e-8 and abs(problem.var_dict["coef"].value[2]) < 1e-8
    assert verify(model, X, y, coef=after).ok and not verify(model, X, y, coef=before).ok


def test_everything_follows_the_linear_statement(monkeypatch):
    model, other = (siqr.LinearQuantileRegressor(tau).fit(X, y) for tau in (TAU, 1 - TAU))
    before = {"coef": model.coef_, "intercept": model.intercept_}

    def mirrored(X, y, weights, tau, has_intercept):
        fitted = cp.Variable(name="intercept") + X @ cp.Variable(X.shape[1], "coef")
        return cp.Problem(cp.Minimize(check_loss(fitted - y, tau, weights)))

    monkeypatch.setattr(linear, "linear_problem", mirrored)
    np.testing.assert_allclose(model.fit(X, y).coef_, other.coef_, rtol=1e-9)
    assert model.problem().solve() == pytest.approx(other.objective_)
    assert verify(model, X, y, coef=other.coef_, intercept=other.intercept_).ok
    assert not verify(model, X, y, **before).ok


def at_random(problem):
    """Give the variables random values; return those by name, and the objective there."""
    draws = np.random.default_rng(1)
    for variable in problem.variables():
        variable.value = draws.normal(size=variable.shape)
    return {k: v.value for k, v in problem.var_dict.items()}, pytest.approx(problem.objective.value)


def kernel_weights(index, bandwidth):
    """Equation 6, rows by anchors."""
    kernel = stats.norm.pdf((index[:, None] - index) / bandwidth)
    return kernel / kernel.sum(axis=0)


def test_equation_8():
    u = np.sort(INDEX.to_numpy())
    model = siqr.LocalLinearQuantileRegressor(TAU, bandwidth=2.0).fit(u[:, None], y)
    v, value = at_random(model.problem())
    residuals = y[:, None] - v["intercept"] - v["coef"] * (u[:, None] - u)
    assert pinball(residuals, TAU, kernel_weights(u, 2.0)) == value


def test_equation_9():
    around = np.array([0.2, 0.04, -0.98])
    lines = steps.LocalLinearStep(y, TAU, 0.5).solve(A @ around)
    v, value = at_random(steps.PooledStep(A).readable(lines, around))
    (a, b), index = lines.at(A @ around), A @ v["coef"]
    residuals = y[:, None] - a - b * (index[:, None] - index)
    assert pinball(residuals, TAU, kernel_weights(A @ around, 0.5)) == value


def test_linear():
    model = siqr.LinearQuantileRegressor(TAU, penalty="lasso", alpha=0.1).fit(X, y, W)
    v, value = at_random(model.problem())
    assert pinball(y - v["intercept"] - A @ v["coef"], TAU, W) + 0.1 * abs(v["coef"]).sum() == value


@pytest.mark.parametrize(
    "kind", [siqr.CompositeQuantileRegressor, siqr.NonCrossingQuantileRegressor]
)
def test_several_taus(kind):
    taus = [0.2, 0.7]
    v, value = at_random(kind(taus).fit(X, y, W).problem())
    planes = zip(v["intercept"], np.broadcast_to(v["coef"], (2, 3)), taus, strict=True)
    assert np.mean([pinball(y - a - A @ b, tau, W) for a, b, tau in planes]) == value


@pytest.mark.parametrize("shrinkage", [0.0, 0.7])
def test_fixed_effects(shrinkage):
    unit = np.arange(60) % 6
    model = siqr.LinearQuantileRegressor(TAU, formula="y ~ a + b + c | unit", shrinkage=shrinkage)
    v, value = at_random(model.fit(X.assign(y=y, unit=unit)).problem())
    effects = v["effects[unit]"]
    loss = pinball(y - v["intercept"] - A @ v["coef"] - effects[unit], TAU)
    assert loss + shrinkage * abs(effects).sum() / 60 == value


def test_additive():
    model = siqr.AdditiveQuantileRegressor(TAU, smooth=["a"], alpha=0.05).fit(X, y, W)
    v, value = at_random(model.problem())
    fitted = v["intercept"] + A[:, 1:] @ v["coef"] + np.interp(X.a, np.sort(X.a), v["g(a)"])
    assert pinball(y - fitted, TAU, W) + 0.05 * abs(np.diff(v["g'(a)"])).sum() == value


def test_nonlinear():
    def growth(X, params):
        return params[0] * np.exp(params[1] * X[:, 0])

    model = siqr.NonlinearQuantileRegressor(TAU, function=growth, init=[10.0, 0.1]).fit(A[:, :1], y)
    (v, value), level = at_random(model.problem()), model.coef_[0]
    fitted = growth(A, model.coef_)
    jacobian = np.c_[fitted / level, fitted * X.a]
    assert pinball(y - fitted - jacobian @ (v["coef"] - model.coef_), TAU) == value


def test_censored():
    """Without censored rows, each step is ordinary quantile regression, up to a constant."""
    model = siqr.CensoredQuantileRegressor(TAU, method="powell").fit(X, y, event=np.ones(60, bool))
    v, value = at_random(model.problem())
    assert pinball(y - v["intercept"] - A @ v["coef"], TAU) == value


def test_equation_11():
    slices, B = steps.slice_data(A, y), np.c_[[0.2, 0.04, -0.98]]
    C = slices.loadings(B)
    step = steps.SlicedInverseStep(slices, TAU)
    v, value = at_random(step.readable(C, B, steps.Strength(), False))
    images = np.corrcoef(A.T) @ (v["coef"] * A.std(axis=0))
    weights = np.outer(np.sqrt(slices.shares), np.ones(3))
    assert pinball(slices.means - np.outer(C, images), TAU, weights) == value
