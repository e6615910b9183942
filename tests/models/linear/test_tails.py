"""Tail indices and intervals for extreme quantiles."""

import numpy as np
import pytest

from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx import SingleIndexQuantileRegressor, datasets
from siqr_cvx.exceptions import FitWarning
from siqr_cvx.inference import tail_index


def engel(tau, **options):
    return Linear(tau, formula="foodexp ~ income", **options).fit(datasets.load_engel())


def test_indices_match_quantreg():
    with pytest.warns(FitWarning, match="runs towards it"):
        hill = tail_index(engel(0.1))  # quantreg divides by the rows expected beyond the fit
    assert hill.estimate * hill.n_beyond / 23.5 == pytest.approx(-0.07886826, abs=1e-6)
    hill = tail_index(engel(0.9))
    assert hill.estimate * hill.n_beyond / 23.5 == pytest.approx(0.03555644, abs=1e-6)
    for tau, expected in ((0.1, -0.75300644), (0.9, -0.50681770)):
        found = tail_index(engel(tau), "pickands")
        assert found.estimate == pytest.approx(expected, abs=1e-6)
        assert found.lower < found.estimate < found.upper


@pytest.mark.parametrize("method", ["hill", "pickands"])
def test_intervals_cover_a_known_index_in_either_tail(method):
    rng, found = np.random.default_rng(0), []
    for sign in [1, -1] * 20:
        x = rng.uniform(size=(1500, 1))
        y = sign * (1 + x[:, 0]) * rng.uniform(size=1500) ** -0.5
        found.append(tail_index(Linear(0.5 + 0.42 * sign).fit(x, y), method, level=0.8))
    assert 26 <= sum(each.lower < 0.5 < each.upper for each in found) <= 38
    assert np.mean([each.estimate for each in found]) == pytest.approx(0.5, abs=0.08)


def test_hill_from_the_median_ignores_a_shift():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2000, 1)), rng.standard_t(1, 2000)
    plain, shifted = (Linear(0.95).fit(x, noise + slope * x[:, 0]) for slope in (0, 10))
    with pytest.raises(ValueError, match="center=True"):
        tail_index(shifted)
    found = tail_index(shifted, center=True)
    assert found.estimate == pytest.approx(tail_index(plain, center=True).estimate)
    assert found.lower < 1 < found.upper


def test_fits_without_a_tail_index():
    for model, method, message in [
        (engel(0.99), "hill", "too few rows"),
        (engel(0.5), "hill", "neither tail"),
        (engel(0.3), "pickands", r"below 0\.25"),
        (engel(0.9, constraints="income <= 0.1"), "hill", "constraint"),
        (SingleIndexQuantileRegressor(), "hill", "LinearQuantileRegressor"),
    ]:
        with pytest.raises(ValueError, match=message):
            tail_index(model, method)
