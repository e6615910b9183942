"""The additive model with total-variation penalties (Koenker, Ng and Portnoy, 1994)."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from siqr_cvx.constraints import as_constraints
from siqr_cvx.data.arrays import as_matrix, as_vector, as_weights
from siqr_cvx.data.dataset import Data
from siqr_cvx.data.scaling import location_scale, standardize
from siqr_cvx.exceptions import InfeasibleError, TooLargeError
from siqr_cvx.models.additive.terms import MAX_COST, Curve, Term
from siqr_cvx.problem.loss import total_check_loss
from siqr_cvx.problem.minimize import check_full_size
from siqr_cvx.problem.readable import (
    ReadableProblem,
    line,
    named,
    rho,
    shown,
    weighted_mean,
    with_terms,
)
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.solver import check_solver, solve
from siqr_cvx.problem.strength import Strength
from siqr_cvx.smoothing.named_shapes import SHAPES, on_slopes
from siqr_cvx.smoothing.spline import Additive, Spline, hats
from siqr_cvx.solvers.knots import missing_knots
from siqr_cvx.solvers.warm import MAX_COLUMNS, certified_walk
from siqr_cvx.support.checks import check_choice, check_level
from siqr_cvx.support.ledger import COMPILED, record
from siqr_cvx.support.loss import check_loss
from siqr_cvx.support.types import Array, ArrayLike, ConstraintsLike, Table

# The knots of all terms but the largest fill in a dense block of the solver's matrix.
EASY_FILL, MAX_FILL = 300, 5_000
FIRST_KNOTS = 8
PIECE_ENDS = slice(-1), slice(1, None)  # the knots at which pieces begin, and those where they end


def additive_problem(
    linear: Data,
    tau: float,
    terms: Mapping[str, Term],
    alphas: Array,
    constraints: Any = None,
    penalty: Any = None,
    strength: Strength = Strength(),  # noqa: B008
) -> ReadableProblem:
    """State the whole additive model, in the units of the data, whose columns are the linear ones.

    Each smooth term is a variable that holds its values at its knots. A curve has its slopes too.
    `AdditiveStep` solves this for curves alone, and `MixedStep` in general.
    """
    fitted, coef, texts = line(linear.X, has_intercept=True)
    label = "alpha" if penalty is None else "smoothing"  # the penalty's own weight is "alpha"
    alpha, costs, own = cp.Parameter(len(terms), label, value=alphas, nonneg=True), [], []
    for j, (name, term) in enumerate(terms.items()):
        values = varied = cp.Variable(len(term.knots), f"g({name})")
        at_rows = term.at(term.x) @ values
        fitted, texts = fitted + at_rows, [*texts, str(values)]
        coordinates = values
        if isinstance(term, Curve):
            varied = cp.Variable(len(term.knots) - 1, f"g'({name})")
            rises = cp.diff(values) == cp.multiply(np.diff(term.knots), varied)
            own.append(shown(rises, f"diff({values}) == diff(knots) * {varied}"))
            coordinates = cp.hstack([values, term.spread * varied])
        own.append(shown(linear.weights @ at_rows == 0, f"mean({values}) == 0"))
        own += [
            shown(rows @ coordinates >= 0, f"{values} is {shape}")
            for shape, rows in term.walls.items()
            if rows.shape[0]
        ]
        if term.jumps.shape[0]:
            variation = cp.norm1(term.jumps / term.spread @ coordinates)
            text = f"TV({'gradient of ' * (term.x.ndim == 2)}{varied})"
            costs.append(shown(alpha[j] * variation, f"{label}[{j}] * {text}"))
    loss = weighted_mean(rho(linear.y - fitted, tau, " - ".join(["y", *texts])), linear.weights)
    return with_terms(sum(costs, loss), coef, linear.names, penalty, constraints, strength, own)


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
        self._is_named = solver is not None  # such a solver makes the last solve
        self.shapes = [
            {check_choice("shape", name, SHAPES) for name in shape}
            for shape in shapes or [()] * n_terms
        ]
        low, self._centres, high = np.quantile(smooth, [0.05, 0.5, 0.95], axis=0, method="lower")
        self.spreads = np.where(high > low, high - low, np.ptp(smooth, axis=0))  # but for outliers
        if not self.spreads.all():
            raise ValueError(f"Smooth column {np.argmin(self.spreads)} is constant. Drop it.")
        self._smooth, self._shares = (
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
        return Standardized(self._smooth, self._linear, self._y, self._shares)

    @cached_property
    def _full(self) -> "_Problem":
        return _Problem(self, self._grids)

    @property
    def problem(self) -> cp.Problem:
        """The problem with all knots, in standard units, with the last solve's alphas."""
        return self._full.loaded(self._costs)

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
        fit = self._generate(self._first_guess(start)) if self.presolve else None
        return self._in_user_units(fit or self._full.solve(self._costs)[0])

    def _generate(self, fit: Additive) -> Additive | None:
        """Add the knots that the dual values ask for. None leaves it to the full problem."""
        least, knots = np.inf, [spline.knots for spline in fit.splines]
        while True:
            found = self._walk(knots, fit)
            # With integer variables there are no dual values to ask.
            if found is None and (_fill(self._grids) <= EASY_FILL or self.regularizer.has_integers):
                return None
            fit, scores, value = found or self._solve_in_cvxpy(knots)
            # Idle knots go only after progress, so that no set of knots can come back.
            if value < least * (1 - 1e-9):
                least, kept = value, [spline.knots for spline in fit.splines]
            else:
                kept = knots
            missing = [self._missing(j, scores, used) for j, used in enumerate(knots)]
            if not any(map(len, missing)):
                is_final = found is None or not self._is_named
                return fit if is_final else _Problem(self, knots).solve(self._costs)[0]
            knots = list(map(np.union1d, kept, missing))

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
        walls = np.vstack(list(map(_walls, eyes, self.shapes)))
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
            np.append(self._shares, np.repeat(2 * self._costs, np.array(sizes[1:]) - 1)),
            start,
            walls=(walls, np.zeros(len(walls))) if len(walls) else None,
        )
        if found is None:
            return None
        x, *slopes = np.split(found.x, edges[:-1])
        x[0] -= middle @ found.x
        if self._terms[0] and self.regularizer.largest_violation(x) > 0:
            return None
        record("additive step", COMPILED, found.gap)
        value = found.scores @ (target - design @ found.x)
        return _OnKnots(_assemble(x, knots, slopes, 1e-10), found.scores[:n_rows], float(value))

    def _solve_in_cvxpy(self, knots: Sequence[Array]) -> "_OnKnots":
        fit, scores = _Problem(self, knots).solve(self._costs)
        residuals = self._y - fit.predict(self._smooth, self._linear[:, 1:])
        variations = [spline.variation for spline in fit.splines]
        value = self._shares @ check_loss(residuals, self.tau) + self._costs @ variations
        return _OnKnots(fit, scores, float(value))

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
        means, coef = self._shares @ fit.components(self._smooth), fit.coef * self._units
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


