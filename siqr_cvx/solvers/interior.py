"""An interior-point method for hinge problems that are wide or sparse."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from siqr_cvx.solvers.active_set import EXACT
from siqr_cvx.solvers.normal_equations import DenseRows, SparseRows
from siqr_cvx.support.matrices import row_norms
from siqr_cvx.support.types import Array, Matrix

MAX_ITER = 80
DAMPING = 0.99
NEAR = 1e-10  # from this gap on, each step first tries for the exact solution on the nearest face


def follow_path(
    design: Matrix,
    target: Array,
    linear: Array,
    quadratic: Array | None,
    x: Array,
    first_duals: Array,
    tolerance: float,
    factorize: Callable[[Array], Callable[[Array], Array] | None] | None = None,
) -> tuple[Array, Array] | None:
    """Minimise ``sum(pos(target - design @ x)) + linear @ x + x @ quadratic @ x / 2``.

    This is Mehrotra's (1992) predictor-corrector method. The last rows are steep inequalities, whose
    multipliers start at `first_duals`. Return x and the multipliers, or None on a breakdown.
    Without `quadratic`, a caller that knows the design's structure can pass `factorize`, which takes
    a weight per row and returns a solver of the weighted normal equations.
    """
    rows = (SparseRows if sparse.issparse(design) else DenseRows)(design, quadratic)
    parts, duals = _start(target - design @ x, row_norms(design), first_duals)
    path = parts * duals / np.vdot(parts, duals)
    mismatch = target - design @ x - parts[0] + parts[1]
    signs = np.array([[-1.0], [1.0]])
    primal_left, dual_left, farthest = 1.0, 1.0, 1e6 * (1 + np.abs(x).max())

    for _ in range(MAX_ITER):
        gap = np.vdot(parts, duals)
        is_near = tolerance <= EXACT and gap < NEAR and max(primal_left, dual_left) < 1e-4
        if is_near and (exact := rows.on_face(target, linear, x, duals[1])) is not None:
            return exact
        if not gap > tolerance and not max(primal_left, dual_left) > min(1e-4, 1e3 * tolerance):
            break
        ratios = parts / duals
        scaling = 1.0 / (ratios[0] + ratios[1])
        imbalance = rows.combine(duals[1]) - linear - rows.curve(x)
        solve = (factorize or rows.factorize)(scaling)
        if solve is None or not np.abs(x).max() < farthest:
            break

        wanted = -parts
        for is_corrector in (False, True):
            push = scaling * (wanted[1] - wanted[0] + primal_left * mismatch)
            move = solve(imbalance + rows.combine(push))
            dual_move = signs * (push - scaling * rows.times(move))
            part_move = wanted - ratios * dual_move
            primal_step = 1.0 / max(1.0, -(part_move / parts).min() / DAMPING)
            dual_step = 1.0 / max(1.0, -(dual_move / duals).min() / DAMPING)
            if not is_corrector:
                reached = np.vdot(parts + primal_step * part_move, duals + dual_step * dual_move)
                centre = (reached / gap) ** 3 * gap
                second_order = min(primal_step, dual_step) * part_move * dual_move
                wanted = (centre * path - second_order) / duals - parts
        if quadratic is not None:
            primal_step = dual_step = min(primal_step, dual_step)
        x = x + primal_step * move
        parts, duals = parts + primal_step * part_move, duals + dual_step * dual_move
        primal_left *= 1 - primal_step
        dual_left *= 1 - dual_step
    if not (max(primal_left, dual_left) < 1e-3 and np.abs(x).max() < farthest):
        return None
    return x, np.clip(duals[1], 0.0, 1.0)


def _start(residuals: Array, norms: Array, first_duals: Array) -> tuple[Array, Array]:
    """Return each residual's positive and negative part, and their multipliers."""
    n_rows = len(residuals) - len(first_duals)
    r, sizes = residuals[:n_rows], np.maximum(norms[:n_rows], 1e-6 * norms[:n_rows].mean() + 1e-30)
    length = float(np.clip(5 * np.median(np.abs(r) / sizes), 1e-3, 1e3))
    # Each row's barrier is in proportion to its norm, so that light rows cannot crowd the path.
    barriers = length * (sizes + sizes.mean()) / 2
    small = barriers + 2 * barriers**2 / (np.hypot(r, 2 * barriers) + np.abs(r))
    parts = np.array([np.maximum(r, 0), np.maximum(-r, 0)]) + small
    clearance = np.abs(residuals[n_rows:]) + norms[n_rows:] * max(length, 0.05) + 1e-12
    clearance[first_duals == 0.5] = 0.05 * length
    constraint_parts = [clearance * first_duals / (1 - first_duals), clearance]
    duals = np.hstack([barriers / parts, [1 - first_duals, first_duals]])
    return np.hstack([parts, constraint_parts]), duals
