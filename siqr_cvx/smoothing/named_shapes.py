"""The named shapes of a curve, for links and for additive terms alike."""

from typing import NamedTuple

import cvxpy as cp


class ShapeRule(NamedTuple):
    """``sign * diff(slopes, order) >= 0``, for slopes in the order of their places."""

    order: int
    sign: int


SHAPES = {
    "increasing": ShapeRule(0, 1),
    "decreasing": ShapeRule(0, -1),
    "convex": ShapeRule(1, 1),
    "concave": ShapeRule(1, -1),
}


def on_slopes(name: str, slopes: cp.Expression) -> list[cp.Constraint]:
    """Return the constraint of a named shape; none, if there are too few slopes for it to bind."""
    order, sign = SHAPES[name]
    return [sign * cp.diff(slopes, order) >= 0] if slopes.size > order else []
