"""Choose the bandwidth: by leave-one-out check loss, by the plug-in rule, or as given."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from siqr_cvx.data.dataset import Data, evenly_spaced
from siqr_cvx.problem.normalization import Normalization
from siqr_cvx.smoothing.anchors import window_widths
from siqr_cvx.smoothing.kernels import as_kernel
from siqr_cvx.smoothing.local import LocalLinearStep
from siqr_cvx.smoothing.plugin import plugin_bandwidth
from siqr_cvx.smoothing.settings import Smoothing, unit_bandwidth
from siqr_cvx.solvers.windows import Windows
from siqr_cvx.support.checks import check_choice, check_positive
from siqr_cvx.support.loss import check_loss, sample_size
from siqr_cvx.support.types import Array

FACTORS = np.geomspace(0.35, 10, 9)  # times sd(index) * n ** -0.2
N_NEIGHBORS = 12
N_ERRORS = 1.5  # a narrower bandwidth must win by this many standard errors
MAX_ROWS = 2000  # cross-validation uses at most this many; the factor carries over


def check_bandwidth(bandwidth: Any) -> None:
    """Raise an error unless `bandwidth` is "cv", "plugin" or a positive number."""
    if isinstance(bandwidth, str):
        check_choice("bandwidth", bandwidth, ("cv", "plugin"), "a positive number")
    else:
        check_positive("bandwidth", bandwidth)


def choose_smoothing(
    bandwidth: float | str,
    index: Array,
    y: Array,
    weights: Array,
    tau: float,
    kernel: str | Callable[[Array], Array] = "gaussian",
) -> Smoothing:
    """Return the smoothing that the arguments `bandwidth` and `kernel` stand for.

    The rules are those of the Gaussian kernel; another kernel then smooths as much.

    Parameters
    ----------
    bandwidth, kernel
        As for `SingleIndexQuantileRegressor`.
    index, y, weights
        The index, the response and the weight of each row.
    tau
        The quantile level, strictly between 0 and 1.

    Returns
    -------
    Smoothing
        Its `bandwidth` method gives h for an index.
    """
    check_bandwidth(bandwidth)
    kernel = as_kernel(kernel)
    if bandwidth == "plugin":
        return Smoothing(plugin_bandwidth(index, y, weights, tau)).with_kernel(kernel)
    if bandwidth != "cv":
        return Smoothing(float(bandwidth), kernel=kernel)
    order = np.lexsort((y, index))
    rows = order[evenly_spaced(len(y), MAX_ROWS)]
    losses = leave_one_out(index[rows], y[rows], weights[rows], tau, FACTORS)
    # Take the widest that is not clearly worse than the best; pairing the rows cuts the noise.
    means = np.average(losses, axis=1, weights=weights[rows])
    excess, errors = mean_and_error(losses - losses[np.argmin(means)], weights[rows])
    factor = FACTORS[excess <= N_ERRORS * errors + 1e-9 * means.max()].max()
    value = float(factor * sample_size(weights) ** -0.2)
    return Smoothing(value, True, N_NEIGHBORS).with_kernel(kernel)


def smoothing_of_index(
    bandwidth: Any, kernel: Any, data: Data, tau: float, coef: Array, rule: Normalization
) -> Smoothing:
    """Return `choose_smoothing` for the index of `coef`, whose scale `rule` fixes.

    A number is meant on that scale. The rules look at the index of unit norm, so that a
    normalisation does not change what they choose.
    """
    if isinstance(bandwidth, str):
        rule = Normalization("unit", scales=rule.scales)
    index = data.X @ coef / abs(rule.size(coef))
    smoothing = choose_smoothing(bandwidth, index, data.y, data.weights, tau, kernel)
    return smoothing if rule.is_unit else replace(smoothing, normalization=rule)


def mean_and_error(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the weighted mean of each row of `values`, and its standard error."""
    normalized_weights = weights / weights.sum()
    means = values @ normalized_weights
    return means, np.sqrt((values - means[:, None]) ** 2 @ normalized_weights**2)


def leave_one_out(index: Array, y: Array, weights: Array, tau: float, factors: Array) -> Array:
    """Return each row's check loss under the local fit without it, for each bandwidth factor."""
    bandwidths = factors * unit_bandwidth(index, weights)
    return check_loss(held_out_residuals(index, y, weights, tau, bandwidths), tau)


def held_out_residuals(
    index: Array, y: Array, weights: Array, tau: float, bandwidths: Array
) -> Array:
    """Return each row's residual about the local fit without it, for each bandwidth."""
    order, residuals = np.argsort(index), np.empty((len(bandwidths), len(y)))
    index, y, weights = index[order], y[order], weights[order]
    step, start = LocalLinearStep(y, tau), None
    for k in np.argsort(-bandwidths):
        widths = window_widths(index, index, bandwidths[k], N_NEIGHBORS)
        start = step.fit(Windows(index, weights, index, widths), y, start, np.arange(len(y)))[:2]
        residuals[k, order] = y - start[0]
    return residuals
