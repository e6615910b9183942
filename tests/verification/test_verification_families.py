"""verify on transformed, additive, nonlinear and censored models."""

import numpy as np
import pytest
from oracles import pinball
from scipy.optimize import minimize
from sklearn.linear_model import QuantileRegressor

import siqr_cvx as siqr
from siqr_cvx import LinearQuantileRegressor, SingleIndexQuantileRegressor, verify

pytestmark = pytest.mark.filterwarnings("ignore::siqr_cvx.exceptions.FitWarning")

RNG = np.random.default_rng(0)
X, NOISE = RNG.uniform(size=(120, 2)), RNG.normal(size=120) / 4


def test_transformed_fit_and_its_lambda():
    y = np.exp(X @ [2, 1] + NOISE)
    model = siqr.TransformedQuantileRegressor(family="box_cox", lambdas=[0, 1])
    logged, raw = (QuantileRegressor(alpha=0).fit(X, h) for h in (np.log(y), y - 1))
    assert verify(model, X, y, logged.coef_, logged.intercept_, lambda_=0).ok
    assert not verify(model, X, y, 1.05 * logged.coef_).ok
    report = verify(model, X, y, raw.coef_, raw.intercept_, lambda_=1)
    assert not report.ok and abs(report.gap) < 1e-7 and "at lambda = 0" in report.reasons[0]
    with pytest.raises(ValueError, match="no convex problem for method='direct'"):
        verify(model.set_params(method="direct"), X, y, raw.coef_)


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0.002},
        {"smooth": [0], "shape": "concave", "constraints": "x1 <= 0.5"},
        {"alpha": 1e6, "tau": 0.2},
    ],
)
def test_additive_fit(options):
    y, model = np.sin(3 * X[:, 0]) + X[:, 1] + NOISE, siqr.AdditiveQuantileRegressor(**options)
    parts = np.asarray(model.fit(X, y).components(X))
    report = verify(model, X, y, model.coef_, model.intercept_, components=parts)
    assert report.ok and report.optimum == pytest.approx(model.objective_, rel=1e-6)
    assert not verify(model, X, y, model.coef_, components=1.2 * parts, hints=False).ok


def test_additive_shape_and_quantregs_lambda():
    y, x = np.sin(3 * X[:, 0]) + NOISE, X[:, :1]
    parts = siqr.AdditiveQuantileRegressor(alpha=0.002).fit(x, y).components(x)
    report = verify(siqr.AdditiveQuantileRegressor(alpha=0.48), x, y, components=parts)
    assert not report.ok and "as in quantreg" in report.hints[0]
    rising = siqr.AdditiveQuantileRegressor(alpha=0.002, shape="increasing")
    assert list(verify(rising, x, y, components=parts).violations) == ["'x0' increasing"]


@pytest.mark.parametrize("tau", [0.2, 0.5, 0.9])
def test_nonlinear_fit(tau):
    def curve(X, p):
        return p[0] * np.exp(p[1] * X[:, 0])

    y = curve(X, [2, -1.5]) + NOISE
    model = siqr.NonlinearQuantileRegressor(tau, function=curve, init=[1, -1]).fit(X, y)
    tight = {"xatol": 1e-10, "fatol": 1e-12}
    other = minimize(
        lambda p: pinball(y - curve(X, p), tau), [1, -1], (), "Nelder-Mead", options=tight
    )
    assert verify(model, X, y, model.coef_).ok and verify(model, X, y, other.x).ok
    assert not verify(model, X, y, model.coef_ * [1, 1.05]).ok
    report = verify(model.set_params(constraints="p1 >= -0.5"), X, y, other.x)
    assert not report.ok and report.violation == pytest.approx(-0.5 - other.x[1])


@pytest.mark.parametrize("side, cut", [("right", np.minimum), ("left", np.maximum)])
def test_powell_fit(side, cut):
    y = cut(X @ [2, 1] + 2 * NOISE, 1.5)
    model = siqr.CensoredQuantileRegressor(0.4, method="powell", censoring=side)
    model.fit(X, y, limit=1.5)
    report = verify(model, X, y, model.coef_, model.intercept_, limit=1.5)
    assert report.ok and "stationary" in str(report)
    naive = QuantileRegressor(quantile=0.4, alpha=0).fit(X, y)
    report = verify(model, X, y, naive.coef_, naive.intercept_, limit=1.5)
    assert not report.ok
    assert report.objective == pytest.approx(pinball(y - cut(naive.predict(X), 1.5), 0.4))


def test_estimating_equations_get_a_clear_error():
    with pytest.raises(ValueError, match="no optimisation problem for method='portnoy'"):
        verify(siqr.CensoredQuantileRegressor(), X, NOISE, [0, 0], 0)


@pytest.mark.parametrize(
    ("seed", "options"),
    [
        (61, {"link": "increasing", "n_anchors": 15}),
        (90, {"link": "convex", "n_anchors": 8}),
        (100, {"n_anchors": 8, "bandwidth": "plugin"}),
        (103, {"link": "increasing", "n_anchors": 8, "bandwidth": "plugin"}),
        (166, {"link": "convex"}),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_an_index_that_rests_on_a_kink_verifies_if_it_says_that_it_converged(seed, options):
    rng = np.random.default_rng(seed)
    n_rows, n_columns, tau = (
        rng.integers(30, 140),
        rng.integers(2, 6),
        rng.choice([0.1, 0.3, 0.5, 0.8]),
    )
    X = rng.normal(size=(n_rows, n_columns))
    index = X @ rng.normal(size=n_columns)
    y = (
        index
        + np.sin(index)
        + rng.standard_t(rng.choice([1, 3, 30]), n_rows) * rng.choice([0.1, 0.5])
    )
    model = SingleIndexQuantileRegressor(tau, **options).fit(X, y)
    assert verify(model, X, y, model.coef_, hints=False).ok or not model.converged_


@pytest.mark.parametrize(("penalty", "constraints"), [("fused_lasso", None), ("lasso", "x0 >= x1")])
@pytest.mark.parametrize("seed", range(4))
def test_terms_that_join_columns_in_very_different_units(seed, penalty, constraints):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(80, 3))
    X, y = X * [1e4, 1e-4, 1.0], X @ [-1.0, 1.0, 0.5] + 0.3 * rng.normal(size=80)
    model = LinearQuantileRegressor(penalty=penalty, alpha=10, constraints=constraints).fit(X, y)
    assert verify(model, X, y, model.coef_, model.intercept_, hints=False).ok
    assert constraints is None or model.coef_[0] >= model.coef_[1] - 1e-3 * abs(model.coef_[0])
