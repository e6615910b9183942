"""One linear quantile regression, re-solved for many responses, levels or weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from siqr_cvx.data.scaling import LineScaling, standardize
from siqr_cvx.models.linear.problems import Regression, RegressionStep
from siqr_cvx.solvers.sweep import sweep
from siqr_cvx.support.types import Array

MAX_COLD_ROWS = 50_000  # beyond this, the active-set loop finds the first solution sooner


@dataclass
class RepeatedRegression:
    """`RegressionStep` without penalty or constraints, for long runs of similar problems.

    Each solution is carried over from the last and certified; `step` solves whatever is not.
    """

    X: Array
    weights: Array
    fit_intercept: bool = True
    solver: str | None = None

    @cached_property
    def step(self) -> RegressionStep:
        """The cvxpy problem that defines the solutions."""
        return RegressionStep(
            self.X,
            np.zeros(len(self.X)),
            sample_weight=self.weights,
            fit_intercept=self.fit_intercept,
            solver=self.solver,
        )

    @cached_property
    def _standardized(self) -> tuple[Array, Array, Array]:
        return standardize(self.X, self.weights, self.fit_intercept, int(self.fit_intercept))

    def solve(
        self,
        responses: Array,
        tau: float,
        start: Regression | None = None,
        weights: Array | None = None,
    ) -> list[Regression]:
        """Return one fit for each row of `responses`. Neighbouring rows should be alike."""
        (design, means, scales), n_free = self._standardized, int(self.fit_intercept)
        weights = self.weights if weights is None else weights
        some = np.sort(responses[:, :: len(weights) // 256 + 1], axis=1)
        locations = some[:, some.shape[1] // 2] * n_free
        spreads = np.sort(np.abs(some - locations[:, None]), axis=1)[:, 3 * some.shape[1] // 4]
        spreads[spreads == 0] = 1.0

        def exact(k: int) -> Regression:
            return self.step.solve(responses[k], tau=tau, sample_weight=weights)

        def scaled(line: Regression, k: int) -> Array:
            return LineScaling(locations[k], spreads[k], means, scales, n_free).encode(line)

        if start is None and len(weights) > MAX_COLD_ROWS:
            start = exact(0)
        x = np.zeros(design.shape[1]) if start is None else scaled(start, 0)
        targets = (responses - locations[:, None]) / spreads[:, None]
        found = sweep(design, targets, weights, tau, x, lambda k: scaled(exact(k), k))
        coefs = found[:, n_free:] * spreads[:, None] / scales
        intercepts = locations + spreads * found[:, :n_free].sum(axis=1) - coefs @ means
        return list(map(Regression, coefs, intercepts.tolist()))
