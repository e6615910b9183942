"""One design solved for many responses: optimal, or handed over to cvxpy."""

import numpy as np
import pytest
from oracles import awkward_data, highs_minimum, pinball

from siqr_cvx import TransformedQuantileRegressor, datasets
from siqr_cvx.models.linear.repeated import RepeatedRegression
from siqr_cvx.solvers import warm


@pytest.mark.parametrize("seed", range(8))
def test_repeated_regressions_are_optimal(seed):
    X, y, tau, weights = awkward_data(seed, 80)
    X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
    responses = np.arcsinh(np.linspace(0.1, 2, 6)[:, None] * y)
    design = np.column_stack([np.ones(len(y)), X])
    lines = RepeatedRegression(X, weights).solve(responses, tau)
    for target, (coef, intercept) in zip(responses, lines, strict=True):
        best = highs_minimum(design, target, tau, weights)
        assert pinball(target - X @ coef - intercept, tau, weights) == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("answer", ["none", "wrong point", "wrong multipliers"])
def test_an_uncertified_estimate_goes_to_cvxpy(monkeypatch, answer):
    def broken(design, target, linear, quadratic, start):
        signs = (target > design @ start) * 1.0
        multipliers = np.full(len(target), 0.5) if answer == "wrong point" else signs
        return None if answer == "none" else (start, multipliers)

    model = TransformedQuantileRegressor(formula="Ozone ~ Solar.R", lambdas=[-1, 0, 1, 2, 3])
    expected = model.fit(datasets.load_ozone()).profile_.score
    monkeypatch.setattr(warm, "walk_edges", broken)
    assert np.allclose(model.fit(datasets.load_ozone()).profile_.score, expected, rtol=1e-9)
