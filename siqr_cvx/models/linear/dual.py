"""The dual of a linear quantile regression (Koenker, 2005, section 6.2), given its solution."""

import cvxpy as cp
import numpy as np

from siqr_cvx.problem.solver import solve
from siqr_cvx.support.matrices import dense, row_norms
from siqr_cvx.support.types import Array, Matrix

MARGIN = 1e-7  # a dual nearer than this to 0 or 1 is on the bound


def central_dual(
    design: Matrix, signs: Array, tau: float, solver: str | None = None
) -> tuple[Array, bool]:
    """Return a dual solution, and whether the coefficients are the only minimiser.

    The dual a solves ``design.T @ a == (1 - tau) * design.sum(0)``. It is 1 where the residual's
    sign is positive, 0 where it is negative, and in [0, 1] on the fit. By strict complementarity,
    the minimiser is unique if and only if the rows on the fit determine it and all their duals can
    lie strictly inside (0, 1). So this maximises their least distance from the bounds.
    """
    tied = np.flatnonzero((signs == 0) & (row_norms(design) > 0))
    duals, rows = (1 + signs) / 2, design[tied]
    if not len(tied):
        return duals, False
    need = design.T @ (1 - tau - duals)
    values, vectors = np.linalg.eigh(dense(rows.T @ rows))
    kept = values > 1e-14 * values[-1]
    # The shortest offsets from 1/2 settle the question if they are the only ones, or are inside.
    offsets = rows @ (vectors[:, kept] @ (need @ vectors[:, kept] / values[kept]))
    if len(tied) > kept.sum() and np.abs(offsets).max() > 0.5 - MARGIN:
        variable = cp.Variable(len(tied))
        balance = rows.T @ variable == rows.T @ offsets
        solve(cp.Problem(cp.Minimize(cp.norm_inf(variable)), [balance]), solver, "dual problem")
        offsets = variable.value
    duals[tied] = np.clip(0.5 + offsets, 0.0, 1.0)
    return duals, bool(kept.all() and np.abs(offsets).max() < 0.5 - MARGIN)
