"""The transformation model, bound to its data."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd

from siqr_cvx.base.contract import Fit, Model
from siqr_cvx.data.dataset import Data
from siqr_cvx.models.linear.algorithm import LinearModel
from siqr_cvx.models.transformed.algorithm import Estimate, GridSearch
from siqr_cvx.models.transformed.transformation import ParametricLink, Transformation
from siqr_cvx.problem.readable import ReadableProblem
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.types import Array

PARAMETERS = ("lambda", "delta")


@dataclass
class TransformedModel(Model):
    """The search over `grid` as a `Model`. A fit's link holds the transformation that it chose."""

    _: KW_ONLY
    transformation: Transformation
    grid: Array
    method: str = "two_stage"

    @property
    def free(self) -> Array:
        """The positions of the transformation's parameters that the grid varies."""
        return np.flatnonzero(np.ptp(self.grid, axis=0))

    def search(self, alpha: float = 0.0) -> GridSearch:
        """Return a fresh search at this alpha."""
        terms = self.penalty, self.constraints, self.solver, self.presolve
        linear = LinearModel(self.data.merged(), self.tau, *terms)
        return GridSearch(linear, self.transformation, self.grid, self.method, alpha)

    def solve(self, strength: Strength, start: Fit | None = None, is_final: bool = True) -> Fit:
        search = self.search(strength.alpha)
        return self.as_fit(search, search.run())

    def as_fit(self, search: GridSearch, estimate: Estimate) -> Fit:
        """Return what a search found as a `Fit`."""
        coef, intercept = estimate.line.coef, float(estimate.line.intercept)
        df = int(np.count_nonzero(coef)) + self.data.has_intercept + len(self.free)
        link = ParametricLink(estimate.transformation, intercept)
        return Fit(coef, search.loss(estimate), df, estimate.strength, intercept, link)

    def refitter(self, fit: Fit) -> Callable[[Data], Fit]:
        """Refits repeat the whole search, at the fit's alpha."""

        def refit(data: Data) -> Fit:
            if not fit.strength.alpha and (reason := data.merged().why_unidentified()):
                raise ValueError(reason)
            return self.bind(data).solve(fit.strength)

        return refit

    def parameters(self, fit: Fit) -> pd.Series:
        labels = [PARAMETERS[k] for k in self.free]
        own = pd.Series(fit.link.transformation.params[self.free], labels, dtype=float)
        return pd.concat([super().parameters(fit), own])

    def problem(self, fit: Fit) -> ReadableProblem:
        if self.method == "direct":
            raise ValueError(
                "method='direct' has no convex problem: it searches b and lambda together. "
                "'two_stage' and 'cusum' have one."
            )
        data = replace(self.data, y=fit.link.transformation.forward(self.data.y))
        return LinearModel(data, self.tau, self.penalty, self.constraints).problem(fit)
