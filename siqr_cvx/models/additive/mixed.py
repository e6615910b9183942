"""The additive problem for any mix of curves, steps and triograms, and a penalised linear part."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from siqr_cvx.data.dataset import evenly_spaced
from siqr_cvx.data.scaling import location_scale, standardize
from siqr_cvx.exceptions import InfeasibleError
from siqr_cvx.models.additive.problems import EASY_FILL, FIRST_KNOTS, check_fill
from siqr_cvx.models.additive.terms import NOISE, Curve, Term
from siqr_cvx.problem.loss import total_check_loss
from siqr_cvx.problem.minimize import check_full_size
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.solver import solve
from siqr_cvx.problem.strength import Strength
from siqr_cvx.smoothing.spline import Additive
from siqr_cvx.solvers.knots import missing_knots
from siqr_cvx.support.types import Array


class MixedStep:
    """Minimise ``mean(rho(y - a - linear @ b - sum_j g_j)) + sum_j alpha_j TV_j + alpha penalty(b)``.

    Each of the `terms` says what its total variation is. Several large terms would fill in the
    solver's matrix, so the curves among them then start from a few knots, as in `AdditiveStep`.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        y: Array,
        tau: float,
        weights: Array,
        *,
        linear: Array,
        names: Sequence[str],
        penalty: Any = None,
        constraints: Any = None,
        solver: str | None = None,
        presolve: bool = True,
    ) -> None:
        check_full_size(len(y), "rows")
        self.terms, self.tau, self.solver = list(terms), tau, solver
        self.spreads = np.array([term.typical_alpha for term in terms])
        self._weights = weights / weights.mean()
        self._linear, self._means, scales = standardize(linear, weights, True, 1)
        self._location, self._scale = location_scale(y)
        self._y, self._units = (y - self._location) / self._scale, self._scale / scales
        self._regularizer = Regularizer(self._units, penalty, constraints, names, n_free=1)
        self._costs = cp.Parameter(len(terms), nonneg=True)
        sizes = [len(term.knots) for term in terms]
        is_large = sum(sizes) - max(sizes) > EASY_FILL
        # With integer variables there are no dual values to ask for knots.
        self._is_grown = presolve and is_large and not self._regularizer.has_integers
        self._last: tuple[list[Term], cp.Problem, cp.Constraint, list[cp.Variable]] | None = None
        self._found: list[tuple[Strength | float, Array, Additive]] = []

    def _state(self, terms: list[Term]) -> tuple[cp.Problem, cp.Constraint, list[cp.Variable]]:
        """Return the problem in standard units, the constraint on its rows, and the coordinates."""
        if self._last is None or self._last[0] != terms:
            check_fill([term.knots for term in terms])
            regularizer = self._regularizer
            fitted, penalty = self._linear @ regularizer.variable, regularizer.cost
            constraints = list(regularizer.constraints)
            variables = [cp.Variable(term.size) for term in terms]
            for j, (term, g) in enumerate(zip(terms, variables, strict=True)):
                fitted += term.design() @ g
                if term.jumps.shape[0]:
                    penalty += self._costs[j] * cp.norm1(term.jumps @ g)
                constraints.append(term.ties @ g == 0)
                constraints += [rows @ g >= 0 for rows in term.walls.values() if rows.shape[0]]
            loss, split = total_check_loss(cp.multiply(self._weights, self._y - fitted), self.tau)
            problem = cp.Problem(cp.Minimize(loss + penalty), [split, *constraints])
            self._last = terms, problem, split, variables
        return self._last[1:]

    def solve(
        self, alphas: Array, start: Additive | None = None, strength: Strength | float = 0.0
    ) -> Additive:
        """Return the fit for one alpha per term, and the `strength` of the linear part's penalty."""
        self._found = [each for each in self._found if each[0] is strength]
        for _, earlier, fit in self._found:  # a term without jumps stays so at a higher price
            is_flat = np.array([function.variation == 0 for function in fit.splines])
            if ((alphas == earlier) | (is_flat & (alphas > earlier))).all():
                return fit
        fit = self._solve_anew(alphas, start, strength)
        self._found.append((strength, np.array(alphas), fit))
        return fit

    def _solve_anew(
        self, alphas: Array, start: Additive | None, strength: Strength | float
    ) -> Additive:
        wanted = alphas / [term.spread for term in self.terms]
        caps = np.array([term.flat_cost for term in self.terms])
        self._regularizer.set_strength(strength, self._scale)
        terms = [self._first_knots(j, start) for j in range(len(self.terms))]
        while True:
            costs = np.minimum(wanted, caps)
            x, coordinates, scores = self._solve_on(terms, costs)
            fit = self._in_user_units(terms, x, coordinates)
            grown = [self._grown(j, term, scores, costs[j]) for j, term in enumerate(terms)]
            if grown != terms:
                terms = grown
            elif any(fit.splines[j].variation for j in np.flatnonzero(wanted > caps)):
                caps *= 100
            elif not self._regularizer.raise_cap(x):
                return fit

    def _solve_on(self, terms: list[Term], costs: Array) -> tuple[Array, list[Array], Array]:
        """Return the linear part, each term's coordinates, and each row's dual value."""
        (problem, split, variables), regularizer = self._state(terms), self._regularizer
        n_rows = len(self._y)
        self._costs.value = n_rows * costs
        regularizer.load(n_rows)
        try:
            solve(problem, self.solver, "additive step", is_hasty=True)
        except InfeasibleError:
            raise regularizer.infeasible() from None
        scores = self._weights * (split.dual_value if self._is_grown else 0.0) / n_rows
        x = np.array(regularizer.variable.value)
        sparser = np.where(np.abs(x) < NOISE, 0.0, x)  # a penalty's zeros should be exact
        allowed = regularizer.largest_violation(x) + regularizer.harmless_violation
        is_allowed = regularizer.largest_violation(sparser) <= allowed
        return sparser if is_allowed else x, [each.value for each in variables], scores

    def _first_knots(self, j: int, start: Additive | None) -> Term:
        term = self.terms[j]
        if not (self._is_grown and isinstance(term, Curve)):
            return term
        places = evenly_spaced(len(term.knots), FIRST_KNOTS)
        if start is not None:
            used = np.searchsorted(term.knots, start.splines[j].knots)
            places = np.union1d(places, used.clip(0, len(term.knots) - 1))
        return Curve(term.x, term.walls, term.knots[places])

    def _grown(self, j: int, term: Term, scores: Array, cost: float) -> Term:
        """Return the term with the knots that the dual values ask for."""
        whole = self.terms[j]
        if term is whole:
            return term
        grid, used = whole.knots, np.searchsorted(whole.knots, term.knots)
        sums = np.bincount(np.searchsorted(grid, term.x), scores, len(grid))
        missing = missing_knots((grid - grid[0]) / term.spread, sums, cost, term.walls, used)
        return Curve(term.x, term.walls, grid[np.union1d(used, missing)]) if len(missing) else term

    def _in_user_units(self, terms: list[Term], x: Array, coordinates: list[Array]) -> Additive:
        """Return the fit, with each term moved to have mean zero."""
        level, coef, functions = self._location + self._scale * x[0], x[1:] * self._units, []
        for term, values in zip(terms, coordinates, strict=True):
            mean = float(np.mean(self._weights * term.function(values, self._scale, 0.0)(term.x)))
            functions.append(term.function(values, self._scale, -mean))
            level += mean
        return Additive(float(level - self._means @ coef), coef, functions)
