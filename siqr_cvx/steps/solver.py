"""The one place that calls a solver and reads its status."""

import warnings
from functools import cache
from typing import Any

import cvxpy as cp

from siqr_cvx.exceptions import InfeasibleError, SolverError, UnboundedError
from siqr_cvx.wording import listing

# Each solver's settings, tightest first. A solve counts only if it meets the tolerance it was given.
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [
        {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol, "max_threads": 1}
        for tol in (1e-11, 1e-9, 1e-8)
    ],
    "ECOS": [
        {"abstol": tol, "reltol": tol, "feastol": tol, "max_iters": 200}
        for tol in (1e-11, 1e-9, 1e-8)
    ],
    "SCS": [{"eps_abs": 1e-9, "eps_rel": 1e-9}],
    "OSQP": [{"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 100_000}],
}

# Compiling with parameters takes memory in proportion to their entries times their rows.
# Beyond this, cvxpy compiles at each solve with the parameters' present values instead.
MAX_PARAMETER_COST = 40_000_000


def check_solver(solver: Any) -> str:
    """Return the cvxpy name of a solver; None means Clarabel."""
    name = "CLARABEL" if solver is None else str(solver).upper()
    if name not in ("CLARABEL", "ECOS") and name not in _installed():
        raise ValueError(f"solver must be None or one of {listing(_installed())}; got {solver!r}.")
    return name


def forget_values(problem: cp.Problem) -> None:
    """Clear the variables: some atoms, such as sum_largest, can fail to compile when they are set."""
    for variable in problem.variables():
        variable.value = None


def solve(problem: cp.Problem, solver: str | None, step: str) -> None:
    """Solve accurately, trying the other solver if need be, or raise an error that names `step`."""
    first, failures = check_solver(solver), {}
    forget_values(problem)
    cost = sum(p.size * p.shape[0] for p in problem.parameters() if p.ndim)
    reuse = cost <= MAX_PARAMETER_COST and problem.is_dpp()
    for name in (first, "ECOS" if first == "CLARABEL" else "CLARABEL"):
        for settings in SETTINGS.get(name, [{}]):
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Solution may be inaccurate")
                    warnings.filterwarnings("ignore", "Your problem has too many parameters")
                    # A warm start would keep the scaling and zero pattern of the last data.
                    problem.solve(
                        solver=name,
                        enforce_dpp=reuse,
                        ignore_dpp=not reuse,
                        warm_start=False,
                        **settings,
                    )
            except cp.SolverError as error:
                failures[name] = str(error)
                continue
            if problem.status == cp.OPTIMAL:
                return
            failures[name] = problem.status
            if problem.status in (cp.INFEASIBLE, cp.UNBOUNDED):
                break
    if cp.INFEASIBLE in failures.values():
        raise InfeasibleError(f"The constraints of the {step} cannot all hold.")
    if cp.UNBOUNDED in failures.values():
        raise UnboundedError(f"The objective of the {step} has no minimum.")
    details = "; ".join(f"{name}: {status}" for name, status in failures.items())
    raise SolverError(
        f"No solver found an accurate solution of the {step} ({details}). "
        "Standardising the columns, or a less extreme penalty, may help."
    )


@cache
def _installed() -> list[str]:
    return list(cp.installed_solvers())
