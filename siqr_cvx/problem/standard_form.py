"""cvxpy's translation of a penalty and constraints into arrays, for the approximate solver."""

import cvxpy as cp
import numpy as np

from siqr_cvx.problem.cvxpy_api import cone_arrays
from siqr_cvx.problem.solver import forget_values
from siqr_cvx.solvers.conic import Conic

MAX_ENTRIES = 40_000_000


class StandardForm:
    """Translates again only when a parameter has changed."""

    def __init__(
        self, variable: cp.Variable, cost: cp.Expression, constraints: list[cp.Constraint]
    ) -> None:
        objective = cp.Minimize(cost + np.zeros(variable.size) @ variable)
        self._variable, self._problem = variable, cp.Problem(objective, constraints)
        problem = self._problem
        self._is_usable = problem.is_dpp() and not problem.is_mixed_integer() and problem.is_qp()
        self._values: list[bytes] | None = None
        self._conic: Conic | None = None

    def arrays(self) -> Conic | None:
        """Return the arrays, or None if they are huge or need a curved cone."""
        values = [np.asarray(parameter.value).tobytes() for parameter in self._problem.parameters()]
        if self._is_usable and values != self._values:
            self._values, self._conic = values, self._translate()
            self._is_usable = self._conic is not None
        return self._conic

    def _translate(self) -> Conic | None:
        forget_values(self._problem)
        data, _, first = cone_arrays(self._problem, self._variable)
        dims, shape = data["dims"], data["A"].shape
        if dims.zero + dims.nonneg < shape[0] or shape[0] * shape[1] > MAX_ENTRIES:
            return None
        size = self._variable.size
        order = np.r_[first : first + size, :first, first + size : shape[1]]
        quadratic = data["P"].toarray()[np.ix_(order, order)] if "P" in data else None
        cost, matrix = data["c"][order], data["A"].toarray()[:, order]
        return Conic.from_standard_form(size, cost, quadratic, matrix, data["b"], dims.zero)
