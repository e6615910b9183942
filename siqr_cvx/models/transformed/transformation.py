"""A family of transformations, bound to its parameters and to the range of a response."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from siqr_cvx.data.dataset import Data
from siqr_cvx.support.checks import is_number
from siqr_cvx.support.types import Array
from siqr_cvx.support.wording import listing
from siqr_cvx.transformations import ZERO, Family

EDGE = 0.001  # inside h, a response on a bound moves in by this share of the range
LARGEST = 1e300  # predictions that would overflow stop here


@dataclass(frozen=True)
class Transformation:
    """h and its inverse g, on the scale of the response ``y = low + (high - low) * u``.

    `params` holds lambda, and delta if there is one. With one row of them per grid point, `forward`
    and `inverse` return one row per grid point.
    """

    family: Family
    params: Array
    low: float = 0.0
    high: float = 1.0

    def at(self, params: Any) -> Self:
        """Return the same family with other parameters."""
        return replace(self, params=np.asarray(params, dtype=float))

    def ask_family(self, method: str, values: Array) -> Array:
        params = np.where(self.params == 0, ZERO, self.params)
        with np.errstate(all="ignore"):
            return getattr(self.family, method)(
                np.asarray(values, dtype=float),
                *(params.T[..., None] if params.ndim > 1 else params),
            )

    def forward(self, y: Any) -> Array:
        """Return h(y)."""
        u = (np.asarray(y, dtype=float) - self.low) / (self.high - self.low)
        if self.family.domain == "unit":
            u = np.where(u == 0, EDGE, np.where(u == 1, 1 - EDGE, u))
        return self.ask_family("forward", u)

    def inverse(self, eta: Any) -> Array:
        """Return g(eta)."""
        u = np.clip(self.ask_family("inverse", eta), -LARGEST, LARGEST)
        return self.low + (self.high - self.low) * u

    def reaches(self, eta: Array) -> Array:
        """Return whether each eta lies in the range of h."""
        return self.ask_family("reaches", eta)

    def slope(self, eta: Array) -> Array:
        """Return dg/d eta, as 1 / h' by central differences; zero where g is clamped."""
        u, domain = self.ask_family("inverse", eta), self.family.domain
        room = {"positive": u, "unit": np.minimum(u, 1 - u), "real": np.abs(u) + 1e-3}[domain]
        with np.errstate(all="ignore"):
            above, below = u + 1e-5 * room, u - 1e-5 * room
            slope = (above - below) / (
                self.ask_family("forward", above) - self.ask_family("forward", below)
            )
        return (self.high - self.low) * np.where(np.isfinite(slope) & self.reaches(eta), slope, 0.0)

    def sensitivity(self, eta: Array, which: int) -> Array:
        """Return the derivative of g in one parameter: ``-slope * dh/d parameter``."""
        step, u = 1e-4 * np.eye(len(self.params))[which], self.ask_family("inverse", eta)
        above, below = (
            self.at(self.params + sign * step).ask_family("forward", u) for sign in (1, -1)
        )
        with np.errstate(all="ignore"):
            change = -self.slope(eta) * (above - below) / 2e-4
        return np.where(np.isfinite(change), change, 0.0)


@dataclass(frozen=True)
class ParametricLink:
    """The fitted quantile as a function of the index ``X @ coef_``."""

    transformation: Transformation
    intercept: float

    def __call__(self, index: Any) -> Array:
        return self.transformation.inverse(np.add(index, self.intercept))

    def derivative(self, index: Any) -> Array:
        """Return the link's slope."""
        return self.transformation.slope(np.add(index, self.intercept))


def bind(family: Family, bounded: Any, data: Data) -> Transformation:
    """Check that the response lies in the family's domain, and return the family on its range."""
    y, low, high = data.y, 0.0, 1.0
    if family.domain == "positive":
        advice = (
            "Use family='aranda_ordaz', or 'proposal_1' with bounded=True, which take any range; "
            "or shift the response."
        )
        _refuse(y <= 0, data, f"positive for the family {family!r}", advice)
    elif family.domain == "unit" and np.ndim(bounded):
        if len(bounded) != 2 or not all(map(is_number, bounded)) or bounded[0] >= bounded[1]:
            raise ValueError(f"bounded must be True, False or (low, high); got {bounded!r}.")
        low, high = map(float, bounded)
        advice = "Widen the bounds, or use family='aranda_ordaz' or 'proposal_1' with bounded=True."
        _refuse((y < low) | (y > high), data, f"between {low:g} and {high:g}", advice)
    elif family.domain == "unit":
        low, high = float(y.min()), float(y.max())
        if low == high:
            raise ValueError(
                f"The response {data.response!r} is constant ({low:g}) over {len(y)} sample(s), so "
                "it has no range to map to (0, 1). Give the range as bounded=(low, high)."
            )
    return Transformation(family, np.empty(0), low, high)


def _refuse(outside: Array, data: Data, rule: str, advice: str) -> None:
    if count := int(outside.sum()):
        raise ValueError(
            f"The response {data.response!r} must be {rule}, but is not in {count} "
            f"row{'s' * (count > 1)}, at positions {listing(data.rows[outside].tolist(), 8)} "
            f"(values {listing(data.y[outside].tolist(), 3)}). {advice}"
        )


def make_grid(family: Family, given: dict[str, Any]) -> Array:
    """Return one row of parameters per grid point. `given` maps names to the user's values."""
    axes = []
    for name, values in given.items():
        if name not in family.grids:
            if values is not None:
                raise ValueError(
                    f"{name}s is for family='proposal_2'; {family!r} has no {name}. Leave it out."
                )
            continue
        axis = np.ravel(family.grids[name] if values is None else values)
        if axis.dtype.kind not in "iuf" or not len(axis) or not np.isfinite(axis).all():
            raise ValueError(f"{name}s must be one or more finite numbers; got {values!r}.")
        if name == "delta" and axis.min() < family.floors.get(name, -np.inf):
            raise ValueError(
                f"deltas must be at least {family.floors[name]:g}; got {axis.min():g}."
            )
        axes.append(axis.astype(float))
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
