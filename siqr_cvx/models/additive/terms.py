"""The kinds of smooth term, each as sparse matrices on a vector of coordinates.

The first coordinates are the term's values at its `knots`.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from siqr_cvx.smoothing.named_shapes import SHAPES
from siqr_cvx.smoothing.spline import Spline, hats
from siqr_cvx.smoothing.staircase import Staircase
from siqr_cvx.smoothing.triogram import Mesh, Triogram
from siqr_cvx.support.types import Array, Matrix

Columns = int | tuple[int, int]  # the position of a term's column, or those of a triogram's two
STEP = "step"  # among a term's shapes: it is piecewise constant
MAX_COST = 2.0  # no kink is worth more than its column's range, so a larger price changes nothing
NOISE = 1e-7  # of the response's scale: a smaller jump is the solver's error


class Term(ABC):
    """A smooth term g of the column, or the two columns, `x`.

    Attributes
    ----------
    knots : array
        The distinct values, or points, at which g is free.
    jumps : matrix
        The total variation that is penalised is ``sum(abs(jumps @ coordinates)) / spread``.
    ties : matrix
        ``ties @ coordinates == 0`` holds g at zero at its first knot, and slopes to values.
    inequalities : dict of matrix
        By shape, the rows for which it says ``rows @ coordinates >= 0``.
    typical_alpha : float
        An alpha about as strong as that of another term at its own.
    flat_cost : float
        An ``alpha / spread`` at which no jump pays, so that a higher one would only cost digits.
    """

    knots: Array
    jumps: Matrix
    ties: Matrix
    inequalities: dict[str, Matrix]
    spread: float = 1.0
    typical_alpha: float = 1.0
    flat_cost: float = MAX_COST

    def __init__(self, x: Array, shapes: Collection[str], *by_order: Matrix) -> None:
        """`by_order` holds the rows that give the function's rises, and those that give its bends."""
        self.x = x
        chosen = {name: SHAPES[name] for name in sorted(shapes) if name != STEP}
        self.inequalities = {name: sign * by_order[order] for name, (order, sign) in chosen.items()}

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.jumps.shape[1]

    @abstractmethod
    def at(self, x: Array) -> Matrix:
        """Return the matrix that takes the values at the knots to those at x."""

    def design(self) -> Matrix:
        """Return the matrix that takes the coordinates to each row's value."""
        return self.at(self.x) @ sparse.eye_array(len(self.knots), self.size, format="csr")

    def coordinates(self, values: Array) -> Array:
        """Return the coordinates of the function with these values at the knots."""
        return values - values[0]

    @abstractmethod
    def function(self, coordinates: Array, scale: float, level: float) -> Any:
        """Return ``scale * g + level`` as a callable, without the jumps that are only noise."""


class PiecewiseLinear(Term):
    """Piecewise linear, with the total variation of its slope as penalty.

    The slopes are coordinates too, since dividing by the gaps between close knots would lose digits.
    """

    def __init__(self, x: Array, shapes: Collection[str], knots: Array | None = None) -> None:
        self.knots = np.unique(x) if knots is None else knots
        low, high = np.quantile(x, [0.05, 0.95], method="lower")  # the range, but for outliers
        self.spread = self.typical_alpha = float(high - low or np.ptp(x))
        self.flat_cost = MAX_COST * np.ptp(x) / self.spread
        eye = sparse.eye_array(2 * len(self.knots) - 1, format="csr")
        values, slopes = eye[: len(self.knots)], eye[len(self.knots) :]
        rises = sparse.diags_array(np.diff(self.knots) / self.spread) @ slopes
        self.jumps = _differences(slopes)
        self.ties = sparse.vstack([values[:1], _differences(values) - rises], "csr")
        super().__init__(x, shapes, slopes, self.jumps)

    def at(self, x: Array) -> Matrix:
        return hats(self.knots, x)

    def coordinates(self, values: Array) -> Array:
        return np.append(values - values[0], np.diff(values) / np.diff(self.knots) * self.spread)

    def function(self, coordinates: Array, scale: float, level: float) -> Spline:
        spline = Spline(self.knots, coordinates[len(self.knots) :] * scale / self.spread, level)
        return spline.simplified(NOISE * scale / self.spread)


class Steps(Term):
    """Piecewise constant, with its own total variation as penalty."""

    typical_alpha = 10.0

    def __init__(self, x: Array, shapes: Collection[str]) -> None:
        self.knots = np.unique(x)
        values = sparse.eye_array(len(self.knots), format="csr")
        self.jumps, self.ties = _differences(values), values[:1]
        super().__init__(x, shapes, self.jumps)

    def at(self, x: Array) -> Matrix:
        nearest = Staircase.through(self.knots, np.arange(len(self.knots)), 0)(x).astype(int)
        return sparse.eye_array(len(self.knots), format="csr")[nearest]

    def function(self, coordinates: Array, scale: float, level: float) -> Staircase:
        return Staircase.through(self.knots, scale * coordinates + level, NOISE * scale)


class Surface(Term):
    """A triogram, with the total variation of its gradient as penalty."""

    def __init__(self, x: Array, shapes: Collection[str]) -> None:
        self.mesh = Mesh.of(x)
        self.knots, self.jumps = self.mesh.vertices, self.mesh.bends
        # A bend across a narrow mesh is cheap, and moves the surface along its whole length.
        self.flat_cost = 5 * MAX_COST * np.linalg.cond(self.knots - self.knots.mean(axis=0))
        self.ties = sparse.eye_array(1, len(self.knots), format="csr")
        super().__init__(x, shapes, None, self.jumps)

    def at(self, x: Array) -> Matrix:
        return self.mesh.hats(x)

    def function(self, coordinates: Array, scale: float, level: float) -> Triogram:
        centred = self.knots - self.knots.mean(axis=0)
        columns = np.column_stack([np.ones(len(centred)), centred / np.abs(centred).max(axis=0)])
        plane = columns @ np.linalg.lstsq(columns, coordinates)[0]
        is_plane = np.abs(coordinates - plane).max() < NOISE
        return Triogram(self.mesh, scale * (plane if is_plane else coordinates) + level)


def term_name(columns: Columns, names: Sequence[str]) -> str:
    """Return the name of a term's column, or those of its two joined by a comma."""
    return ", ".join(names[k] for k in np.atleast_1d(columns))


def term_of(x: Array, shapes: Collection[str]) -> Term:
    """Return the term of one column, or of a matrix of two."""
    if x.ndim == 2:
        return Surface(x, shapes)
    return Steps(x, shapes) if STEP in shapes else PiecewiseLinear(x, shapes)


def _differences(rows: Matrix) -> Matrix:
    return rows[1:] - rows[:-1]
