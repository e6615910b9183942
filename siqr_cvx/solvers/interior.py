"""An interior-point method for hinge problems that are wide or sparse."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from siqr_cvx.support.matrices import dense, row_norms, scale_rows
from siqr_cvx.support.types import Array, Matrix

MAX_ITER = 80
DAMPING = 0.99


def follow_path(
    design: Matrix,
    target: Array,
    linear: Array,
    quadratic: Array | None,
    x: Array,
    wall_duals: Array,
    tolerance: float,
    factorize: Callable[[Array], Callable[[Array], Array] | None] | None = None,
) -> tuple[Array, Array] | None:
    """Minimise ``sum(pos(target - design @ x)) + linear @ x + x @ quadratic @ x / 2``.

    This is Mehrotra's (1992) predictor-corrector method. The last rows are steep inequalities, whose
    multipliers start at `wall_duals`. Return x and the multipliers, or None on a breakdown.
    Without `quadratic`, a caller that knows the design's structure can pass `factorize`, which takes
    a weight per row and returns a solver of the weighted normal equations.
    """
    is_sparse = sparse.issparse(design)
    columns = sparse.csr_array(design.T) if is_sparse else np.ascontiguousarray(design.T)
    design = design if is_sparse else columns.T
    parts, duals = _start(target - design @ x, row_norms(design), wall_duals)
    path = parts * duals / np.vdot(parts, duals)
    mismatch = target - design @ x - parts[0] + parts[1]
    signs = np.array([[-1.0], [1.0]])
    primal_left, dual_left, farthest = 1.0, 1.0, 1e6 * (1 + np.abs(x).max())

    for _ in range(MAX_ITER):
        gap = np.vdot(parts, duals)
        if not gap > tolerance and not max(primal_left, dual_left) > min(1e-4, 1e3 * tolerance):
            break
        ratios = parts / duals
        scaling = 1.0 / (ratios[0] + ratios[1])
        imbalance = columns @ duals[1] - linear
        if factorize is not None:
            solve = factorize(scaling)
        elif quadratic is not None:
            imbalance -= quadratic @ x
            solve = _factorize(dense(columns @ scale_rows(design, scaling)) + quadratic)
        else:
            solve = _factorize(columns @ scale_rows(design, scaling))
        if solve is None or not np.abs(x).max() < farthest:
            break

        wanted = -parts
        for is_corrector in (False, True):
            push = scaling * (wanted[1] - wanted[0] + primal_left * mismatch)
            move = solve(imbalance + columns @ push)
            dual_move = signs * (push - scaling * (design @ move))
            part_move = wanted - ratios * dual_move
            primal_step = 1.0 / max(1.0, -(part_move / parts).min() / DAMPING)
            dual_step = 1.0 / max(1.0, -(dual_move / duals).min() / DAMPING)
            if not is_corrector:
                reached = np.vdot(parts + primal_step * part_move, duals + dual_step * dual_move)
                centre = (reached / gap) ** 3 * gap
                bend = min(primal_step, dual_step) * part_move * dual_move
                wanted = (centre * path - bend) / duals - parts
        if quadratic is not None:
            primal_step = dual_step = min(primal_step, dual_step)
        x = x + primal_step * move
        parts, duals = parts + primal_step * part_move, duals + dual_step * dual_move
        primal_left *= 1 - primal_step
        dual_left *= 1 - dual_step
    if not (max(primal_left, dual_left) < 1e-3 and np.abs(x).max() < farthest):
        return None
    return x, np.clip(duals[1], 0.0, 1.0)


def _factorize(normal: Matrix) -> Callable[[Array], Array] | None:
    """Return a solver of the normal equations, or None if rounding has made them indefinite."""
    nudge = 1e-14 * normal.diagonal() + 1e-12
    if sparse.issparse(normal) and len(nudge) > 200 and normal.nnz < 20 * len(nudge):
        try:
            matrix = sparse.csc_array(normal + sparse.diags_array(nudge))
            return splu(
                matrix, "COLAMD", diag_pivot_thresh=0, options={"SymmetricMode": True}
            ).solve
        except RuntimeError:
            return None
    factor, failed = lapack.dpotrf(dense(normal) + np.diag(nudge), lower=True, overwrite_a=True)
    return None if failed else lambda right: lapack.dpotrs(factor, right, lower=True)[0]


def _start(residuals: Array, norms: Array, wall_duals: Array) -> tuple[Array, Array]:
    """Return each residual's positive and negative part, and their multipliers."""
    n_rows = len(residuals) - len(wall_duals)
    r, sizes = residuals[:n_rows], np.maximum(norms[:n_rows], 1e-6 * norms[:n_rows].mean() + 1e-30)
    length = float(np.clip(5 * np.median(np.abs(r) / sizes), 1e-3, 1e3))
    # Each row's barrier is in proportion to its norm, so that light rows cannot crowd the path.
    barriers = length * (sizes + sizes.mean()) / 2
    small = barriers + 2 * barriers**2 / (np.hypot(r, 2 * barriers) + np.abs(r))
    parts = np.array([np.maximum(r, 0), np.maximum(-r, 0)]) + small
    clearance = np.abs(residuals[n_rows:]) + norms[n_rows:] * max(length, 0.05) + 1e-12
    clearance[wall_duals == 0.5] = 0.05 * length
    wall_parts = [clearance * wall_duals / (1 - wall_duals), clearance]
    duals = np.hstack([barriers / parts, [1 - wall_duals, wall_duals]])
    return np.hstack([parts, wall_parts]), duals
