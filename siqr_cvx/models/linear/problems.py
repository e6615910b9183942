"""Weighted linear quantile regression (Koenker and Bassett, 1978)."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from siqr_cvx.data.arrays import as_matrix, as_vector, as_weights
from siqr_cvx.data.scaling import (
    Regression,
)
from siqr_cvx.problem.atoms import check_loss
from siqr_cvx.problem.lowering import Lowered, Terms
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.step import Given, Step
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.checks import check_level
from siqr_cvx.support.coefficients import default_names
from siqr_cvx.support.types import Array, ArrayLike, ConstraintsLike, PenaltyLike, Table


def linear_problem(
    X: Given, y: Given, weights: Given, tau: Given, has_intercept: bool, linear: Given | None = None
) -> cp.Problem:
    """State linear quantile regression. Some resampling schemes add a `linear` term."""
    intercept = cp.Variable(name="intercept") if has_intercept else 0.0
    slopes = X @ cp.Variable(X.shape[1], "coef") if X.shape[1] else 0.0
    loss = check_loss(y - intercept - slopes, tau, weights)
    if linear is not None:
        loss += linear @ cp.hstack(loss.args[0].variables())
    return cp.Problem(cp.Minimize(loss))


class RegressionStep:
    """Minimise ``mean(rho(y - intercept - X @ b)) + alpha * penalty(b)`` under constraints on b.

    Build it once for X, then solve for any response, tau, weights and alpha.

    Parameters
    ----------
    X : array, data frame or sparse matrix of shape (n_rows, n_columns)
        The covariates, without a column of ones.
    y : array of shape (n_rows,)
        The response.
    tau : float
        The quantile level, strictly between 0 and 1.
    sample_weight : array of shape (n_rows,), optional
        One per row; weights count like repeated rows.
    fit_intercept : bool
        False forces the fit through the origin.
    penalty, constraints, solver, presolve
        As for the estimators.
    names : list of str, optional
        Column names for `b`; a data frame's own by default.

    Examples
    --------
    >>> step = RegressionStep([[0.0], [1.0], [2.0], [3.0], [4.0]], [1.0, 3.0, 9.0, 7.0, 9.0])
    >>> step.solve().coef.round(9)
    array([2.])
    >>> step.problem.is_dpp()
    True
    """

    def __init__(
        self,
        X: Table,
        y: ArrayLike,
        tau: float = 0.5,
        sample_weight: ArrayLike | None = None,
        *,
        fit_intercept: bool = True,
        penalty: PenaltyLike = None,
        constraints: ConstraintsLike = None,
        names: Sequence[str] | None = None,
        solver: str | None = None,
        presolve: bool = True,
    ) -> None:
        X, names = as_matrix(X, names)
        self.y, self.tau = as_vector("y", y, X.shape[0]), check_level(tau)
        self.weights = as_weights(sample_weight, X.shape[0])
        self._fixed = {"X": X, "has_intercept": bool(fit_intercept)}
        names = default_names(X.shape[1]) if names is None else names
        self._step = Step(linear_problem, Terms(names, penalty, constraints, solver, presolve))
        lowered = self._step.lowered(y=self.y, weights=self.weights, tau=self.tau, **self._fixed)
        lowered.prepare()
        self.design, self.means, self.scales = lowered.source.columns[0].design[:3]

    @property
    def lowered(self) -> Lowered:
        """The statement of the last solve, as the solvers see it."""
        return self._step.last

    @property
    def regularizer(self) -> Regularizer:
        """The scaled variable, with the penalty and the constraints."""
        return self.lowered.core.regularizer

    @property
    def engine(self) -> str:
        """What gave the last answer on the fast path: a cvxpy solver's name, or "compiled"."""
        return self.lowered.core.engine

    @property
    def problem(self) -> cp.Problem:
        """The full-size problem on standardised data, with the last solve's parameters."""
        return self._step.scaled_problem()

    def solve(
        self,
        y: ArrayLike | None = None,
        *,
        tau: float | Array | None = None,
        sample_weight: ArrayLike | None = None,
        alpha: float | Strength = 0.0,
        start: Regression | None = None,
        linear: Array | None = None,
    ) -> Regression:
        """Return the fit. Arguments that are left out keep the values that the step was built with.

        Parameters
        ----------
        y
            Another response for the same rows.
        tau
            One level, or one per row.
        sample_weight
            One per row; weights count like repeated rows.
        alpha
            The weight of the penalty.
        start
            A nearby fit, which only saves time.
        linear
            Adds ``linear @ (intercept, *b)`` to the objective, or ``linear @ b`` without an
            intercept.

        Returns
        -------
        Regression
            The slopes `coef` and the `intercept`, in the units of the data.
        """
        n_rows = len(self.y)
        y = self.y if y is None else as_vector("y", y, n_rows)
        weights = self.weights if sample_weight is None else as_weights(sample_weight, n_rows)
        tau = self.tau if tau is None else np.asarray(tau) if np.ndim(tau) else check_level(tau)
        data = {"y": y, "weights": weights, "tau": tau, **self._fixed}
        data |= {} if linear is None else {"linear": np.asarray(linear, float)}
        found = self._step.solve(alpha, None if start is None else start._asdict(), **data)
        return Regression(found.get("coef", np.empty(0)), float(found.get("intercept", 0.0)))
