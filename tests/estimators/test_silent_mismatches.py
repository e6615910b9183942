"""Calls that could mean something else than their author thinks are reported."""

import numpy as np
import pandas as pd
import pytest

from siqr_cvx import LinearQuantileRegressor as Linear
from siqr_cvx import SingleIndexQuantileRegressor, inference, losses
from siqr_cvx.exceptions import FitWarning

rng = np.random.default_rng(0)
X = rng.normal(size=(40, 2))
y = X @ [1.0, 2.0] + rng.normal(size=40)


def test_one_fitted_value_can_be_pinned_and_shifted_positions_are_reported():
    model = Linear(constraints=lambda b, fitted: fitted[10] == 3.0)
    assert model.fit(X, y).predict(X)[10] == pytest.approx(3.0)
    with pytest.warns(FitWarning, match="positions shift"):
        model.fit(X, y, sample_weight=np.arange(40))


def test_tau_beside_taus():
    with pytest.warns(FitWarning, match="tau=0.9 is not used"):
        SingleIndexQuantileRegressor(0.9, taus=[0.3, 0.6], bandwidth=1.0).fit(X, y)


def test_a_table_names_reference_levels_that_differ():
    frames = [
        pd.DataFrame({"y": y, "g": pd.Categorical([*"abcb"] * 10, [*o])}) for o in ("abc", "cba")
    ]
    table = inference.coefficient_table([Linear(formula="y ~ g").fit(f) for f in frames], se=None)
    assert any("a in (1), c in (2)" in note for note in table.notes)


def test_a_huber_loss_narrower_than_rounding_is_solved():
    draws = np.random.default_rng(18)
    X = draws.normal(size=(400, 2))
    y = X[:, 0] + draws.standard_t(3, 400)
    narrow = Linear(0.8, loss=losses.Huber(1e-10)).fit(X, y)
    np.testing.assert_allclose(narrow.coef_, Linear(0.8).fit(X, y).coef_, atol=1e-6)
