"""The local linear fits under a shape for the link, as one joint problem."""

import inspect
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from siqr_cvx.data.scaling import has_drifted, location_scale
from siqr_cvx.exceptions import InfeasibleError
from siqr_cvx.problem.minimize import CheckLossStep, check_full_size
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.smoothing.anchors import all_pairs
from siqr_cvx.smoothing.named_shapes import SHAPES, on_slopes
from siqr_cvx.solvers.pairs import LineRows
from siqr_cvx.solvers.windows import Windows
from siqr_cvx.support.checks import check_choice
from siqr_cvx.support.coefficients import Coefficients
from siqr_cvx.support.types import Array

Shape = Callable[..., Any]  # of (values, slopes), or of (values, slopes, anchors)

NAMED: dict[str, Shape] = {
    name: lambda values, slopes, name=name: on_slopes(name, slopes) for name in SHAPES
}


def as_shapes(link: Any) -> list[Shape]:
    """Return a name, a function of (values, slopes) or a list of these as a list of functions."""
    if link is None:
        return []
    if isinstance(link, list | tuple):
        return [shape for item in link for shape in as_shapes(item)]
    if callable(link):
        return [link]
    return [NAMED[check_choice("link", link, SHAPES, "a function of (values, slopes)")]]


def sees_anchors(shape: Shape) -> bool:
    """Return whether a function needs a third argument. One with a default keeps that default."""
    try:
        inspect.signature(shape).bind(None, None)
    except TypeError:
        return True
    except ValueError:  # a built-in function has no signature
        pass
    return False


def has_direction(link: Any) -> bool:
    """Return whether a shape can tell an index from its negative."""
    return any(shape not in (NAMED["convex"], NAMED["concave"]) for shape in as_shapes(link))


class ShapeStep:
    """Minimise the sum of all anchors' local losses, subject to the shape.

    The value rises between neighbouring anchors by their mean slope times their distance, and the
    two outer slopes at each end are equal. So what is asked of the slopes holds for the whole curve.
    """

    def __init__(self, link: Any, solver: str | None, presolve: bool) -> None:
        self._link, self._options = link, (solver, presolve, "link shape step")
        self._built: dict[int, tuple[CheckLossStep, cp.Parameter, tuple[float, ...]]] = {}

    def _build(self, anchors: Array, location: float, scale: float, unit: float) -> None:
        count = len(anchors)

        def applied(shape: Shape) -> Callable[[Coefficients], Any]:
            third = [anchors.copy()] if sees_anchors(shape) else []
            return lambda b: shape(b[:count] + location, b[count:], *third)

        units = np.repeat([scale, scale / unit], count)
        regularizer = Regularizer(units, None, [applied(shape) for shape in as_shapes(self._link)])
        values, slopes = regularizer.variable[:count], regularizer.variable[count:]
        gaps = cp.Parameter(count - 1, "gaps")
        regularizer.constraints.append(
            cp.diff(values) == cp.multiply(gaps, slopes[1:] + slopes[:-1]) / 2
        )
        regularizer.constraints += [slopes[k] == slopes[k + 1] for k in {0, count - 2}]
        self._built[count] = (
            CheckLossStep(regularizer, *self._options),
            gaps,
            (location, scale, unit),
        )

    @property
    def problem(self) -> cp.Problem:
        """The last solve's full-size problem."""
        core, rows = self._last
        return core.problem(*self._whole(rows))

    @staticmethod
    def _whole(rows: LineRows) -> tuple[Any, Array, float]:
        check_full_size(len(rows), "pairs of a row and an anchor")
        i, j = all_pairs(rows.windows.first, rows.windows.stop)
        ids = j * len(rows.y) + i
        design, target = rows.gather(ids, keep_sparse=True)
        return len(ids) * design, len(ids) * target, rows.tau

    def solve(
        self,
        windows: Windows,
        y: Array,
        tau: float,
        masses: Array,
        start: tuple[Array, Array],
        offset: float = 0.0,
    ) -> tuple[Array, Array]:
        """Return the values and slopes. Window j counts with the factor ``masses[j]``.

        A shape sees the anchors at ``windows.centres + offset``.
        """
        count, wanted = len(masses), (*location_scale(y), float(np.median(windows.widths)))
        if count < 2:
            return start
        # Anchors are plain numbers to a shape, which may select by them, so it is stated anew.
        is_stale = count not in self._built or any(map(sees_anchors, as_shapes(self._link)))
        if is_stale or any(map(has_drifted, wanted[1:], self._built[count][2][1:])):
            self._build(windows.centres + offset, *wanted)
        core, gaps, (location, scale, unit) = self._built[count]
        gaps.value = np.diff(windows.centres) / unit
        rows = LineRows((y - location) / scale, windows, masses / windows.weights.sum(), tau, unit)
        self._last = core, rows
        try:
            if core.presolve:
                x = core.solve_rows(
                    rows, np.concatenate([start[0] - location, start[1] * unit]) / scale
                )
            else:
                x = core.solve(*self._whole(rows))
        except InfeasibleError:
            raise InfeasibleError(f"The shapes in link={self._link!r} cannot all hold.") from None
        return location + scale * x[:count], scale / unit * x[count:]