class _Problem:
    """The step in cvxpy, on given knots. Values and slopes are both variables, to keep it sparse."""

    def __init__(self, step: AdditiveStep, knots: Sequence[Array]) -> None:
        rows, regularizer = step.standardized, step.regularizer
        check_full_size(len(rows.y), "rows")
        check_fill(knots)
        self._step, self._knots = step, knots
        self._costs = cp.Parameter(len(knots), "alpha", nonneg=True)
        self._slopes = [cp.Variable(len(each) - 1, f"slopes{j}") for j, each in enumerate(knots)]
        fitted, penalty = named("linear", rows.linear) @ regularizer.variable, 0
        constraints = list(regularizer.constraints)
        for j, slopes in enumerate(self._slopes):
            values = cp.Variable(slopes.size + 1, f"values{j}")
            kinks = cp.diff(slopes) if slopes.size > 1 else 0 * slopes
            fitted += named(f"hats{j}", hats(knots[j], rows.smooth[:, j])) @ values
            penalty += self._costs[j] * cp.norm1(kinks)
            gaps = named(f"gaps{j}", np.diff(knots[j]))
            constraints += [values[0] == 0, cp.diff(values) == cp.multiply(gaps, slopes)]
            constraints += [c for shape in sorted(step.shapes[j]) for c in on_slopes(shape, slopes)]
        residuals = cp.multiply(
            named("weights", len(rows.y) * rows.shares), named("y", rows.y) - fitted
        )
        loss, self._split = total_check_loss(residuals, step.tau)
        self._problem = cp.Problem(cp.Minimize(loss + penalty), [self._split, *constraints])

    def loaded(self, costs: Array) -> cp.Problem:
        self._costs.value = len(self._step.standardized.y) * costs
        return self._problem

    def solve(self, costs: Array) -> tuple[Additive, Array]:
        """Return the fit and each row's dual value."""
        step, regularizer = self._step, self._step.regularizer
        try:
            solve(self.loaded(costs), step.solver, "additive step")
        except InfeasibleError:
            raise regularizer.infeasible() from None
        x, slopes = regularizer.variable.value, [each.value for each in self._slopes]
        duals = np.nan if regularizer.has_integers else self._split.dual_value
        return _assemble(x, self._knots, slopes, 1e-7), step.standardized.shares * duals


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


def _assemble(x: Array, knots: Sequence[Array], slopes: Sequence[Array], noise: float) -> Additive:
    splines = [Spline(*pair).simplified(noise) for pair in zip(knots, slopes, strict=True)]
    return Additive(float(x[0]), np.array(x[1:]), splines)


def _walls(eye: Array, shapes: Collection[str]) -> Array:
    """Return the rows for which the shapes say ``rows @ slopes <= 0``."""
    rules = map(SHAPES.__getitem__, sorted(shapes))
    return np.vstack([eye[:0], *(-sign * np.diff(eye, order, axis=0) for order, sign in rules)])


def check_fill(knots: Sequence[Array]) -> None:
    """Refuse a problem whose terms would fill in too much of the solver's matrix."""
    if _fill(knots) > MAX_FILL:
        raise TooLargeError(
            f"The smooth terms beside the largest have {_fill(knots):,} knots; the limit is "
            f"{MAX_FILL:,}. Use presolve=True and a larger alpha, or round the columns."
        )


def _fill(knots: Sequence[Array]) -> int:
    return sum(map(len, knots)) - max(map(len, knots))
