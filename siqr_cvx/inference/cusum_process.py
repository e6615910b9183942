"""The residual cusum process, which both an estimator and a test rest on."""

import numpy as np

from siqr_cvx.support.types import Array

MAX_POINTS = 2000  # with several columns, the process is evaluated at no more rows than this
BLOCK = 4_000_000  # entries of a temporary matrix


class Cusum:
    """Sums over the rows that lie at or below a point in every column; the points are rows too.

    Attributes
    ----------
    shares : array
        The weight of each point, summing to one.
    """

    def __init__(self, columns: Array, weights: Array) -> None:
        self.ranks = np.column_stack([_ranks(column) for column in columns.T])
        self.points, index = np.unique(self.ranks, axis=0, return_inverse=True)
        self.shares = np.bincount(index.ravel(), weights) / weights.sum()
        if columns.shape[1] > 1 and len(self.points) > MAX_POINTS:
            levels = (np.arange(MAX_POINTS) + 0.5) / MAX_POINTS
            self.points = self.points[np.searchsorted(np.cumsum(self.shares), levels)]
            self.shares = np.full(MAX_POINTS, 1 / MAX_POINTS)

    def __call__(self, values: Array) -> Array:
        """Return ``sum_j values[j] 1[row j <= point]`` for each point; values has one row per row."""
        if self.ranks.shape[1] == 1:
            order = np.argsort(self.ranks[:, 0], kind="stable")
            return np.cumsum(values[order], axis=0)[np.cumsum(np.bincount(self.ranks[:, 0])) - 1]
        flat, sums = values.reshape(len(values), -1), []
        for block in np.array_split(self.points, len(self.points) * len(values) // BLOCK + 1):
            below = np.ones((len(block), len(values)), dtype=bool)
            for limits, column in zip(block.T, self.ranks.T, strict=True):
                below &= column <= limits[:, None]
            sums.append(below.astype(float) @ flat)
        return np.vstack(sums).reshape(-1, *values.shape[1:])


def _ranks(column: Array) -> Array:
    """Return ranks from 0, equal for values that differ by rounding error alone."""
    order, ranks = np.argsort(column), np.empty(len(column), dtype=np.int32)
    is_step = np.diff(column[order]) > 1e-12 * np.ptp(column)
    ranks[order] = np.append(0, np.cumsum(is_step))
    return ranks


def residual_signs(X: Array, targets: Array, coefs: Array, intercepts: Array) -> Array:
    """Return -1, 0 or 1 for each fit (one a row) and observation; 0 if the fit passes through it."""
    residuals = targets - coefs @ X.T - intercepts[:, None]
    terms = np.abs(targets) + np.abs(coefs) @ np.abs(X).T + np.abs(intercepts)[:, None]
    spread = np.median(np.abs(targets - np.median(targets, axis=1)[:, None]), axis=1)[:, None]
    return np.sign(residuals) * (np.abs(residuals) > 1e-9 * spread + 1e-14 * terms)
