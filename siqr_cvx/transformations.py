"""Families of increasing transformations h(y; lambda) of the response. A new one is a small class."""

# mypy: disable-error-code="override"

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, logit

from siqr_cvx.support.checks import check_choice
from siqr_cvx.support.types import Array

__all__ = [
    "AsymmetricArandaOrdaz",
    "BoxCox",
    "Family",
    "ProposalI",
    "ProposalII",
    "SymmetricArandaOrdaz",
    "as_family",
]

ZERO = 1e-100  # stands for a parameter of zero; the limit is then exact to rounding


class Family:
    """Subclass this, write `forward` and `inverse`, and pass an instance as ``family=``.

    Both must broadcast their arguments as NumPy functions do. A parameter of zero arrives as
    1e-100, so a formula written with `expm1` and `log1p` takes its limit without a special case.

    Attributes
    ----------
    domain : {"positive", "unit", "real"}
        Where h is defined. For "unit", the estimator maps the response to (0, 1) first.
    grids : dict
        The default grid of "lambda", and of "delta" if the family has a second parameter.
    floors : dict
        Values below which a grid cannot usefully go, such as 0 where h is even in lambda.

    Examples
    --------
    >>> class Exponential(Family):
    ...     '''Manly (1976), for a response of either sign.'''
    ...     domain = "real"
    ...
    ...     def forward(self, y, lam):
    ...         return np.expm1(lam * y) / lam
    ...
    ...     def inverse(self, eta, lam):
    ...         return np.log1p(np.maximum(lam * eta, -1 + 1e-15)) / lam
    """

    domain: Any = "positive"
    grids: ClassVar[dict[str, Array]] = {"lambda": np.arange(-100, 101) / 50}
    floors: ClassVar[dict[str, float]] = {}

    def forward(self, y: Array, *params: Array | float) -> Array:
        """Return h(y).

        Parameters
        ----------
        y
            Responses within the family's `domain`.
        *params
            Lambda, and then delta if the family has one.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method forward(y, lam).")

    def inverse(self, eta: Array, *params: Array | float) -> Array:
        """Return g(eta), the inverse of h; where h never reaches eta, an end of the domain.

        Parameters
        ----------
        eta
            Values on the transformed scale.
        *params
            Lambda, and then delta if the family has one.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method inverse(eta, lam).")

    def reaches(self, eta: Array, *params: Array | float) -> Array:
        """Return whether each eta lies in the range of h.

        Parameters
        ----------
        eta
            Values on the transformed scale.
        *params
            Lambda, and then delta if the family has one.
        """
        return np.ones(np.shape(eta), dtype=bool)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


@dataclass(frozen=True)
class BoxCox(Family):
    """``(y ** lambda - 1) / lambda`` for y > 0 (Box and Cox, 1964). Out of range, g is 0."""

    def forward(self, y: Array, lam: Array | float) -> Array:
        return np.expm1(lam * np.log(y)) / lam

    def inverse(self, eta: Array, lam: Array | float) -> Array:
        return np.where(self.reaches(eta, lam), np.exp(np.log1p(lam * eta) / lam), 0.0)

    def reaches(self, eta: Array, lam: Array | float) -> Array:
        return lam * eta > -1


@dataclass(frozen=True)
class SymmetricArandaOrdaz(Family):
    """``(2 / lambda) tanh(lambda logit(y) / 2)`` on (0, 1) (Aranda-Ordaz, 1981)."""

    domain = "unit"
    grids: ClassVar = {"lambda": np.arange(101) / 50}
    floors: ClassVar = {"lambda": 0.0}

    def forward(self, y: Array, lam: Array | float) -> Array:
        return 2 / lam * np.tanh(lam * logit(y) / 2)

    def inverse(self, eta: Array, lam: Array | float) -> Array:
        return expit(2 / lam * np.arctanh(np.clip(lam * eta / 2, -1, 1)))

    def reaches(self, eta: Array, lam: Array | float) -> Array:
        return np.abs(lam * eta) < 2


@dataclass(frozen=True)
class AsymmetricArandaOrdaz(Family):
    """``log(((1 - y) ** -lambda - 1) / lambda)``: complementary log-log at 0, logit at 1."""

    domain = "unit"
    grids: ClassVar = {"lambda": np.arange(-50, 151) / 50}

    def forward(self, y: Array, lam: Array | float) -> Array:
        return np.log(np.expm1(-lam * np.log1p(-y)) / lam)

    def inverse(self, eta: Array, lam: Array | float) -> Array:
        return -np.expm1(-np.log1p(np.maximum(lam * np.exp(eta), -1)) / lam)

    def reaches(self, eta: Array, lam: Array | float) -> Array:
        return lam * np.exp(eta) > -1


@dataclass(frozen=True)
class ProposalII(Family):
    """``sinh(lambda log W) / lambda``, ``W = ((1 + V) ** delta - 1) / delta`` (Geraci and Jones, 2015).

    V is y, or its odds if the response is `bounded`. The range is the whole line.

    Parameters
    ----------
    bounded
        Whether the response lies between two bounds, and not only above zero.
    """

    bounded: bool = False
    grids: ClassVar = {"lambda": np.arange(21) / 10, "delta": np.arange(21) / 10}
    floors: ClassVar = {"lambda": 0.0, "delta": 0.0}

    @property
    def domain(self) -> str:
        return "unit" if self.bounded else "positive"

    def forward(self, y: Array, lam: Array | float, delta: Array | float) -> Array:
        logs = -np.log1p(-y) if self.bounded else np.log1p(y)  # log(1 + V)
        return np.sinh(lam * np.log(np.expm1(delta * logs) / delta)) / lam

    def inverse(self, eta: Array, lam: Array | float, delta: Array | float) -> Array:
        logs = np.log1p(delta * np.exp(np.arcsinh(lam * eta) / lam)) / delta
        return -np.expm1(-logs) if self.bounded else np.expm1(logs)


@dataclass(frozen=True)
class ProposalI(ProposalII):
    """Proposal II with delta fixed: at 1 if `symmetric`, so that W = V, and else at 0.

    Parameters
    ----------
    bounded
        Whether the response lies between two bounds, and not only above zero.
    symmetric
        Whether delta is 1, and not 0.
    """

    symmetric: bool = True
    grids: ClassVar = {"lambda": np.arange(151) / 50}

    def forward(self, y: Array, lam: Array | float) -> Array:
        return super().forward(y, lam, 1.0 if self.symmetric else ZERO)

    def inverse(self, eta: Array, lam: Array | float) -> Array:
        return super().inverse(eta, lam, 1.0 if self.symmetric else ZERO)


def as_family(family: str | Family, symmetric: bool = True, bounded: bool = False) -> Family:
    """Return the family that the estimator's arguments describe.

    Parameters
    ----------
    family, symmetric, bounded
        As for `TransformedQuantileRegressor`.
    """
    if not isinstance(family, Family):
        named = {
            "box_cox": BoxCox(),
            "aranda_ordaz": SymmetricArandaOrdaz() if symmetric else AsymmetricArandaOrdaz(),
            "proposal_1": ProposalI(bounded, symmetric),
            "proposal_2": ProposalII(bounded),
        }
        family = named[
            check_choice("family", family, named, "an instance of transformations.Family")
        ]
    check_choice("The family's domain", family.domain, ("positive", "unit", "real"))
    if bounded and family.domain != "unit":
        raise ValueError(
            f"bounded= needs a family on (0, 1), which {family!r} is not. "
            "Use family='aranda_ordaz', 'proposal_1' or 'proposal_2'."
        )
    return family
