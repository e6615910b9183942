"""The linear model, bound to its data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from siqr_cvx.base.contract import Fit, Model
from siqr_cvx.data.dataset import Data
from siqr_cvx.data.scaling import Regression, location_scale
from siqr_cvx.inference.draws import on_all_rows
from siqr_cvx.models.linear import problems
from siqr_cvx.models.linear.problems import RegressionStep
from siqr_cvx.models.linear.repeated import RepeatedRegression
from siqr_cvx.penalties import Lasso, as_penalty
from siqr_cvx.problem.lowering import Terms
from siqr_cvx.problem.readable import ReadableProblem
from siqr_cvx.problem.standardized import Standardized
from siqr_cvx.problem.step import readable
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.ledger import COMPILED
from siqr_cvx.support.loss import mean_check_loss, sample_size
from siqr_cvx.support.parallel import fixed_seed
from siqr_cvx.support.types import Array


@dataclass
class LinearModel(Model):
    """Linear quantile regression as a `Model`."""

    path_ratio: ClassVar[float] = 1.3
    least_alphas: ClassVar[int] = 30

    @cached_property
    def step(self) -> RegressionStep:
        data = self.data
        return RegressionStep(
            data.X,
            data.y,
            self.tau,
            data.weights,
            fit_intercept=data.has_intercept,
            penalty=self.penalty,
            constraints=self.constraints,
            names=data.names,
            solver=self.solver,
            presolve=self.presolve,
        )

    @cached_property
    def why_unidentified(self) -> str | None:
        return self.data.why_unidentified(self.step.design)

    @property
    def typical_coef(self) -> Array:
        return self.step.regularizer.units

    def solve(self, strength: Strength, start: Fit | None = None, is_final: bool = True) -> Fit:
        near = None if start is None else Regression(start.coef, start.intercept)
        return self._as_fit(self.step.solve(alpha=strength, start=near), strength, self.tau)

    def solve_at(self, tau: float, start: Fit) -> Fit:
        """Fit at another tau, without a penalty, on the step that this model has built.

        A start must not choose among equally good fits, so it is used only where the compiled
        code, which answers only if the minimum is unique, has answered so far.
        """
        line = None
        if self.step.engine == COMPILED:
            line = self.step.solve(tau=tau, start=Regression(start.coef, start.intercept))
        if line is None or self.step.engine != COMPILED:
            line = self.step.solve(tau=tau)
        return self._as_fit(line, Strength(), tau)

    def solve_each(self, taus: Array, starts: list[Fit]) -> list[Fit]:
        """Fit at several taus without penalty and constraints, each from a fit on similar rows."""
        data, fits = self.data, []
        regression = RepeatedRegression(data.X, data.weights, data.has_intercept, self.solver)
        for tau, start in zip(taus, starts, strict=True):
            (line,) = regression.solve(data.y[None], tau, Regression(start.coef, start.intercept))
            fits.append(self._as_fit(line, Strength(), tau))
        return fits

    @cached_property
    def _y_scale(self) -> float:
        return location_scale(self.data.y)[1]

    def _as_fit(self, line: Regression, strength: Strength, tau: float) -> Fit:
        data = self.data
        residuals = data.y - data.X @ line.coef - line.intercept
        # A quantile fit has as many degrees of freedom as points it passes through (Li and Zhu,
        # 2008), whatever the penalty. Ties in y add points, so the coefficients cap the count.
        n_touched = np.count_nonzero(np.abs(residuals) < 1e-6 * self._y_scale)
        df = min(int(n_touched), int(np.count_nonzero(line.coef)) + data.has_intercept)
        loss = mean_check_loss(residuals, tau, self.weights)
        return Fit(line.coef, loss, df, strength, line.intercept)

    def refitter(self, fit: Fit) -> Callable[..., Fit]:
        """Refits share one step, and start at the fit. Each may add a `linear` term to its loss."""
        whole = replace(self)  # a step of its own, since batches may share a process
        start = Regression(fit.coef, fit.intercept)

        def refit(data: Data, linear: Array | None = None) -> Fit:
            y, weights = on_all_rows(self.data, data)
            given = None if np.array_equal(y, self.data.y) else y
            line = whole.step.solve(
                given, sample_weight=weights, alpha=fit.strength, start=start, linear=linear
            )
            is_unique = self.presolve and whole.step.engine == COMPILED
            is_whole = len(data.y) == len(self.data.y)
            is_safe = is_unique or fit.strength.alpha > 0 or (is_whole and whole.is_identified)
            if not is_safe and (reason := data.why_unidentified()):
                raise ValueError(
                    f"in a resample: {reason.split('. ')[0]}. scheme='exponential' keeps every row."
                )
            loss = mean_check_loss(
                data.y - data.X @ line.coef - line.intercept, self.tau, data.weights
            )
            return replace(fit, coef=line.coef, intercept=line.intercept, loss=loss)

        return refit

    def penalty_value(self, coef: Array, strength: Strength) -> float:
        return 0.0 if self.penalty is None else self.step.regularizer.penalty_value(coef, strength)

    def is_plain_minimum(self, loss: float, alpha: float) -> bool:
        """Return whether a fit with this loss is also the one without penalty and constraints."""
        if alpha > 0 or self.constraints is None:
            return not alpha > 0
        free = replace(self, penalty=None, constraints=None)
        return free.is_identified and loss <= free.solve(Strength(), None).loss * (1 + 1e-9)

    def pivotal_alpha(self, random_state: Any = None, n_draws: int = 500) -> float:
        """Return the lasso's alpha by the rule of Belloni and Chernozhukov (2011).

        At the true coefficients the loss's gradient has a known distribution. The rule takes 1.1
        times the 90% quantile of its largest entry, so that noise alone rarely selects a column.
        """
        given = self.penalty.penalty if isinstance(self.penalty, Standardized) else self.penalty
        if not isinstance(as_penalty(given), Lasso):
            raise ValueError(
                f"alpha='belloni_chernozhukov' is a rule for the lasso; got penalty={given!r}."
            )
        step, n_ones = self.step, int(self.data.has_intercept)
        costs = step.regularizer.penalty_of_each(Strength(1.0))
        factors = np.divide(step.scales, costs, out=np.zeros(len(costs)), where=costs > 0)
        rng = np.random.default_rng(fixed_seed(random_state))
        roots = np.sqrt(self.weights / self.weights.sum() / sample_size(self.weights))
        signs = (roots * (self.tau - (rng.random(len(roots)) <= self.tau)) for _ in range(n_draws))
        largest = [np.abs(factors * (step.design.T @ sign)[n_ones:]).max() for sign in signs]
        return float(1.1 * np.quantile(largest, 0.9))

    def problem(self, fit: Fit) -> ReadableProblem:
        data, terms = self.data, Terms(self.data.names, self.penalty, self.constraints)
        rows = {"X": data.X, "y": data.y, "weights": data.weights, "tau": self.tau}
        state = partial(problems.linear_problem, has_intercept=data.has_intercept)
        return readable(state, terms, fit.strength, **rows)
