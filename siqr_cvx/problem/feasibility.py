"""What only a solve can tell of a point: its distance from constraints, and a cost's least value."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from siqr_cvx.exceptions import InfeasibleError
from siqr_cvx.problem.leaves import Leaves
from siqr_cvx.problem.solver import solve
from siqr_cvx.support.types import Array

SOLVER_NOISE = 1e-9  # a distance that a solver found is zero below this


def violation(constraint: cp.Constraint) -> float:
    """Return a constraint's largest violation at its variables' values; infinite where undefined."""
    with np.errstate(all="ignore"):
        size = float(np.max(constraint.violation()))
    return np.inf if np.isnan(size) else size


class Projection:
    """Finds the shortest move, in its largest entry, that makes a point feasible.

    A constraint with variables of its own has no value at a point, so only this can test it.
    """

    def __init__(self, variable: cp.Variable, constraints: Sequence[cp.Constraint]) -> None:
        self._variable, self._point = variable, cp.Parameter(variable.size)
        distance = cp.norm_inf(variable - self._point)
        self._problem = cp.Problem(cp.Minimize(distance), list(constraints))

    def move(self, point: Array) -> Array:
        """Return the move. The variable is left at `point`."""
        self._point.value = point
        solve(self._problem, None, "search for the nearest feasible point")
        move, self._variable.value = self._variable.value - point, point
        return move if np.abs(move).max() > SOLVER_NOISE else np.zeros(len(point))


class LeastCost:
    """The value at a point of a cost with variables of its own: its minimum over them."""

    def __init__(
        self, variable: cp.Variable, cost: cp.Expression, constraints: Sequence[cp.Constraint]
    ) -> None:
        self._variable, self._point = variable, cp.Parameter(variable.size)
        self._problem = cp.Problem(cp.Minimize(cost), [*constraints, variable == self._point])

    def at(self, point: Array) -> float:
        """Return the minimum, or infinity if there is none. The variable is left at `point`."""
        self._point.value = point
        try:
            return solve(self._problem, None, "penalty with variables of its own").value
        except InfeasibleError:
            return np.inf
        finally:
            self._variable.value = point


def allows_everything(variable: cp.Variable, constraints: Sequence[cp.Constraint]) -> bool:
    """Return whether constraints only define their own variables, by trying far points all around."""
    leaves = Leaves(variable)  # a solve would leave values in the user's variables
    zero = LeastCost(variable, cp.Constant(0.0), [leaves.restate(item) for item in constraints])
    points = 10 * np.random.default_rng(0).normal(size=(3, variable.size))
    return all(zero.at(point) == 0 for point in (*points, *-points))
