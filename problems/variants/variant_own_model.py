"""
A convex model of your own
==========================

Three quantiles of Boston's house prices that select the same columns: one method, `state`.
"""

import cvxpy as cp

from siqr_cvx import QuantileRegressor, check_loss, datasets

TAUS = 0.25, 0.5, 0.75


class SharedColumns(QuantileRegressor):
    def state(self, X, y, weights, sparsity=0.0):
        a, B = cp.Variable(3, "intercept"), cp.Variable((3, X.shape[1]), "coef")
        loss = sum(check_loss(y - a[k] - X @ B[k], tau, weights) for k, tau in enumerate(TAUS))
        return cp.Problem(cp.Minimize(loss + sparsity * X.std(axis=0) @ cp.norm(B, 2, axis=0)))


model = SharedColumns(formula="medv ~ rm + log(lstat) + ptratio + age + zn", constraints="rm <= 4")
model.fit(datasets.load_boston(), sparsity=0.1)
print(model.summary(se=None).table.coef.unstack("tau").round(3))
print(model.shadow_prices())
