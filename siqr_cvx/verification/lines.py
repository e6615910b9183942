"""The problem of local lines: one weighted regression per point, judged together."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from siqr_cvx.data.scaling import location_scale
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.strength import Strength
from siqr_cvx.solvers.windows import Windows
from siqr_cvx.support.types import Array
from siqr_cvx.verification.statement import Block, Statement

BLOCK_PAIRS = 200_000


def pairs(windows: Windows) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the rows i, the anchors j and the kernel weights of all pairs, whole windows at a time."""
    n_rows, n_anchors = len(windows.index), len(windows.centres)
    step = max(1, BLOCK_PAIRS // n_rows)
    for low in range(0, n_anchors, step):
        anchors = np.arange(low, min(low + step, n_anchors))
        weights = windows.weight(np.arange(n_rows), anchors[:, None])
        j, i = np.nonzero(weights)
        yield i, low + j, weights[j, i]


def state_lines(
    windows: Windows, y: Array, tau: float, given: tuple[Array, Array], exact: tuple[Array, Array]
) -> Statement:
    """State the mean of the windows' weighted mean check losses. Lines are (values, slopes)."""
    (location, scale), count = location_scale(y), len(windows.centres)
    labels = [f"{kind} at {at:.6g}" for kind in ("value", "slope") for at in windows.centres]

    def rows() -> Iterator[Block]:
        for i, j, weights in pairs(windows):
            weights = weights / (count * np.bincount(j, weights)[j])
            distance = (windows.index[i] - windows.centres[j]) / windows.widths[j]
            entries = np.column_stack([weights, weights * distance]).ravel()
            layout = (np.column_stack([j, count + j]).ravel(), 2 * np.arange(len(i) + 1))
            design = sparse.csr_array((entries, *layout), shape=(len(i), 2 * count))
            yield Block(design, weights * (y[i] - location) / scale, tau)

    def encode(values: Array, slopes: Array) -> Array:
        return np.append(values - location, slopes * windows.widths) / scale

    def decode(x: Array) -> pd.Series:
        values, slopes = scale * x.reshape(2, count)
        return pd.Series(np.append(location + values, slopes / windows.widths), labels)

    regularizer, title = Regularizer(np.ones(2 * count)), "Local linear quantile regression"
    points = encode(*given), encode(*exact)
    return Statement(title, rows, regularizer, Strength(), scale, *points, decode)
