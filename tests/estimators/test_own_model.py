"""A user's class that meets the contract gets every shared tool."""

import ast
import pickle
import sys
from importlib import import_module
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV

import siqr_cvx as siqr
from siqr_cvx import inference, plotting

PROBLEMS = Path(__file__).parents[2] / "problems" / "variants"
sys.path.append(str(PROBLEMS))
variant = import_module("composite_index")
Composite, B = variant.CompositeIndexRegressor, variant.B
X, y = variant.simulate(200, "t, 3 df", 0)
FRAME = pd.DataFrame(X, columns=list("abcd")).assign(y=y)


def error(coef):
    return np.abs(np.sign(coef @ B) * coef - B).max()


@pytest.fixture(scope="module")
def model():
    return Composite(formula="y ~ .", penalty="adaptive_lasso").fit(FRAME)


def test_the_variant_is_short_and_uses_public_names_only():
    source = (PROBLEMS / "composite_index.py").read_text().split("# The simulation.")[0]
    assert len([line for line in source.splitlines() if line.strip()]) <= 20
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("siqr_cvx"):
            assert node.module == "siqr_cvx"
            assert {alias.name for alias in node.names} <= set(siqr.__all__)
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            assert getattr(node.value, "id", "") != "steps" or node.attr in siqr.steps.__all__


def test_bic_finds_the_support(model):
    assert error(model.coef_) < 0.06 and model.coef_[2] == 0 and model.converged_
    assert model.alpha_ == model.path_.alphas[model.path_.best]
    assert model.score(FRAME) > 0.6 and np.mean(y < model.predict(FRAME)) == pytest.approx(0.5, 0.1)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict(FRAME), model.predict(FRAME)
    )


def test_cross_validation_and_grid_search():
    assert error(Composite(penalty="lasso", alpha="cv").fit(X[:100], y[:100]).coef_) < 0.12
    search = GridSearchCV(Composite(penalty="lasso"), {"alpha": [0.001, 10.0]}, cv=2).fit(X, y)
    assert search.best_params_ == {"alpha": 0.001}


def test_the_bootstrap_covers_the_truth():
    plain = Composite().fit(X, y)
    table = plain.summary(se="bootstrap", n_boot=20, random_state=0).table
    assert table.std_err.between(0.005, 0.08).all()
    assert (np.abs(table.coef - np.sign(plain.coef_ @ B) * B) < 3.5 * table.std_err).all()
    assert inference.bootstrap(plain, n_boot=3, random_state=0).coefs.shape == (3, 4)


def test_the_generic_plots(model):
    index, curve = model.plot().lines[0].get_data()
    np.testing.assert_allclose(curve, model.link_(index))
    residuals = plotting.plot_residuals(model).collections[0].get_offsets()[:, 1]
    np.testing.assert_allclose(residuals, y - model.predict(FRAME))
    np.testing.assert_allclose(plotting.plot_path(model).lines[-1].get_xdata(), model.alpha_)
    drawn = plotting.plot_convergence(model, show="objective").lines[0].get_ydata()
    np.testing.assert_allclose(drawn, model.history_.objective)


def test_multi_quantile():
    multi = siqr.MultiQuantile(Composite(), [0.2, 0.8]).fit(X, y)
    np.testing.assert_allclose((y[:, None] < multi.predict(X)).mean(axis=0), [0.2, 0.8], atol=0.06)
    assert max(map(error, multi.coef_)) < 0.06 and len(multi.plot().lines) == 2


def test_verify_the_problem_and_its_prices():
    few, held = (X[:30, :2], y[:30] - X[:30, 3] * B[3]), Composite(constraints="0 <= x0 <= 0.1")
    fitted, free = held.fit(*few), Composite().fit(*few)
    assert siqr.verify(held, *few, 3 * fitted.coef_).ok
    wrong = siqr.verify(held, *few, free.coef_)
    assert not wrong.ok and "infeasible" in wrong.reasons[0]
    feasible = siqr.verify(held, *few, [0.0, 1.0])
    assert not feasible.ok and feasible.gap > 1e-4 and not feasible.violations
    assert fitted.shadow_prices().price.gt(0).tolist() == [False, True]
    assert "pooled step" in fitted.certificate_.index


class RobustModel(siqr.Model):
    """A line with a price on its norm, written in plain cvxpy and in the units of the data."""

    def problem(self, fit):
        coef, intercept = cp.Variable(self.data.X.shape[1], "coef"), cp.Variable(name="intercept")
        r = self.data.y - intercept - self.data.X @ coef
        loss = self.weights @ cp.abs(r) / self.weights.sum() / 2 + 0.01 * cp.norm2(coef)
        terms = self.penalty, self.constraints, fit.strength
        return siqr.steps.with_terms(loss, coef, self.data.names, *terms)

    def solve(self, strength, start=None, is_final=True):
        problem = self.problem(siqr.Fit(None, None, None, strength))
        objective, (coef, intercept) = problem.solve(), map(problem.var_dict.get, NAMES)
        loss, slopes = objective - self.penalty_value(coef.value, strength), coef.value.round(9)
        return siqr.Fit(slopes, loss, len(slopes), strength, intercept=float(intercept.value))


NAMES = "coef", "intercept"


class Robust(siqr.QuantileRegressor):
    def bind(self, data):
        return RobustModel(data, self.tau, self.penalty, self.constraints)


@pytest.mark.parametrize("standardize", [False, True])
def test_a_plain_cvxpy_model_prints_briefly_and_is_judged_in_raw_units(standardize):
    raw = X * [15_000, 12, 0.01, 1] + [50_000, 45, 0.05, 0]
    terms = {"penalty": "lasso", "alpha": 0.007, "constraints": "x3 >= -0.5"}
    model = Robust(standardize=standardize, **terms).fit(raw, y)
    assert len(str(model.problem())) < 400 and "array[200 x 4] @ coef" in str(model.problem())
    assert siqr.verify(model, raw, y, coef=model.coef_, intercept=model.intercept_).ok
    assert not siqr.verify(model, raw, y, coef=model.coef_, intercept=model.intercept_ + 0.2).ok


@pytest.mark.filterwarnings("error::siqr_cvx.exceptions.FitWarning")
def test_a_named_solver_reaches_the_model_or_is_warned_of():
    assert "SCIPY" in set(Composite(solver="SCIPY").fit(X[:60], y[:60]).certificate_.engine)

    class Deaf(Composite):
        def bind(self, data):
            model = super().bind(data)
            return type("Model", (type(model),), {"pooled_step": siqr.steps.PooledStep(data.X)})(
                data, start=model.start, smoothing=model.smoothing
            )

    with pytest.warns(UserWarning, match="solver='SCIPY' made no solve"):
        Deaf(solver="SCIPY").fit(X[:60], y[:60])
