"""Find normalised coefficients that meet the constraints, near given ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from siqr_cvx.constraints import Constraint, as_constraints
from siqr_cvx.data.scaling import unit
from siqr_cvx.exceptions import InfeasibleError, SolverError
from siqr_cvx.problem.normalization import MEANINGS, UNIT, Normalization
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.solver import solve
from siqr_cvx.support.coefficients import Coefficients
from siqr_cvx.support.types import Array, ConstraintsLike

TOLERANCE = 1e-9
PINNED = 1e-3  # a ball that touches a plane leaves this much play, at a solver's accuracy


class SphereStep:
    """Project onto the unit sphere under convex constraints.

    The sphere is not convex, but the segment between a feasible point inside it and one outside is
    feasible, and crosses it. `scales` are the columns' standard deviations, which set the metric.

    Parameters
    ----------
    scales
        The standard deviation of each column.
    constraints
        A text such as "a >= 0", an object from `constraints`, a function of b, or a list.
    names
        The names of the columns.
    solver
        Any installed cvxpy solver; Clarabel by default.
    normalization
        Another than unit norm makes the sphere an ellipsoid, or a plane, which is convex.

    Examples
    --------
    >>> SphereStep(np.ones(2), "x0 <= 0.6").solve(np.array([0.8, 0.6])).round(6)
    array([0.6, 0.8])
    """

    def __init__(
        self,
        scales: Array,
        constraints: ConstraintsLike,
        names: Sequence[str] | None = None,
        solver: str | None = None,
        normalization: Normalization = UNIT,
    ) -> None:
        self.normalization = normalization
        if normalization.is_linear:
            constraints = [*as_constraints(constraints), _OnPlane(normalization)]
        self._scales, self._terms, self._solver = scales, (constraints, names), solver
        self._regularizer: Regularizer | None = None

    def solve(self, coef: Array) -> Array:
        """Return `coef` rescaled if that is feasible, or else a feasible normalised vector near it.

        The sign is kept, also where that alone keeps `coef` off a plane.
        """
        rule = self.normalization
        coef = coef / abs(rule.size(coef)) if rule.can_rescale(coef) else coef
        if self._regularizer is None:
            self._build(coef)
        if self._holds(coef):
            return coef
        self.regularizer.pin_integers_near(self.regularizer.embed(coef))
        if rule.size(coef) > 0.5 and self._is_near(landed := self._land(coef), coef):
            return landed
        self._where = ""
        try:
            return rule(self._run(self._nearest_ray, coef)) if rule.is_linear else self._cross(coef)
        except InfeasibleError:
            raise self.regularizer.infeasible(self._where) from None

    def _is_near(self, landed: Array, coef: Array) -> bool:
        """Return whether `landed` is feasible, and at a small angle to `coef`."""
        if self.normalization.is_linear:
            cosine = unit(coef * self._scales) @ unit(landed * self._scales)
        else:
            cosine = self.normalization.normal(coef) @ landed
        return bool(abs(cosine - 1) < 0.01) and self._holds(landed)

    def is_interior(self, coef: Array) -> bool:
        """Return whether a unit vector meets every constraint with room to spare."""
        if self._regularizer is None:
            self._build(coef)
        self.regularizer.variable.value = self.regularizer.embed(coef)
        with np.errstate(all="ignore"):
            return all(
                isinstance(item, cp.constraints.Inequality)
                and not self.regularizer.is_lifted(item)
                and np.max(item.expr.value) < -1e-6
                for item in self.regularizer.constraints
            )

    def is_pinned(self, coef: Array) -> bool:
        """Return whether constraints that depend on the scale leave a unit vector no way to move.

        Either all that is feasible lies outside the sphere, and only touches it; or it lies inside,
        so that nothing else on the tangent plane is feasible, as at a corner of the simplex.
        """
        if self._regularizer is None:
            self._build(coef)
        rule = self.normalization
        if len(coef) == 1 or rule.is_linear or (self._holds(coef / 2) and self._holds(2 * coef)):
            return False
        self.regularizer.pin_integers_near(self.regularizer.embed(coef))
        if rule.size(self._run(self._shortest, coef)) > 1 - 1e-7:
            return True
        x, b = self.regularizer.variable, self.regularizer.blocks[0]
        plane = [rule.normal(coef) @ b == 1, cp.abs(rule.image(b)) <= 2]
        around = [*self.regularizer.convex_constraints, *plane]
        direction = unit(np.random.default_rng(0).normal(size=len(coef)))
        for sign in (1, -1):
            try:
                problem = cp.Problem(cp.Maximize(sign * direction @ x), around)
                solve(problem, self._solver, "search along the tangent plane")
            except (InfeasibleError, SolverError):  # there is no interior, which solvers need
                continue
            if np.abs(x.value - self.regularizer.embed(coef)).max() > PINNED:
                return False
        return True

    @property
    def regularizer(self) -> Regularizer:
        """The constraints, stated on a scaled variable."""
        assert self._regularizer is not None
        return self._regularizer

    def _build(self, coef: Array) -> None:
        units = np.linalg.norm(coef * self._scales) / self._scales
        self._regularizer = Regularizer(units, None, *self._terms)
        x, constraints = self._regularizer.variable, self._regularizer.convex_constraints
        self._point, self._normal, self._frozen = (
            cp.Parameter(x.size, name) for name in ("point", "normal", "is_zero")
        )
        distance = cp.Minimize(cp.sum_squares(x - self._point))
        plane = [self._normal @ x == 1, cp.multiply(self._frozen, x) == 0]
        b = self.normalization.image(self._regularizer.blocks[0])
        off_ray = cp.sum_squares(x - cp.Variable(nonneg=True) * self._point)
        self._nearest_ray = cp.Problem(cp.Minimize(off_ray), constraints)
        self._nearest = cp.Problem(distance, constraints)
        self._on_plane = cp.Problem(distance, constraints + plane)
        self._shortest = cp.Problem(cp.Minimize(cp.sum_squares(b)), constraints)
        self._farthest = cp.Problem(cp.Maximize(self._normal @ x), [*constraints, cp.abs(b) <= 2])

    def _holds(self, coef: Array) -> bool:
        return self.regularizer.largest_violation(self.regularizer.embed(coef)) <= TOLERANCE

    def _run(self, problem: cp.Problem, coef: Array) -> Array:
        units = self.regularizer.units
        self._point.value, self._normal.value = (
            coef / units,
            self.normalization.normal(coef) * units,
        )
        self._frozen.value = (coef == 0).astype(float)
        solve(problem, self._solver, "projection onto the constraints")
        x = self.regularizer.variable.value
        return np.where(np.abs(x) < 1e-10, 0.0, x) * units

    def _land(self, coef: Array) -> Array:
        """Project within tangent planes. From nearby this converges fast, and it keeps zeros."""
        for _ in range(5):
            try:
                coef = self.normalization(self._run(self._on_plane, coef) * (coef != 0))
            except (InfeasibleError, SolverError):
                break
            if self._holds(coef):
                break
        return coef

    def _cross(self, coef: Array) -> Array:
        rule, near = self.normalization, self._run(self._nearest, coef)
        self._where, length = f" for coefficients of {MEANINGS[rule.kind]}", rule.size(near)
        if np.abs(near / self.regularizer.units).max() > 1e-4 and self._holds(near / length):
            return near / length
        far = self._run(self._shortest, coef) if length > 1 else self._outside(near, coef)
        if length > 1 and rule.size(far) > 1 + 1e-7:
            raise InfeasibleError
        inner, outer = (far, near) if length > 1 else (near, far)
        start, step = rule.image(inner), rule.image(outer - inner)
        along, room = start @ step, max(0.0, 1 - start @ start)
        if not step.any():
            return rule(inner)
        share = (np.sqrt(along**2 + room * step @ step) - along) / (step @ step)
        return rule(inner + (outer - inner) * share)

    def _outside(self, near: Array, coef: Array) -> Array:
        """Search for a feasible point of size at least one, by ascent from several directions."""
        rule = self.normalization
        axes = np.eye(len(coef))[np.argsort(-np.abs(coef))] * np.where(coef < 0, -1, 1)
        for direction in filter(rule.can_rescale, (near + 1e-3 * coef, *axes, *-axes)):
            length = 0.0
            while True:
                point = self._run(self._farthest, rule(direction))
                if rule.size(point) >= 1 - 1e-9:
                    return point
                if rule.size(point) <= length + 1e-6:
                    break
                direction, length = point, rule.size(point)
        raise InfeasibleError


@dataclass(frozen=True)
class _OnPlane(Constraint):
    rule: Normalization

    def __call__(self, b: Coefficients) -> list[cp.Constraint]:
        return [self.rule.normal(np.ones(b.size)) @ b == 1]

    def __repr__(self) -> str:
        return f"normalize={self.rule.kind!r}"
