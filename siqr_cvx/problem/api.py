"""`solve`: any convex problem, and quickly where its objective has check losses."""

from typing import Any

import cvxpy as cp
import numpy as np

from siqr_cvx.exceptions import InfeasibleError, SolverError, TooLargeError, UnboundedError
from siqr_cvx.problem import solver as solvers
from siqr_cvx.problem.cvxpy_api import store_solution
from siqr_cvx.problem.lowering import Lowered, Terms, has_check_loss
from siqr_cvx.problem.stating import culprit
from siqr_cvx.support.ledger import recording
from siqr_cvx.support.parallel import single_blas_thread
from siqr_cvx.support.types import Array

NAME = "problem"
MAX_TEXT = 200


class NotConvexError(ValueError, cp.DCPError):
    """A problem is not convex by cvxpy's rules."""


def solve(problem: cp.Problem, solver: str | None = None) -> float:
    """Solve a convex problem exactly, and quickly if its objective has a `check_loss`.

    The result is that of ``problem.solve()``. But only the few residuals that decide the solution
    go to the solver, with a proof that the others do not matter, and the data may be in any units.
    The problem is analysed once. After its parameters change, it is re-solved from the last solution.

    Parameters
    ----------
    problem : cvxpy.Problem
        Any that follows cvxpy's rules (DCP). It may have integer variables.
    solver : str, optional
        An installed cvxpy solver, which then makes the last solve. If it cannot, another one does,
        with a warning.

    Returns
    -------
    float
        The optimum. The variables' `value`, the constraints' `dual_value`, and the problem's
        `status` and `value` are set as well. With integer variables there are no dual values.

    Raises
    ------
    ValueError
        If the problem is not convex, or lacks data.
    exceptions.InfeasibleError, exceptions.UnboundedError
        If it has no solution. Its `status` says so too.
    exceptions.SolverError
        If no solver finds an accurate solution.

    See Also
    --------
    check_loss

    Examples
    --------
    >>> from siqr_cvx import check_loss
    >>> X, y = np.arange(5.0)[:, None], np.array([1.0, 3.0, 9.0, 7.0, 9.0])
    >>> a, b = cp.Variable(), cp.Variable(1)
    >>> problem = cp.Problem(cp.Minimize(check_loss(y - a - X @ b, 0.5)), [b <= 1.5])
    >>> round(solve(problem), 6), b.value.round(6), problem.status
    (0.65, array([1.5]), 'optimal')
    """
    check_problem(problem)
    solvers.check_solver(solver)
    try:
        with single_blas_thread(), recording() as ledger:
            _solve(problem, solver)
    except (InfeasibleError, UnboundedError) as error:
        store_solution(
            problem, cp.INFEASIBLE if isinstance(error, InfeasibleError) else cp.UNBOUNDED
        )
        raise
    solvers.warn_of_solves(ledger, solver)
    return float(problem.value)


def check_problem(problem: Any, source: str = "problem") -> None:
    """Refuse what is no convex problem with all its data. `source` says where it came from."""
    if not isinstance(problem, cp.Problem):
        raise ValueError(f"{source} must be a cvxpy.Problem; got {type(problem).__name__}.")
    if not problem.is_dcp():
        broken = [item for item in problem.constraints if not item.is_dcp()]
        goal, sign = problem.objective, 1 if isinstance(problem.objective, cp.Minimize) else -1
        if goal.is_dcp():
            fault = f"the constraint {broken[0]}"
        else:
            fault = f"the objective's term {culprit(goal.expr if sign > 0 else -goal.expr)}"
        fault = " ".join(fault.split())[:MAX_TEXT]
        raise NotConvexError(
            f"The problem is not convex by cvxpy's rules (DCP), because of {fault}."
        )
    if unset := [each.name() for each in problem.parameters() if each.value is None]:
        raise ValueError(f"The cvxpy parameter {unset[0]} has no value. Set its .value first.")


class _Memory:
    """What a problem keeps between solves. A copy of the problem starts without it."""

    def __init__(self, lowered: Lowered | None = None) -> None:
        self.lowered = lowered
        self.solution: Array | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


def _solve(problem: cp.Problem, solver: str | None) -> None:
    is_real = not any(leaf.is_complex() for leaf in [*problem.variables(), *problem.constants()])
    if is_real and has_check_loss(problem):
        try:
            return _solve_lowered(problem, solver)
        except (SolverError, TooLargeError):  # cvxpy alone may yet succeed
            vars(problem).pop("_siqr_cvx", None)
    solvers.solve(problem, solver, NAME, is_raw=True)


def _solve_lowered(problem: cp.Problem, solver: str | None) -> None:
    memory = vars(problem).get("_siqr_cvx", _Memory())
    if (
        memory.lowered is None
        or memory.lowered.terms.solver != solver
        or memory.lowered.problem is not problem
    ):
        terms = Terms(solver=solver, name=NAME)
        memory = vars(problem)["_siqr_cvx"] = _Memory(Lowered(problem, terms, wants_duals=True))
    lowered = memory.lowered
    if not any(term.factor() for term in lowered.losses):
        raise SolverError("The check losses all have the factor zero.")
    memory.solution = lowered.solve(start=memory.solution)
    values, duals = lowered.values(memory.solution), lowered.duals()
    values = {each.id: each.project(np.array(values[each.id])) for each in problem.variables()}
    store_solution(problem, cp.OPTIMAL, values)
    for constraint in problem.constraints:
        found = duals.get(constraint.id, [None] * len(constraint.dual_variables))
        for variable, value in zip(constraint.dual_variables, found, strict=True):
            variable.save_value(value)
