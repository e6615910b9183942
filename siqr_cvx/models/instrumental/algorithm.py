"""Inverse quantile regression: search for the effects at which the instruments explain nothing."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, optimize

from siqr_cvx.base.contract import Fit, Model
from siqr_cvx.data.dataset import Data
from siqr_cvx.data.scaling import standardize
from siqr_cvx.models.instrumental import problems
from siqr_cvx.models.linear.algorithm import LinearModel
from siqr_cvx.problem.lowering import Terms
from siqr_cvx.problem.readable import ReadableProblem
from siqr_cvx.problem.step import Step, readable
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.loss import as_counts, mean_check_loss
from siqr_cvx.support.types import Array

TOLERANCE = 1e-7  # of the search, in standard errors of two-stage least squares
REACH = 20  # the search goes so many of those each way, or so many times sd(y) / sd(d) if more


class FirstStage(NamedTuple):
    """Least squares of the endogenous columns on the instruments, with the controls taken out.

    `fitted` holds the instruments of the search. `effects` and `errors` are those of two-stage least
    squares, and `strength` is the F statistic; for two columns, Cragg and Donald's.
    """

    fitted: Array
    effects: Array
    errors: Array
    reach: Array
    strength: float


@dataclass
class InstrumentalModel(Model):
    """`data.X` has the endogenous columns and the controls; ``data.extras`` has the instruments.

    The penalty and the constraints act on the controls. A fit's `state` says which effects are
    roots: False where the search ended on its edge.
    """

    is_endogenous: Array = field(kw_only=True)
    bounds: Array | None = field(default=None, kw_only=True)

    @cached_property
    def endogenous(self) -> Array:
        return self.data.X[:, self.is_endogenous]

    @property
    def instruments(self) -> Array:
        assert self.data.extras is not None
        return self.data.extras["instruments"]

    def controls_at(self, effects: Array, data: Data | None = None) -> Data:
        """Return the controls, with the response less these effects of the endogenous columns."""
        data, keep = data or self.data, ~self.is_endogenous
        names = [name for name, is_kept in zip(data.names, keep, strict=True) if is_kept]
        y = data.y - data.X[:, self.is_endogenous] @ effects
        return replace(data, X=data.X[:, keep], y=y, names=names)

    @cached_property
    def pilot(self) -> LinearModel:
        """The model of the controls at the effects of two-stage least squares, which settles alpha."""
        terms = self.penalty, self.constraints, self.solver, self.presolve
        return LinearModel(self.controls_at(self.first_stage.effects), self.tau, *terms)

    def without_controls(self, columns: Array, weights: Array) -> Array:
        """Return the residuals of the columns' weighted least squares on the controls."""
        n_ones, roots = int(self.data.has_intercept), np.sqrt(weights)[:, None]
        design = standardize(self.data.X[:, ~self.is_endogenous], None, bool(n_ones), n_ones)[0]
        columns = columns - n_ones * columns.mean(axis=0)
        return columns - design @ np.linalg.lstsq(roots * design, roots * columns)[0]

    @cached_property
    def first_stage(self) -> FirstStage:
        counts, n_instruments = as_counts(self.weights), self.instruments.shape[1]
        roots, everything = (
            np.sqrt(counts)[:, None],
            [self.data.y, self.endogenous, self.instruments],
        )
        columns = roots * self.without_controls(np.column_stack(everything), counts)
        y, D, Z = columns[:, 0], columns[:, 1:-n_instruments], columns[:, -n_instruments:]
        basis = linalg.orth(Z / np.linalg.norm(Z, axis=0).clip(1e-300))
        fitted, sizes = basis @ (basis.T @ D), np.linalg.norm(D, axis=0)
        shares = linalg.eigvalsh(fitted.T @ fitted, D.T @ D).clip(max=1 - 1e-15)
        if shares[0] < 1e-14:
            raise ValueError(
                "The instruments explain nothing of an endogenous column that the controls do not. "
                "Use other instruments."
            )
        df = max(counts.sum() - (~self.is_endogenous).sum() - self.data.has_intercept, 1.0)
        strength = shares[0] / (1 - shares[0]) * (df - n_instruments) / n_instruments
        inverse = np.linalg.inv(fitted.T @ fitted)
        effects = inverse @ (fitted.T @ y)
        ratios = (np.linalg.norm(y) or 1.0) / sizes
        errors = np.linalg.norm(y - D @ effects) * np.sqrt(np.diag(inverse) / df)
        errors = np.maximum(errors, 1e-6 * ratios)
        return FirstStage(
            fitted / roots, effects, errors, REACH * np.maximum(errors, ratios), strength
        )

    @cached_property
    def step(self) -> Step:
        names = self.pilot.data.names
        terms = Terms(names, self.penalty, self.constraints, self.solver, self.presolve)
        return Step(partial(problems.inverse_problem, has_intercept=self.data.has_intercept), terms)

    def _rows(self, effects: Array) -> dict[str, Any]:
        y, X = self.data.y - self.endogenous @ effects, self.pilot.data.X
        return {
            "X": X,
            "Z": self.first_stage.fitted,
            "y": y,
            "weights": self.weights,
            "tau": self.tau,
        }

    def solve(self, strength: Strength, start: Fit | None = None, is_final: bool = True) -> Fit:
        """Find where "gamma" is zero. For two effects, each trial of the first finds the second."""
        stage, last = self.first_stage, None
        limits = stage.effects[:, None] + np.outer(stage.reach, [-1, 1])
        limits = limits if self.bounds is None else self.bounds

        def search(fixed: list[float]) -> tuple[list[float], list[bool], dict[str, Array]]:
            nonlocal last
            if (k := len(fixed)) == len(limits):
                last = self.step.solve(strength, last, **self._rows(np.array(fixed)))
                return fixed, [], last

            def gamma(effect: float) -> float:
                return float(search([*fixed, effect])[2]["gamma"][k])

            effect, is_root = _root(gamma, stage.effects[k], stage.errors[k], *limits[k])
            effects, are_roots, found = search([*fixed, effect])
            return effects, [is_root, *are_roots], found

        effects, are_roots, found = search([])
        coef, intercept = np.empty(len(self.is_endogenous)), float(found.get("intercept", 0.0))
        coef[self.is_endogenous], coef[~self.is_endogenous] = effects, found.get("coef", [])
        loss = mean_check_loss(self.data.y - self.data.X @ coef - intercept, self.tau, self.weights)
        df = np.count_nonzero(coef) + self.data.has_intercept
        return Fit(coef, loss, float(df), strength, intercept, state=np.array(are_roots))

    def problem(self, fit: Fit) -> ReadableProblem:
        state = partial(problems.inverse_problem, has_intercept=self.data.has_intercept)
        terms = Terms(self.pilot.data.names, self.penalty, self.constraints)
        return readable(state, terms, fit.strength, **self._rows(fit.coef[self.is_endogenous]))

    def standardized(self) -> Self:
        return (
            self
            if self.penalty is None
            else replace(self, penalty=self.pilot.standardized().penalty)
        )

    def penalty_value(self, coef: Array, strength: Strength) -> float:
        return self.pilot.penalty_value(coef[~self.is_endogenous], strength)


def _root(
    function: Callable[[float], float], start: float, step: float, low: float, high: float
) -> tuple[float, bool]:
    """Return a root near `start` of a function that mostly falls; without one, its least point."""
    start = float(np.clip(start, low, high))
    values = {start: function(start)}
    for direction in (1, -1) if values[start] > 0 else (-1, 1):
        point, distance = start, step
        while (further := float(np.clip(start + direction * distance, low, high))) != point:
            values[further] = function(further)
            if np.sign(values[further]) != np.sign(values[point]):

                def known(effect: float) -> float:  # ties can give another answer a second time
                    return values[effect] if effect in values else function(effect)

                return optimize.brentq(
                    known, point, further, xtol=TOLERANCE * step, disp=False
                ), True
            point, distance = further, 2 * distance
    best = min(values, key=lambda point: abs(values[point]))
    return best, values[best] == 0
