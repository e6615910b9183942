"""A penalty and constraints of any cone, plus a quadratic: the problem that guides a step."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from siqr_cvx.problem.cvxpy_api import cone_arrays
from siqr_cvx.problem.solver import forget_values, solve_roughly
from siqr_cvx.support.types import Array


class Proximal:
    """Minimise ``gradient @ d + d @ curvature @ d / 2 + cost``, where ``x = centre + d``.

    cvxpy translates the terms into cones once, and each quadratic is added to those arrays. x holds
    the entries `columns` of the variable, and the others are zero.
    """

    def __init__(
        self,
        variable: cp.Variable,
        cost: cp.Expression,
        constraints: list[cp.Constraint],
        columns: Array | None,
    ) -> None:
        objective = cp.Minimize(cost + np.zeros(variable.size) @ variable)
        self._variable, self._problem = variable, cp.Problem(objective, constraints)
        self._columns = np.arange(variable.size) if columns is None else columns

    def translate(self) -> None:
        """Take up the present values of the terms' parameters."""
        problem = self._problem
        forget_values(problem)
        data, self._solver, first = cone_arrays(problem, self._variable)
        total = len(data["c"])
        order = np.r_[first + self._columns, :first, first + self._variable.size : total]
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
