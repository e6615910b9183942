"""The seam between an estimator and `verify`: its convex problem, written out in plain arrays."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from siqr_cvx.penalties import reweights_from
from siqr_cvx.problem.feasibility import Projection, violation
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.loss import check_loss
from siqr_cvx.support.types import Array, Matrix
from siqr_cvx.verification.verdict import is_within, relative_gap


class Block(NamedTuple):
    """Rows of ``sum(rho(target - design @ x))``, already multiplied by their weights."""

    design: Matrix
    target: Array
    tau: float | Array


@dataclass
class Statement:
    """Minimise ``scale * sum(rho(target - design @ x)) + alpha * penalty`` under constraints.

    x is the regularizer's variable. It is of order one, like the rows.

    Attributes
    ----------
    rows : function
        Returns the blocks of rows. Together they need not fit in memory.
    given, exact : array
        The answer to be judged, and this library's, as values of x.
    decode : function
        Turns x into named values in the user's units.
    optimum_of : str, optional
        For a model that is not convex, the convex step that is judged in its place.
    conditions : list of (str, cvxpy.Constraint)
        The model's own constraints, for the report. The regularizer must impose them too.
    premises : function
        Returns the problems whose solutions this one was built from; they are confirmed as well.
    objection : str, optional
        A reason to reject the answer whatever its gap.
    """

    title: str
    rows: Callable[[], Iterable[Block]]
    regularizer: Regularizer
    strength: Strength
    scale: float
    given: Array
    exact: Array
    decode: Callable[[Array], pd.Series]
    notes: list[str] = field(default_factory=list)
    optimum_of: str | None = None
    conditions: list[tuple[str, cp.Constraint]] = field(default_factory=list)
    premises: Callable[[], list["Statement"]] = list
    objection: str | None = None

    def objective(self, x: Array) -> float:
        """Return the objective in the user's units."""
        loss = sum(check_loss(target - A @ x, tau).sum() for A, target, tau in self.rows())
        regularizer = self.regularizer
        slopes = (
            x[regularizer.n_free :].reshape(-1, len(regularizer.units) or 1) * regularizer.units
        )
        return float(self.scale * loss + regularizer.penalty_value(slopes, self.strength))

    @cached_property
    def value(self) -> float:
        """The objective of the given answer."""
        return self.objective(self.given)

    def gap(self, optimum: float) -> float:
        """Return how far the given answer lies above `optimum`, relatively."""
        return relative_gap(self.value, optimum, self.scale)

    @cached_property
    def infeasibility(self) -> float:
        """How far x must move to meet the constraints: a measure that has no units."""
        regularizer = self.regularizer
        if regularizer.largest_violation(self.given) <= 0:
            return 0.0
        move = Projection(regularizer.variable, regularizer.constraints).move(self.given)
        return float(np.abs(move).max())

    def violations(self) -> dict[str, float]:
        """Return by how much the given answer breaks each constraint, in the user's units."""
        found: dict[str, float] = {}
        if self.infeasibility > 0:
            sizes = self.regularizer.violations_at(self.given)
            for label, size in sizes + [(name, violation(item)) for name, item in self.conditions]:
                found[label] = max(found.get(label, 0.0), size)
        return {label: size for label, size in found.items() if size > 0}

    def passes(self, rtol: float, optimum: float | None = None) -> bool:
        """Return whether the given answer is feasible and optimal, both within `rtol`."""
        gap = self.gap(self.objective(self.exact) if optimum is None else optimum)
        return self.objection is None and is_within(gap, self.infeasibility, rtol)


def strength_at(fitted: Any, slopes: Array) -> Strength:
    """Return the fit's alpha and pilot. A concave penalty is linearised at the given slopes."""
    strength = fitted.solution_.strength
    return replace(strength, estimate=slopes) if reweights_from(fitted.penalty, "fit") else strength


def concave_step(fitted: Any) -> str | None:
    """Return what is judged in place of a problem with a concave penalty; None for any other."""
    if reweights_from(fitted.penalty, "fit"):
        return "the problem with the concave penalty linearised at the given slopes"
    return None
