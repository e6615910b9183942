"""The degrees of freedom that a penalty takes away by shrinking, without selecting.

Near the fit the loss is a quadratic with Hessian H, and the penalty one with Hessian C. The fit
then has ``trace((H + C)^-1 H)`` degrees of freedom, as in ridge regression.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import linalg

from siqr_cvx.data.scaling import location_scale
from siqr_cvx.losses import Loss
from siqr_cvx.penalties import Reweighted, as_penalty
from siqr_cvx.problem.leaves import has_own_variables
from siqr_cvx.problem.normalization import Normalization
from siqr_cvx.problem.stating import state_penalty
from siqr_cvx.support.coefficients import Coefficients
from siqr_cvx.support.matrices import dense
from siqr_cvx.support.types import Array

STEP = 1e-5  # for coefficients of order one: differences of gradients are good to about this
SHIFT = 0.5  # of the residuals' size: far enough to see a kinked loss bend, near enough to be local


class PenaltyCurvature:
    """The curved parts of a penalty: all but norms and their like, which select and are counted.

    `units` are the sizes of typical coefficients. `is_all` says that the penalty only shrinks.
    """

    def __init__(self, penalty: Any, units: Array, names: Sequence[str]) -> None:
        self._units, self._variable = units, cp.Variable(len(units))
        b, curved = Coefficients(self._variable, units, names), []
        parts = () if penalty is None else [each for each in as_penalty(penalty).parts() if each[0]]
        for factor, part in parts:
            if not isinstance(part, Reweighted):
                cost = factor * cp.sum(state_penalty(part, b, self._variable)[0])
                curved += [cost] if self._is_curved(cost) else []
        self._cost: Any = sum(curved) if curved else None
        self.is_all = bool(curved) and len(curved) == len(parts)

    def __bool__(self) -> bool:
        return self._cost is not None

    def _is_curved(self, cost: cp.Expression) -> bool:
        if cost.is_pwl() or has_own_variables(cost, self._variable):
            return False
        point, values = np.random.default_rng(0).uniform(0.1, 1, len(self._units)), []
        for self._variable.value in (point, 2 * point):
            with np.errstate(all="ignore"):
                values.append(float(cost.value))
        return not np.isclose(2 * values[0], values[1], rtol=1e-9, atol=0)

    def lost(
        self, coef: Array, alpha: float, hessian: Array, normalization: Normalization | None = None
    ) -> float:
        """Return how many of the nonzero coefficients' degrees of freedom the penalty takes.

        `hessian` is that of the mean loss in them. An index moves along its `normalization` only.
        """
        x, units, used = coef / self._units, self._units, np.flatnonzero(coef)
        if not (self and alpha and len(used)):
            return 0.0
        bend = self._constant_hessian if self._cost.is_quadratic() else self._hessian(x, used)
        basis = np.eye(len(used))
        if normalization is not None:  # on a sphere, the pull towards its centre has no effect
            bend = bend - (self._gradient(x) @ x) * normalization.bend(coef) * np.outer(
                units, units
            )
            basis = linalg.null_space((normalization.normal(coef) * units)[None, used])
        bend = bend[np.ix_(used, used)]
        if not basis.size or not np.isfinite(bend).all():
            return 0.0
        pair = (hessian * np.outer(units[used], units[used]), alpha * bend)
        of_loss, of_penalty = (basis.T @ matrix @ basis for matrix in pair)
        values, vectors = linalg.eigh(of_penalty)
        of_penalty = (vectors * np.maximum(values, 0)) @ vectors.T
        return float(basis.shape[1] - np.trace(linalg.pinvh(of_loss + of_penalty) @ of_loss))

    @cached_property
    def _constant_hessian(self) -> Array:
        return self._hessian(np.zeros(len(self._units)), np.arange(len(self._units)))

    def _hessian(self, x: Array, used: Array) -> Array:
        bend, gradient = np.zeros((len(x),) * 2), self._gradient(x)
        for k in used:
            bend[k] = (self._gradient(x + STEP * np.eye(1, len(x), k)[0]) - gradient) / STEP
        return (bend + bend.T) / 2

    def _gradient(self, x: Array) -> Array:
        """Return the gradient; NaN where cvxpy has none, so that the coefficients are just counted."""
        self._variable.value = x
        try:
            with np.errstate(all="ignore"):
                gradient = self._cost.grad[self._variable]
        except NotImplementedError:
            gradient = None
        return np.full(len(x), np.nan) if gradient is None else np.ravel(dense(gradient))


def mean_curvature(loss: Loss, residuals: Array, tau: float, weights: Array) -> float:
    """Return how much the mean loss bends as all residuals shift: for the check loss, their density."""
    shift = SHIFT * location_scale(residuals, centre=False)[1]
    below, at, above = (loss.mean(residuals + k * shift, tau, weights) for k in (-1, 0, 1))
    return (below - 2 * at + above) / shift**2
