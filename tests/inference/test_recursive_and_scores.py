"""Recursive least squares and the scores of the adaptive density."""

import numpy as np
import pytest

from siqr_cvx import datasets
from siqr_cvx.inference import adaptive_density, adaptive_scores, recursive_least_squares

ENGEL = datasets.load_engel()


def test_recursive_least_squares_matches_quantreg():
    found = recursive_least_squares(ENGEL[["income"]], ENGEL.foodexp)
    np.testing.assert_allclose(found.loc[9], [54.54262955, 0.56950173], atol=1e-6)
    assert found.loc[0].isna().all() and list(found) == ["Intercept", "income"]


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_each_row_is_the_fit_to_its_block(fit_intercept):
    rng = np.random.default_rng(0)
    X, y = np.column_stack([rng.normal(size=30), np.arange(30) >= 12]), rng.normal(size=30)
    found = recursive_least_squares(X * [1e9, 1], y, fit_intercept).to_numpy()
    design = np.column_stack([np.ones(30), X])[:, 1 - fit_intercept :]
    expected = [np.linalg.lstsq(design[:k], y[:k])[0] for k in range(13, 31)]
    np.testing.assert_allclose(found[12:] * [1, 1e9, 1][1 - fit_intercept :], expected, atol=1e-10)
    assert np.isnan(found[:12]).all()
    with pytest.raises(ValueError, match="collinear"):
        recursive_least_squares(X[:, [0, 0]], y, fit_intercept)


def test_scores_match_akj_and_differences():
    sample = ENGEL.foodexp, np.full(235, 1 / 235)
    found = adaptive_scores(*sample, [500.0, 900.0, 1e6])
    np.testing.assert_allclose(found.iloc[0], [0.001738890641, 0.001099854948, -1.472626e-5], 1e-6)
    low, middle, high = -np.log(adaptive_density(*sample, [899.9, 900, 900.1]))
    expected = (high - low) / 0.2, (high - 2 * middle + low) / 0.01
    np.testing.assert_allclose(found.iloc[1, 1:], expected, 1e-5)
    assert found.density[1e6] == 0 and found.psi[1e6] > 0
