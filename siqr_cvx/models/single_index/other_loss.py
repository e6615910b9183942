"""The single-index model under any convex loss, such as that of expectiles."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from siqr_cvx.base.alternation import Run, State
from siqr_cvx.base.contract import Fit
from siqr_cvx.data.scaling import location_scale
from siqr_cvx.losses import SmoothLoss
from siqr_cvx.models.single_index.variants import Variant
from siqr_cvx.problem.any_loss import LossStep
from siqr_cvx.problem.index_terms import ReportedView
from siqr_cvx.problem.readable import (
    ReadableProblem,
    check_size,
    named,
    shown,
    weighted_mean,
    with_terms,
)
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.rescaling import of_size
from siqr_cvx.problem.strength import Strength
from siqr_cvx.smoothing.anchors import all_pairs
from siqr_cvx.smoothing.local import Lines
from siqr_cvx.support.types import Array


@dataclass(frozen=True)
class LinesOfLoss(Lines):
    """Local lines whose `loss` is not the check loss."""

    mean_loss: float = np.nan

    @property
    def loss(self) -> float:  # type: ignore[override]
        return self.mean_loss


@dataclass
class OtherLossIndexModel(Variant):
    """Equations 8 and 9 with `loss_function` in place of the check loss."""

    def lines(self, coef: Array, start: Lines | None = None) -> Lines:
        """Fit all lines as one regression, with two columns for each anchor."""
        guess = super().lines(coef, start)  # under the check loss
        windows, count = guess.windows, len(guess.values)
        rows, anchors = all_pairs(windows.first, windows.stop)
        distances = (windows.index[rows] - windows.centres[anchors]) / windows.widths[anchors]
        places = np.tile(np.arange(len(rows)), 2), np.append(anchors, count + anchors)
        design = sparse.csr_array((np.append(np.ones(len(rows)), distances), places))
        weights, scale = windows.weight(rows, anchors) / guess.totals[anchors], self._scale
        values, slopes = (guess if start is None else start).at(guess.anchors)
        centre = float(np.median(guess.y))
        near = np.append(values - centre, slopes * windows.widths) / scale
        options = self.loss_function, self.solver, self.presolve, "local linear step"
        step, target = LossStep(Regularizer(np.ones(2 * count)), *options), guess.y[rows] - centre
        found = scale * step.solve(design, target / scale, self.tau, weights, scale, start=near)
        lines = replace(guess, values=centre + found[:count], slopes=found[count:] / windows.widths)
        residuals = lines.y - lines.at(windows.index)[0]
        loss = self.loss_function.mean(residuals, self.tau, windows.weights)
        given = lines.values, lines.slopes, windows, lines.totals, lines.order, lines.y
        return LinesOfLoss(*given, self.tau, lines.bandwidth, loss)

    def pooled_answer(self, state: State, strength: Strength) -> Array:
        (step, view, plane), pooled = self._step, self.pooled_step
        stretch, units = pooled.terms.stretch(state.coef), step.regularizer.units
        view.aim([state.coef / stretch])
        if plane is not None:
            normal = stretch * pooled.normal(state.coef) * units
            plane.value = np.append(1.0, normal) / np.linalg.norm(normal)
        elif not state.fitted.slopes.any():
            return state.coef
        rows, target, weights = pooled.pairs(state.fitted, state.coef)
        data = rows * (stretch * units / self._scale), target / self._scale, self.tau, weights
        near = state.coef / stretch / units
        return step.solve(*data, self._scale, strength, near) * units * stretch

    def gain(self, strength: Strength, state: State) -> float:
        rows, target, weights = self.pooled_step.pairs(state.fitted, state.coef)
        best, now = self.pooled_answer(state, strength), state.coef
        if self._step[2] is None:  # the step may stretch the index, which changes nothing
            now = now * (best * self.scales**2 @ now) / (now * self.scales**2 @ now)
        old, new = (
            self.loss_function.mean(target - rows @ b, self.tau, weights)
            + self.pooled_step.penalty_value(b, strength, state.coef)
            for b in (now, best)
        )
        return (old - new) / max(abs(new), 1e-8 * self.null_loss)

    def refine(self, coef: Array, strength: Strength, max_steps: int = 15) -> Array:
        """Refine under the check loss, to which alpha does not apply."""
        return coef if strength.alpha else super().refine(coef, strength, max_steps)

    @cached_property
    def _scale(self) -> float:
        return location_scale(self.data.y)[1]

    @cached_property
    def _step(self) -> tuple[LossStep, ReportedView, cp.Parameter | None]:
        terms, units = self.pooled_step.terms, self.pooled_step.units(self.normalize(self.start))
        view = ReportedView(terms.reported, [units])
        regularizer = Regularizer(units, terms.penalty, terms.constraints(view), terms.names)
        plane = regularizer.add_plane() if regularizer.has_terms else None
        options = self.loss_function, self.solver, self.presolve, "pooled step"
        return LossStep(regularizer, *options), view, plane

    def _as_fit(self, run: Run, strength: Strength) -> Fit:
        fit = super()._as_fit(run, strength)
        return replace(fit, evidence=self.loss_function.typical_residual(fit.loss, self.tau))

    def problem(self, fit: Fit) -> ReadableProblem:
        """State the pooled step or, if cvxpy has no atom for the loss, its expansion at the fit."""
        pooled, loss = self.pooled_step, self.loss_function
        rows, target, weights = pooled.pairs(self.lines(fit.coef), fit.coef)
        check_size(len(target))
        coef = cp.Variable(len(fit.coef), "coef")
        residuals: Any = named("target", target) - named("rows", rows) @ coef
        if loss.has_cvxpy_form:
            losses, label = of_size(lambda r: loss(r, self.tau), residuals, self._scale), repr(loss)
        else:
            assert isinstance(loss, SmoothLoss)
            at, label = target - rows @ fit.coef, f"expansion of {loss!r}"
            slopes, curvatures = loss.derivatives(at, self.tau)
            squares = cp.square(cp.multiply(np.sqrt(curvatures / 2), residuals - at))
            losses = loss.values(at, self.tau) + cp.multiply(slopes, residuals - at) + squares
        mean = weighted_mean(shown(losses, f"{label}(y - a - b * (X - points) @ coef)"), weights)
        on_plane = [named("normal", pooled.normal(fit.coef)) @ coef == 1]
        terms = pooled.terms.around(fit.coef)
        return with_terms(mean, coef, self.data.names, *terms, fit.strength, on_plane)
