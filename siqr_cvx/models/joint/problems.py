"""Linear fits at several quantiles as one problem: with shared slopes, or without crossing."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from siqr_cvx.data.arrays import as_matrix, as_vector, as_weights
from siqr_cvx.data.dataset import Data
from siqr_cvx.data.scaling import location_scale, standardize
from siqr_cvx.exceptions import SolverError
from siqr_cvx.penalties import as_penalty
from siqr_cvx.problem.minimize import CheckLossStep, check_full_size
from siqr_cvx.problem.readable import (
    ReadableProblem,
    named,
    rho,
    shown,
    weighted_mean,
    with_terms,
)
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.strength import Strength
from siqr_cvx.solvers.stacked import StackedDesign, StackedRows
from siqr_cvx.support.checks import check_choice
from siqr_cvx.support.matrices import dense
from siqr_cvx.support.types import Array, ArrayLike, ConstraintsLike, Matrix, PenaltyLike, Table

REGIONS = ("data", "box")
CROSSING = 1e-9  # of the response's scale: less is rounding error
MAX_ROUNDS = 200
FIRST_PRICE = 0.01  # of crossing, against a loss whose weights sum to one


class Planes(NamedTuple):
    """One intercept per tau, and slopes that are shared or have one row per tau."""

    coef: Array
    intercepts: Array


def joint_problem(
    data: Data,
    taus: Array,
    shares: Array,
    region: str | None,
    penalty: Any,
    constraints: Any,
    strength: Strength,
) -> ReadableProblem:
    """State the whole joint model, in the units of the data. `JointStep` solves it."""
    n_taus, n_columns = len(taus), len(data.names)
    coef = cp.Variable(n_columns if region is None else (n_taus, n_columns), "coef")
    levels = cp.Variable(n_taus, "intercept") if data.has_intercept else cp.Constant(0 * taus)
    slopes = cp.reshape(coef, (-1, n_columns), order="C")
    fitted = named("X", data.X) @ slopes.T + cp.reshape(levels, (1, n_taus), order="C")
    text = " - intercept[k]" * data.has_intercept + f" - X @ coef{'' if region is None else '[k]'}"
    means = weighted_mean(rho(named("y", data.y[:, None]) - fitted, taus, f"y{text}"), data.weights)
    loss = shown(means @ shares, f"sum_k tau_weights[k] * {means}".replace("rho", "rho_k"))
    if region is None:
        return with_terms(loss, coef, data.names, penalty, constraints, strength)

    lower, upper = np.argsort(taus)[:-1], np.argsort(taus)[1:]
    order = []
    if n_taus > 1 and region == "data":
        order = [fitted[:, upper] >= fitted[:, lower]]
    elif n_taus > 1:  # at the box's worst corner (Bondell, Reich and Wang, 2010)
        low, high = (np.ravel(dense(end)) for end in (data.X.min(0), data.X.max(0)))
        rises = coef[upper] - coef[lower]
        middle = levels[upper] - levels[lower] + rises @ (low + high) / 2
        order = [middle >= cp.abs(rises) @ (high - low) / 2]
    order = [
        shown(item, f"quantile[k + 1] >= quantile[k] throughout the {region}") for item in order
    ]
    penalty = None if penalty is None else as_penalty(penalty) * (1 / n_taus)
    blocks = [f"{tau:g}" for tau in taus]
    return with_terms(loss, coef, data.names, penalty, constraints, strength, order, blocks)


class JointStep:
    """Minimise ``sum_k v_k mean(rho_k(y - a_k - X @ b_k)) + alpha * mean_k(penalty(b_k))``.

    Parameters
    ----------
    X, y, sample_weight, fit_intercept, penalty, constraints, names, solver, presolve
        As for `RegressionStep`. The constraints hold for each b_k.
    taus, shares : array
        The levels, and their weights v, which sum to one.
    region : "data", "box" or None
        Where the planes must not cross: at the rows, or in the box that the columns' ranges span.
        With None they share their slopes instead.

    Examples
    --------
    >>> X, y = [[0.0], [0.0], [1.0], [1.0]], [0.0, 1.0, 2.0, 3.0]
    >>> JointStep(X, y, np.array([0.25, 0.75]), np.array([0.5, 0.5])).solve().coef.round(9)
    array([2.])
    """

    def __init__(
        self,
        X: Table,
        y: ArrayLike,
        taus: Array,
        shares: Array,
        sample_weight: ArrayLike | None = None,
        *,
        region: str | None = None,
        fit_intercept: bool = True,
        penalty: PenaltyLike = None,
        constraints: ConstraintsLike = None,
        names: Sequence[str] | None = None,
        solver: str | None = None,
        presolve: bool = True,
    ) -> None:
        X, names = as_matrix(X, names)
        self.taus, self.shares, self._n_ones = taus, shares, int(bool(fit_intercept))
        self.region = None if region is None else check_choice("region", region, REGIONS)
        y, self.weights = as_vector("y", y, X.shape[0]), as_weights(sample_weight, X.shape[0])
        self.design, self.means, self.scales = standardize(
            X, self.weights, bool(fit_intercept), self._n_ones
        )
        self.location, self.scale = location_scale(y, bool(fit_intercept))
        self.target = (y - self.location) / self.scale
        n_blocks = 1 if region is None else len(taus)
        penalty = None if penalty is None else as_penalty(penalty) * (1 / n_blocks)
        self.regularizer = Regularizer(
            self.scale / self.scales,
            penalty,
            constraints,
            names,
            self._n_ones * len(taus),
            n_blocks,
        )
        self.maps = [self._map(k) for k in range(len(taus))]
        order = np.argsort(taus)[: 0 if region is None else None]
        self.rises = [self.maps[high] - self.maps[low] for low, high in pairwise(order)]
        if self.rises and region == "box":
            self.regularizer.constraints.append(self.least_rises_in_box() >= 0)
        elif self.rises and not presolve:
            check_full_size(len(y) * len(taus), "rows")
            walls = StackedDesign(self.design, self.rises)
            matrix = walls.take(np.arange(walls.shape[0]))
            self.regularizer.constraints.append(matrix @ self.regularizer.variable >= 0)
        self._prices = np.zeros(len(y) * len(self.rises) * (region == "data"))
        self._core = CheckLossStep(self.regularizer, solver, presolve, "joint regression step")

    def _map(self, k: int) -> Matrix:
        """Return the matrix that picks tau k's intercept and slopes from the variable."""
        regularizer, n_columns = self.regularizer, len(self.scales)
        first = regularizer.n_free + n_columns * (0 if self.region is None else k)
        chosen = np.append(np.full(self._n_ones, k), first + np.arange(n_columns))
        return sparse.eye_array(regularizer.variable.size, format="csr")[chosen]

    def least_rises_in_box(self) -> cp.Expression:
        """Return each rise from one plane to the next at its worst corner (Bondell et al., 2010).

        Returns
        -------
        cvxpy.Expression
        """
        low, high = (np.ravel(dense(end)) for end in (self.design.min(0), self.design.max(0)))
        changes = cp.vstack([rise @ self.regularizer.variable for rise in self.rises])
        wide = np.flatnonzero(high > low)
        reach = cp.abs(changes[:, wide]) @ (high - low)[wide] / 2 if len(wide) else 0.0
        return changes @ (low + high) / 2 - reach

    def rows(self, target: Array, weights: Array, prices: Array | None = None) -> StackedRows:
        """Return the rows of the loss. `prices` charge for crossing, per pair of taus and row.

        Parameters
        ----------
        target, weights
            The standardised response, and the weights of the rows.
        prices
            The cost of a crossing, for each pair of neighbouring taus and each row.

        Returns
        -------
        StackedRows
        """
        rises, prices = ([], np.empty(0)) if prices is None else (self.rises, prices)
        return StackedRows(
            StackedDesign(self.design, self.maps + rises),
            np.append(np.tile(target, len(self.taus)), np.zeros(len(prices))),
            np.append(np.outer(self.shares, weights / weights.sum()), prices),
            np.append(np.repeat(self.taus, len(target)), np.ones(len(prices))),  # only a fall costs
        )

    def solve(
        self,
        y: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        alpha: float | Strength = 0.0,
        start: Planes | None = None,
    ) -> Planes:
        """Return the fit. Arguments that are left out keep the values that the step was built with.

        Parameters
        ----------
        y
            Another response for the same rows.
        sample_weight
            One per row; weights count like repeated rows.
        alpha
            The weight of the penalty.
        start
            A nearby fit, which only saves time.

        Returns
        -------
        Planes
            The slopes `coef` and the `intercepts`, in the units of the data.
        """
        n_rows = len(self.target)
        target = (
            self.target if y is None else (as_vector("y", y, n_rows) - self.location) / self.scale
        )
        weights = self.weights if sample_weight is None else as_weights(sample_weight, n_rows)
        self.regularizer.set_strength(alpha, self.scale)
        if not self._core.presolve:
            rows = self.rows(target, weights)
            check_full_size(len(rows), "rows")
            design = rows.design.take(np.arange(len(rows)))
            return self.decode(self._core.solve(design, rows.target, rows.tau, rows.weights))
        x = None if start is None else self.encode(start)
        if self.region != "data" or not self.rises:
            return self.decode(self._core.solve_rows(self.rows(target, weights), x))
        # Charging for crossings at some rows is a relaxation: a minimum without any is the solution.
        prices, count = self._prices, min(n_rows, 4 * self.design.shape[1])
        for _ in range(MAX_ROUNDS):
            x = self._core.solve_rows(self.rows(target, weights, prices), x)
            rises = StackedDesign(self.design, self.rises) @ x
            if rises.min() >= -CROSSING:
                return self.decode(x)
            prices[rises < -CROSSING] *= 10
            lowest = np.argpartition(rises.reshape(-1, n_rows), count - 1)[:, :count]
            lowest += n_rows * np.arange(len(lowest))[:, None]
            prices[lowest] = np.maximum(prices[lowest], FIRST_PRICE)
        raise SolverError("The joint regression step could not keep the quantiles from crossing.")

    def encode(self, planes: Planes) -> Array:
        """Return the value of the variable that stands for these planes.

        Parameters
        ----------
        planes
            Slopes and intercepts, in the units of the data.

        Returns
        -------
        array
        """
        levels = planes.intercepts - self.location + planes.coef @ self.means
        return np.append(levels[: self.regularizer.n_free], planes.coef * self.scales) / self.scale

    def decode(self, x: Array) -> Planes:
        """Return the planes, in the units of the data, that a value of the variable stands for.

        Parameters
        ----------
        x
            A value of the regularizer's variable.

        Returns
        -------
        Planes
        """
        n_free = self.regularizer.n_free
        coef = x[n_free:].reshape(-1, len(self.scales)) * self.regularizer.units
        coef = coef[0] if self.region is None else coef
        levels = x[:n_free] if n_free else np.zeros(len(self.taus))
        return Planes(coef, self.location + self.scale * levels - coef @ self.means)
