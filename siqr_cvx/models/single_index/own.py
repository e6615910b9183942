"""The base for a single-index model of a user's own."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Self

import numpy as np

from siqr_cvx.base.alternation import State, alternate
from siqr_cvx.base.contract import Fit, Model
from siqr_cvx.base.freedom import is_counted
from siqr_cvx.data.dataset import Data
from siqr_cvx.data.scaling import unit
from siqr_cvx.models.single_index.problems import PooledStep
from siqr_cvx.models.single_index.start import choose_start
from siqr_cvx.problem.normalization import UNIT
from siqr_cvx.problem.readable import ReadableProblem
from siqr_cvx.problem.strength import Strength
from siqr_cvx.smoothing.bandwidth import choose_smoothing
from siqr_cvx.smoothing.link import Link
from siqr_cvx.smoothing.local import Lines, LocalLinearStep
from siqr_cvx.smoothing.settings import Smoothing
from siqr_cvx.support.types import Array, ConstraintsLike, PenaltyLike


@dataclass
class IndexModel(Model):
    """Alternates between local lines of your own and the pooled step. Write the one method `lines`.

    The fit's link is that of plain local lines at the model's `tau`, on the index that was found.

    Parameters
    ----------
    start : array
        The first coefficients.
    smoothing : Smoothing
        The rule for the bandwidth. `Model` has the other arguments.
    """

    _: KW_ONLY
    start: Array
    smoothing: Smoothing

    @classmethod
    def of(
        cls,
        data: Data,
        tau: float,
        penalty: PenaltyLike = None,
        constraints: ConstraintsLike = None,
    ) -> Self:
        """Return the model with the built-in start, and a bandwidth by cross-validation."""
        start = choose_start(data, tau)
        smoothing = choose_smoothing("cv", data.X @ start, data.y, data.weights, tau)
        return cls(data, tau, penalty, constraints, start=start, smoothing=smoothing)

    @abstractmethod
    def lines(self, index: Array, bandwidth: float) -> Sequence[Lines]:
        """Return the sets of local lines on an index. The pooled step weighs them equally."""

    @cached_property
    def pooled_step(self) -> PooledStep:
        """Equation 9, with the penalty and the constraints."""
        names = "penalty", "constraints", "solver", "presolve"
        options = {name: getattr(self, name) for name in names}
        return PooledStep(self.data.X, names=self.data.names, **options)

    def solve(self, strength: Strength, start: Fit | None = None, is_final: bool = True) -> Fit:
        def fit_links(coef: Array, near: State | None) -> State:
            lines = self._lines_at(coef := unit(coef))
            loss = float(np.mean([each.loss for each in lines]))
            return State(coef, loss, loss + self.penalty_value(coef, strength), lines)

        def fit_index(state: State) -> Array:
            return self.pooled_step.solve(state.fitted, state.coef, strength)

        def gain(state: State) -> float:
            return self.pooled_step.gain(state.fitted, state.coef, strength)

        run = alternate(fit_links, fit_index, self.start, self.scales, gain=gain)
        coef, like = run.state.coef, run.state.fitted[0]
        rows = self.data.y, self.tau, like.bandwidth, self.weights
        link = Link(LocalLinearStep(*rows, n_anchors=len(like.values)).solve(self.data.X @ coef))
        df = int(np.count_nonzero(coef))
        if strength.alpha and not is_counted(self.penalty):  # the step's answer lies on the face
            df = self.penalty_curvature.count(fit_index(run.state), UNIT)
        return Fit(coef, run.state.loss, df, strength, link=link, run=run)

    def problem(self, fit: Fit) -> ReadableProblem:
        return self.pooled_step.readable(self._lines_at(fit.coef), fit.coef, fit.strength)

    def _lines_at(self, coef: Array) -> Sequence[Lines]:
        index = self.data.X @ coef
        return self.lines(index, self.smoothing.bandwidth(index, self.weights))
