"""The convex step of instrumental quantile regression (Chernozhukov and Hansen, 2006)."""

import cvxpy as cp

from siqr_cvx.problem.atoms import check_loss
from siqr_cvx.problem.step import Given


def inverse_problem(
    X: Given, Z: Given, y: Given, weights: Given, tau: Given, has_intercept: bool
) -> cp.Problem:
    """Regress y, from which trial effects have been taken, on the controls X and the instruments Z.

    At the true effects the instruments explain nothing more, so their "gamma" is zero.
    """
    intercept = cp.Variable(name="intercept") if has_intercept else 0.0
    controls = X @ cp.Variable(X.shape[1], "coef") if X.shape[1] else 0.0
    instruments = Z @ cp.Variable(Z.shape[1], "gamma")
    return cp.Problem(cp.Minimize(check_loss(y - intercept - controls - instruments, tau, weights)))
