"""A fit with transformation="auto" predicts the same from its file."""

import numpy as np
import pytest

from siqr_cvx import AdditiveIndexQuantileRegressor, load


@pytest.mark.parametrize("taus", [None, [0.1, 0.5, 0.9]])
def test_scales_interactions_and_spreads_are_stored(taus, tmp_path):
    rng = np.random.default_rng(0)
    Z = rng.uniform(-2, 2, (300, 3))
    y = np.exp(Z[:, 0] + np.sin(Z[:, 1] * Z[:, 2]) + 0.1 * rng.normal(size=300))
    X = np.column_stack([np.exp(Z[:, 0]), Z[:, 1:]])
    model = AdditiveIndexQuantileRegressor(taus=taus, transformation="auto").fit(X, y)
    assert len(model.transformation_) == 2
    assert model.state_.surface.interactions is not None
    model.save(tmp_path / "model.siqr")
    stored, new = load(tmp_path / "model.siqr"), np.vstack([X + 0.1, 4 * X - 3])
    np.testing.assert_allclose(stored.predict(new), model.predict(new), rtol=1e-8, atol=1e-8)
    assert stored.transformation_.to_dict() == model.transformation_.to_dict()
