"""Move an interior-point answer onto the vertex that it approaches."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lstsq

from siqr_cvx.support.matrices import dense, row_norms
from siqr_cvx.support.types import Array, Matrix

MAX_ENTRIES = 20_000_000  # of the dense system; beyond it, only zeros are snapped


def vertices(x: Array, design: Matrix, target: Array) -> Iterator[Array]:
    """Yield points near `x` at which its tiny entries and tiny residuals are exactly zero.

    The boldest guess comes first. The caller keeps the first that is feasible and no worse.
    """
    norms = row_norms(design)
    residuals = target - design @ x
    for tolerance in (1e-5, 1e-7, 1e-9):
        free = np.abs(x) > tolerance
        rows = np.flatnonzero(np.abs(residuals) < tolerance * norms)
        vertex = np.where(free, x, 0.0)
        if len(rows) * len(x) > MAX_ENTRIES:
            break
        system, right = dense(design[rows]) / norms[rows, None], target[rows] / norms[rows]
        if len(rows) and free.any():
            miss = right - system @ vertex
            vertex[free] += lstsq(system[:, free], miss, 1e-10, lapack_driver="gelsy")[0]
        if np.abs(right - system @ vertex).max(initial=0.0) < 1e-11 * (1 + np.abs(x).max()):
            yield vertex
    for tolerance in (1e-7, 1e-9):
        yield np.where(np.abs(x) > tolerance, x, 0.0)
