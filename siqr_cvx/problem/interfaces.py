"""cvxpy's interfaces to the solvers, without the bounds that it infers for its own variables.

For a solver that takes bounds, such as HiGHS, cvxpy 1.9 works out the range of each atom. That of
``A @ b`` comes out as NaN, and that of ``2 * (A @ b)`` then as zero. The solver gets a wrong
problem, and calls its answer optimal. An interface that takes no bounds is given none.
"""

from functools import cache
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC, SOLVER_MAP_QP


def interface(solver: Any, problem: cp.Problem) -> Any:
    """Return what to give cvxpy as ``solver=``, for the solver that it knows by this name."""
    if not isinstance(solver, str):
        return solver
    conic, quadratic = (known.get(solver.upper()) for known in (SOLVER_MAP_CONIC, SOLVER_MAP_QP))
    if not any(getattr(each, "BOUNDED_VARIABLES", False) for each in (conic, quadratic)):
        return solver
    is_quadratic = problem.objective.expr.has_quadratic_term() and problem.is_qp()
    kind: Any = type(quadratic or conic) if is_quadratic else type(conic or quadratic)
    return _without_bounds(kind)


@cache
def _without_bounds(kind: type[Any]) -> Any:
    class WithoutBounds(kind):
        BOUNDED_VARIABLES = False

        def name(self) -> str:  # cvxpy refuses a name that it has already
            return f"{super().name()}_WITHOUT_BOUNDS"

    return WithoutBounds()
