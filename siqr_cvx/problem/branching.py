"""Branch and bound (Land and Doig, 1960), for integer problems with cones, which HiGHS lacks."""

import heapq
from collections.abc import Callable
from itertools import count

import cvxpy as cp
import numpy as np

from siqr_cvx.exceptions import InfeasibleError, TooLargeError
from siqr_cvx.support.types import Array

GAP = 1e-9  # relative: a branch that promises less than this is not explored
WHOLE = 1e-9  # nearer than this to an integer is rounding error
LARGEST = 1e6  # bounds an integer variable that has no bounds, since parameters must be finite
MAX_NODES = 50_000


def is_integer(variable: cp.Variable) -> bool:
    """Return whether a variable is boolean or integer."""
    return bool(variable.attributes["boolean"] or variable.attributes["integer"])


def continuous_twin(variable: cp.Variable) -> cp.Variable:
    """Return a variable like an integer one, with its sign and bounds, that takes any value."""
    attributes = variable.attributes | {"boolean": False, "integer": False}
    if variable.attributes["boolean"]:
        attributes = {"nonneg": True}
    return cp.Variable(variable.shape, variable.name(), **attributes)


def branch_and_bound(problem: cp.Problem, solve: Callable[[cp.Problem], float], step: str) -> float:
    """Return the optimal value, and leave the solution in the problem's variables.

    `solve` returns the optimal value of a convex problem, or raises `InfeasibleError`.
    """
    integers = [variable for variable in problem.variables() if is_integer(variable)]
    twins = {id(variable): continuous_twin(variable) for variable in integers}
    relaxed_integers = cp.hstack([cp.vec(twin, order="F") for twin in twins.values()])
    lower, upper = cp.Parameter(relaxed_integers.size), cp.Parameter(relaxed_integers.size)
    sign = 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0
    relaxation = cp.Problem(
        cp.Minimize(sign * problem.objective.expr.tree_copy(twins)),
        [item.tree_copy(twins) for item in problem.constraints]
        + [relaxed_integers >= lower, relaxed_integers <= upper],
    )

    def bound(low: Array, high: Array) -> float:
        lower.value, upper.value = low, high
        try:
            return solve(relaxation)
        except InfeasibleError:
            return np.inf

    is_boolean = np.concatenate([np.full(v.size, bool(v.attributes["boolean"])) for v in integers])
    root = np.where(is_boolean, 0.0, -LARGEST), np.where(is_boolean, 1.0, LARGEST)
    best, best_integers, order = np.inf, root[0], count(1)
    waiting = [(-np.inf, 0, *root)]  # by their parent's bound; the newest first among equals
    for _ in range(MAX_NODES):
        cutoff = best - GAP * max(abs(best), 1e-3) if np.isfinite(best) else np.inf
        if not waiting or waiting[0][0] >= cutoff:
            break
        low, high = heapq.heappop(waiting)[2:]
        if (value := bound(low, high)) >= cutoff:
            continue
        found = np.clip(relaxed_integers.value, low, high)
        fractions = np.abs(found - found.round())
        if fractions.max() <= WHOLE:
            best, best_integers = value, found.round()
            continue
        entry = np.arange(len(found)) == np.argmax(fractions)
        below, above = np.where(entry, np.floor(found), high), np.where(entry, np.ceil(found), low)
        for branch in ((low, below), (above, high)):
            heapq.heappush(waiting, (round(value, 10), -next(order), *branch))
    else:
        raise TooLargeError(
            f"The {step} has integer variables and a curved term, and {MAX_NODES:,} branches did "
            "not settle it. Use fewer integers, or name a solver for such problems, such as 'SCIP'."
        )
    if not np.isfinite(best):
        raise InfeasibleError(f"The constraints of the {step} cannot all hold.")
    best = bound(best_integers, best_integers)
    for variable in integers:
        variable.value = np.round(twins[id(variable)].value)
    return sign * best
