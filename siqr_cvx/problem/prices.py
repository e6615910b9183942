"""What each constraint costs: the dual values of a readable problem."""

import cvxpy as cp
import numpy as np
import pandas as pd

from siqr_cvx.problem.api import solve

BINDING = 1e-9  # a slack below this, relative to the size of the constraint's terms, is zero


def shadow_prices(problem: cp.Problem, solver: str | None = None) -> pd.DataFrame:
    """Solve a problem, and return the `slack` and the `price` of each scalar constraint.

    Of a `ReadableProblem`, only the user's constraints are listed.
    """
    stated = getattr(problem, "stated", None)
    if stated is None:
        stated = [([str(item)] * item.size, item) for item in problem.constraints]
    if stated and problem.is_mixed_integer():
        raise ValueError(
            "There are no shadow prices with integer variables: the objective then moves in jumps. "
            "Refit with the constraint relaxed, and compare objective_."
        )
    if stated:
        solve(problem, solver)
    rows = [np.empty((0, 2))] + [_slack_and_price(item, len(labels)) for labels, item in stated]
    index = pd.Index([label for labels, _ in stated for label in labels], name="constraint")
    return pd.DataFrame(np.vstack(rows), index, ["slack", "price"])


def _slack_and_price(item: cp.Constraint, count: int) -> np.ndarray:
    if not isinstance(item, cp.constraints.Inequality | cp.constraints.Equality):
        return np.full((count, 2), np.nan)  # a cone has no one direction in which to relax it
    slack, price = -np.ravel(item.expr.value, "F"), np.ravel(item.dual_value, "F")
    if isinstance(item, cp.constraints.Equality):
        return np.column_stack([np.zeros(count), price])
    # One of the two is zero, but for the solver's noise; the other then makes the larger share.
    sides = [np.ravel(np.broadcast_to(side.value, item.shape), "F") for side in item.args]
    size = max(float(np.abs(variable.value).max()) for variable in item.variables())
    binds = slack <= BINDING * (np.abs(sides[0]) + np.abs(sides[1]) + size)
    return np.column_stack([np.where(binds, 0.0, slack), np.where(binds, price.clip(0), 0.0)])
