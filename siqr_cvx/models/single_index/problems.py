"""The pooled step: Zu and Yu (2021), equation 9; with a penalty, Alkenani and Yu (2013), 8."""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from siqr_cvx.constraints import as_constraints
from siqr_cvx.data import scaling
from siqr_cvx.data.arrays import as_matrix, as_vector
from siqr_cvx.data.scaling import has_drifted, location_scale
from siqr_cvx.problem.index_terms import IndexTerms, ReportedView
from siqr_cvx.problem.loss import total_check_loss
from siqr_cvx.problem.minimize import CheckLossStep, check_full_size
from siqr_cvx.problem.normalization import Normalization
from siqr_cvx.problem.readable import (
    ReadableProblem,
    check_size,
    rho,
    shown,
    with_terms,
)
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.strength import Strength
from siqr_cvx.smoothing.anchors import all_pairs
from siqr_cvx.smoothing.local import Lines
from siqr_cvx.solvers.pairs import PairRows
from siqr_cvx.solvers.windows import Windows
from siqr_cvx.support.checks import check_choice
from siqr_cvx.support.coefficients import default_names
from siqr_cvx.support.types import Array, ArrayLike, ConstraintsLike, PenaltyLike, Table

POOLED_WEIGHTS = ("normalized", "slope")


