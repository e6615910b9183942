"""The loop for check-loss problems with integer variables, where a slack box proves nothing.

Adding up a group of rows can only lower the loss, since pos(r + s) <= pos(r) + pos(s). So the global
minimum of the grouped problem is a lower bound, whether or not the constraints are convex (Park and
Klabjan, 2016). Groups are split until that bound meets the best solution found.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from siqr_cvx.solvers.active_set import GAP
from siqr_cvx.solvers.rows import Rows
from siqr_cvx.support.matrices import row_norms
from siqr_cvx.support.types import Array, Matrix

ALONE_UP_TO = 150  # so few rows are not worth grouping
FIRST_CUTS = 5  # random planes that cut the rows into their first groups


def minimize_with_integers(
    rows: Rows,
    solve_grouped: Callable[[Matrix, Array, Array], Array],
    solve_fixed: Callable[[Array], Array],
    cost: Callable[[Array], float],
    start: Array,
    linear: Array,
) -> Array:
    """Return a global minimum of the rows' check loss, ``linear @ x`` and the penalty `cost`.

    ``solve_grouped(design, target, linear)`` minimises ``sum(pos(target - design @ x)) + linear @ x``
    with the integers free. ``solve_fixed(x)`` then returns the minimum on all rows, with the
    integers held where that solve left them.
    """
    everything = rows.sample(start, len(rows))
    design, target = rows.gather(everything.ids)
    linear = linear + everything.gradient + design.T @ everything.above
    norms = np.maximum(row_norms(design), 1e-300)

    def objective(design: Matrix, target: Array, x: Array) -> float:
        return float(np.maximum(target - design @ x, 0).sum() + linear @ x + cost(x))

    def split(groups: Array, x: Array) -> Array:
        """Part the rows above x from those below, and give the nearest a group each."""
        distances = (target - design @ x) / norms
        nearest = np.argsort(np.abs(distances))[: 2 * len(x)]
        keys = 2 * groups + (distances >= 0)
        keys[nearest] = -1 - np.arange(len(nearest))
        return np.unique(keys, return_inverse=True)[1]

    groups = np.arange(len(target))
    if len(target) > ALONE_UP_TO:
        planes = np.random.default_rng(0).normal(size=(len(start), FIRST_CUTS))
        groups = split((design @ planes > 0) @ 2 ** np.arange(FIRST_CUTS), start)
    best, least = start, np.inf
    while True:
        adder = sparse.csr_array((np.ones(len(target)), (groups, np.arange(len(target)))))
        grouped = adder @ design, adder @ target
        rough = solve_grouped(*grouped, linear)
        lower, reached = objective(*grouped, rough), objective(design, target, rough)
        tolerance = GAP * float(np.clip(everything.loss, 1e-3, 1.0))
        if least <= lower + tolerance:
            return best
        exact = solve_fixed(rough)
        if (value := objective(design, target, exact)) < least:
            best, least = exact, value
        if min(least, reached) <= lower + tolerance:
            return best
        groups = split(split(groups, exact), rough)
