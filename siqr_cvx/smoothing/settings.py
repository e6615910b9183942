"""How the link is smoothed: the bandwidth, the windows and the number of anchors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from siqr_cvx.exceptions import TooLargeError
from siqr_cvx.problem.normalization import Normalization
from siqr_cvx.solvers.windows import GAUSSIAN, Kernel
from siqr_cvx.support.checks import check_choice, check_count
from siqr_cvx.support.loss import sample_size
from siqr_cvx.support.types import Array

ALL_ANCHORS_UP_TO, AUTO_ANCHORS = 1000, 200
SHAPED_ANCHORS = 30  # a shape joins the anchors in one problem, whose cost grows fast with them
MAX_PAIRS = 400_000_000  # every row as an anchor for up to 20,000 rows


@dataclass(frozen=True)
class Smoothing:
    """A bandwidth, fixed or as a multiple of the index's spread, and the rule for the windows.

    Parameters
    ----------
    value
        The bandwidth, or the multiple.
    is_relative
        Whether `value` is a multiple of the index's spread.
    n_neighbors, kernel
        As for `LocalLinearStep`.
    normalization
        The scale of the index on which a fixed `value` is meant, if that is not unit norm.
    """

    value: float
    is_relative: bool = False
    n_neighbors: int = 0
    kernel: Kernel = GAUSSIAN
    normalization: Normalization | None = None

    def bandwidth(self, index: Array, weights: Array, coef: Array | None = None) -> float:
        """Return the kernel's bandwidth for this index, which is that of `coef`.

        Parameters
        ----------
        index, weights
            The index and the weight of each row.
        coef
            With a `normalization`, a fixed bandwidth is meant for the multiple of this that meets it.
        """
        if self.is_relative:
            return self.value * spread(index, weights)
        if self.normalization is None or coef is None:
            return self.value
        size = abs(self.normalization.size(coef))
        return self.value if abs(size - 1) < 1e-12 else self.value * size

    def with_kernel(self, kernel: Kernel) -> "Smoothing":
        """Return as much smoothing by another kernel.

        Parameters
        ----------
        kernel
            The other kernel.
        """
        return replace(self, value=self.value * kernel.ratio / self.kernel.ratio, kernel=kernel)


def spread(index: Array, weights: Array) -> float:
    """Return the index's standard deviation, with values beyond three of them pulled in."""
    normalized_weights, deviation = weights / weights.sum(), 0.0
    for _ in range(4):
        centred = index - normalized_weights @ index
        previous, deviation = deviation, float(np.sqrt(normalized_weights @ centred**2))
        if abs(deviation - previous) <= 0.02 * deviation:
            break
        index = np.clip(centred, -3 * deviation, 3 * deviation)
    return deviation or 1.0


def unit_bandwidth(index: Array, weights: Array) -> float:
    """Return ``sd(index) * n ** -0.2``, of which the bandwidth rules take multiples."""
    return spread(index, weights) * sample_size(weights) ** -0.2


def count_anchors(n_anchors: Any, n_rows: int, is_shaped: bool = False) -> int | None:
    """Return how many anchors "auto", "all" or a number stands for; None is every row."""
    if isinstance(n_anchors, str):
        check_choice("n_anchors", n_anchors, ("auto", "all"), "a number")
        count = AUTO_ANCHORS if n_anchors == "auto" and n_rows > ALL_ANCHORS_UP_TO else n_rows
        count = min(n_rows, SHAPED_ANCHORS) if n_anchors == "auto" and is_shaped else count
    else:
        count = min(check_count("n_anchors", n_anchors, 2), n_rows)
    if count > 1000 and count * n_rows > MAX_PAIRS:
        raise TooLargeError(
            f"n_anchors={n_anchors!r} on {n_rows:,} rows makes {count * n_rows:,} pairs; the limit "
            f"is {MAX_PAIRS:,}. Use n_anchors='auto' or a few hundred."
        )
    return None if count == n_rows else count