class PooledStep:
    """Given local lines (a_j, b_j), find the coefficients b that minimise

    ``sum_ij w_ij rho(y_i - a_j - b_j (x_i - x_j) @ b) + alpha * penalty(b)``

    under the constraints, with weights w that sum to one. With a penalty or constraints, b also
    lies on the tangent plane of the normalisation: for unit norm, ``around @ b == 1``.

    Parameters
    ----------
    X : array or data frame of shape (n_rows, n_columns)
        The covariates, without a column of ones.
    pooled_weights : {"normalized", "slope"}
        Equation 6, or the R package siqr's ``K(b_j (u_i - u_j) / h)``.
    penalty, constraints, normalize, standardize, solver, presolve
        As for the estimators.
    names : list of str, optional
        Column names for `b`; a data frame's own by default.

    Examples
    --------
    >>> from siqr_cvx import datasets, steps
    >>> X, y, truth = datasets.make_sine_bump(200, random_state=0)
    >>> local, pooled = steps.LocalLinearStep(y, 0.5, bandwidth=0.08), PooledStep(X)
    >>> coef = np.array([0.8, 0.6, 0.0])
    >>> for _ in range(15):
    ...     coef = pooled.solve(local.solve(X @ coef), around=coef)
    ...     coef /= np.linalg.norm(coef)
    >>> bool(coef @ truth > 0.99)
    True
    """

    def __init__(
        self,
        X: Table,
        *,
        pooled_weights: str = "normalized",
        penalty: PenaltyLike = None,
        constraints: ConstraintsLike = None,
        normalize: str | Normalization = "unit",
        standardize: bool = False,
        names: Sequence[str] | None = None,
        solver: str | None = None,
        presolve: bool = True,
    ) -> None:
        X, names = as_matrix(X, names)
        self.pooled_weights = check_choice("pooled_weights", pooled_weights, POOLED_WEIGHTS)
        standardized, _, self.scales = scaling.standardize(X)
        self._X = np.ascontiguousarray(standardized)
        constraints = as_constraints(constraints)
        if (constant := np.flatnonzero(~self._X.any(axis=0))).size:
            # A constant column could take up the whole unit norm and explain nothing.
            constraints.append(lambda b: b[constant] == 0)
        names = default_names(len(self.scales)) if names is None else names
        rule, scales = Normalization.on(normalize, X), self.scales if standardize else None
        self.terms = IndexTerms(penalty, constraints, names, rule, scales)
        self._options = (solver, presolve, "pooled step")
        self._last: PairRows | None = None
        self._build(self.terms.index_scale(self.scales))

    def _build(self, index_scale: float) -> None:
        self._index_scale, terms, units = index_scale, self.terms, index_scale / self.scales
        self._view = ReportedView(terms.reported, [units])
        constraints = terms.constraints(self._view)
        self.regularizer = Regularizer(units, terms.penalty, constraints, terms.names)
        self._plane = None if self.regularizer.is_plain else self.regularizer.add_plane()
        self._core = CheckLossStep(self.regularizer, *self._options)
        self._compiled: dict[tuple[int, int], tuple[cp.Problem, list[cp.Parameter]]] = {}

    def _state(self, n_rows: int, n_anchors: int) -> tuple[cp.Problem, list[cp.Parameter]]:
        """State equation 9 through the index, which keeps the problem sparse."""
        b = self.regularizer.variable
        X, points = (
            cp.Parameter((n_rows, b.size), "X"),
            cp.Parameter((n_anchors, b.size), "anchor_points"),
        )
        gaps, slopes, taus = (
            cp.Parameter(n_rows * n_anchors, name) for name in ("gaps", "slopes", "tau")
        )
        index, anchors = cp.Variable(n_rows, "index"), cp.Variable(n_anchors, "anchors")
        j, i = np.divmod(np.arange(n_rows * n_anchors), n_rows)
        # gaps = w_ij (y_i - a_j) and slopes = w_ij b_j
        loss, split = total_check_loss(
            gaps - cp.multiply(slopes, shown(index[i] - anchors[j], "(index[i] - anchors[j])")),
            taus,
        )
        constraints = [split, index == X @ b, anchors == points @ b, *self.regularizer.constraints]
        problem = cp.Problem(cp.Minimize(loss + self.regularizer.cost), constraints)
        return problem, [X, points, gaps, slopes, taus]

    @property
    def problem(self) -> cp.Problem:
        """The full-size problem on standardised data, with the last solve's parameters."""
        pairs = self._last
        shape = (len(self._X),) * 2 if pairs is None else (len(pairs.y), len(pairs.values))
        check_full_size(shape[0] * shape[1], "pairs of a row and an anchor")
        if shape not in self._compiled:
            self._compiled[shape] = self._state(*shape)
        problem, parameters = self._compiled[shape]
        if pairs is not None:
            j, i = np.divmod(np.arange(shape[0] * shape[1]), shape[0])
            weights = len(i) * pairs.masses[j] * pairs.windows.weight(i, j)
            gaps, slopes = weights * (pairs.y[i] - pairs.values[j]), weights * pairs.slopes[j]
            values = (pairs.X, pairs.points, gaps, slopes, pairs.taus[j])
            for parameter, value in zip(parameters, values, strict=True):
                parameter.value = value
            self.regularizer.load(len(i))
        return problem

    def solve(
        self, lines: Lines | Sequence[Lines], around: ArrayLike, alpha: float | Strength = 0.0
    ) -> Array:
        """Return the new coefficients, not yet normalised.

        Parameters
        ----------
        lines
            The local lines. Several sets, for several taus on one index, are pooled with equal
            weight.
        around
            The coefficients whose index the lines were fitted on.
        alpha
            The weight of the penalty.

        Returns
        -------
        array
            In the units of the data.
        """
        around = as_vector("around", around, len(self.scales))
        pairs, y_scale, units = self._prepare(lines, around)
        self._aim(around, units, alpha, y_scale)
        self._last = pairs
        if self.regularizer.is_plain and not pairs.slopes.any():
            return around.copy()  # flat lines say nothing about the index
        if self._core.presolve:
            return units * self._core.solve_rows(pairs, around / units)
        check_full_size(len(pairs.y) * len(pairs.values), "pairs of a row and an anchor")
        ids = np.arange(len(pairs.y) * len(pairs.values))
        taus = pairs.taus[ids // len(pairs.y)]
        return units * self._core.solve_whole(lambda: self.problem, *pairs.gather(ids), taus)

    def readable(
        self, lines: Lines | Sequence[Lines], around: ArrayLike, alpha: float | Strength = 0.0
    ) -> ReadableProblem:
        """State the problem that `solve` solves, in the units of the data and with named parts.

        Parameters
        ----------
        lines, around, alpha
            As for `solve`.

        Returns
        -------
        cvxpy.Problem
            A fresh one. Its variable "coef" holds b.
        """
        around = as_vector("around", around, len(self.scales))
        pairs, y_scale, units = self._prepare(lines, around)
        check_size(len(pairs))
        i, j = all_pairs(pairs.windows.first, pairs.windows.stop)

        coef = cp.Variable(len(units), "coef")
        index, anchors = (
            cp.Variable(len(pairs.y), "index"),
            cp.Variable(len(pairs.values), "anchors"),
        )
        stretch = units[0] * self.scales[0]  # of the scaled index
        gaps, slopes = y_scale * (pairs.y[i] - pairs.values[j]), y_scale * pairs.slopes[j] / stretch
        residuals = gaps - cp.multiply(slopes, index[i] - anchors[j])
        taus = pairs.taus[0] if np.ptp(pairs.taus) == 0 else pairs.taus[j]
        losses = rho(residuals, taus, "y[i] - a[j] - b[j] * (index[i] - anchors[j])")
        loss = shown(
            (pairs.masses[j] * pairs.windows.weight(i, j)) @ losses, f"sum_ij w[i, j] * {losses}"
        )
        own = [
            shown(index == (pairs.X * self.scales) @ coef, "index == centred_X @ coef"),
            shown(
                anchors == (pairs.points * self.scales) @ coef, "anchors == anchor_points @ coef"
            ),
        ]
        if self._plane is not None:
            normal, rule = self.normal(around), self.terms.working
            text = "fitted_coef @ coef == 1" if rule.is_unit else "normal @ coef == 1"
            own.append(shown(normal @ coef == 1, text))
        strength = alpha if isinstance(alpha, Strength) else Strength(float(alpha))
        return with_terms(loss, coef, self.terms.names, *self.terms.around(around), strength, own)

    def normal(self, around: Array) -> Array:
        """Return the n of the tangent plane ``n @ b == 1`` through `around`.

        Parameters
        ----------
        around
            The coefficients whose index the lines were fitted on.

        Returns
        -------
        array
        """
        return self.terms.working.normal(around) / self.terms.working.size(around)

    def penalty_value(self, coef: Array, strength: Strength, around: Array) -> float:
        """Return ``alpha * penalty`` at `coef`, as the step around some coefficients sees it.

        Parameters
        ----------
        coef
            Where to evaluate it, in the units of the data.
        strength
            Alpha, with any weights of the penalty.
        around
            The coefficients whose index the lines were fitted on.

        Returns
        -------
        float
        """
        return self.regularizer.penalty_value(coef / self.terms.stretch(around), strength)

    def solve_linearized(
        self,
        rows: Array,
        residuals: Array,
        tau: float,
        weights: Array,
        around: Array,
        alpha: float | Strength = 0.0,
    ) -> Array:
        """Roughly minimise ``mean(rho(residuals - rows @ (b - around)))`` with this step's terms.

        The result is not certified: it is for starting values.

        Parameters
        ----------
        rows
            The derivatives of the fit in b, rows by columns.
        residuals
            The response less the fit at `around`.
        tau
            The quantile level, strictly between 0 and 1.
        weights
            One per row.
        around
            The current coefficients.
        alpha
            The weight of the penalty.

        Returns
        -------
        array
        """
        y_scale, units = location_scale(residuals, centre=False)[1], self._units(around)
        self._aim(around, units, alpha, y_scale)
        design, target = rows * (units / y_scale), (residuals + rows @ around) / y_scale
        x = self._core.guess(design, target, tau, weights, around / units)
        x = np.where(np.abs(x) < 1e-8, 0.0, x)
        return units * x if x.any() else around

    def _aim(self, around: Array, units: Array, alpha: float | Strength, y_scale: float) -> None:
        if self._plane is not None:
            normal = self.normal(around) * units
            self._plane.value = np.append(1.0, normal) / np.linalg.norm(normal)
            self._view.aim([around / self.terms.stretch(around)])
        self.regularizer.set_strength(alpha, y_scale)

    def _units(self, around: Array) -> Array:
        """Return the factors from the scaled variable to the user's coefficients."""
        if not around.any():
            raise ValueError("around must not be all zeros: it gives the direction of the index.")
        index_scale = float(np.linalg.norm(around * self.scales))
        if self.regularizer.is_plain:
            return index_scale / self.scales
        stretch = self.terms.stretch(around)
        if has_drifted(index_scale / stretch, self._index_scale):  # terms are stated for one scale
            self._build(index_scale / stretch)
        return self.regularizer.units * stretch

    def loss(self, lines: Lines | Sequence[Lines], around: ArrayLike, coef: ArrayLike) -> float:
        """Return the step's weighted mean check loss at `coef`, without the penalty.

        Parameters
        ----------
        lines, around
            As for `solve`.
        coef
            Where to evaluate the loss.

        Returns
        -------
        float
        """
        pairs, y_scale, units = self._prepare(lines, as_vector("around", around, len(self.scales)))
        return y_scale * pairs.sample(as_vector("coef", coef, len(units)) / units, 64).loss

    def gain(
        self, lines: Lines | Sequence[Lines], coef: Array, alpha: float | Strength = 0.0
    ) -> float:
        """Return the share of the objective that a solve around `coef` would save; see `alternate`.

        Parameters
        ----------
        lines, alpha
            As for `solve`.
        coef : array
            The coefficients whose index the lines were fitted on.

        Returns
        -------
        float
        """
        strength = alpha if isinstance(alpha, Strength) else Strength(float(alpha))
        best, now, variances = self.solve(lines, coef, strength), coef, self.scales**2
        if self.regularizer.is_plain:  # the step may stretch the index, which changes nothing
            now = coef * (best * variances @ coef) / (coef * variances @ coef)
        old, new = (
            self.loss(lines, coef, b) + self.penalty_value(b, strength, coef) for b in (now, best)
        )
        y = (lines if isinstance(lines, Lines) else lines[0]).y
        return (old - new) / max(abs(new), 1e-4 * location_scale(y)[1])

    def _prepare(
        self, lines: Lines | Sequence[Lines], around: Array
    ) -> tuple[PairRows, float, Array]:
        """Return the scaled pairs, the scale of y, and the units of the scaled coefficients."""
        units = self._units(around)
        sets = [lines] if isinstance(lines, Lines) else list(lines)
        first = sets[0]
        if any(not np.array_equal(other.y, first.y) for other in sets[1:]):
            raise ValueError("Lines that are pooled must come from the same index and response.")
        X, (location, y_scale) = self._X.take(first.order, axis=0), location_scale(first.y)
        windows, masses = zip(*map(self._weights, sets), strict=True)
        join = np.concatenate
        centres, widths = join([w.centres for w in windows]), join([w.widths for w in windows])
        pairs = PairRows(
            X,
            (first.y - location) / y_scale,
            replace(first.windows, centres=centres, widths=widths),
            join([anchor_points(X, each, around * self.scales) for each in sets]),
            (join([each.values for each in sets]) - location) / y_scale,
            join([each.slopes for each in sets]) * (units[0] * self.scales[0] / y_scale),
            join(masses) / len(sets),
            join([np.full(len(each.values), each.tau) for each in sets]),
        )
        return pairs, y_scale, units

    def _weights(self, lines: Lines) -> tuple[Windows, Array]:
        """Return the windows, and a factor for each, such that all weights sum to one."""
        masses = lines.masses
        if self.pooled_weights == "normalized":
            return lines.windows, masses / (masses.sum() * lines.totals)  # equation 6
        widths = lines.windows.widths / np.maximum(np.abs(lines.slopes), 1e-100)
        windows = replace(lines.windows, widths=widths)
        return windows, masses / (masses @ windows.totals())


def anchor_points(X: Array, lines: Lines, direction: Array) -> Array:
    """Return each anchor's x_j: its row, or the mean of its rows moved to the anchor's own index.

    `X` is sorted like the lines, and ``X @ direction`` is their index up to a constant.
    """
    if lines.is_rowwise:
        return X
    masses = np.where(lines.masses > 0, lines.masses, 1.0)  # an anchor between ties may have no row
    means = lines.shares @ X / masses[:, None]
    offsets = lines.anchors - lines.shares @ lines.windows.index / masses
    return means + np.outer(offsets, direction / (direction @ direction))
