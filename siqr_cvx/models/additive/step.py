"""The compiled solver for an additive model of curves, which hands over to `MixedStep`."""

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from siqr_cvx.constraints import as_constraints
from siqr_cvx.data.arrays import as_matrix, as_vector, as_weights
from siqr_cvx.data.scaling import location_scale, standardize
from siqr_cvx.models.additive.mixed import FIRST_KNOTS, MixedStep
from siqr_cvx.models.additive.terms import MAX_COST, PiecewiseLinear
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.solver import check_solver
from siqr_cvx.smoothing.named_shapes import SHAPES
from siqr_cvx.smoothing.spline import Additive, Spline
from siqr_cvx.solvers.knots import missing_knots
from siqr_cvx.solvers.warm import MAX_COLUMNS, certified_walk
from siqr_cvx.support.checks import check_choice, check_level
from siqr_cvx.support.ledger import COMPILED, record
from siqr_cvx.support.types import Array, ArrayLike, ConstraintsLike, Table

PIECE_ENDS = slice(-1), slice(1, None)  # the knots at which pieces begin, and those where they end


class AdditiveStep:
    """Minimise ``mean(rho(y - a - linear @ b - sum_j g_j(smooth_j))) + sum_j alpha_j TV(g_j')``.

    Each g_j is piecewise linear, with a knot at every distinct value of its column, and TV is total
    variation. Few knots bend at the minimum, so the fast path solves the problem on a few, and adds
    more until the dual values prove that no other would be used.

    Parameters
    ----------
    smooth : array of shape (n_rows, n_terms)
        The column of each smooth term.
    y : array of shape (n_rows,)
        The response.
    tau : float
        The quantile level, strictly between 0 and 1.
    sample_weight : array of shape (n_rows,), optional
        One per row; weights count like repeated rows.
    linear : array or data frame of shape (n_rows, n_columns), optional
        The columns that enter linearly.
    shapes : one collection of "increasing", "decreasing", "convex" or "concave" per term, optional
        What each term must look like; an empty collection leaves it free.
    constraints, names, solver, presolve
        As for `RegressionStep`; the constraints are on b.

    Examples
    --------
    >>> x = np.arange(9.0)
    >>> (spline,) = AdditiveStep(x[:, None], np.abs(x - 3)).solve([0.01]).splines
    >>> spline.knots.round(9), spline.slopes.round(9)
    (array([0., 3., 8.]), array([-1.,  1.]))
    """

    def __init__(
        self,
        smooth: ArrayLike,
        y: ArrayLike,
        tau: float = 0.5,
        sample_weight: ArrayLike | None = None,
        *,
        linear: Table | None = None,
        shapes: Sequence[Collection[str]] | None = None,
        constraints: ConstraintsLike = None,
        names: Sequence[str] | None = None,
        solver: str | None = None,
        presolve: bool = True,
    ) -> None:
        smooth = as_matrix(smooth)[0]
        n_rows, n_terms = smooth.shape
        linear, names = as_matrix(np.empty((n_rows, 0)) if linear is None else linear, names)
        y, weights = as_vector("y", y, n_rows), as_weights(sample_weight, n_rows)
        self.tau, self.solver, self.presolve = check_level(tau), check_solver(solver), presolve
        self._given = smooth, linear, y, weights
        self._is_named = solver is not None  # such a solver makes the last solve
        self.shapes = [
            {check_choice("shape", name, SHAPES) for name in shape}
            for shape in shapes or [()] * n_terms
        ]
        low, self._centres, high = np.quantile(smooth, [0.05, 0.5, 0.95], axis=0, method="lower")
        self.spreads = np.where(high > low, high - low, np.ptp(smooth, axis=0))  # but for outliers
        if not self.spreads.all():
            raise ValueError(f"Smooth column {np.argmin(self.spreads)} is constant. Drop it.")
        self._smooth, self._normalized_weights = (
            (smooth - self._centres) / self.spreads,
            weights / weights.sum(),
        )
        self._grids, self._places = zip(
            *(np.unique(column, return_inverse=True) for column in self._smooth.T), strict=True
        )
        self._linear, self._means, scales = standardize(linear, weights, True, 1)
        self._location, self._scale = location_scale(y)
        self._y, self._units = (y - self._location) / self._scale, self._scale / scales
        self._terms, self._costs = (as_constraints(constraints), names), np.zeros(n_terms)

    @cached_property
    def regularizer(self) -> Regularizer:
        """The variable of the linear terms, with the constraints."""
        return Regularizer(
            self._units, None, *self._terms, n_free=1, n_blocks=int(self._units.size > 0)
        )

    @property
    def standardized(self) -> "Standardized":
        """The rows, in the units that the solvers see."""
        return Standardized(self._smooth, self._linear, self._y, self._normalized_weights)

    @cached_property
    def _general(self) -> MixedStep:
        smooth, linear, y, weights = self._given
        terms = list(map(PiecewiseLinear, smooth.T, self.shapes))
        options: dict[str, Any] = {"solver": self.solver, "presolve": self.presolve}
        options["constraints"], options["names"] = self._terms
        return MixedStep(terms, y, self.tau, weights, linear=linear, **options)

    @property
    def problem(self) -> cp.Problem:
        """The problem with all knots, in standard units, with the last solve's alphas."""
        return self._general.problem(self._general.terms, self._costs)

    def solve(self, alphas: ArrayLike, start: Additive | None = None) -> Additive:
        """Return the fit at given alphas.

        Parameters
        ----------
        alphas
            The weight of each term's total variation.
        start
            A nearby fit, which only saves time.

        Returns
        -------
        Additive
            With `intercept`, `coef` and `splines`, each of which has mean zero.
        """
        alphas = as_vector("alphas", alphas, len(self.spreads))
        if (alphas < 0).any():
            raise ValueError(f"alphas must be at least 0; got {alphas.tolist()}.")
        self._costs = np.minimum(alphas / self.spreads, MAX_COST * np.ptp(self._smooth, axis=0))
        if not self.presolve:
            return self._general.solve(alphas)
        fit, is_certified = self._generate(self._first_guess(start))
        fit = self._in_user_units(fit)
        if is_certified and not self._is_named:
            return fit
        return self._general.solve(alphas, fit, is_near=is_certified)

    def _generate(self, fit: Additive) -> tuple[Additive, bool]:
        """Add the knots that the dual values ask for. Return the fit, and whether it is certified."""
        least, knots = np.inf, [spline.knots for spline in fit.splines]
        while (found := self._walk(knots, fit)) is not None:
            fit, scores, value = found
            # Idle knots go only after progress, so that no set of knots can come back.
            if value < least * (1 - 1e-9):
                least, kept = value, [spline.knots for spline in fit.splines]
            else:
                kept = knots
            missing = [self._missing(j, scores, used) for j, used in enumerate(knots)]
            if not any(map(len, missing)):
                return fit, True
            knots = list(map(np.union1d, kept, missing))
        return fit, False

    def _missing(self, term: int, scores: Array, knots: Array) -> Array:
        grid, cost, shapes = self._grids[term], self._costs[term], self.shapes[term]
        sums = np.bincount(self._places[term], scores, len(grid))
        return grid[missing_knots(grid, sums, cost, shapes, np.searchsorted(grid, knots))]

    def _walk(self, knots: Sequence[Array], near: Additive) -> "_OnKnots | None":
        """Solve on these knots by the certified simplex walk; each kink is one more row."""
        sizes, n_rows = [self._linear.shape[1], *(len(each) - 1 for each in knots)], len(self._y)
        if sum(sizes) > MAX_COLUMNS:
            return None
        edges = np.cumsum(sizes)
        eyes = np.split(np.eye(edges[-1]), edges[:-1])[1:]  # the rows that pick each term's slopes
        kinks = np.vstack([eye[1:] - eye[:-1] for eye in eyes])
        inequalities = np.vstack(list(map(_shape_rows, eyes, self.shapes)))
        slopes = [f.derivative(each[:-1]) for f, each in zip(near.splines, knots, strict=True)]
        # Ramps are measured from the median, so that one far row leaves the others of order one.
        lows, highs = (np.concatenate([each[part] for each in knots]) for part in PIECE_ENDS)
        medians = np.clip(0.0, lows, highs)[:, None]
        middle = np.append(np.zeros(sizes[0]), medians[:, 0] - lows)
        design = np.empty((n_rows + len(kinks), edges[-1]), order="F")  # as the simplex reads it
        design[:n_rows, : sizes[0]], design[n_rows:] = self._linear, kinks
        columns = np.repeat(self._smooth.T, sizes[1:], axis=0)
        np.maximum(columns, lows[:, None], out=columns)
        np.minimum(columns, highs[:, None], out=columns)
        np.subtract(columns, medians, out=design.T[sizes[0] :, :n_rows])
        start = np.concatenate([[near.intercept], near.coef, *slopes])
        start[0] += middle @ start
        target = np.append(self._y, np.zeros(len(kinks)))
        found = certified_walk(
            design,
            target,
            np.append(np.full(n_rows, self.tau), np.full(len(kinks), 0.5)),
            np.append(
                self._normalized_weights, np.repeat(2 * self._costs, np.array(sizes[1:]) - 1)
            ),
            start,
            inequalities=(inequalities, np.zeros(len(inequalities))) if len(inequalities) else None,
        )
        if found is None:
            return None
        x, *slopes = np.split(found.x, edges[:-1])
        x[0] -= middle @ found.x
        if self._terms[0] and self.regularizer.largest_violation(x) > 0:
            return None
        record("additive step", COMPILED, found.gap)
        splines = [Spline(*pair).simplified(1e-10) for pair in zip(knots, slopes, strict=True)]
        value = found.scores @ (target - design @ found.x)
        return _OnKnots(Additive(float(x[0]), x[1:], splines), found.scores[:n_rows], float(value))

    def _first_guess(self, start: Additive | None) -> Additive:
        splines = []
        for j, grid in enumerate(self._grids):
            places, centre, length = (
                np.linspace(0, len(grid) - 1, FIRST_KNOTS),
                self._centres[j],
                self.spreads[j],
            )
            if start is not None:
                places = np.searchsorted(grid, (start.splines[j].knots - centre) / length - 1e-12)
            knots = grid[np.union1d(places.astype(int).clip(0, len(grid) - 1), [0, len(grid) - 1])]
            slopes = np.zeros(len(knots) - 1)
            if start is not None:
                middles = centre + length * (knots[1:] + knots[:-1]) / 2
                slopes = start.splines[j].derivative(middles) * length / self._scale
            splines.append(Spline(knots, slopes))
        fit = Additive(0.0, 0 * self._units if start is None else start.coef / self._units, splines)
        residuals = self._y - fit.predict(self._smooth, self._linear[:, 1:])
        return fit._replace(intercept=float(np.quantile(residuals, self.tau)))

    def _in_user_units(self, fit: Additive) -> Additive:
        means, coef = (
            self._normalized_weights @ fit.components(self._smooth),
            fit.coef * self._units,
        )
        splines = [
            Spline(
                centre + length * f.knots, f.slopes * (self._scale / length), -self._scale * mean
            )
            for f, centre, length, mean in zip(
                fit.splines, self._centres, self.spreads, means, strict=True
            )
        ]
        level = self._location + self._scale * (fit.intercept + means.sum())
        return Additive(float(level - self._means @ coef), coef, splines)


class _OnKnots(NamedTuple):
    """The best fit on some knots, the rows' dual values, and its objective."""

    fit: Additive
    scores: Array
    value: float


class Standardized(NamedTuple):
    """The rows of an `AdditiveStep`, in standard units; `linear` starts with a column of ones."""

    smooth: Array
    linear: Array
    y: Array
    shares: Array


def _shape_rows(eye: Array, shapes: Collection[str]) -> Array:
    """Return the rows for which the shapes say ``rows @ slopes <= 0``."""
    rules = map(SHAPES.__getitem__, sorted(shapes))
    return np.vstack([eye[:0], *(-sign * np.diff(eye, order, axis=0) for order, sign in rules)])
