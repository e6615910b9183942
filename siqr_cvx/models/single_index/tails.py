"""A single-index fit, as the estimates of a tail's index see it."""

from dataclasses import replace
from typing import Any

import numpy as np

from siqr_cvx.data.scaling import location_scale
from siqr_cvx.inference.density import is_zero
from siqr_cvx.models.single_index.algorithm import SingleIndexModel
from siqr_cvx.support.loss import as_counts
from siqr_cvx.support.sealing import as_fitted
from siqr_cvx.support.types import Array, Estimator


class IndexFit:
    """The rows and residuals of a plain fit, and other quantiles along the same index."""

    def __init__(self, estimator: Estimator) -> None:
        fitted: Any = as_fitted(estimator)
        self._model, self._coef = fitted.model_.bind(fitted.data_), fitted.coef_
        self.data, self.tau, self.is_plain = fitted.data_, fitted.tau, not fitted.alpha_
        self.weights, self.scale = as_counts(self.data.weights), location_scale(self.data.y)[1]
        self.n_rows = round(self.weights.sum())
        self.residuals = self.data.y - self.quantiles(self.tau)
        self.is_on_fit = is_zero(self.residuals, self.data.y)

    def quantiles(self, tau: float) -> Array:
        """Return each row's quantile, by the fit's windows on the fit's index."""
        model = self._model if np.isclose(tau, self.tau) else replace(self._model, tau=tau)
        return model.lines(self._coef).at(self.data.X @ self._coef - model.offset(self._coef))[0]


def is_plain_index(estimator: Any) -> bool:
    """Return whether an estimator is a fitted single index of one uncensored quantile."""
    return type(getattr(estimator, "model_", None)) is SingleIndexModel
