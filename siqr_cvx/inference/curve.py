"""The fitted quantile along one line through the data: what a band or a plot of the link shows."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from siqr_cvx.base.contract import Fit
from siqr_cvx.base.fitted import place_of
from siqr_cvx.data.dataset import Data
from siqr_cvx.data.scaling import standardize
from siqr_cvx.smoothing.anchors import window_widths
from siqr_cvx.smoothing.bandwidth import N_NEIGHBORS
from siqr_cvx.smoothing.link import Link
from siqr_cvx.smoothing.local import LocalLinearStep
from siqr_cvx.smoothing.settings import unit_bandwidth
from siqr_cvx.solvers.windows import Windows
from siqr_cvx.support.matrices import dense
from siqr_cvx.support.types import Array

MAX_FACTOR = 2.0  # of sd(index) * n ** -0.2: the widest bandwidth behind a band


@dataclass(frozen=True)
class IndexLine:
    """Points on the least-squares line of the columns on an index, and the `index` at each.

    The quantile at a point has one meaning for all fits. That at a value of the index has not,
    since the index shifts, stretches and changes sign with the coefficients.
    """

    index: Array
    points: Array

    @classmethod
    def through(cls, data: Data, coef: Array, count: int, trim: float = 0.0) -> Self:
        """Return `count` even steps over the index of `coef`, without a share `trim` at each end."""
        X, weights = dense(data.X), data.weights
        centre = np.average(X, axis=0, weights=weights)
        index = (X - centre) @ coef
        slopes = (weights * index) @ (X - centre) / (weights @ index**2 or 1.0)
        ends = np.quantile(index, [trim, 1 - trim], weights=weights, method="inverted_cdf")
        grid = np.linspace(ends[0], ends[1], count)
        return cls(grid + centre @ coef, centre + np.outer(grid, slopes))

    def debiased(self, data: Data, coef: Array, tau: float, bandwidth: float) -> Array:
        """Return the local linear fit at the points, without its leading smoothing bias.

        That bias is proportional to h**2, so it cancels in ``2 * fit(h / 2) - fit(h / sqrt(2))``.
        The rest is small only for a small h, so a wide bandwidth is narrowed first.
        """
        index, centres = (data.X - data.X[0]) @ coef, (self.points - data.X[0]) @ coef
        widest = MAX_FACTOR * unit_bandwidth(index, data.weights)
        bandwidth = min(bandwidth, widest)
        order = np.argsort(index)
        index, y, weights = index[order], data.y[order], data.weights[order]
        widths = window_widths(index, centres, bandwidth / 2, N_NEIGHBORS)
        step = LocalLinearStep(y, tau)
        narrow, wide = (
            step.fit(Windows(index, weights, centres, widths * factor), y)[0]
            for factor in (1, np.sqrt(2))
        )
        return 2 * narrow - wide


def has_free_link(fit: Fit) -> bool:
    """Return whether a fit's link is of any shape: a `Link`, or a function of several indices."""
    return isinstance(fit.link, Link) or (fit.link is not None and np.ndim(fit.coef) == 2)


def direction_of(model: Any) -> Array:
    """Return the coefficients of a fit's index. Without a free link, a single column is its own.

    A model that is no function of one index gets the least-squares slopes of its fitted quantiles.
    """
    data, fit = model.data_, model.solution_
    if len(data.names) == 1 and not has_free_link(fit):
        return np.ones(1)
    taus = np.ravel(model.model_.tau)
    if fit.link is None and np.shape(fit.coef) == (len(taus), len(data.names)):  # a plane per tau
        return fit.coef[place_of(None, taus)]
    if model.model_.normalization is not None and np.shape(fit.coef) == (len(data.names),):
        return fit.coef  # one index, with a link for each tau
    is_by_column = set(data.names) <= set(model.model_.parameters(fit).index)
    is_by_column = is_by_column and np.shape(fit.coef) == (len(data.names),)
    if has_free_link(fit) or (is_by_column and fit.link is not None):
        return np.atleast_2d(fit.coef)[0]
    fitted = model.predict_design(data.X).reshape(len(data.y), -1).mean(axis=1)
    if is_by_column and np.ptp(fitted - data.X @ fit.coef) <= 1e-6 * np.ptp(fitted):
        return fit.coef
    X, _, scales = standardize(dense(data.X))
    return np.linalg.lstsq(X, fitted)[0] / scales


def fitted_quantiles(model: Any) -> Array:
    """Return the fit at the estimator's own rows, with any fixed effects, as rows by taus."""
    data = model.data_
    if data.units is None:
        return model.predict_design(data.X).reshape(len(data.y), -1)
    return model.model_.fitted(model.solution_, data).reshape(len(data.y), -1)


def predicted_taus(model: Any, quantiles: Array) -> Array:
    """Return the tau of each column of an estimator's predictions, given as rows by taus."""
    own = np.ravel(model.model_.tau)
    return own if len(own) == quantiles.shape[1] else np.array([model.tau])
