"""Linear fits at several quantiles as one problem: with shared slopes, or without crossing."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from siqr_cvx.data.arrays import as_matrix, as_vector, as_weights
from siqr_cvx.penalties import as_penalty
from siqr_cvx.problem.atoms import check_loss
from siqr_cvx.problem.lowering import Terms
from siqr_cvx.problem.minimize import check_full_size
from siqr_cvx.problem.readable import (
    ReadableProblem,
    shown,
)
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.step import Given, Step, readable
from siqr_cvx.problem.strength import Strength
from siqr_cvx.solvers.stacked import StackedDesign, StackedRows
from siqr_cvx.support.checks import check_choice
from siqr_cvx.support.coefficients import default_names
from siqr_cvx.support.matrices import dense
from siqr_cvx.support.types import Array, ArrayLike, ConstraintsLike, Matrix, PenaltyLike, Table

REGIONS = ("data", "box")
ORDER = "the order of the quantiles"


class Planes(NamedTuple):
    """One intercept per tau, and slopes that are shared or have one row per tau."""

    coef: Array
    intercepts: Array


def joint_problem(
    X: Given,
    y: Given,
    weights: Given,
    tau: Given,
    tau_weights: Sequence[float],
    has_intercept: bool,
    region: str | None,
    neighbours: Sequence[tuple[int, int]],
    box: Given | None,
) -> cp.Problem:
    """State a plane for each tau. Without a `region`, they share their slopes (Zou and Yuan, 2008).

    With one, the second plane of each pair of `neighbours` lies above the first throughout it.
    """
    count, levels = len(tau_weights), range(len(tau_weights))
    a = cp.Variable(count, "intercept") if has_intercept else np.zeros(count)
    coef = cp.Variable(X.shape[1] if region is None else (count, X.shape[1]), "coef")
    b = [coef if region is None else coef[k] for k in levels]
    loss = sum(tau_weights[k] * check_loss(y - a[k] - X @ b[k], tau[k], weights) for k in levels)
    if region == "data":
        order = [a[high] + X @ b[high] >= a[low] + X @ b[low] for low, high in neighbours]
    else:
        order = [
            least_rise(a[high] - a[low], b[high] - b[low], box) >= 0 for low, high in neighbours
        ]
    return cp.Problem(cp.Minimize(loss), [shown(item, ORDER) for item in order])


def least_rise(level: Any, slopes: cp.Expression, box: Given) -> cp.Expression:
    """Return a plane's value at the worst corner of a box (Bondell, Reich and Wang, 2010).

    The box is given by its centre and half its sides, as two rows.
    """
    return level + box[0] @ slopes - cp.norm1(cp.multiply(box[1], slopes))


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
        self.taus, self.shares = np.asarray(taus, float), shares
        self.region = None if region is None else check_choice("region", region, REGIONS)
        self.y, self.weights = as_vector("y", y, X.shape[0]), as_weights(sample_weight, X.shape[0])
        low, high = (
            (np.ravel(dense(end)) for end in (X.min(0), X.max(0))) if region == "box" else (0, 0)
        )
        self._fixed: dict[str, Any] = {
            "X": X,
            "tau": self.taus,
            "tau_weights": tuple(map(float, shares)),
            "has_intercept": bool(fit_intercept),
            "region": region,
            "neighbours": [] if region is None else list(pairwise(np.argsort(taus).tolist())),
            "box": np.array([high + low, high - low]) / 2 if region == "box" else None,
        }
        blocks = [] if region is None else [f"{tau:g}" for tau in taus]
        penalty = None if penalty is None else as_penalty(penalty) * (1 / max(len(blocks), 1))
        names = default_names(X.shape[1]) if names is None else names
        self.terms = Terms(
            names, penalty, constraints, solver, presolve, "joint regression step", blocks
        )
        if not presolve:
            check_full_size(len(self.y) * len(taus), "rows")
        self._step = Step(joint_problem, self.terms)
        self.lowered = self._step.lowered(y=self.y, weights=self.weights, **self._fixed)
        self.lowered.prepare()
        self.design, self.means, self.scales = self.lowered.source.columns[0].design[:3]
        self.scale = self.lowered.scaling.scale

    @property
    def regularizer(self) -> Regularizer:
        """The scaled variable, with the penalty and the constraints."""
        return self.lowered.core.regularizer

    @cached_property
    def maps(self) -> list[Matrix]:
        """For each tau, the matrix that picks its intercept and slopes from the scaled variable."""
        n_columns, eye = len(self.scales), sparse.eye_array(self.lowered.layout.size, format="csr")
        n_ones, stride = int(self._fixed["has_intercept"]), 0 if self.region is None else n_columns
        slopes = n_ones * len(self.taus) + np.arange(n_columns)
        return [
            eye[np.append(np.full(n_ones, k), slopes + k * stride)] for k in range(len(self.taus))
        ]

    def readable(self, strength: Strength) -> ReadableProblem:
        """Return a fresh statement in the units of the data, with the penalty at this `strength`."""
        data = {"y": self.y, "weights": self.weights, **self._fixed}
        return readable(self._step.state, self.terms, strength, **data)

    def least_rises_in_box(self) -> cp.Expression:
        """Return each rise from one plane to the next at its worst corner (Bondell et al., 2010)."""
        low, high = (np.ravel(dense(end)) for end in (self.design.min(0), self.design.max(0)))
        box, x = np.array([high + low, high - low]) / 2, self.regularizer.variable
        pairs = self._fixed["neighbours"]
        return cp.hstack([least_rise(0, (self.maps[j] - self.maps[i]) @ x, box) for i, j in pairs])

    def rows(self, target: Array, weights: Array, prices: Array | None = None) -> StackedRows:
        """Return the rows of the loss. `prices` charge for crossing, per pair of taus and row.

        Parameters
        ----------
        target, weights
            The standardised response, and the weights of the rows.
        prices
            The cost of a crossing, for each pair of neighbouring taus and each row.
        """
        pairs = [] if prices is None else self._fixed["neighbours"]
        rises = [self.maps[j] - self.maps[i] for i, j in pairs]
        prices = np.empty(0) if prices is None else prices
        return StackedRows(
            StackedDesign(self.design, self.maps + rises),
            np.append(np.tile(target, len(self.taus)), np.zeros(len(prices))),
            np.append(np.outer(self.shares, weights / weights.sum()), prices),
            np.append(np.repeat(self.taus, len(target)), np.ones(len(prices))),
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
        y = self.y if y is None else as_vector("y", y, len(self.y))
        weights = self.weights if sample_weight is None else as_weights(sample_weight, len(y))
        near = None if start is None else {"coef": start.coef, "intercept": start.intercepts}
        return self._planes(self._step.solve(alpha, near, y=y, weights=weights, **self._fixed))

    def _planes(self, values: dict[str, Array]) -> Planes:
        return Planes(values["coef"], values.get("intercept", np.zeros(len(self.taus))))

    def encode(self, planes: Planes) -> Array:
        """Return the value of the variable that stands for these planes.

        Parameters
        ----------
        planes
            Slopes and intercepts, in the units of the data.
        """
        values = {"coef": planes.coef, "intercept": planes.intercepts}
        return self.lowered.scaling.encode(self.lowered.layout.join(values))

    def decode(self, x: Array) -> Planes:
        """Return the planes, in the units of the data, that a value of the variable stands for.

        Parameters
        ----------
        x
            A value of the regularizer's variable.
        """
        return self._planes(self.lowered.layout.split(self.lowered.scaling.decode(x)))
