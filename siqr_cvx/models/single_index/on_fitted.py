"""A single index with a penalty or constraints on its fitted quantiles.

The pooled step sees the fitted quantiles to first order in the coefficients. A constraint on their
level, such as a bound or a total, is left to the link. The last link is fitted under all the
constraints, so that they hold on the predictions.
"""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from siqr_cvx.base.alternation import Run, State
from siqr_cvx.base.contract import Fit
from siqr_cvx.base.freedom import PenaltyCurvature, count_distinct
from siqr_cvx.constraints import as_constraints
from siqr_cvx.exceptions import InfeasibleError
from siqr_cvx.models.single_index.problems import PooledStep
from siqr_cvx.models.single_index.variants import Variant
from siqr_cvx.penalties import Function, Sum, as_penalty
from siqr_cvx.problem.readable import ReadableProblem
from siqr_cvx.problem.row_terms import OnRows, as_list, on_fitted
from siqr_cvx.problem.stating import with_domain
from siqr_cvx.problem.strength import Strength
from siqr_cvx.smoothing.anchors import share_rows
from siqr_cvx.smoothing.local import Lines
from siqr_cvx.smoothing.shape import as_shapes
from siqr_cvx.support.coefficients import Coefficients
from siqr_cvx.support.types import Array, Design


@dataclass
class FittedTermsModel(Variant):
    """`conditions` are the constraints on the fitted quantiles of the rows `design`."""

    _: KW_ONLY
    conditions: list[OnRows]
    design: Design

    @cached_property
    def pooled_step(self) -> PooledStep:
        """The step without the terms on the fitted quantiles."""
        return self.step_with(None if on_fitted(self.penalty) else self.penalty, self.constraints)

    @cached_property
    def restrictions(self) -> list[Any]:
        return with_domain(self.constraints, self.pooled_step.terms.penalty, self.data.names)

    def linearized(self, coef: Array, lines: Lines) -> tuple[Array, Array]:
        """Return the level and the design of the fitted quantiles, to first order around `coef`.

        The link moves with the index, so a row's derivative is ``g'(u) (x - E[x | u])``.
        """
        X = self.design - self.design.mean(axis=0)
        index = self.design @ coef - self.offset(coef)
        centred = X @ coef
        X = X - np.outer(centred, centred @ X / (centred @ centred))
        kernel = np.exp(
            -0.5 * ((index - lines.anchors[:, None]) / lines.windows.widths[:, None]) ** 2
        )
        means = kernel @ X / np.maximum(kernel.sum(axis=1, keepdims=True), 1e-300)
        values, slopes = lines.at(index)
        rows = slopes[:, None] * (X - share_rows(index, np.ones(len(X)), lines.anchors).T @ means)
        return values - rows @ coef, rows

    def step_at(self, coef: Array, lines: Lines) -> PooledStep:
        """Return the pooled step, with the terms on the fitted quantiles linearised at `coef`."""
        at, penalty = self.linearized(coef, lines), self.penalty
        if terms := on_fitted(penalty):
            parts = ((k, p, getattr(p, "function", None)) for k, p in as_penalty(penalty).parts())
            penalty = Sum(
                tuple((k, Function(f.along(*at)) if f in terms else p) for k, p, f in parts)
            )
        moved = [each.along(*at) for each in self.conditions if not each.needs_level]
        return self.step_with(penalty, as_constraints(self.constraints) + moved)

    def pooled_answer(self, state: State, strength: Strength) -> Array:
        return self.step_at(state.coef, state.fitted).solve(state.fitted, state.coef, strength)

    def gain(self, strength: Strength, state: State) -> float:
        return self.step_at(state.coef, state.fitted).gain(state.fitted, state.coef, strength)

    def refine(self, coef: Array, strength: Strength, max_steps: int = 15) -> Array:
        if not on_fitted(self.penalty):
            return super().refine(coef, strength, max_steps)
        return coef if strength.alpha else replace(self, penalty=None).refine(coef, strength)

    def penalty_value(self, coef: Array, strength: Strength) -> float:
        if not (strength.alpha and on_fitted(self.penalty)):
            return self.pooled_step.penalty_value(coef, strength, coef)
        return self.step_at(coef, self.lines(coef)).penalty_value(coef, strength, coef)

    @cached_property
    def penalty_curvature(self) -> PenaltyCurvature:
        penalty = None if on_fitted(self.penalty) else self.penalty
        return PenaltyCurvature(penalty, self.typical_coef, self.coef_names)

    def degrees_of_freedom(self, state: State, strength: Strength) -> float:
        if on_fitted(self.penalty):
            return count_distinct(state.coef)
        return super().degrees_of_freedom(state, strength)

    def _as_fit(self, run: Run, strength: Strength) -> Fit:
        fit = super()._as_fit(run, strength)
        b, fitted = (
            Coefficients(cp.Constant(fit.coef), names=self.data.names),
            self.predict(fit, self.design),
        )
        if not any(each.violation(b, fitted) > 0 or each.needs_level for each in self.conditions):
            return fit
        index = self.design @ fit.coef

        def conditions(values: Any, slopes: Any, anchors: Array) -> list[cp.Constraint]:
            shares = share_rows(index, np.ones(len(index)), anchors).T
            beyond = index - index.clip(anchors[0], anchors[-1])
            fitted = shares @ values + cp.multiply(beyond, shares @ slopes)
            items = [item for each in self.conditions for item in as_list(each.at(b, fitted))]
            return [item for item in items if item.variables()]

        try:
            lines = replace(self, link=[*as_shapes(self.link), conditions]).lines(fit.coef)
        except InfeasibleError:
            raise InfeasibleError(
                "The constraints on `fitted` cannot all hold, for any link. Relax or remove one."
            ) from None
        links = self.links(fit.coef, lines)
        return replace(fit, loss=lines.loss, link=links, state=links)

    def problem(self, fit: Fit) -> ReadableProblem:
        lines = self.lines(fit.coef)
        return self.step_at(fit.coef, lines).readable(lines, fit.coef, fit.strength)
