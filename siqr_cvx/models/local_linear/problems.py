"""The local lines as one problem, to be read. `LocalLinearStep` solves them one by one."""

import cvxpy as cp

from siqr_cvx.problem.readable import ReadableProblem, check_size, rho, shown
from siqr_cvx.smoothing.anchors import all_pairs
from siqr_cvx.smoothing.local import Lines


def local_problem(lines: Lines) -> ReadableProblem:
    """State the mean of the windows' losses. "intercept" holds the values and "coef" the slopes."""
    windows, count = lines.windows, len(lines.anchors)
    check_size(windows.n_pairs)
    i, j = all_pairs(windows.first, windows.stop)
    values, slopes = cp.Variable(count, "intercept"), cp.Variable(count, "coef")
    residuals = lines.y[i] - values[j] - cp.multiply(windows.index[i] - lines.anchors[j], slopes[j])
    losses = rho(residuals, lines.tau, "y[i] - intercept[j] - coef[j] * (x[i] - anchors[j])")
    weights = windows.weight(i, j) / (count * lines.totals[j])
    return ReadableProblem(cp.Minimize(shown(weights @ losses, f"sum_ij w[i, j] * {losses}")))
