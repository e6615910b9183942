"""The fitted function, in the units of the data."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from siqr_cvx.models.additive_index.curves import Curve
from siqr_cvx.support.types import Array, ArrayLike


@dataclass(frozen=True)
class OrderedLinks:
    """The links of several levels: that of the `middle` one, plus or minus `gaps` of at least zero.

    Beyond the data a gap goes on straight until it closes, so the links cross nowhere.
    """

    middle: Curve
    gaps: Curve
    steps: Array

    def __call__(self, u: ArrayLike) -> Array:
        """Return the values at the points `u`, with a column for each level."""
        return self.middle(u)[..., None] + np.maximum(self.gaps(u), 0.0) @ self.steps.T

    def derivative(self, u: ArrayLike) -> Array:
        """Return the slopes at the points `u`, with a column for each level."""
        slopes = self.gaps.derivative(u) * (self.gaps(u) > 0)
        return self.middle.derivative(u)[..., None] + slopes @ self.steps.T


@dataclass(frozen=True)
class OrderedCurves:
    """A smooth term at several levels: `curves` has a function for each, and `ranks` their order.

    They are in order over the range of the data. Beyond it they are sorted, which keeps them
    monotone if they were (Chernozhukov, Fernandez-Val and Galichon, 2010). The term of a group is a
    difference from the curves of the first group, its `base`, and it is their sum that is sorted.
    """

    curves: Any
    ranks: Array
    base: "OrderedCurves | None" = None

    def __call__(self, u: ArrayLike) -> Array:
        """Return the values at the points `u`, with a column for each level."""
        values = np.sort(self._whole(u))[..., self.ranks]
        return values if self.base is None else values - self.base(u)

    def derivative(self, u: ArrayLike) -> Array:
        """Return the slopes at the points `u`, with a column for each level."""
        slopes = self.curves.derivative(u)
        slopes = slopes if self.base is None else slopes + self.base.curves.derivative(u)
        slopes = np.take_along_axis(slopes, self._whole(u).argsort()[..., self.ranks], -1)
        return slopes if self.base is None else slopes - self.base.derivative(u)

    def _whole(self, u: ArrayLike) -> Array:
        return self.curves(u) if self.base is None else self.curves(u) + self.base.curves(u)


class Component(NamedTuple):
    """``curve(X[:, columns] @ direction)``; with `by`, a curve times each of those columns.

    The `direction` of a surface is the identity matrix.
    """

    name: str
    columns: Array
    direction: Array
    curve: Any
    by: list[int]

    def argument(self, X: Array) -> Array:
        """Return the index, or the columns, at each row."""
        return X[:, self.columns] @ self.direction

    def __call__(self, X: Array) -> Array:
        """Return the term at each row: one column, or one for each level."""
        values = self.curve(self.argument(X))
        if not self.by:
            return values.reshape(len(X), -1)
        return np.einsum("ijk,ij->ik", values.reshape(len(X), len(self.by), -1), X[:, self.by])


class RandomEffect(NamedTuple):
    """Each unit's entry of `values`, perhaps times the column `by`; zero for a new unit.

    The column `unit` holds the units' numbers, and -1 for a new one. `sd` is that of the population.
    """

    name: str
    unit: int
    by: int | None
    values: Array
    sd: float

    def __call__(self, X: Array) -> Array:
        """Return the term at each row, as one column."""
        numbers = X[:, self.unit].round().astype(int)
        effects = np.append(self.values, 0.0)[numbers.clip(-1, len(self.values))]
        return (effects if self.by is None else effects * X[:, self.by])[:, None]


@dataclass(frozen=True)
class Surface:
    """``intercept + sum(components + random) + X[:, linear] @ coef``.

    `steps` has a row for each level.
    """

    intercept: float
    components: list[Component]
    linear: Array
    coef: Array
    steps: Array | None = None
    random: tuple[RandomEffect, ...] = ()

    def terms(self, X: Array) -> dict[str, Array]:
        """Return each component, and the linear part if there is one, as rows by levels."""
        found = {part.name: part(X) for part in self.components}
        found |= {effect.name: effect(X) for effect in self.random}
        if len(self.linear):
            found["linear"] = X[:, self.linear] @ self.coef[:, None]
        shape = len(X), 1 if self.steps is None else len(self.steps)
        return {name: np.broadcast_to(values, shape) for name, values in found.items()}

    def __call__(self, X: Array) -> Array:
        """Return the quantile at each row; for several levels, rows by levels."""
        total = sum(self.terms(X).values(), np.full((len(X), 1), self.intercept))
        if self.steps is None:
            return total[:, 0]
        # The terms are in order, but for rounding, and for two categories far beyond the data.
        return np.sort(total)[:, ranks_of(self.steps)]


def ranks_of(steps: Array) -> Array:
    """Return the position of each level among the sorted levels."""
    return steps.sum(axis=1).argsort().argsort()
