"""Kernel windows on a sorted index."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from siqr_cvx.solvers.compiled import kernel
from siqr_cvx.support.types import Array

REACH = 7.43  # in bandwidths; beyond it the kernel is below 1e-12 and counts as zero
EDGE = (
    1e-12  # rounding must not decide on a row at the edge: it is in if the kernel is above 0 there
)
BELL, TABLE = -1, -2  # in place of a power
Form: TypeAlias = tuple[int, float, Array]


@dataclass(frozen=True)
class Kernel:
    """A kernel K(z), which is zero beyond `support`.

    It is ``(1 - z**2) ** power``, the Gaussian `BELL`, or a `TABLE` of values from 0 to `support`.
    With the bandwidth ``ratio * h`` it smooths as much as the Gaussian with h (Marron and Nolan,
    1988). Windows are measured in that h, their width, so every rule for them serves every kernel.
    """

    name: str
    power: int
    support: float
    ratio: float
    table: Array = field(default_factory=lambda: np.zeros(0), repr=False, compare=False)

    @property
    def reach(self) -> float:
        """How far a window extends, in widths."""
        has_cliff = self.power == 0 or (self.power == TABLE and self.table[-1] > 1e-9)
        return self.support * self.ratio * (1 + EDGE if has_cliff else 1 - EDGE)

    @property
    def form(self) -> Form:
        """What `weigh` needs: the power, the factor from widths to its argument, and the table."""
        steps = (len(self.table) - 1) / self.support if self.power == TABLE else 1.0
        return self.power, steps / self.ratio, self.table

    def __call__(self, distance: Array) -> Array:
        """Return the kernel at distances within reach, in widths."""
        z = distance / self.ratio
        if self.power == BELL:
            return np.exp(-0.5 * z**2)
        if self.power == TABLE:
            return np.interp(np.abs(z), np.linspace(0, self.support, len(self.table)), self.table)
        return np.maximum(1 - z**2, 0.0) ** self.power


GAUSSIAN = Kernel("gaussian", BELL, REACH, 1.0)


@dataclass(frozen=True)
class Windows:
    """Row i has weight ``weights[i] * kernel((index[i] - centres[j]) / widths[j])`` in window j."""

    index: Array  # sorted
    weights: Array
    centres: Array
    widths: Array
    kernel: Kernel = GAUSSIAN

    @cached_property
    def first(self) -> Array:
        """The first row within reach of each centre."""
        return np.searchsorted(self.index, self.centres - self.kernel.reach * self.widths, "left")

    @cached_property
    def stop(self) -> Array:
        """One past the last row within reach of each centre."""
        return np.searchsorted(self.index, self.centres + self.kernel.reach * self.widths, "right")

    @property
    def n_pairs(self) -> int:
        """The number of rows in all windows together."""
        return int((self.stop - self.first).sum())

    def weight(self, rows: Array, anchors: Array | int) -> Array:
        """Return the weights of the pairs (rows, anchors), which broadcast."""
        distance = (self.index[rows] - self.centres[anchors]) / self.widths[anchors]
        inside = (rows >= self.first[anchors]) & (rows < self.stop[anchors])
        return self.weights[rows] * self.kernel(distance) * inside

    def totals(self) -> Array:
        """Return the total weight of each window."""
        spans = (self.centres, self.widths, self.first, self.stop)
        return _totals(self.kernel.form, self.index, self.weights, *spans)


@kernel
def gaussian(z: float) -> float:
    """Return exp(-z**2 / 2) to 2e-13 (relative) within `REACH`, in a form that vectorises."""
    t = 0.21875 - z * z / 128.0  # Taylor series of the 64th root, about the middle of its range
    value = 1 / 40320 + t * (1 / 362880 + t * (1 / 3628800))
    value = 1 / 24 + t * (1 / 120 + t * (1 / 720 + t * (1 / 5040 + t * value)))
    value = (1.0 + t * (1.0 + t * (1 / 2 + t * (1 / 6 + t * value)))) * 0.8035225736890608
    for _ in range(6):
        value *= value
    return value


@kernel
def weigh(
    form: Form, index: Array, weights: Array, centre: float, width: float, out: Array
) -> None:
    """Fill `out` with the weights of a window's rows. A loop for each form lets it vectorise."""
    power, factor, table = form
    factor /= width
    if power == BELL:
        for i in range(len(index)):
            out[i] = weights[i] * gaussian((index[i] - centre) * factor)
    elif power == TABLE:
        for i in range(len(index)):
            place = min(abs(index[i] - centre) * factor, len(table) - 1.0)
            left = min(int(place), len(table) - 2)
            out[i] = weights[i] * (table[left] + (place - left) * (table[left + 1] - table[left]))
    else:
        for i in range(len(index)):
            z = (index[i] - centre) * factor
            arch = max(1.0 - z * z, 0.0)
            out[i] = weights[i] * (arch if power > 0 else 1.0) * (arch if power > 1 else 1.0)


@kernel
def _totals(
    form: Form,
    index: Array,
    weights: Array,
    centres: Array,
    widths: Array,
    first: Array,
    stop: Array,
) -> Array:
    totals, each = np.empty(len(centres)), np.empty(len(index))
    for j in range(len(centres)):
        low, high, total = first[j], stop[j], 0.0
        weigh(form, index[low:high], weights[low:high], centres[j], widths[j], each)
        for i in range(high - low):
            total += each[i]
        totals[j] = total
    return totals
