"""Intervals, tests and bands of an additive fit, against R's values and known truths."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from siqr_cvx import AdditiveQuantileRegressor as Additive
from siqr_cvx import LinearQuantileRegressor, datasets
from siqr_cvx.inference import tube_critical_value
from siqr_cvx.inference.tube import simultaneous_factor

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.uniform(size=(250, 5)), columns=list("ensiz"))
TRUTH = np.sin(4 * FRAME.e) * FRAME.n + (FRAME.s > 0.5) + FRAME.z
Y = TRUTH + 0.2 * RNG.normal(size=250)


def test_the_mammals_fit_matches_rqss():
    model = Additive(0.9, formula="log(speed) ~ log(weight)", alpha=1 / 214)
    model.fit(datasets.load_mammals())
    assert (model.log_likelihood_, model.aic_) == pytest.approx((-67.513212, 149.026424), abs=1e-6)
    found = model.confidence_interval(pd.DataFrame({"weight": np.exp([0, 5])}), se="ker")
    expected = [[3.939118, 3.572189, 4.306048], [4.454326, 4.172556, 4.736095]]
    np.testing.assert_allclose(found[["fit", "lower", "upper"]], expected, atol=1e-6)
    test = model.term_tests("kernel").iloc[0]
    assert (test.df, test.statistic) == pytest.approx((5, 18.56869), rel=1e-6)
    assert test.p_value == pytest.approx(5.2258e-13, rel=1e-4, abs=0)


def test_the_tube_formula_matches_critval_and_simulation():
    assert tube_critical_value(10) == pytest.approx(2.908281, abs=1e-6)
    assert tube_critical_value(10, df=20) == pytest.approx(3.248618, abs=1e-4)
    angles = np.linspace(0, 2, 100)
    arc = np.array([np.cos(angles), np.sin(angles)]) * (1 + angles)
    assert simultaneous_factor(arc, 0.9, True) == pytest.approx(tube_critical_value(2, 0.9))
    assert simultaneous_factor(arc, 0.9, False) == pytest.approx(tube_critical_value(2, 0.9), 0.03)


def test_straight_terms_have_the_intervals_of_a_linear_fit_also_beyond_the_data():
    X = RNG.normal(size=(3000, 3))
    y, new = X.sum(axis=1) + RNG.normal(size=3000), [[0, 0, 0], [9, -1, 2], [0, 8, -7]]
    found = Additive(smooth=[0, 1], alpha=100).fit(X, y).confidence_interval(new)
    expected = LinearQuantileRegressor().fit(X, y).confidence_interval(new)
    np.testing.assert_allclose(found.fit, expected.fit, atol=1e-6)
    np.testing.assert_allclose(found.std_err, expected.std_err, rtol=0.1)


@pytest.mark.parametrize(
    "options", [{}, {"se": "kernel"}, {"se": "bootstrap", "n_boot": 15, "random_state": 0}]
)
def test_intervals_tests_and_bands_of_mixed_terms(options):
    terms = {"smooth": [("e", "n"), "s", "i"], "shape": {"s": "step"}, "alpha": [1e-3, 0.02, 0.01]}
    model = Additive(**terms, missing="drop").fit(FRAME, Y)
    found = model.confidence_interval(FRAME.assign(z=FRAME.z.mask(FRAME.index == 0)), **options)
    assert found.loc[0].isna().all() and found.std_err.median() < 0.2
    assert ((found.lower < TRUTH) & (found.upper > TRUTH)).mean() > 0.8
    assert (model.term_tests(**options).p_value < 0.01).tolist() == [True, True, False]
    if "n_boot" not in options:
        single, whole = model.bands(**options), model.bands(simultaneous=True, **options)
        for name, band in whole.items():
            ratios = (band.upper - band.fit) / (single[name].upper - band.fit)
            assert 1 - 1e-9 <= ratios.min() < 2.2 and ratios.max() < 4
            assert np.ptp(ratios) < 1e-6 or not options  # the default also makes room for bias
        assert whole["e, n"].index.names == ["e", "n"]
        assert "simultaneous" in model.plot(simultaneous=True)[1].get_legend().texts[1].get_text()
        plt.close("all")


def test_a_penalised_linear_part_has_bootstrap_errors_only():
    model = Additive(smooth="s", alpha=0.01, penalty="lasso", penalty_alpha=0.02).fit(FRAME, Y)
    assert "penalty on the linear terms" in model.summary().notes[0]
    with pytest.raises(ValueError, match="bootstrap"):
        model.confidence_interval(FRAME)
    selected = model.summary("bootstrap", n_boot=10, random_state=0).table.selected
    assert selected["z"] == 1 and selected["i"] < 1


def test_bands_and_tests_take_clusters():
    model = Additive(alpha=0.01).fit(FRAME[["z"]], Y)
    options = {"clusters": np.arange(250) // 10, "n_boot": 8, "random_state": 0}
    clustered, resampled = (model.bands(se=se, **options)["z"] for se in ("cluster", "bootstrap"))
    np.testing.assert_allclose(clustered.std_err, resampled.std_err)
    np.testing.assert_allclose(clustered.upper - clustered.fit, 2.063899 * clustered.std_err, 1e-6)
    assert model.term_tests("cluster", **options).df_residual.item() == 24
    assert model.confidence_interval(FRAME[["z"]][:2], "hac", lags=3, n_boot=8).std_err.gt(0).all()
