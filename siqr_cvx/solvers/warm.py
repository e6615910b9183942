"""A certified simplex walk, for long runs of problems that each lie close to the last.

The walk is not trusted. Its multipliers must be feasible for the dual problem and close the duality
gap; if they do not, the caller gives the problem to cvxpy.
"""

from typing import NamedTuple

import numpy as np

from siqr_cvx.solvers.active_set import GAP
from siqr_cvx.solvers.simplex import walk_edges
from siqr_cvx.support.matrices import row_norms
from siqr_cvx.support.types import Array

MAX_COLUMNS = 250
STEEPNESS = (
    100.0  # of a violated inequality, in multiples of the largest slope that the objective can have
)


class Certified(NamedTuple):
    """A minimiser, and each row's ``weight * rho'(residual)`` in the proof that it is one."""

    x: Array
    scores: Array
    gap: float  # of that proof, relative to the loss


def box(radius: Array) -> tuple[Array, Array]:
    """Return the inequalities of ``|x| <= radius``."""
    return np.vstack([np.eye(len(radius)), -np.eye(len(radius))]), np.tile(radius, 2)


def certified_walk(
    design: Array,
    target: Array,
    tau: float | Array,
    weights: Array,
    start: Array,
    linear: Array | float = 0.0,
    inequalities: tuple[Array, Array] | None = None,
) -> Certified | None:
    """Minimise ``sum(weights * rho(target - design @ x)) + linear @ x``, or return None.

    `inequalities` is (matrix, bound) for ``matrix @ x <= bound``, with rows of order one.
    """
    if design.shape[1] > MAX_COLUMNS:
        return None
    rows, goals = design * weights[:, None], target * weights
    linear_term = linear + ((1 - tau) * weights) @ design  # rho(r) = pos(r) - (1 - tau) r
    if inequalities is not None:
        steep = STEEPNESS * (row_norms(rows).sum() + np.abs(linear).sum())
        rows, goals = (
            np.vstack([rows, -steep * inequalities[0]]),
            np.append(goals, -steep * inequalities[1]),
        )
    found = walk_edges(rows, goals, linear_term, None, start)
    if found is None:
        return None
    x, multipliers = found
    residuals, size = goals - rows @ x, 1 + np.abs(x).max()
    gap = np.sum(np.maximum(residuals, 0) - multipliers * residuals)
    imbalance = np.abs(linear_term - multipliers @ rows).sum() * size
    relative = (gap + imbalance) / np.clip(np.abs(residuals[: len(target)]).sum(), 1e-3, 1.0)
    is_inside = inequalities is None or np.all(
        inequalities[0] @ x <= inequalities[1] + 1e-12 * size
    )
    if not (relative <= GAP and is_inside):
        return None
    return Certified(x, weights * (multipliers[: len(target)] - (1 - tau)), float(abs(relative)))
