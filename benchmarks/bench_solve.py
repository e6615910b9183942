"""`solve` beside cvxpy alone, on problems that a user writes. Each time includes the compilation."""

import cvxpy as cp
import numpy as np
from harness import report, time_runs

from siqr_cvx import check_loss, solve

TAUS = 0.1, 0.5, 0.9


def sample(kind, n_rows, n_columns=10):
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(n_rows, n_columns)), rng.standard_t(4, n_rows)
    if kind == "correlated, raw units":
        X = (X + 2 * X[:, :1] + 5) * np.geomspace(0.1, 100, n_columns)
    if kind == "dummies, tied response":
        X = (X > 0.5).astype(float)
    y = X / X.std(axis=0) @ np.linspace(-0.5, 1, n_columns) + noise
    return X, y.round() if kind == "dummies, tied response" else y


def lasso_signs_and_ball(X, y):
    a, b = cp.Variable(), cp.Variable(X.shape[1])
    objective = check_loss(y - a - X @ b, 0.7) + 0.01 * cp.norm1(b)
    return cp.Problem(cp.Minimize(objective), [b[:5] >= 0, cp.norm2(b) <= 1.5])


def three_taus(X, y):
    a, B, is_first = cp.Variable(3), cp.Variable((X.shape[1], 3)), X[:, 0] > np.median(X[:, 0])
    loss = sum(check_loss(y - a[k] - X @ B[:, k], tau) for k, tau in enumerate(TAUS))
    parity = cp.abs((X[is_first].mean(axis=0) - X[~is_first].mean(axis=0)) @ B) <= 0.1
    return cp.Problem(cp.Minimize(loss + 0.02 * cp.sum(cp.norm(B, 2, axis=1))), [parity])


def rows(state, n_rows):
    for kind in ("normal", "correlated, raw units", "dummies, tied response"):
        X, y = sample(kind, n_rows)
        ours, value = time_runs(lambda X=X, y=y: solve(state(X, y)), 3)
        alone, other = time_runs(lambda X=X, y=y: state(X, y).solve("CLARABEL"), 3, warm_up=False)
        found = {"solve, s": ours, "cvxpy alone, s": alone, "times faster": alone / ours}
        yield {"data": kind, **found, "difference": f"{abs(value / other - 1):.0e}"}


report("A lasso, signs and a ball; 50,000 x 10", list(rows(lasso_signs_and_ball, 50_000)))
report("Three taus, a group penalty and parity; 10,000 x 10", list(rows(three_taus, 10_000)))
