"""One direction for several taus: composite single-index quantile regression (Jiang et al., 2012)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from siqr_cvx.base.contract import Fit
from siqr_cvx.models.single_index.algorithm import SingleIndexModel
from siqr_cvx.models.single_index.refine import Point, Profile
from siqr_cvx.models.single_index.variants import Links, Variant
from siqr_cvx.problem.normalization import Normalization
from siqr_cvx.smoothing.link import Link
from siqr_cvx.smoothing.local import Lines
from siqr_cvx.support.loss import mean_check_loss, null_loss
from siqr_cvx.support.types import Array


@dataclass(frozen=True)
class LinesByTau:
    """The local lines of each tau, which the pooled step weighs equally."""

    sets: list[Lines]

    def __iter__(self) -> Iterator[Lines]:
        return iter(self.sets)

    @property
    def loss(self) -> float:
        """The mean of their losses."""
        return float(np.mean([each.loss for each in self]))

    @property
    def masses(self) -> Array:
        """The weight that each line stands for."""
        return np.concatenate([each.masses for each in self])

    @property
    def slopes(self) -> Array:
        """The slope of each line."""
        return np.concatenate([each.slopes for each in self])


@dataclass
class CompositeProfile(Profile):
    """The mean loss of several taus. A point has the rows of one tau after another."""

    @cached_property
    def _members(self) -> list[Profile]:
        rest = self.smoothing, self.scales, self.normalization
        return [Profile(self.X, self.y, self.weights, tau, *rest) for tau in np.ravel(self.tau)]

    @property
    def levels(self) -> tuple[Any, Array]:
        return np.repeat(self.tau, len(self.y)), np.tile(self.weights, np.size(self.tau))

    def at(self, coef: Array, near: Point | None = None) -> Point:
        nearby = [None] * len(self._members) if near is None else self._split(near)
        points = [each.at(coef, start) for each, start in zip(self._members, nearby, strict=True)]
        lines: Any = LinesByTau([point.lines for point in points])
        residuals, slopes = np.hstack([(point.residuals, point.slopes) for point in points])
        return Point(points[0].coef, lines, residuals, slopes)

    def jacobian(self, point: Point) -> Array:
        pairs = zip(self._members, self._split(point), strict=True)
        return np.vstack([member.jacobian(own) for member, own in pairs])

    def _split(self, point: Any) -> list[Point]:
        rows = (values.reshape(-1, len(self.y)) for values in (point.residuals, point.slopes))
        return [Point(point.coef, *parts) for parts in zip(point.lines, *rows, strict=True)]


@dataclass
class CompositeIndexModel(Variant):
    """Equation 8 at each of the levels `tau`, and equation 9 summed over them."""

    @cached_property
    def members(self) -> list[SingleIndexModel]:
        """The model of each tau, which fits its local lines."""
        return [replace(self, tau=float(tau)) for tau in self.tau]

    def lines(self, coef: Array, start: Any = None) -> Any:
        pairs = zip(self.members, start or [None] * len(self.tau), strict=True)
        return LinesByTau([SingleIndexModel.lines(each, coef, near) for each, near in pairs])

    def links(self, coef: Array, lines: Any) -> Links:
        return Links([Link(each, self.offset(coef)) for each in lines])

    def profile(self, normalization: Normalization, coef: Array) -> Profile:
        rows = self._standardized[0], self.data.y, self.weights, self.tau
        return CompositeProfile(*rows, self.smoothing, self.scales, normalization)

    @cached_property
    def null_loss(self) -> float:
        return float(np.mean([null_loss(self.data.y, tau, self.weights) for tau in self.tau]))

    def held_out_loss(self, fit: Fit, rows: Array) -> float:
        part = self.data.take(rows)
        return mean_loss(part.y[:, None] - self.predict(fit, part.X), self.tau, part.weights)


def mean_loss(residuals: Array, taus: Array, weights: Array) -> float:
    """Return the mean check loss of residuals that are given as rows by taus."""
    pairs = zip(residuals.T, taus, strict=True)
    return float(np.mean([mean_check_loss(column, tau, weights) for column, tau in pairs]))
