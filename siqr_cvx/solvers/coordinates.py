"""Coordinate descent on a quadratic with a separable penalty (Friedman et al., 2007)."""

import numpy as np

from siqr_cvx.solvers.compiled import kernel
from siqr_cvx.solvers.separable import Separable
from siqr_cvx.support.types import Array

MAX_SWEEPS = 5000
DAMPING = 0.1  # times the steepest descent: it steadies far steps, and vanishes near the minimum
ACCURACY = 1e-3  # times the same: a far step need not be exact
ROUNDING = 1e-13  # in a gradient of order one


def minimize_expansion(
    root: Array, gradient: Array, x: Array, terms: Separable, flat: float
) -> Array | None:
    """Minimise ``gradient @ d + |root @ d|² / 2`` and the terms at x + d; None if that stalls.

    `flat` is a curvature that every direction gets besides.
    """
    steepest = max(float(terms.excess(x, gradient).max()), 0.0)
    damping, tolerance = flat + DAMPING * steepest, max(ACCURACY * steepest, ROUNDING)
    columns, point = np.ascontiguousarray(root.T), x.copy()
    costs = terms.absolute, terms.square
    return point if _descend(columns, gradient, x, point, *costs, damping, tolerance) else None


@kernel
def _descend(
    columns: Array,
    gradient: Array,
    start: Array,
    x: Array,
    absolute: Array,
    square: Array,
    damping: float,
    tolerance: float,
) -> bool:
    """Sweep the nonzero entries of x until they settle, then all; overwrite x with the minimum."""
    n_coef, n_rows = columns.shape
    image, curvatures, sweeps_all = np.zeros(n_rows), np.full(n_coef, damping), True
    for k in range(n_coef):
        for i in range(n_rows):
            curvatures[k] += columns[k, i] ** 2
    for _ in range(MAX_SWEEPS):
        steepest = 0.0
        for k in range(n_coef):
            if x[k] == 0.0 and not sweeps_all:
                continue
            slope = gradient[k] + damping * (x[k] - start[k])
            for i in range(n_rows):
                slope += columns[k, i] * image[i]
            score, bend = curvatures[k] * x[k] - slope, curvatures[k] + 2 * square[k]
            best = np.sign(score) * max(abs(score) - absolute[k], 0.0) / bend
            if best != x[k]:
                steepest = max(steepest, abs(best - x[k]) * bend)
                for i in range(n_rows):
                    image[i] += (best - x[k]) * columns[k, i]
                x[k] = best
        if sweeps_all and steepest <= tolerance:
            return True
        sweeps_all = steepest <= tolerance
    return False
