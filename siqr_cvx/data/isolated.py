"""Find a row of X that lies so far from the others that it would decide a direction by itself."""

import numpy as np

from siqr_cvx.support.matrices import row_norms
from siqr_cvx.support.types import Array

RANK_TOL = 1e-7  # of singular values, relative to the largest
ISOLATED = 10.0  # standard deviations from the other rows, and twice as far as any of them


def isolated_row(rows: Array, weights: Array, values: Array, vectors: Array) -> int | None:
    """Return the row, if any, whose Mahalanobis distance from the others dwarfs all of theirs.

    `rows` are standardised and multiplied by the root of their `weights`; `values` and `vectors`
    decompose their covariance.
    """
    is_kept = values > RANK_TOL**2 * values[-1]
    if np.count_nonzero(weights) < 10 + 5 * is_kept.sum():
        return None  # among so few rows, some lie far out by chance
    leverage = row_norms(rows @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))) ** 2
    influence = leverage / np.maximum(1 - weights - leverage, 1e-16)  # the variance it adds
    distances = np.sqrt(influence / np.where(weights > 0, weights, 1.0))
    second, first = np.argpartition(distances, -2)[-2:]
    is_isolated = distances[first] > max(ISOLATED, 2 * distances[second])
    return int(first) if is_isolated and influence[first] > 0.05 and weights[first] < 0.1 else None
