"""What a solver is given is the problem that was stated, whichever solver and whatever the units."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from catalogue import each, sample

from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx import constraints, losses, penalties, verify

X, y = sample()
A = np.array([[1.0, 0, 0], [0, 1, -1]])
pytestmark = pytest.mark.filterwarnings("ignore::siqr_cvx.exceptions.FitWarning")


def hinge(b):
    """cvxpy 1.9 takes the range of ``2 * (A @ b)`` to be zero."""
    return cp.sum(cp.pos(2 * (A @ b)))


def plain_minimum(zeros=()):
    b, level = cp.Variable(3), cp.Variable()
    cost = cp.mean(cp.abs(y - level - X.to_numpy() @ b)) / 2 + 0.05 * hinge(b)
    return cp.Problem(cp.Minimize(cost), [b[k] == 0 for k in zeros]).solve("CLARABEL")


@pytest.mark.parametrize("solver", ["HIGHS", "SCIPY"])
def test_a_solver_that_takes_bounds_gets_the_same_problem(solver):
    model = Linear(penalty=hinge, alpha=0.05, solver=solver).fit(X, y)
    assert model.objective_ == pytest.approx(plain_minimum(), rel=1e-6)
    assert model.problem().solve(solver=solver) == pytest.approx(plain_minimum(), rel=1e-6)
    assert list(model.certificate_.engine) == [solver]


def test_so_does_branch_and_bound():
    model = Linear(penalty=hinge, alpha=0.05, constraints=constraints.AtMost(2)).fit(X, y)
    assert model.objective_ == pytest.approx(min(plain_minimum([k]) for k in range(3)), rel=1e-6)
    assert verify(model, X, y, coef=model.coef_).ok


@each("linear", "composite", "noncrossing", "additive", "portnoy", "peng_huang", "powell")
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_problem_rebuilt_by_the_user_suits_highs(case):
    problem = case.fit(X, y).problem()
    rebuilt = cp.Problem(problem.objective, problem.constraints)
    assert rebuilt.solve("HIGHS") == pytest.approx(problem.solve(), rel=1e-6)


@pytest.mark.parametrize(("of_y", "of_dose"), [(1e-6, 1e7), (1e-2, 1e10), (1e6, 1e-7)])
@pytest.mark.parametrize("penalty", [None, "lasso", "ridge"])
def test_the_problem_and_its_prices_hold_in_any_units(of_y, of_dose, penalty):
    def fit(of_y, of_dose):
        alpha = 0.0 if penalty is None else 0.02 / (of_y if penalty == "ridge" else 1)
        terms = {"penalty": penalty, "alpha": alpha, "constraints": f"age <= {0.5 * of_y}"}
        return Linear(standardize=True, **terms).fit(X.assign(dose=X.dose * of_dose), y * of_y)

    usual, raw = fit(1, 1), fit(of_y, of_dose)
    assert raw.problem().solve() / of_y == pytest.approx(usual.objective_, rel=1e-6)
    np.testing.assert_allclose(raw.shadow_prices().price, usual.shadow_prices().price, rtol=1e-4)


def squared_sides(r, tau):
    return tau * cp.square(cp.pos(r)) + (1 - tau) * cp.square(cp.neg(r))


@pytest.mark.parametrize("loss", [losses.Expectile(), squared_sides], ids=["built in", "own"])
@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_a_squared_loss_finds_the_best_subset_in_any_units(loss, unit):
    fits = [
        Linear(0.3, loss=losses.Expectile()).fit(X[list(pair)], y).loss_
        for pair in itertools.combinations(X, 2)
    ]
    model = Linear(0.3, loss=loss, constraints=constraints.AtMost(2)).fit(X, y * unit)
    assert np.count_nonzero(model.coef_) == 2
    assert model.loss_ / unit**2 == pytest.approx(min(fits), rel=1e-6)


def test_a_cone_of_signs_is_a_comparison():
    cone, plain = (
        Linear(constraints=function).fit(X, y).shadow_prices()
        for function in (lambda b: cp.NonNeg(0.5 - b[0]), lambda b: b[0] <= 0.5)
    )
    np.testing.assert_allclose(cone, plain, atol=1e-8)
    assert plain.price.item() > 0.1


def in_a_ball(b, unit):
    sizes = cp.Variable(3)
    return [cp.abs(b) <= sizes, cp.norm2(sizes) <= 0.6 * unit]


TERMS = {  # for a response in a given unit, each states the same model
    "group": lambda unit: {"penalty": penalties.GroupLasso([[0, 1], [2]])},
    "overlap": lambda unit: {"penalty": penalties.OverlappingGroupLasso([[0, 1], [1, 2]])},
    "p-norm": lambda unit: {"penalty": lambda b: cp.pnorm(b - 0.1 * unit, 1.5)},
    "power": lambda unit: {"penalty": lambda b: cp.sum(cp.abs(b) ** 1.5) / unit**0.5},
    "huber": lambda unit: {"penalty": lambda b: cp.sum(cp.huber(b, 0.3 * unit)) / unit},
    "ball": lambda unit: {"constraints": lambda b: cp.pnorm(b, 1.5) <= 0.6 * unit},
    "cone": lambda unit: {"constraints": lambda b: cp.SOC(0.3 * b[0], b[1:])},
    "own variable": lambda unit: {"constraints": lambda b: in_a_ball(b, unit)},
}


@pytest.mark.parametrize("unit", [1e-8, 1e5, 1e8])
@pytest.mark.parametrize("name", TERMS)
def test_a_curved_term_is_minimised_in_any_units(name, unit):
    usual, raw = (Linear(alpha=0.05, **TERMS[name](k)).fit(X, y * k) for k in (1.0, unit))
    assert raw.objective_ / unit == pytest.approx(usual.objective_, rel=1e-7)
    assert verify(raw, X, y * unit, coef=raw.coef_, intercept=raw.intercept_, hints=False).ok


@pytest.mark.parametrize("unit", [1e-8, 1e5, 1e8])
def test_so_is_a_loss_of_the_users(unit):
    usual, raw = (
        Linear(loss=lambda r, tau, k=k: cp.huber(r, 0.2 * k) / k).fit(X, y * k) for k in (1.0, unit)
    )
    assert raw.objective_ / unit == pytest.approx(usual.objective_, rel=1e-7)


def test_so_is_a_penalty_that_only_standardising_makes_large():
    model = Linear(alpha=0.05, standardize=True, **TERMS["group"](1))
    usual, raw = (model.fit(X * k, y * k).objective_ / k for k in (1.0, 1e6))
    assert raw == pytest.approx(usual, rel=1e-7)


@pytest.mark.parametrize("shape", [(400, 120), (60, 200)])
@pytest.mark.parametrize("penalty", ["ridge", penalties.ElasticNet(0.2)])
def test_dense_solutions_are_exact_without_cvxpy(shape, penalty):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape)
    y = X @ rng.normal(size=shape[1]) / 10 + rng.standard_t(4, shape[0])
    model = Linear(0.7, penalty=penalty, alpha=0.01).fit(X, y)
    assert set(model.certificate_.engine) == {"compiled"}
    assert model.objective_ == pytest.approx(model.problem().solve(), rel=1e-8)


def test_many_groups_are_solved_on_the_few_in_use():
    rng = np.random.default_rng(0)
    X, groups = rng.normal(size=(80, 180)), np.arange(180).reshape(60, 3).tolist()
    y = X[:, :6].sum(axis=1) + rng.normal(size=80)
    model = Linear(penalty=penalties.GroupLasso(groups), alpha=0.08).fit(X, y)
    assert 6 <= np.count_nonzero(model.coef_) < 60
    assert model.objective_ == pytest.approx(model.problem().solve(), rel=1e-8)
