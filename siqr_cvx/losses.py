"""Losses of the residuals, for ``loss=``. The default, None, is the check loss.

Any function ``(residuals, tau) -> cvxpy vector`` that is convex in the residuals serves too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit, ndtr

from siqr_cvx.support.checks import check_choice, check_positive
from siqr_cvx.support.loss import check_loss, null_loss, weighted_quantile
from siqr_cvx.support.parameters import Parameters
from siqr_cvx.support.types import Array

__all__ = ["Check", "Expectile", "Huber", "Loss", "SmoothLoss", "Smoothed"]
LossLike: TypeAlias = Callable[[cp.Expression, float], cp.Expression] | None


class Loss(Parameters):
    """Base class: ``__call__(residuals, tau)`` returns each residual's loss, as a cvxpy vector.

    Examples
    --------
    >>> class Tolerant(Loss):
    ...     def __call__(self, residuals, tau):
    ...         return tau * cp.pos(residuals - 1) + (1 - tau) * cp.pos(-residuals - 1)
    >>> Tolerant().values(np.array([-3.0, 0.5, 5.0]), tau=0.25)
    array([1.5, 0. , 1. ])
    """

    def __call__(self, residuals: cp.Expression, tau: float) -> cp.Expression:
        raise NotImplementedError(f"{type(self).__name__} must define __call__(residuals, tau).")

    @property
    def has_cvxpy_form(self) -> bool:
        """Whether the loss can be called on a cvxpy expression."""
        return True

    def values(self, residuals: Array, tau: float) -> Array:
        """Return the loss of each residual, as numbers.

        Parameters
        ----------
        residuals
            The response less the fit, in the units of y.
        tau
            The level, between 0 and 1.
        """
        with np.errstate(all="ignore"):
            values = np.asarray(self(cp.Constant(residuals), tau).value, dtype=float)
        return np.where(np.isnan(values), np.inf, values)

    def mean(self, residuals: Array, tau: float, weights: Array | None = None) -> float:
        """Return the weighted mean loss.

        Parameters
        ----------
        residuals
            The response less the fit, in the units of y.
        tau
            The level, between 0 and 1.
        weights
            One per row, of any scale; equal by default.
        """
        return float(np.average(self.values(residuals, tau), weights=weights))

    def of_best_constant(self, y: Array, tau: float, weights: Array | None = None) -> float:
        """Return the least mean loss of the response about any constant.

        Parameters
        ----------
        y
            The response.
        tau, weights
            As for `mean`.
        """
        y = y - weighted_quantile(y, tau, weights)
        reach = float(np.abs(y).max()) or 1.0

        def at(share: float) -> float:
            return self.mean(y - share * reach, tau, weights)

        # A convex function that is no lower at both ends has its minimum between them.
        for _ in range(60):
            if min(at(-1), at(1)) >= at(0):
                break
            reach *= 2
        found = minimize_scalar(at, bounds=(-1, 1), method="bounded", options={"xatol": 1e-12})
        return min(float(found.fun), at(0))

    def rise(self, size: float, tau: float) -> float:
        """Return how much more than a zero residual those of ``±size`` cost, on average.

        Parameters
        ----------
        size
            In the units of y.
        tau
            The level, between 0 and 1.
        """
        return float(self.values(np.array([-size, 0.0, size]), tau) @ [0.5, -1.0, 0.5])

    def typical_residual(self, mean_loss: float, tau: float) -> float:
        """Return the size of residuals with this `mean_loss`, up to a factor: what BIC judges.

        Parameters
        ----------
        mean_loss
            That of a fit.
        tau
            The level, between 0 and 1.
        """
        excess = mean_loss - self.of_best_constant(np.zeros(1), tau)
        if not excess > 0:
            return 0.0
        exponent = brentq(lambda e: min(self.rise(10.0**e, tau) / excess, 2.0) - 1, -100, 100)
        return float(10.0**exponent)


class SmoothLoss(Loss):
    """A loss with a continuous slope. It is minimised by Newton steps, and has sandwich errors."""

    def derivatives(self, residuals: Array, tau: float) -> tuple[Array, Array]:
        """Return the first and the second derivative of the loss at each residual.

        Parameters
        ----------
        residuals
            The response less the fit, in the units of y.
        tau
            The level, between 0 and 1.
        """
        raise NotImplementedError(f"{type(self).__name__} must define derivatives(residuals, tau).")

    def widened(self, width: float) -> "SmoothLoss":
        """Return a like loss that bends over at least this `width`, and so is easier to minimise.

        Parameters
        ----------
        width
            In the units of y.
        """
        return self


@dataclass(frozen=True)
class Check(Loss):
    """The check loss ``r * (tau - 1[r < 0])`` (Koenker and Bassett, 1978): what None stands for."""

    def __call__(self, residuals: cp.Expression, tau: float) -> cp.Expression:
        return cp.maximum(tau * residuals, (tau - 1) * residuals)

    def values(self, residuals: Array, tau: float) -> Array:
        return check_loss(residuals, tau)

    def of_best_constant(self, y: Array, tau: float, weights: Array | None = None) -> float:
        return null_loss(y, tau, weights)

    def typical_residual(self, mean_loss: float, tau: float) -> float:
        return mean_loss


@dataclass(frozen=True)
class Expectile(SmoothLoss):
    """``|tau - 1[r < 0]| * r ** 2`` (Newey and Powell, 1987). At tau = 0.5 it fits the mean."""

    def __call__(self, residuals: cp.Expression, tau: float) -> cp.Expression:
        return tau * cp.square(cp.pos(residuals)) + (1 - tau) * cp.square(cp.neg(residuals))

    def values(self, residuals: Array, tau: float) -> Array:
        return _side(residuals, tau) * residuals**2

    def derivatives(self, residuals: Array, tau: float) -> tuple[Array, Array]:
        curvatures = 2 * _side(residuals, tau)
        return curvatures * residuals, curvatures


@dataclass(frozen=True)
class Huber(SmoothLoss):
    """``|tau - 1[r < 0]|`` times ``r ** 2 / (2 width)``, or times ``|r| - width / 2`` beyond `width`.

    Parameters
    ----------
    width
        In the units of y. A small one gives a quantile, and a large one an expectile.
    """

    width: float

    def __post_init__(self) -> None:
        check_positive("Huber's width", self.width)

    def __call__(self, residuals: cp.Expression, tau: float) -> cp.Expression:
        above, below = (cp.huber(side(residuals / self.width)) for side in (cp.pos, cp.neg))
        return self.width / 2 * (tau * above + (1 - tau) * below)

    def values(self, residuals: Array, tau: float) -> Array:
        inner = np.minimum(sizes := np.abs(residuals), self.width)
        return _side(residuals, tau) * (inner**2 / (2 * self.width) + sizes - inner)

    def derivatives(self, residuals: Array, tau: float) -> tuple[Array, Array]:
        sides, z = _side(residuals, tau), residuals / self.width
        return sides * np.clip(z, -1, 1), sides * (np.abs(z) < 1) / self.width

    def widened(self, width: float) -> "Huber":
        return replace(self, width=max(self.width, width))


class _Density(NamedTuple):
    """A symmetric density on u >= 0: its value, the mass beyond u, and the mean excess over u."""

    value: Callable[[Array], Array]
    tail: Callable[[Array], Array]
    excess: Callable[[Array], Array]


def _normal(u: Array) -> Array:
    return np.exp(-0.5 * np.minimum(u, 30.0) ** 2) / np.sqrt(2 * np.pi)  # underflow is slow


def _normal_tail(u: Array) -> Array:
    tail = np.zeros(np.shape(u))
    near = np.flatnonzero(u < 8.5)  # further out it is below rounding, and slow to compute
    tail.put(near, ndtr(-u.take(near)))
    return tail


def _compact(*coefficients: float) -> _Density:
    """Return the density that is this polynomial up to one, and zero beyond."""
    value = Polynomial(coefficients)
    tail, excess = -value.integ(lbnd=1), value.integ(2, lbnd=1)
    return _Density(
        lambda u: value(np.minimum(u, 1.0)) * (u < 1),
        lambda u: tail(np.minimum(u, 1.0)),
        lambda u: excess(np.minimum(u, 1.0)),
    )


_DENSITIES = {
    "gaussian": _Density(_normal, _normal_tail, lambda u: _normal(u) - u * _normal_tail(u)),
    "logistic": _Density(
        lambda u: expit(u) * expit(-u), lambda u: expit(-u), lambda u: np.logaddexp(0, -u)
    ),
    "uniform": _compact(1 / 2),
    "triangular": _compact(1, -1),
    "epanechnikov": _compact(3 / 4, 0, -3 / 4),
    "parabolic": _compact(3 / 4, 0, -3 / 4),  # conquer's name for the same
    "biweight": _compact(15 / 16, 0, -15 / 8, 0, 15 / 16),
}


@dataclass(frozen=True)
class Smoothed(SmoothLoss):
    """The check loss, averaged over ``r + bandwidth * u`` for u from a kernel (He et al., 2023).

    Parameters
    ----------
    bandwidth
        In the units of y.
    kernel
        "gaussian", "logistic", "uniform", "triangular", "epanechnikov" or "biweight". Only
        "logistic" and "uniform" can be written in cvxpy's atoms.
    """

    bandwidth: float
    kernel: str = "gaussian"
    _STATED: ClassVar[tuple[str, ...]] = ("logistic", "uniform")

    def __post_init__(self) -> None:
        check_positive("Smoothed's bandwidth", self.bandwidth)
        check_choice("Smoothed's kernel", self.kernel, _DENSITIES)

    @property
    def has_cvxpy_form(self) -> bool:
        return self.kernel in self._STATED

    def __call__(self, residuals: cp.Expression, tau: float) -> cp.Expression:
        h = self.bandwidth
        if self.kernel == "logistic":
            return tau * residuals + h * cp.logistic(-residuals / h)
        if self.kernel == "uniform":
            return (tau - 0.5) * residuals + h / 4 * (cp.huber(residuals / h) + 1)
        raise ValueError(
            f"cvxpy has no atom for {self!r}. Use kernel='logistic' or kernel='uniform'."
        )

    def values(self, residuals: Array, tau: float) -> Array:
        rounding = _DENSITIES[self.kernel].excess(np.abs(residuals) / self.bandwidth)
        return check_loss(residuals, tau) + self.bandwidth * rounding

    def derivatives(self, residuals: Array, tau: float) -> tuple[Array, Array]:
        density, u = _DENSITIES[self.kernel], np.abs(residuals) / self.bandwidth
        slopes = tau - 0.5 + np.copysign(0.5 - density.tail(u), residuals)
        return slopes, density.value(u) / self.bandwidth

    def widened(self, width: float) -> "Smoothed":
        return replace(self, bandwidth=max(self.bandwidth, width))


@dataclass(frozen=True)
class Function(Loss):
    """A user's function of the residuals and tau."""

    function: Callable[[cp.Expression, float], cp.Expression]

    def __call__(self, residuals: cp.Expression, tau: float) -> cp.Expression:
        result = self.function(residuals, tau)
        if not isinstance(result, cp.Expression) or result.shape != residuals.shape:
            raise ValueError(
                "The loss must return a cvxpy vector with one entry for each residual, such as "
                f"cp.abs(residuals), without adding them up; it returned {result!r}."
            )
        if {id(v) for v in result.variables()} - {id(v) for v in residuals.variables()}:
            raise ValueError("The loss has a cvxpy variable of its own. Use the residuals alone.")
        if not result.is_convex():
            raise ValueError(f"The loss {self!r} is not convex by cvxpy's rules (DCP).")
        return result

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", repr(self.function))


def as_loss(loss: Any) -> Loss:
    """Return None, a built-in loss, or a function of the residuals and tau, as a `Loss`."""
    if loss is None or isinstance(loss, Loss):
        return Check() if loss is None else loss
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise ValueError(f"loss must be an instance: write {loss.__name__}(...).")
    if callable(loss):
        return Function(loss)
    raise ValueError(
        "loss must be None, an object from siqr_cvx.losses such as Expectile(), Huber(width) or "
        f"Smoothed(bandwidth), or a function of (residuals, tau); got {loss!r}."
    )


def is_check_loss(loss: Any) -> bool:
    """Return whether the argument `loss` stands for the check loss."""
    return isinstance(as_loss(loss), Check)


def _side(residuals: Array, tau: float) -> Array:
    return np.where(residuals < 0, 1 - tau, tau)
