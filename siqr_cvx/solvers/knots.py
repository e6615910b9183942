"""Find the knots that a piecewise-linear term still needs, or prove that it needs none.

By its level sets, any slope function is a sum of ramps: slope +1 or -1 on an interval, 0 elsewhere.
The total variation is the sum of theirs, and a shape only rules some ramps out. So a fit on a few
knots is optimal among all knots if no ramp lowers the loss by more than it adds to the penalty.
"""

from collections.abc import Collection

import numpy as np

from siqr_cvx.solvers.compiled import kernel
from siqr_cvx.support.types import Array


def missing_knots(
    grid: Array, scores: Array, cost: float, shapes: Collection[str], knots: Array
) -> Array:
    """Return the positions in `grid` at which ramps that pay begin or end, beside `knots`.

    `scores` holds the sum of the rows' dual values at each grid point, `cost` the price of a unit
    change of slope. At most two positions are returned between neighbouring knots, for each sign.
    """
    is_knot, found = np.zeros((2, len(grid)), dtype=bool)
    is_knot[knots], earnings = True, np.empty((2, len(grid)))
    begin, end = earnings  # a ramp earns begin + end
    least = 1e-9 * cost + 1e-13
    for sign, banned, runs_on, starts_first in (
        (1.0, "decreasing", "convex", "concave"),
        (-1.0, "increasing", "concave", "convex"),
    ):
        if banned in shapes:
            continue
        _earnings(grid, scores, sign, float(cost), begin, end)
        if runs_on in shapes:
            end[:-1] = -np.inf
        if starts_first in shapes:
            begin[1:] = -np.inf
        _mark_peaks(end, begin, least, is_knot, found, 1)
        _mark_peaks(begin, end, least, is_knot, found, -1)
    return np.flatnonzero(found)


@kernel
def _earnings(
    grid: Array, scores: Array, sign: float, cost: float, begin: Array, end: Array
) -> None:
    """Fill in what a ramp earns by beginning, and by ending, at each point; the ends are free."""
    beyond, gain = 0.0, 0.0
    for i in range(len(grid) - 1, 0, -1):
        beyond += scores[i]
        end[i] = sign * beyond * (grid[i] - grid[i - 1])
    begin[0] = end[0] = 0.0
    for i in range(1, len(grid)):
        gain += end[i]
        price = cost if i < len(grid) - 1 else 0.0
        begin[i], end[i] = -gain - price, gain - price


@kernel
def _mark_peaks(
    own: Array, other: Array, least: float, is_knot: Array, found: Array, step: int
) -> None:
    """Mark the highest peak of profit above `least` between each two neighbouring knots.

    The profit at a point is its `own` earnings, and the best of `other` on the way there: from the
    left if `step` is 1, and from the right if it is -1.
    """
    first, last = (0, len(own) - 1) if step > 0 else (len(own) - 1, 0)
    best, place, height = max(other[first], other[first + step]), -1, least
    before, here = own[first] + other[first], own[first + step] + best
    for i in range(first + step, last, step):
        best = max(best, other[i + step])
        after = own[i + step] + best
        if here > height and here >= before and here >= after and not is_knot[i]:
            place, height = i, here
        if place >= 0 and (is_knot[i + step] or i + step == last):
            found[place], place, height = True, -1, least
        before, here = here, after
