"""The contract between a model and the shared tools.

A model bound to its data can be solved at an alpha from a start, predict, be bound to other rows or
weights, and state its convex problem at a solution. The choice of alpha, the bootstrap, the generic
plots and `verify` ask for nothing else, of a built-in family or of a user's class.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
import pandas as pd

from siqr_cvx.base.alternation import Run
from siqr_cvx.base.freedom import PenaltyCurvature
from siqr_cvx.base.freedom import count_distinct as count_distinct
from siqr_cvx.data.dataset import Data
from siqr_cvx.data.scaling import deviations, location_scale, standardize
from siqr_cvx.losses import Check, Loss
from siqr_cvx.problem.normalization import Normalization
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.standardized import Standardized, as_penalized
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.sealing import sealed
from siqr_cvx.support.types import Array, ConstraintsLike, Design, PenaltyLike


@dataclass(frozen=True)
class Fit:
    """One solution of a `Model`.

    Attributes
    ----------
    coef : array
        What the penalty and the constraints act on, in the units of the data.
    loss : float
        The weighted mean loss, without the penalty.
    df : float
        The degrees of freedom that BIC and AIC charge for.
    strength : Strength
        The alpha, and any weights of the penalty, that it was solved at.
    intercept : float or array, optional
        None if the model has no such term, as when a free link takes it up.
    link : callable, optional
        Takes ``X @ coef`` to the fitted quantile. None is ``X @ coef + intercept``.
    run : Run, optional
        The course of the iteration, if there was one.
    state : any
        Whatever else the model needs to predict, or to start from this fit.
    evidence : float, optional
        The loss that BIC and AIC judge, where it is not `loss`.
    """

    coef: Array
    loss: float
    df: float
    strength: Strength = field(default_factory=Strength)
    intercept: Any = None
    link: Any = None
    run: Run | None = None
    state: Any = None
    evidence: float | None = None


@dataclass
class Model(ABC):
    """A model bound to its data. Write `solve` and `problem`; the rest has defaults.

    A subclass with settings of its own is a dataclass with further fields. It builds its steps in
    cached properties, so that each copy made by `bind` gets its own, and none is pickled.

    Parameters
    ----------
    data : Data
        The rows: `X`, `y`, `weights` and `names`.
    tau : float
        The quantile level.
    penalty, constraints, solver, presolve
        As for the estimators.
    loss_function : Loss
        What `null_loss` and cross-validation measure; the check loss by default.
    normalization : Normalization, optional
        For an index under a free link: what fixes the scale of its coefficients.
    """

    data: Data
    tau: Any = 0.5
    penalty: PenaltyLike = None
    constraints: ConstraintsLike = None
    solver: str | None = None
    presolve: bool = True
    loss_function: Loss = field(default=Check(), kw_only=True)
    normalization: Normalization | None = field(default=None, kw_only=True)
    path_ratio: ClassVar[float] = 1.7  # between neighbouring alphas of a path
    least_alphas: ClassVar[int] = 0  # on a path, if the model is not identified without a penalty
    has_one_valley: ClassVar[bool] = False  # whether a path may stop once BIC has clearly risen
    takes_units: ClassVar[bool] = False  # whether it fits the fixed effects of ``data.units``

    def __post_init__(self) -> None:
        if not self.takes_units:
            self.data.refuse_units("This method")

    @abstractmethod
    def solve(self, strength: Strength, start: Fit | None = None, is_final: bool = True) -> Fit:
        """Fit the model at one alpha.

        Parameters
        ----------
        strength : Strength
            Alpha, with the estimates that a reweighted penalty looks at. Pass it on to a step.
        start : Fit, optional
            A fit at a nearby alpha, or on similar rows.
        is_final : bool
            False along a path of alphas, where an iteration may stop early.
        """

    def problem(self, fit: Fit) -> cp.Problem:
        """State the convex problem that a fit solves: the whole model, or its last step.

        Parameters
        ----------
        fit : Fit
            Where to linearise whatever is not convex.

        Returns
        -------
        cvxpy.Problem
            A fresh one, in the units of the data, with a variable named "coef".
        """
        raise NotImplementedError(f"{type(self).__name__} must define problem(fit).")

    def predict(self, fit: Fit, X: Design) -> Array:
        """Return the fitted quantile at each row of a design matrix.

        Parameters
        ----------
        fit : Fit
            A result of `solve`.
        X : array
            With the columns of ``data.X``.
        """
        index = X @ fit.coef
        if fit.link is not None:
            return fit.link(index)
        return index if fit.intercept is None else index + fit.intercept

    def fitted(self, fit: Fit, data: Data) -> Array:
        """Return the fitted quantile at some of the model's rows, with any fixed effects.

        Parameters
        ----------
        fit : Fit
            A result of `solve`.
        data : Data
            Rows of this model's data, as from ``data.take(rows)``.
        """
        return self.predict(fit, data.X)

    def bind(self, data: Data) -> Self:
        """Return the same model, with all that it has settled, on other rows or weights.

        Parameters
        ----------
        data : Data
            Such as ``data.take(rows)`` or ``data.reweighted(weights)``.
        """
        return replace(self, data=data)

    def standardized(self) -> Self:
        """Return the model whose penalty sees the coefficients of columns with deviation one.

        Resamples keep the deviations of these rows. A second call changes nothing.
        """
        if self.penalty is None or isinstance(self.penalty, Standardized):
            return self
        scales = deviations(self.data.X, self.weights)
        return replace(self, penalty=Standardized(self.penalty, scales, self.normalization))

    def parameters(self, fit: Fit) -> pd.Series:
        """Return the estimates that a summary reports and a bootstrap collects.

        Returns
        -------
        Series
            By name, with "Intercept" first if there is one.
        """
        if fit.intercept is None or not self.data.has_intercept:
            return pd.Series(fit.coef, self.coef_names)
        return pd.Series(np.append(fit.intercept, fit.coef), ["Intercept", *self.coef_names])

    def parameter_values(self, fit: Fit) -> Array:
        """Return `parameters` without labels, which would cost a sixth of a small replicate."""
        if type(self).parameters is not Model.parameters:
            return self.parameters(fit).to_numpy()
        has_intercept = fit.intercept is not None and self.data.has_intercept
        return np.append(fit.intercept, fit.coef) if has_intercept else fit.coef

    def refitter(self, fit: Fit) -> Callable[[Data], Fit]:
        """Return a function that fits resampled rows, at the alpha of `fit`.

        By default each starts afresh: an iteration that starts at the fit can stick there, and so
        understate the spread. A model overrides this to share compiled steps between replicates.

        Returns
        -------
        function of a Data
            The rows are some of this model's, with other weights or responses.
        """
        return lambda data: self.bind(data).solve(fit.strength)

    def is_oriented(self, coef: Array, strength: Strength) -> bool:
        """Return whether, with a free link, `coef` and its negative are different models."""
        is_fixed = self.normalization is not None and self.normalization.is_linear
        return is_fixed or bool(self.constraints) or self.penalty_prefers_a_sign(coef, strength)

    def penalty_prefers_a_sign(self, coef: Array, strength: Strength) -> bool:
        """Return whether the penalty of `coef` differs from that of its negative."""
        forward, backward = (self.penalty_value(sign * coef, strength) for sign in (1, -1))
        return not np.isclose(forward, backward, rtol=1e-9, atol=0)

    def penalty_value(self, coef: Array, strength: Strength) -> float:
        """Return ``alpha * penalty(coef)``."""
        if self.penalty is None:
            return 0.0
        return self._regularizer.penalty_value(as_penalized(self.penalty, coef), strength)

    def held_out_loss(self, fit: Fit, rows: Array) -> float:
        """Return the weighted mean loss, on some of the rows, of a fit made on the others.

        Parameters
        ----------
        fit : Fit
            A result of `solve`.
        rows : array of int
            The positions of the rows that were held out.
        """
        part = self.data.take(rows)
        return self.loss_function.mean(part.y - self.fitted(fit, part), self.tau, part.weights)

    def why_not_check_loss(self, what: str) -> str | None:
        """Return why a method for quantiles does not apply under this model's loss, or None.

        Parameters
        ----------
        what : str
            The method, as the subject of a sentence.
        """
        if isinstance(self.loss_function, Check):
            return None
        return f"{what} needs the check loss; got loss={self.loss_function!r}. Fit with loss=None."

    @property
    def weights(self) -> Array:
        """The weights of the rows."""
        return self.data.weights

    @property
    def coef_names(self) -> list[str]:
        """The labels of a fit's `coef`: by default, the names of the columns."""
        return self.data.names

    @cached_property
    def scales(self) -> Array:
        """The standard deviations of the columns; 1 for a constant one."""
        return standardize(self.data.X, self.weights)[2]

    @cached_property
    def null_loss(self) -> float:
        """The loss of the model without slopes."""
        loss = self.loss_function
        measure = loss.of_best_constant if self.data.has_intercept else loss.mean
        return measure(self.data.y, self.tau, self.weights)

    @cached_property
    def why_unidentified(self) -> str | None:
        """Why there is no unique fit without a penalty, or None if there is."""
        return self.data.why_unidentified()

    @property
    def is_identified(self) -> bool:
        """Whether an unpenalised fit exists, from which a path of alphas can start."""
        return self.why_unidentified is None

    @property
    def typical_coef(self) -> Array:
        """Slopes of a plausible size, any one of which could explain the response."""
        return location_scale(self.data.y)[1] / self.scales

    @cached_property
    def penalty_curvature(self) -> PenaltyCurvature:
        """The parts of the penalty that shrink without selecting, and the freedom that they take."""
        return PenaltyCurvature(self.penalty, self.typical_coef, self.coef_names)

    @property
    def bending(self) -> PenaltyCurvature:
        """`penalty_curvature`, by its name in release 0.2."""
        return self.penalty_curvature

    @cached_property
    def _regularizer(self) -> Regularizer:
        return Regularizer(self.typical_coef, self.penalty, names=self.coef_names)

    def sealed(self, data: Data) -> Self:
        """Return the model on `data`, with snapshots of its settings, for a fitted estimator to keep.

        Parameters
        ----------
        data : Data
            The rows that the estimator keeps.
        """
        names = [each.name for each in fields(self) if each.init and each.name != "data"]
        return replace(self, data=data, **sealed({name: getattr(self, name) for name in names}))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached properties, which hold cvxpy problems; a copy builds its own."""
        kind = type(self)
        is_kept = {
            name: not isinstance(getattr(kind, name, None), cached_property) for name in vars(self)
        }
        return {name: value for name, value in vars(self).items() if is_kept[name]}
