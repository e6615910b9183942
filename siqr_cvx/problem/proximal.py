"""A penalty and constraints of any cone, plus a quadratic: the approximate solver's step."""

from copy import copy

import cvxpy as cp
import numpy as np
from scipy import sparse

from siqr_cvx.problem.cvxpy_api import cone_arrays
from siqr_cvx.problem.solver import forget_values, solve_arrays, solve_roughly
from siqr_cvx.support.types import Array


class Proximal:
    """Minimise ``gradient @ d + d @ curvature @ d / 2 + cost``, where ``x = centre + d``.

    cvxpy translates the terms into cones once, and each quadratic is added to those arrays.
    """

    def __init__(
        self,
        variable: cp.Variable,
        cost: cp.Expression,
        constraints: list[cp.Constraint],
    ) -> None:
        objective = cp.Minimize(cost + np.zeros(variable.size) @ variable)
        self._variable, self._problem = variable, cp.Problem(objective, constraints)

    def translate(self) -> None:
        """Take up the present values of the terms' parameters."""
        problem = self._problem
        forget_values(problem)
        data, self._solver, first = cone_arrays(problem, self._variable)
        total, last = len(data["c"]), first + self._variable.size
        order = np.r_[first:last, :first, last:total]
        self._data = data | {"c": data["c"][order], "A": data["A"][:, order]}
        if "P" in data:
            self._data["P"] = data["P"][order][:, order]

    def minimize(self, centre: Array, gradient: Array, curvature: Array) -> Array | None:
        """Return x to a few digits, or None if the solver fails."""
        data, size = self._data, len(centre)
        shift, linear = np.zeros(len(data["c"])), data["c"].copy()
        shift[:size] = centre  # solving for the move keeps the digits of a small one
        linear[:size] += gradient
        starts = size * np.minimum(np.arange(len(shift) + 1), size)
        entries = curvature.flatten(), np.tile(np.arange(size), size), starts
        quadratic = sparse.csc_array(entries, shape=(len(shift), len(shift)))
        if "P" in data:
            linear, quadratic = linear + data["P"] @ shift, quadratic + data["P"]
        scale = 1 / max(np.abs(linear).max(), 1e-12)
        quadratic.data *= scale
        moved = {"P": quadratic, "c": scale * linear, "b": data["b"] - data["A"] @ shift}
        move = solve_roughly(self._solver, data | moved)
        return None if move is None else centre + move[:size]

    def minimize_in_box(self, centre: Array, gradient: Array, radius: float) -> tuple[Array, float]:
        """Minimise ``gradient @ x + cost`` within `radius` of `centre`; return x and its gap."""
        data, dims, size = self._data, copy(self._data["dims"]), len(centre)
        rows, linear = sparse.csr_array(data["A"]), data["c"].copy()
        linear[:size] += gradient
        eye, first = sparse.eye_array(size, len(linear)), dims.zero  # the inequalities start there
        matrix = sparse.vstack([rows[:first], eye, -eye, rows[first:]], "csc")
        bounds = np.insert(data["b"], first, np.append(radius + centre, radius - centre))
        dims.nonneg += 2 * size
        x, gap = solve_arrays(
            self._solver, data | {"A": matrix, "b": bounds, "c": linear, "dims": dims}
        )
        return x[:size], gap
