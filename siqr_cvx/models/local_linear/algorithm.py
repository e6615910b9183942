"""The local linear model (Yu and Jones, 1998), bound to its data."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from siqr_cvx.base.contract import Fit, Model
from siqr_cvx.data.dataset import Data
from siqr_cvx.problem.lowering import Terms
from siqr_cvx.problem.pair_loss import KernelWeights
from siqr_cvx.problem.readable import ReadableProblem
from siqr_cvx.problem.step import readable
from siqr_cvx.problem.strength import Strength
from siqr_cvx.smoothing import equations
from siqr_cvx.smoothing.link import fit_link
from siqr_cvx.smoothing.settings import Smoothing, count_anchors
from siqr_cvx.support.types import Array


@dataclass
class LocalLinearModel(Model):
    """A link on one column, which is its own index: a fit's `coef` is 1."""

    _: KW_ONLY
    smoothing: Smoothing
    n_anchors: int | str = "auto"

    def solve(self, strength: Strength, start: Fit | None = None, is_final: bool = True) -> Fit:
        link = fit_link(
            self.data.X[:, 0],
            self.data,
            self.tau,
            self.smoothing,
            count_anchors(self.n_anchors, len(self.data.y)),
            solver=self.solver,
            presolve=self.presolve,
            by_solver=self.solver is not None,
        )
        return Fit(np.ones(1), link.lines.loss, np.nan, link=link)

    def bind(self, data: Data) -> Self:
        return replace(self, data=data.for_index())

    def parameters(self, fit: Fit) -> pd.Series:
        return pd.Series([], [], float)

    def is_oriented(self, coef: Array, strength: Strength) -> bool:
        return True

    def problem(self, fit: Fit) -> ReadableProblem:
        lines = fit.link.lines
        data = equations.local_data(KernelWeights(lines.windows), lines.y, lines.tau)
        return readable(equations.local_problem, Terms(), Strength(), **data)
