"""Parametric linear programming: every solution along a line of problems, one pivot apart.

The problem is ``min sum(pos(target - design @ x)) + moment @ x``, whose dual is
``max target @ a`` with ``design.T @ a == moment`` and a in [0, 1]. A quantile regression has
``moment = (1 - tau) * design.sum(0)``. As the moment moves, x stays put until the dual of a row
that it passes through reaches 0 or 1 (Koenker and d'Orey, 1987 and 1994).
"""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from siqr_cvx.exceptions import SolverError, UnboundedError
from siqr_cvx.solvers.rows import random_priorities
from siqr_cvx.support.matrices import dense, row_norms
from siqr_cvx.support.types import Array, Matrix


class Piece(NamedTuple):
    """From `start` to `end` of the way, x is optimal and the duals of `rows` change at `rates`."""

    start: float
    end: float
    x: Array
    rows: Array
    rates: Array


class Vertex:
    """A fit through as many rows as it has coefficients, with the duals that prove it optimal.

    It is built at the rows closest to `near`, and moved to the solution for `moment`.
    """

    def __init__(self, design: Matrix, target: Array, near: Array, moment: Array) -> None:
        self.design, self.target, self.norms = design, target, row_norms(design)
        # Tiny nudges decide between tied rows. Each piece is certified on the true target.
        draws = random_priorities(1 << len(target).bit_length())[: len(target)]
        self.nudged = target + 1e-10 * self.norms * (1 / draws - 0.5)
        distance = np.abs(target - design @ near) / np.maximum(self.norms, 1e-300)
        self.rows = _independent_rows(design, np.argsort(distance, kind="stable"))
        x = np.linalg.solve(dense(design[self.rows]), self.nudged[self.rows])
        self.duals = (self.nudged > design @ x).astype(float)
        self.duals[self.rows] = 0.25 + 0.5 / draws[self.rows]
        for _ in self.follow(moment):
            pass

    def copy(self) -> Self:
        """Return a vertex that moves on its own."""
        other = copy(self)
        other.rows, other.duals = self.rows.copy(), self.duals.copy()
        return other

    def follow(self, goal: Array) -> Iterator[Piece]:
        """Move the moment to `goal` in a straight line, and yield each solution on the way."""
        design, duals, rows = self.design, self.duals, self.rows
        moment = design.T @ duals
        direction, start = goal - moment, 0.0
        duals[rows] = 0.0
        rest = moment - design.T @ duals  # what the rows on the fit must supply
        for _ in range(1000 + 50 * len(duals)):
            inverse = np.linalg.inv(dense(design[rows]))
            held, rates = rest @ inverse, direction @ inverse
            moving = np.abs(rates) > 1e-11 * np.abs(rates).max()
            exits = np.divide((rates > 0) - held, rates, np.full(len(rows), 2.0), where=moving)
            k = int(np.argmin(exits))
            end = min(max(start, exits[k]), 1.0)
            x = inverse @ self.target[rows]
            duals[rows] = held + end * rates
            self._certify(x)
            yield Piece(start, end, x, rows.copy(), rates)
            if end == 1.0:
                return
            side = float(rates[k] > 0)
            entering = self._first_met(inverse @ self.nudged[rows], (1 - 2 * side) * inverse[:, k])
            swapped = dense(design[[rows[k], entering]])
            rest += duals[entering] * swapped[1] - side * swapped[0]
            duals[rows[k]], rows[k], start = side, entering, end
        raise SolverError("The parametric simplex method did not come to an end.")

    def _first_met(self, x: Array, edge: Array) -> int:
        """Return the first row that the fit meets as x moves along `edge`."""
        speeds, residuals = self.design @ edge, self.nudged - self.design @ x
        speeds[self.rows] = 0.0
        nearing = np.flatnonzero(
            (self.duals - 0.5) * speeds > 1e-11 * (edge @ edge) ** 0.5 * self.norms
        )
        if not len(nearing):
            raise UnboundedError("The objective has no minimum beyond this point.")
        return int(nearing[np.argmin(residuals[nearing] / speeds[nearing])])

    def _certify(self, x: Array) -> None:
        """Raise an error unless the duals are feasible and leave no duality gap at x."""
        residuals = self.target - self.design @ x
        gap = ((residuals > 0) - self.duals) @ residuals
        tolerance = 1e-10 * len(residuals) * (1 + np.abs(x).max())  # the data are of order one
        is_feasible = np.abs(self.duals[self.rows] - 0.5).max() < 0.5 + 1e-6
        if not (is_feasible and gap <= tolerance):
            raise SolverError("The parametric simplex method lost its accuracy.")


def decorrelated(design: Matrix) -> tuple[Matrix, Array]:
    """Return ``design @ back``, with orthogonal columns of mean square one, and `back`.

    Pivots on nearly collinear columns lose their digits. A sparse design is left as it is.
    """
    if sparse.issparse(design):
        return design, np.eye(design.shape[1])
    back = np.linalg.inv(np.linalg.qr(design, mode="r")) * np.sqrt(len(design))
    return design @ back, back


def _independent_rows(design: Matrix, order: Array) -> Array:
    """Return the first rows, in this order, that together determine x."""
    size = design.shape[1]
    axes, found = np.zeros((size, size)), list[int]()
    for first in range(0, len(order), 256):
        block = dense(design[order[first : first + 256]])
        least = 1e-7 * row_norms(block)
        block = block - block @ axes.T @ axes
        while len(new := np.flatnonzero((lengths := row_norms(block)) > least)):
            axis = axes[len(found)] = block[new[0]] / lengths[new[0]]
            block -= np.outer(block @ axis, axis)
            found.append(order[first + new[0]])
            if len(found) == size:
                return np.array(found)
    raise SolverError("The columns are too nearly collinear for the parametric simplex method.")
