"""Pessimistic portfolios (Bassett, Koenker and Kordas, 2004), and those of Markowitz (1952)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from siqr_cvx.data.arrays import as_matrix, as_vector
from siqr_cvx.exceptions import InfeasibleError, UnboundedError
from siqr_cvx.problem.atoms import check_loss
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.solver import solve
from siqr_cvx.support.checks import check_taus, is_number
from siqr_cvx.support.coefficients import default_names
from siqr_cvx.support.loss import null_loss
from siqr_cvx.support.matrices import dense
from siqr_cvx.support.types import Array, ConstraintsLike, Table

Risk = Callable[[cp.Expression], cp.Expression]  # of the portfolio's return in each period


@dataclass(frozen=True, eq=False)
class Portfolio:
    """A mix of assets, and how its return behaved over the periods given.

    Parameters
    ----------
    shares
        By asset; they sum to one.
    mean
        The mean return.
    risk
        What was minimised: the weighted expected shortfall, or the standard deviation.
    """

    shares: pd.Series
    mean: float
    risk: float


def least_shortfall_portfolio(
    returns: Table,
    target: float | None = None,
    levels: Sequence[float] = (0.1,),
    level_weights: Sequence[float] | None = None,
    *,
    constraints: ConstraintsLike = None,
    solver: str | None = None,
) -> Portfolio:
    """Return the portfolio with the least weighted sum of expected shortfalls.

    The shortfall at level a is minus the mean of the worst share a of the returns r. It equals
    ``min over q of mean(rho_a(r - q)) / a - mean(r)``, so this is a composite quantile regression.

    Parameters
    ----------
    returns : array or data frame, periods by assets
        The return of each asset in each period.
    target : float, optional
        The mean return that the portfolio must have.
    levels : sequence of float
        The shares a of the worst periods, each strictly between 0 and 1.
    level_weights : sequence of float, optional
        One positive weight per level, scaled to sum to one; equal by default. quantreg's `qrisk`
        weights the check losses instead: its ``w`` is ``level_weights=w * levels``.
    constraints : optional
        On the shares, as on the coefficients of `LinearQuantileRegressor`. Without any, short sales
        are allowed.
    solver : str, optional
        Any installed cvxpy solver; Clarabel by default.

    Examples
    --------
    >>> from siqr_cvx import datasets
    >>> returns = 100 * np.log(datasets.load_stock_markets()).diff().dropna()
    >>> found = least_shortfall_portfolio(returns, 0.06, constraints=lambda shares: shares >= 0)
    >>> round(found.mean, 6), found.shares.idxmax()
    (0.06, 'FTSE')
    """
    taus = check_taus(levels, "levels")
    given = np.ones(len(taus)) if level_weights is None else level_weights
    weights = as_vector("level_weights", given, len(taus))
    if (weights <= 0).any():
        raise ValueError(f"level_weights must be above 0; got {weights.tolist()}.")
    costs = weights / weights.sum() / taus

    def shortfall(earned: cp.Expression) -> cp.Expression:
        losses = cp.hstack([check_loss(earned - cp.Variable(), tau) for tau in taus])
        return earned.size * (costs @ losses - cp.mean(earned))

    shares, earned = _least(shortfall, returns, target, constraints, solver)
    risk = costs @ [null_loss(earned, tau) for tau in taus] - earned.mean()
    return Portfolio(shares, float(earned.mean()), float(risk))


def least_variance_portfolio(
    returns: Table,
    target: float | None = None,
    *,
    constraints: ConstraintsLike = None,
    solver: str | None = None,
) -> Portfolio:
    """Return the portfolio whose return has the least variance.

    Parameters
    ----------
    returns, target, constraints, solver
        As for `least_shortfall_portfolio`.

    Examples
    --------
    >>> from siqr_cvx import datasets
    >>> returns = 100 * np.log(datasets.load_stock_markets()).diff().dropna()
    >>> least_variance_portfolio(returns, 0.06).shares.round(2).tolist()
    [0.03, 0.42, -0.08, 0.63]
    """

    def variance(earned: cp.Expression) -> cp.Expression:
        centre = cp.Variable()  # its best value is the mean
        return cp.sum_squares(earned - centre)

    shares, earned = _least(variance, returns, target, constraints, solver)
    return Portfolio(shares, float(earned.mean()), float(earned.std(ddof=1)))


def _least(
    risk: Risk, returns: Table, target: float | None, constraints: Any, solver: str | None
) -> tuple[pd.Series, Array]:
    """Return the shares of least risk, and their return in each period."""
    matrix, names = as_matrix(returns)
    matrix = dense(matrix)
    if min(matrix.shape) < 2:
        raise ValueError(f"returns needs two or more periods and assets; got shape {matrix.shape}.")
    if target is not None and not is_number(target):
        raise ValueError(f"target must be a finite mean return, or None; got {target!r}.")
    names, scale = names or default_names(matrix.shape[1]), matrix.std() or 1.0
    terms = Regularizer(np.ones(len(names)), None, constraints, names)
    shares, means = terms.variable, matrix.mean(axis=0)

    cost = risk(matrix / scale @ shares)
    conditions = [cp.sum(shares) == 1, *terms.constraints]
    if target is not None:
        conditions.append(means / scale @ shares == target / scale)
    try:
        solve(cp.Problem(cp.Minimize(cost), conditions), solver, "portfolio")
    except InfeasibleError:
        raise InfeasibleError(
            f"No shares that sum to one meet the constraints and target={target}. The assets' mean "
            f"returns lie between {means.min():.4g} and {means.max():.4g}."
        ) from None
    except UnboundedError:
        raise UnboundedError(
            f"In these {len(matrix)} periods, short sales lower the shortfall without end. Use more "
            "periods, a target, or constraints=lambda shares: shares >= 0."
        ) from None
    return pd.Series(shares.value, names), matrix @ shares.value
