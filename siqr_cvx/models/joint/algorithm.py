"""Linear models of several quantiles, bound to their data."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from siqr_cvx.base.contract import Fit
from siqr_cvx.data.dataset import Data
from siqr_cvx.inference.draws import on_all_rows
from siqr_cvx.models.joint.problems import JointStep, Planes
from siqr_cvx.models.linear.algorithm import LinearModel
from siqr_cvx.problem.readable import ReadableProblem
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.loss import mean_check_loss, null_loss
from siqr_cvx.support.types import Array, Matrix


@dataclass
class JointModel(LinearModel):
    """A `JointStep` as a `Model`. `tau` is an array, and a fit has an intercept for each."""

    _: KW_ONLY
    shares: Array
    region: str | None = None

    @cached_property
    def step(self) -> JointStep:  # type: ignore[override]
        data = self.data
        options = {name: getattr(self, name) for name in ("penalty", "constraints", "solver")}
        options |= {"presolve": self.presolve, "region": self.region, "names": data.names}
        arrays = (data.X, data.y, self.tau, self.shares, data.weights)
        return JointStep(*arrays, fit_intercept=data.has_intercept, **options)

    @cached_property
    def null_loss(self) -> float:
        loss = null_loss if self.data.has_intercept else mean_check_loss
        return float(self.shares @ [loss(self.data.y, tau, self.weights) for tau in self.tau])

    def solve(self, strength: Strength, start: Fit | None = None, is_final: bool = True) -> Fit:
        near = None if start is None else Planes(start.coef, start.intercept)
        planes = self.step.solve(alpha=strength, start=near)
        residuals, n_taus = joint_residuals(self.data, planes), len(self.tau)
        # As for one tau, the points passed through count the parameters. They are counted per tau,
        # since the loss is an average over the taus.
        n_touched = np.count_nonzero(np.abs(residuals) < 1e-6 * self.step.scale)
        n_used = np.count_nonzero(planes.coef) + n_taus * self.data.has_intercept
        count = int(min(n_touched, n_used))
        df = max(1, count - n_taus + 1) if self.region is None else count / n_taus
        loss = self._loss(residuals, self.weights)
        return Fit(planes.coef, loss, float(df), strength, planes.intercepts)

    def predict(self, fit: Fit, X: Matrix) -> Array:
        """Return the planes at each row, rows by taus."""
        return X @ np.atleast_2d(fit.coef).T + fit.intercept

    def parameters(self, fit: Fit) -> pd.Series:
        names = self.data.names
        if self.region is None:
            labels = [f"Intercept[{tau:g}]" for tau in self.tau] + names
            return pd.Series(np.append(fit.intercept, fit.coef), labels)
        names = ["Intercept"] * self.data.has_intercept + names
        values = np.column_stack([fit.intercept, fit.coef])[:, -len(names) :].ravel()
        return pd.Series(values, pd.MultiIndex.from_product([self.tau, names], names=["tau", None]))

    def refitter(self, fit: Fit) -> Callable[..., Fit]:
        """Refits share one step, start at the fit, and keep its response."""
        step, start = replace(self).step, Planes(fit.coef, fit.intercept)

        def refit(data: Data) -> Fit:
            weights = on_all_rows(self.data, data)[1]
            planes = step.solve(sample_weight=weights, alpha=fit.strength, start=start)
            loss = self._loss(joint_residuals(data, planes), data.weights)
            return replace(fit, coef=planes.coef, intercept=planes.intercepts, loss=loss)

        return refit

    def penalty_value(self, coef: Array, strength: Strength) -> float:
        shape = (len(self.step.regularizer.blocks), len(self.data.names))
        return super().penalty_value(np.broadcast_to(coef, shape), strength)

    def held_out_loss(self, fit: Fit, rows: Array) -> float:
        part = self.data.take(rows)
        return self._loss(part.y[:, None] - self.predict(fit, part.X), part.weights)

    def _loss(self, residuals: Array, weights: Array) -> float:
        columns = zip(residuals.T, self.tau, strict=True)
        return float(self.shares @ [mean_check_loss(r, tau, weights) for r, tau in columns])

    def problem(self, fit: Fit) -> ReadableProblem:
        return replace(self).step.readable(fit.strength)


def joint_residuals(data: Data, planes: Planes) -> Array:
    """Return the residuals, rows by taus."""
    return data.y[:, None] - data.X @ np.atleast_2d(planes.coef).T - planes.intercepts
