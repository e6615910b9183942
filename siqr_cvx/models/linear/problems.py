"""Weighted linear quantile regression (Koenker and Bassett, 1978)."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from siqr_cvx.data.arrays import as_matrix, as_vector, as_weights
from siqr_cvx.data.dataset import Data
from siqr_cvx.data.scaling import (
    LineScaling,
    Regression,
    deviations,
    has_drifted,
    location_scale,
    standardize,
)
from siqr_cvx.problem.minimize import CheckLossStep
from siqr_cvx.problem.readable import (
    ReadableProblem,
    line,
    named,
    rho,
    weighted_mean,
    with_terms,
)
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.checks import check_level
from siqr_cvx.support.types import Array, ArrayLike, ConstraintsLike, PenaltyLike, Table

MAX_OFFSET = 100.0  # of a column in standard deviations, as a multiple of the response's
FAR_START = 1e6  # in standard units: such a start is of other data, and would only cost digits


def linear_problem(
    data: Data, tau: float, penalty: Any, constraints: Any, strength: Strength
) -> ReadableProblem:
    """State the whole linear model, in the units of the data. `RegressionStep` solves it."""
    fitted, coef, terms = line(data.X, data.has_intercept)
    losses = rho(named("y", data.y) - fitted, tau, " - ".join(["y", *terms]))
    loss = weighted_mean(losses, data.weights)
    return with_terms(loss, coef, data.names, penalty, constraints, strength)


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
        self._n_free = int(bool(fit_intercept))
        self.design, self.means, self.scales = standardize(
            X, self.weights, bool(fit_intercept), self._n_free
        )
        self._terms, self._options = (penalty, constraints, names), (solver, presolve)
        location, scale = self._location_scale = location_scale(self.y, bool(fit_intercept))
        self._build(scale)
        if self.regularizer.has_integers and not fit_intercept:
            # Integer switches bound the scaled slopes. Those of columns with large offsets cancel,
            # and are of order one only per standard deviation.
            offset = max(MAX_OFFSET * scale / location_scale(self.y)[1], MAX_OFFSET)
            scales = np.minimum(self.scales, offset * deviations(X, self.weights))
            self.design, self.scales = (
                self.design @ sparse.diags_array(self.scales / scales),
                scales,
            )
            self._build(scale)
        self._last = ((self.y - location) / scale, self.tau, self.weights, None)

    def _build(self, scale: float) -> None:
        self._scale = scale
        self.regularizer = Regularizer(scale / self.scales, *self._terms, n_free=self._n_free)
        self._core = CheckLossStep(self.regularizer, *self._options)

    @property
    def engine(self) -> str:
        """What gave the last answer on the fast path: a cvxpy solver's name, or "compiled"."""
        return self._core.engine

    @property
    def problem(self) -> cp.Problem:
        """The full-size problem on standardised data, with the last solve's parameters."""
        return self._core.problem(self.design, *self._last)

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
        n_rows, n_free = len(self.y), self._n_free
        y = self.y if y is None else as_vector("y", y, n_rows)
        weights = self.weights if sample_weight is None else as_weights(sample_weight, n_rows)
        tau = self.tau if tau is None else tau if np.ndim(tau) else check_level(tau)
        location, scale = self._location_scale if y is self.y else location_scale(y, bool(n_free))
        if not self.regularizer.is_plain:  # its terms are stated for the scale it was built with
            if has_drifted(scale, self._scale):
                self._build(scale)
            scale = self._scale

        scaling = LineScaling(location, scale, self.means, self.scales, n_free)
        if linear is not None:
            slopes = (linear[n_free:] - linear[:n_free].sum() * self.means) / self.scales
            linear = np.concatenate([linear[:n_free], slopes])
        self._last = ((y - location) / scale, tau, weights, linear)  # type: ignore[assignment]
        self.regularizer.set_strength(alpha, scale)
        x = None if start is None else scaling.encode(start)
        if x is not None and not np.abs(x).max() < FAR_START:
            x = None
        return scaling.decode(self._core.solve(self.design, *self._last, start=x))
