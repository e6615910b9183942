"""A convex model of one's own is the method `state`, and it gets every tool."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import siqr_cvx as siqr
from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx import QuantileRegressor, check_loss, inference, plotting, verify
from siqr_cvx.exceptions import FitWarning

rng, TAUS = np.random.default_rng(0), (0.25, 0.75)
FRAME = pd.DataFrame(rng.normal(size=(90, 3)) * [100, 0.1, 1], columns=["a", "b", "c"])
FRAME["g"], FRAME["known"] = rng.choice(list("uv"), 90), rng.normal(size=90)
FRAME["y"] = 10 + FRAME.a / 100 + 10 * FRAME.b + FRAME.known + 0.3 * rng.normal(size=90)
X, y, FORMULA = FRAME[["a", "b", "c"]], FRAME.y, "y ~ a + b + c + g"


class Line(QuantileRegressor):
    def state(self, X, y, weights, offset=0.0):
        a, b = cp.Variable(name="intercept"), cp.Variable(X.shape[1], "coef")
        return cp.Problem(cp.Minimize(check_loss(y - offset - a - X @ b, self.tau, weights)))


class Quartiles(QuantileRegressor):
    def state(self, X, y, weights):
        a, B = cp.Variable(2, "intercept"), cp.Variable((2, X.shape[1]), "coef")
        loss = sum(check_loss(y - a[k] - X @ B[k], tau, weights) for k, tau in enumerate(TAUS))
        return cp.Problem(cp.Minimize(loss))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"constraints": "b <= 5", "solver": "HIGHS"},
        {"penalty": "lasso", "alpha": 0.03, "standardize": True, "presolve": False},
        {"penalty": "adaptive_lasso", "alpha": 0.01},
    ],
)
def test_it_agrees_with_the_built_in_model(options):
    own, known = (kind(0.3, formula=FORMULA, **options).fit(FRAME) for kind in (Line, Linear))
    np.testing.assert_allclose(own.predict(FRAME), known.predict(FRAME), rtol=1e-6)
    assert own.problem().solve() == pytest.approx(known.objective_, rel=1e-6)
    pd.testing.assert_frame_equal(own.shadow_prices(), known.shadow_prices(), rtol=1e-4)
    assert verify(own, FRAME, coef=known.coef_, intercept=known.intercept_).ok
    assert not verify(own, FRAME, coef=0.9 * known.coef_, intercept=known.intercept_).ok


@pytest.mark.parametrize("kind", [Line, Quartiles])
@pytest.mark.parametrize("alpha", ["bic", "cv"])
def test_tuning_summaries_and_plots(kind, alpha):
    model = kind(penalty="lasso", alpha=alpha, standardize=True, random_state=0).fit(X, y)
    assert np.all(model.coef_[..., :2] > 0) and model.score(X, y) > 0.2
    table = model.summary(n_boot=8, random_state=0).table
    assert len(table) == model.coef_.size + np.size(model.intercept_) and table.std_err.max() > 0
    assert model.plot().has_data() and plotting.plot_path(model).has_data()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


def test_a_matrix_of_coefficients():
    model, each = Quartiles().fit(X, y), [Linear(tau).fit(X, y) for tau in TAUS]
    np.testing.assert_allclose(model.predict(X).T, [fit.predict(X) for fit in each], rtol=1e-7)
    assert model.taus_.tolist() == list(TAUS)
    assert verify(model, X, y, coef=model.coef_, intercept=model.intercept_).ok
    assert not verify(model, X, y, coef=model.coef_[::-1], intercept=model.intercept_).ok
    assert Quartiles(constraints="b <= 5").fit(X, y).coef_[:, 1] == pytest.approx([5, 5])


@pytest.mark.parametrize("offset", ["known", FRAME.known, FRAME.known.to_numpy()[:]])
def test_a_keyword_goes_with_its_rows(offset):
    own = Line(formula="y ~ a + b").fit(FRAME, offset=offset)
    known = Linear(formula="I(y - known) ~ a + b").fit(FRAME)
    draws = [inference.bootstrap(m, 5, scheme="pairs", random_state=0).coefs for m in (own, known)]
    np.testing.assert_allclose(*draws, rtol=1e-5)
    assert verify(own, FRAME, coef=known.coef_, intercept=known.intercept_, offset=offset).ok
    with pytest.raises(TypeError, match="unexpected keyword 'ofset'"):
        own.fit(FRAME, ofset=offset)


class Rebound(siqr.Model):
    def solve(self, strength, start=None, is_final=True):
        terms = {"penalty": self.penalty, "solver": self.solver}
        line = siqr.steps.RegressionStep(self.data.X, self.data.y, **terms).solve(alpha=strength)
        return siqr.Fit(line.coef, 1.0, 3, strength, line.intercept)


@pytest.mark.parametrize("base", [QuantileRegressor, Linear])
def test_every_estimator_hands_its_options_to_a_users_bind(base):
    class Own(base):
        def bind(self, data):
            return Rebound(data, self.tau, self.penalty)

    options = {"penalty": "lasso", "alpha": 0.05, "standardize": True}
    model = Own(**options, solver="HIGHS").fit(X, y)
    np.testing.assert_allclose(model.coef_, Linear(**options).fit(X, y).coef_, rtol=1e-5, atol=1e-9)
    assert "HIGHS" in model.certificate_.engine.tolist()


def test_a_named_solver_that_makes_no_solve_is_reported():
    with pytest.warns(FitWarning, match="solver='HIGHS' made no solve"):
        Linear(penalty=cp.norm2, alpha=0.01, solver="HIGHS").fit(X, y)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (lambda b: cp.norm1(b), "must be a cvxpy.Problem"),
        (lambda b: cp.Problem(cp.Minimize(cp.sum(cp.sqrt(b)))), "not convex"),
        (lambda b: cp.Problem(cp.Minimize(cp.norm1(cp.Variable(3)))), "one variable named 'coef'"),
    ],
)
def test_a_wrong_statement_gets_a_clear_error(problem, words):
    class Wrong(QuantileRegressor):
        def state(self, X, y, weights):
            return problem(cp.Variable(3, "coef"))

    with pytest.raises(ValueError, match=words):
        Wrong().fit(X, y)


def test_levels_follow_the_rows_of_coef_in_any_order_and_units():
    class Reversed(QuantileRegressor):
        def state(self, X, y, weights):
            a, B = cp.Variable(2, "intercept"), cp.Variable((2, X.shape[1]), "coef")
            upper, lower = (
                check_loss(y - a[1] - X @ B[1], 0.9),
                check_loss(a[0] + X @ B[0] - y, 0.8),
            )
            return cp.Problem(cp.Minimize(upper + lower))

    model = Reversed().fit(X, 1e5 * y)
    assert model.taus_.tolist() == [0.2, 0.9]
    assert verify(model, X, 1e5 * y, coef=model.coef_).ok
    assert not verify(model, X, 1e5 * y, coef=0.95 * model.coef_).ok


def test_an_intercept_without_its_name_is_reported():
    class Unnamed(QuantileRegressor):
        def state(self, X, y, weights):
            return cp.Problem(
                cp.Minimize(check_loss(y - cp.Variable() - X @ cp.Variable(3, "coef"), 0.5))
            )

    with pytest.warns(FitWarning, match="predictions leave it out"):
        Unnamed().fit(X, y)
