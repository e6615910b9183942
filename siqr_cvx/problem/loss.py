"""The check loss in cvxpy, and the polish that every exact solve ends with."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.solvers.polish import vertices
from siqr_cvx.support.matrices import stack_rows
from siqr_cvx.support.types import Array, Matrix


def total_check_loss(
    residuals: cp.Expression, tau: float | cp.Expression
) -> tuple[cp.Expression, cp.Constraint]:
    """Return ``sum(rho(residuals))`` and the constraint that defines it.

    Splitting the residuals lets both them and `tau` hold parameters without leaving DPP.
    Weights go into the residuals, since w rho(r) = rho(w r).
    """
    above, below = (cp.Variable(residuals.shape, name, nonneg=True) for name in ("above", "below"))
    loss = cp.sum(cp.multiply(tau, above) + cp.multiply(1 - tau, below))
    return loss, residuals == above - below


def polish(
    x: Array,
    design: Matrix,
    target: Array,
    loss: Callable[[Array], float],
    slack: float,
    regularizer: Regularizer | None = None,
    inequalities: tuple[Matrix, Array] | None = None,
    embed: Callable[[Array], Array] = np.asarray,
) -> Array:
    """Return the vertex near `x` if it is feasible and no worse (within `slack`); else `x`.

    `inequalities` are linear constraints that the vertex may lie on, as (matrix, bound). `embed`
    takes x to the regularizer's variable, if it is only a part of it.
    """

    def evaluate(point: Array) -> tuple[float, float]:
        cost, violation = (0.0, 0.0) if regularizer is None else regularizer.evaluate(embed(point))
        return loss(point) + cost, violation

    if inequalities is not None:
        design, target = stack_rows(design, inequalities[0]), np.append(target, inequalities[1])
    value, violation = evaluate(x)
    allowed = violation + (0.0 if regularizer is None else regularizer.harmless_violation)
    for vertex in vertices(x, design, target):
        new_value, new_violation = evaluate(vertex)
        if new_value <= value + slack + 1e-11 * abs(value) and new_violation <= allowed:
            return vertex
    return x
