"""Zu and Yu's alternation in NumPy and HiGHS, with switches that plant bugs.

It shares no code with siqr_cvx.
"""

import numpy as np
from scipy import optimize, sparse, special

KERNELS = {
    "gaussian": lambda z: np.exp(-(z**2) / 2),
    "epanechnikov": lambda z: np.maximum(1 - z**2, 0),
    "biweight": lambda z: np.maximum(1 - z**2, 0) ** 2,
    "uniform": lambda z: 1.0 * (np.abs(z) <= 1),
}


def quantile_fit(design, target, weights, tau, plane=None):
    """Minimise the weighted check loss by its dual linear program, with ``plane @ b == 1``."""
    used = weights > 1e-12
    design, target, weights = sparse.csr_array(design)[used], target[used], weights[used]
    tau = np.broadcast_to(tau, used.shape)[used]
    bounds = np.column_stack([(tau - 1) * weights, tau * weights])
    if plane is not None:
        design, target = sparse.vstack([design, plane[None]]), np.append(target, 1.0)
        bounds = np.vstack([bounds, [-np.inf, np.inf]])
    zeros, options = np.zeros(design.shape[1]), {"presolve": False}
    found = optimize.linprog(-target, A_eq=design.T, b_eq=zeros, bounds=bounds, options=options)
    return -found.eqlin.marginals


def smooth_fit(design, target, weights, loss):
    """Minimise the weighted sum of a loss, which returns its values and its slopes."""

    def objective(b):
        values, slopes = loss(target - design @ b)
        return weights @ values, -design.T @ (weights * slopes)

    start = np.zeros(design.shape[1])
    return optimize.minimize(objective, start, jac=True, method="BFGS", tol=1e-10).x


def convolved(tau, width):
    def loss(r):
        slopes = tau - special.ndtr(-r / width)
        return r * slopes + width * np.exp(-((r / width) ** 2) / 2) / np.sqrt(2 * np.pi), slopes

    return loss


def local_lines(distances, y, weights, tau, is_squared):
    """Return the value and the slope at each row. Matrices are rows by anchors."""
    designs = [np.column_stack([np.ones(len(y)), column]) for column in distances.T]
    if is_squared:
        pairs = zip(designs, np.sqrt(weights.T), strict=True)
        return np.array([np.linalg.lstsq(w[:, None] * d, w * y)[0] for d, w in pairs]).T
    lines = quantile_fit(sparse.block_diag(designs), np.tile(y, len(y)), weights.T.ravel(), tau)
    return lines.reshape(-1, 2).T


def alternate(X, y, start, tau, h, alpha=0.0, n_iter=3, **bugs):
    """Return the start and the iterates, and the local lines of each step."""
    bug, (n, p) = bugs.get, X.shape
    scales = X.std(axis=0) if bug("standardize") else np.ones(p)
    X, b = X / scales, start * scales / np.linalg.norm(start * scales)
    differences = X[:, None] - X[None]  # x_i - x_j
    history, all_lines = [b / scales], []
    for count in range(1, n_iter + 1):
        distances = differences @ b
        width = bug("bandwidth", h) * ((X @ b).std() if bug("relative") else 1)
        kernel = KERNELS[bug("kernel", "gaussian")](distances / width)
        if count == 1:
            first = kernel
        local = first if bug("stale") == "both" else kernel
        lines = local_lines(distances, y, local, bug("local_tau", tau), bug("local_squared"))
        values, slopes = lines

        weights = first if bug("stale") else kernel
        if bug("weights") == "slope":
            weights = KERNELS["gaussian"](slopes * distances / width)
        elif bug("weights") == "by_row":
            weights = weights / weights.sum(axis=1, keepdims=True)
        elif bug("weights") != "unnormalized":
            weights = weights / weights.sum(axis=0)
        weights = (n * weights / weights.sum()).ravel()
        design = (slopes[:, None] if bug("wrong_slope") else slopes)[..., None] * differences
        target = y[:, None] - (np.roll(values, 1) if bug("off_by_one") else values)
        design, target = design.reshape(-1, p), target.ravel()

        level = bug("pooled_tau", tau) if count >= bug("from_step", 1) else tau
        if bug("pooled_squared"):
            new = smooth_fit(design, target, weights, lambda r: (r**2, 2 * r))
        elif bug("smoothed"):
            new = smooth_fit(design, target, weights, convolved(level, bug("smoothed")))
        elif alpha:  # the lasso is p more rows, at the level 1/2
            rows = np.vstack([design, np.eye(p)]), np.append(target, np.zeros(p))
            weights = np.append(weights, np.full(p, 2 * n * bug("alpha_used", alpha)))
            levels = np.append(np.full(n * n, level), np.full(p, 0.5))
            new = quantile_fit(*rows, weights, levels, None if bug("no_plane") else b)
        else:
            new = quantile_fit(design, target, weights, level)
        new = new if bug("not_normalized") else new / np.linalg.norm(new)
        if bug("damped"):
            new = (b + new) / np.linalg.norm(b + new)
        b = new
        history.append(b / scales)
        all_lines.append(lines)
    return history, all_lines
