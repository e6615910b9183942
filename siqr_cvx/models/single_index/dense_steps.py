"""Equations 8 and 9 as other programs vary them, on the matrix of all pairs. Only `verify` uses these.

Every row is an anchor. Matrices are rows by anchors, both in the order of the lines.
"""

from dataclasses import replace

import numpy as np

from siqr_cvx.losses import SmoothLoss
from siqr_cvx.problem.minimize import CheckLossStep
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.smoothing.local import Lines
from siqr_cvx.support.types import Array

MAX_NEWTON_STEPS = 30


def kernel_matrix(lines: Lines) -> Array:
    """Return the weight of each row in each window."""
    positions = np.arange(len(lines.y))
    return lines.windows.weight(positions[:, None], positions)


def least_squares_lines(lines: Lines) -> Lines:
    """Return the lines that minimise the squared error in the same windows."""
    weights, index = kernel_matrix(lines) / lines.totals, lines.windows.index
    centres, means = index @ weights, lines.y @ weights
    offsets = index[:, None] - centres
    variances = np.sum(weights * offsets**2, axis=0)
    slopes = lines.y @ (weights * offsets) / np.where(variances > 0, variances, np.inf)
    return replace(lines, values=means + slopes * (index - centres), slopes=slopes)


def in_old_windows(lines: Lines, old: Lines, refits: bool) -> Lines:
    """Return lines on a new index under the `old` weights, which also fit them if `refits`."""
    same_rows = np.argsort(lines.order)[np.searchsorted(np.sort(lines.order), old.order)]
    values, slopes = lines.values[same_rows], lines.slopes[same_rows]
    if refits:
        index, weights = lines.windows.index[same_rows], kernel_matrix(old)
        step, centre, scale = CheckLossStep(Regularizer(np.ones(2))), old.y.mean(), old.y.std()
        for j, width in enumerate(old.windows.widths):
            design = np.column_stack([np.ones(len(index)), (index - index[j]) / width])
            line = step.solve(design, (old.y - centre) / scale, old.tau, weights[:, j])
            values[j], slopes[j] = centre + scale * line[0], scale * line[1] / width
    return replace(old, values=values, slopes=slopes)


def reweighted(lines: Lines, kind: str) -> Lines:
    """Return lines whose pooled step has weights of another `kind` than those of equation 6."""
    windows, masses = lines.windows, lines.masses
    if kind == "equal":
        windows = replace(windows, widths=np.full(len(masses), 1e9 * np.ptp(windows.index)))
    elif kind == "by_row":
        row_totals = kernel_matrix(lines) @ masses / windows.weights
        windows = replace(windows, weights=windows.weights / row_totals)
    # The pooled step weighs window j by its mass over its total, and needs a sum of one.
    found = replace(lines, windows=windows)
    factors = masses / (masses @ windows.totals())
    return replace(found, totals=found.masses / (found.masses.sum() * factors))


class SmoothPooledStep:
    """The pooled step under a smooth `loss`, without a penalty or constraints."""

    def __init__(self, X: Array, lines: Lines, loss: SmoothLoss) -> None:
        self.X, self.lines, self.loss = X[lines.order] - X.mean(axis=0), lines, loss
        self.weights = kernel_matrix(lines) * lines.masses / (lines.masses.sum() * lines.totals)

    def residuals(self, coef: Array) -> Array:
        """Return ``y[i] - a[j] - b[j] * (X[i] - X[j]) @ coef``."""
        lines, index = self.lines, self.X @ coef
        return lines.y[:, None] - lines.values - lines.slopes * (index[:, None] - index)

    def objective(self, coef: Array) -> float:
        """Return the weighted mean loss."""
        return float(np.vdot(self.weights, self.loss.values(self.residuals(coef), self.lines.tau)))

    def solve(self, coef: Array, max_steps: int = MAX_NEWTON_STEPS) -> Array:
        """Return the minimiser, by Newton steps from `coef` that are shortened until they descend."""
        X, slopes, value = self.X, self.lines.slopes, self.objective(coef)
        for _ in range(max_steps):
            first, second = self.loss.derivatives(self.residuals(coef), self.lines.tau)
            scores, curvature = first * self.weights * slopes, second * self.weights * slopes**2
            cross = X.T @ curvature @ X
            hessian = (X.T * (curvature.sum(axis=0) + curvature.sum(axis=1))) @ X - cross - cross.T
            descent = X.T @ (scores.sum(axis=1) - scores.sum(axis=0))
            move = np.linalg.lstsq(hessian, descent)[0]
            if not descent @ move > 1e-13 * value:
                break
            while (reached := self.objective(coef + move)) > value * (1 + 1e-12):
                move = move / 4
            coef, value = coef + move, reached
        return coef
