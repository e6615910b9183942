"""The search for directions: the algorithms of Alkenani and Dikheel (2016), with constraints."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from siqr_cvx.base.alternation import Run, State, alternate, better_run
from siqr_cvx.models.sliced.problems import SlicedInverseStep
from siqr_cvx.models.sliced.shrinkage import ShrinkageStep
from siqr_cvx.problem.index_terms import IndexTerms
from siqr_cvx.problem.normalization import UNIT, Normalization
from siqr_cvx.problem.sphere import SphereStep
from siqr_cvx.problem.stating import with_domain
from siqr_cvx.problem.strength import Strength
from siqr_cvx.smoothing.inverse_regression import (
    canonical_rotation,
    index_correlations,
    rising,
    span_distance,
)
from siqr_cvx.smoothing.slices import Slices
from siqr_cvx.support.types import Array


@dataclass
class DirectionSearch:
    """The steps for one set of slices, and the loops around them.

    Constraints that do not bind change nothing, because each loop is tried without them first.
    `guide` holds earlier directions, whose signs a refit keeps. Directions meet the normalisation
    `working`, which is that of the standardised columns if `is_standardized`.
    """

    slices: Slices
    start: Array
    alternates: bool  # whether the start is improved before the penalty acts
    tau: float
    penalty: Any
    constraints: Any
    solver: str | None
    presolve: bool
    max_iter: int
    tol: float
    guide: Array | None
    normalization: Normalization = UNIT
    is_standardized: bool = False

    def __post_init__(self) -> None:
        self._steps: dict[tuple[bool, str], SlicedInverseStep] = {}
        self.constraints = with_domain(self.constraints, self.penalty, self.slices.names)
        scales, names, rule = self.slices.scales, self.slices.names, self.normalization
        self.sphere_step = SphereStep(scales, self.constraints, names, self.solver, rule)
        terms = IndexTerms(
            self.penalty, None, names, rule, scales if self.is_standardized else None
        )
        self.working = terms.working
        if not self.working.is_unit:
            starts = [self.working.start_from(column, scales) for column in self.start.T]
            self.start = np.column_stack(starts)

    def step(self, shrinks: bool, region: str = "free") -> SlicedInverseStep:
        """Return a step that is "free", "constrained", or that and within the unit "ball"."""
        if (shrinks, region) not in self._steps:
            ball = [lambda b: cp.norm2(self.working.image(b)) <= 1] if region == "ball" else []
            self._steps[shrinks, region] = (ShrinkageStep if shrinks else SlicedInverseStep)(
                self.slices,
                self.tau,
                self.start.shape[1],
                penalty=self.penalty if shrinks else None,
                constraints=None if region == "free" else self.constraints + ball,
                normalize=self.normalization,
                standardize=self.is_standardized,
                solver=self.solver,
                presolve=self.presolve,
            )
        return self._steps[shrinks, region]

    @cached_property
    def _free(self) -> Run:
        """The alternation between the loadings (equation 4) and the directions (equation 11)."""

        def update(B: Array) -> Array:
            return self.rescaled(self.step(False).solve(self.slices.loadings(B), around=B))

        run = self._iterate(update, self.start, self.max_iter if self.alternates else 0)
        run = run if self.alternates else replace(run, outcome="converged")
        return ending_at(run, self._oriented(run.state.coef))

    @cached_property
    def unpenalized(self) -> Run:
        """The directions under the constraints, before any penalty."""
        free = self._free.state.coef
        if not self.alternates or self._meets(free):
            return ending_at(self._free, self._project(free))
        signs = (1, -1) if free.shape[1] == 1 and self.guide is None else (1,)
        runs = [self._constrained(self._project(sign * free), Strength()) for sign in signs]
        return better_run(runs[0], runs[-1])

    def shrink(self, strength: Strength) -> tuple[Run, float]:
        """Return the solution of equation 12 or 13, and its loss."""
        run, around = self.unpenalized, self.unpenalized.state.coef
        loadings = self.slices.loadings(around)
        for region in ("free", "constrained"):
            if (step := self.step(True, region)).is_cone(around):
                shrunk = step.solve(loadings, around, strength)
                if step.is_cone(directions := self.rescaled(shrunk)) and self._meets(directions):
                    return ending_at(run, directions), step.loss(loadings, shrunk)
        last = self._constrained(around, strength)
        loss = step.loss(self.loadings(last.state.coef, True), last.state.coef)
        return run.followed_by(last), loss

    def _constrained(self, start: Array, strength: Strength) -> Run:
        """Re-solve a step under the constraints until its solution is normalised."""
        shrinks = strength.alpha > 0

        def update(B: Array) -> Array:
            step, loadings = self.step(shrinks, "constrained"), self.loadings(B, shrinks)
            return self._project(step.solve(loadings, B, strength, shrinks or None))

        def update_in_ball(B: Array) -> Array:
            inner = self.step(shrinks, "ball").solve(self.loadings(B, shrinks), B, strength, False)
            is_on_sphere = min(map(self.working.size, inner.T)) > 1 - 1e-7
            return self._project(inner) if is_on_sphere else update(B)

        run = self._iterate(update, start, self.max_iter)
        has_ball = not self.working.is_linear and self.working is self.normalization
        if run.outcome != "cycle" or not has_ball:
            return run
        # Tangent planes circle an optimum that presses outwards, which the ball finds directly.
        return run.followed_by(self._iterate(update_in_ball, run.state.coef, self.max_iter))

    def _iterate(self, update: Callable[[Array], Array], start: Array, max_iter: int) -> Run:
        """Repeat `update` until the span of the directions settles."""

        def evaluate(B: Array, near: State | None) -> State:
            misfit = self.step(False).loss(self.slices.loadings(B), B)
            return State(B, misfit, misfit)

        return alternate(
            evaluate,
            lambda state: update(state.coef),
            start,
            tol=self.tol,
            max_iter=max_iter,
            damps=False,
            distance=partial(span_distance, self.slices),
        )

    def loadings(self, directions: Array, shrinks: bool) -> Array:
        """Return the loadings for a constrained step around `directions`, at their scale."""
        slices = self.slices
        basis = self.unpenalized.state.coef if shrinks else directions
        if not shrinks and directions.shape[1] > 1:
            # With their own loadings, directions escape an inequality by creeping towards each
            # other. The basis of their span that is nearest to the free fit holds them apart.
            own, free = slices.indices(directions), slices.indices(self._free.state.coef)
            basis = directions @ np.linalg.lstsq(own, free)[0]
        old, new = (np.linalg.norm(slices.indices(B), axis=0) for B in (basis, directions))
        return slices.loadings(basis) * (old / np.where(new > 0, new, old))[:, None]

    def _oriented(self, directions: Array) -> Array:
        """Return the basis with uncorrelated indices, signed for the guide or the constraints."""
        slices = self.slices
        if (rotation := canonical_rotation(slices, directions)[0]).shape[1] == len(rotation):
            directions = self.rescaled(directions @ rotation)
        if self.guide is not None:
            return (
                np.where(index_correlations(slices, directions, self.guide) < 0, -1, 1) * directions
            )
        both = np.multiply.outer([1, -1], rising(slices, directions))
        ahead, back = (index_correlations(slices, self._project(B), B) for B in both)
        return np.where(back > ahead + 1e-9, both[1], both[0])

    def _project(self, directions: Array) -> Array:
        """Return normalised directions that meet the constraints."""
        if self.constraints:
            return self.rescaled(np.column_stack([self.sphere_step.solve(b) for b in directions.T]))
        return self.rescaled(
            self.normalization(directions) if self.working.is_linear else directions
        )

    def rescaled(self, directions: Array) -> Array:
        """Return the directions on the working scale, with their signs; zeros stay."""
        sizes = np.abs([self.working.size(column) for column in directions.T])
        return directions / np.where(sizes > 0, sizes, 1.0)

    def as_reported(self, run: Run) -> Run:
        """Return a run with its result on the scale that is reported."""
        if self.working is self.normalization:
            return run
        return ending_at(run, self.normalization(run.state.coef))

    def _meets(self, directions: Array) -> bool:
        return np.allclose(self._project(directions), directions, rtol=1e-12, atol=0)


def ending_at(run: Run, directions: Array) -> Run:
    """Return a run with other directions as its result, such as another basis of the same span."""
    return replace(run, state=run.state._replace(coef=directions))
