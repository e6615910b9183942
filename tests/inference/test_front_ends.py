"""One bootstrap and one summary, for every family and for a user's own class."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import siqr_cvx
from siqr_cvx import (
    Fit,
    LinearQuantileRegressor,
    Model,
    MultiQuantile,
    QuantileRegressor,
    inference,
)

SEEDED = {"n_boot": 4, "random_state": 1}
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(90, 2)), columns=["a", "b"])
Y = np.exp(1 + 0.3 * X.a - 0.2 * X.b + 0.2 * RNG.normal(size=90))


def growth(X, params):
    return np.exp(params[0] + params[1] * X[:, 0])


@dataclass
class LeastSquaresModel(Model):
    def solve(self, strength, start=None, is_final=True):
        data, roots = self.data, np.sqrt(self.weights)
        design = np.column_stack([roots, roots[:, None] * data.X])
        intercept, *slopes = np.linalg.lstsq(design, roots * data.y)[0]
        return Fit(np.array(slopes), 1.0, 3, strength, intercept)


class LeastSquares(QuantileRegressor):
    def bind(self, data):
        return LeastSquaresModel(data, self.tau)


class OfLogs(LinearQuantileRegressor):
    def fit(self, X, y):
        return super().fit(X, np.log(y))


class Unchanged(LinearQuantileRegressor):
    def fit(self, *arguments, **options):
        return super().fit(*arguments, **options)


FAMILIES = {  # each with its default scheme and interval, and what "auto" means
    "linear": (LinearQuantileRegressor(), "pairs", "normal", "nid"),
    "index": (siqr_cvx.SingleIndexQuantileRegressor(), "pairs", "percentile", "asymptotic"),
    "sliced": (siqr_cvx.SlicedInverseQuantileRegressor(), "pairs", "percentile", "asymptotic"),
    "composite": (siqr_cvx.CompositeQuantileRegressor([0.3, 0.6]), "pairs", "normal", "asymptotic"),
    "planes": (siqr_cvx.NonCrossingQuantileRegressor([0.3, 0.6]), "pairs", "normal", "asymptotic"),
    "additive": (
        siqr_cvx.AdditiveQuantileRegressor(smooth="a", alpha=0.1),
        *("exponential", "normal", "asymptotic"),
    ),
    "transformed": (
        siqr_cvx.TransformedQuantileRegressor(lambdas=[-2, 0, 2]),
        *("pairs", "percentile", "nid"),
    ),
    "nonlinear": (
        siqr_cvx.NonlinearQuantileRegressor(function=growth, init=[1, 0]),
        *("exponential", "normal", "bootstrap"),
    ),
    "censored": (
        siqr_cvx.CensoredQuantileRegressor(n_steps=10),
        "exponential",
        "normal",
        "bootstrap",
    ),
    "own": (LeastSquares(), "pairs", "percentile", "bootstrap"),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_summary_and_bootstrap_agree(name):
    model, scheme, interval, auto = FAMILIES[name]
    result = inference.bootstrap(model.fit(X, Y), **SEEDED)
    summary = model.summary("bootstrap", **SEEDED)
    assert result.scheme == scheme and summary.facts["intervals"].startswith(f"95%, {interval}")
    pd.testing.assert_frame_equal(summary.replicates, result.coefs)
    np.testing.assert_allclose(summary.table.std_err, result.coefs.std(), 1e-8)
    np.testing.assert_allclose(summary.cov, np.cov(result.coefs, rowvar=False), 1e-7)
    widest = model.summary("bootstrap", interval="percentile", **SEEDED).table
    np.testing.assert_allclose(widest.upper, result.coefs.max())
    pd.testing.assert_frame_equal(
        model.summary(**SEEDED).table, model.summary(auto, **SEEDED).table
    )
    with pytest.raises(ValueError, match="got 'nboot'"):
        model.summary(nboot=3)


def test_a_users_model_gets_the_errors_of_theory():
    model, design = LeastSquares().fit(X, Y), np.column_stack([np.ones(90), X])
    scores = np.linalg.pinv(design) * (Y - model.predict(X)).to_numpy()
    found = model.summary(n_boot=400, random_state=0).table.std_err
    np.testing.assert_allclose(found, np.linalg.norm(scores, axis=1), 0.15)  # White's


@pytest.mark.parametrize("options", [{}, {"clusters": np.arange(90) // 3}])
def test_a_subclass_is_resampled_through_its_own_fit(options):
    model = pickle.loads(pickle.dumps(OfLogs().fit(X, Y)))
    plain = inference.bootstrap(LinearQuantileRegressor().fit(X, np.log(Y)), **SEEDED, **options)
    summary = model.summary("bootstrap", **SEEDED, **options)
    np.testing.assert_allclose(summary.replicates, plain.coefs, atol=1e-7)
    assert "OfLogs.fit" in summary.notes[-1]


def test_what_an_own_fit_does_to_its_result_is_in_every_replicate():
    class Rounded(LinearQuantileRegressor):
        def fit(self, X, y):
            self.coef_ = super().fit(X, y).coef_.round(1)
            return self

    slopes = inference.bootstrap(Rounded().fit(X, Y), **SEEDED).coefs[["a", "b"]]
    assert slopes.equals(slopes.round(1)) and slopes.std().max() > 0


@pytest.mark.parametrize("scheme", ["pairs", "wild", "exponential"])
def test_an_own_fit_takes_formulas_and_weights(scheme):
    frame = X.assign(y=Y, w=np.linspace(0, 2, 90))
    own, plain = (
        inference.bootstrap(
            kind(formula="y ~ a + b").fit(frame, sample_weight="w"), scheme=scheme, **SEEDED
        )
        for kind in (Unchanged, LinearQuantileRegressor)
    )
    np.testing.assert_allclose(own.coefs, plain.coefs, atol=1e-7)


@pytest.mark.parametrize(
    ("scheme", "message"),
    [("wild", "redraws the response"), ("pwy", "bypass"), ("exponential", "no sample_weight")],
)
def test_schemes_that_an_own_fit_cannot_follow(scheme, message):
    with pytest.raises(ValueError, match=message):
        inference.bootstrap(OfLogs().fit(X, Y), scheme=scheme, **SEEDED)


def test_several_taus_share_their_resamples():
    multi = MultiQuantile(LinearQuantileRegressor(), [0.25, 0.75]).fit(X, Y)
    alone = inference.bootstrap(multi.estimators_[1], **SEEDED)
    np.testing.assert_array_equal(inference.bootstrap(multi, **SEEDED).coefs[0.75], alone.coefs)


def test_a_summary_carries_its_degrees_of_freedom():
    model = LinearQuantileRegressor().fit(X, Y)
    assert model.summary().df == 87 and model.summary().replicates is None
    assert model.summary("bootstrap", clusters=np.arange(90) // 9, **SEEDED).df == 9


@pytest.mark.parametrize("options", [{"se": "x"}, {"level": 95}, {"nboot": 3}, {"scheme": "wild"}])
def test_a_local_linear_summary_refuses_nonsense(options):
    model = siqr_cvx.LocalLinearQuantileRegressor(bandwidth=1.0).fit(X[["a"]], Y)
    with pytest.raises(ValueError, match=next(iter(options))):
        model.summary(**options)


def test_each_kind_of_interval_has_its_own_name():
    line = LinearQuantileRegressor().fit(X, Y)
    multi = MultiQuantile(line, [0.1, 0.9]).fit(X, Y)
    assert line.confidence_interval(X).equals(line.predict_interval(X))
    np.testing.assert_array_equal(multi.prediction_interval(X), multi.predict_interval(X))
    assert not hasattr(line, "prediction_interval") and not hasattr(multi, "confidence_interval")
