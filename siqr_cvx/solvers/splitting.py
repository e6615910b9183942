"""An approximate solver for terms of any cone, which keeps the rows and the terms apart.

The caller's solver minimises the terms plus a quadratic model of the rows' smoothed loss: a problem
whose size does not depend on the rows. With a line search, that is a proximal Newton method (Lee,
Sun and Saunders, 2014). Each step also gives the terms' slope. Near the minimum, the simplex takes
the true rows with that slope in place of the terms, which is nearly exact unless they have a kink
there. Nothing here is trusted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from siqr_cvx.solvers import approximate
from siqr_cvx.solvers.active_set import EXACT, row_gaps
from siqr_cvx.support.matrices import row_norms
from siqr_cvx.support.types import Array

MAX_STEPS = 25
COARSE, FINE = 8, 2  # rows per coefficient: those nearest to zero, which the loss is smoothed over
TRUSTED = 0.7  # of the smoothing's width: the model holds for a step this long
TIED = 1e-7  # a distance from zero below this says nothing about the density of the residuals
DAMPING = 0.02  # the share of a curvature that never overshoots, for where no row is near zero
FAR = 1e4  # times the start's size: only a sample without a minimum leads so far

Model = Callable[[Array, Array, Array], Array | None]


class Estimate(NamedTuple):
    """A point, the rows' multipliers there, and the slope of the terms."""

    x: Array
    multipliers: Array
    slope: Array


def estimate(
    design: Array,
    target: Array,
    linear: Array,
    start: Array,
    slope: Array | None,
    tolerance: float,
    planes: Array,
    minimize_model: Model,
) -> Estimate | None:
    """Roughly minimise ``sum(pos(target - design @ x)) + linear @ x`` with the terms.

    `slope` is that of the terms at the minimum of a problem like this one, if known. The terms
    include ``plane[1:] @ x == plane[0]`` for each row of `planes`. ``minimize_model(x, gradient,
    curvature)`` minimises the terms plus a quadratic around x. Return None if the search fails.
    """
    search, is_last = _Search(design, target, linear, planes, minimize_model), tolerance <= EXACT
    found = None if slope is None else search.walk(start, slope)
    if found is None:
        found = search.newton(start, COARSE)
        if found is not None and is_last:
            found = search.walk(found.x, found.slope) or found
    if found is None or not is_last:  # a sample's minimum is rough anyway
        return found
    return search.confirm(found)


@dataclass
class _Search:
    """The moves of the approximate solver. A row's distance is its residual divided by its norm."""

    design: Array
    target: Array
    linear: Array
    planes: Array
    minimize_model: Model

    def walk(self, start: Array, slope: Array) -> Estimate | None:
        """Minimise the rows and ``slope @ x`` on the planes; None if that leads far from `start`."""
        design, origin, axes = self.design, start, np.eye(len(start))
        if len(self.planes):
            levels, normals = self.planes[:, 0], self.planes[:, 1:]
            origin = start + np.linalg.lstsq(normals, levels - normals @ start)[0]
            axes = null_space(normals)
            design = (axes.T @ design.T).T
        if not axes.size:
            return None
        target, linear = self.target - self.design @ origin, (self.linear + slope) @ axes
        found = approximate.estimate(design, target, linear, np.zeros(len(linear)), None, EXACT)
        if found is None or np.abs(found[0]).max() > 1 + np.abs(start).max():
            return None
        return Estimate(origin + axes @ found[0], found[1], slope)

    def confirm(self, found: Estimate) -> Estimate | None:
        """Keep an estimate if the true terms move it past few rows; else go on from there."""
        x, multipliers, _ = found
        distances, gradient = self._distances(x), self.linear - multipliers @ self.design
        curvature = self._curvature(distances, _width(distances, COARSE * len(x)))
        if (moved := self.minimize_model(x, gradient, curvature)) is None:
            return None
        if np.count_nonzero(row_gaps(self._distances(moved), multipliers) > TIED) <= len(x):
            return Estimate(x, multipliers, -gradient - curvature @ (moved - x))
        return self.newton(moved, FINE) or self.newton(moved, COARSE)

    def newton(self, start: Array, rows_per_coef: int) -> Estimate | None:
        """Take Newton steps until one stays within the width that its model was made for."""
        x, distances = start, self._distances(start)
        is_clear = np.abs(distances) > TIED  # rows that the start lies on would shrink the width
        for _ in range(MAX_STEPS):
            width = _width(distances[is_clear], rows_per_coef * len(x))
            gradient = self.linear - _multipliers(distances, width) @ self.design
            curvature = self._curvature(distances, width)
            if (moved := self.minimize_model(x, gradient, curvature)) is None:
                break
            step = moved - x
            slope, changes = -gradient - curvature @ step, self.design @ step
            speeds = changes / self._norms
            if np.sqrt(np.mean(speeds**2)) <= TRUSTED * width:
                return Estimate(moved, _multipliers(distances - speeds, width), slope)
            # The terms are convex, so on the way they rise no faster than `slope` says. Shorten the
            # step until the objective, at its end, rises at no more than a fifth of its first fall.
            length, rate = 1.0, (self.linear + slope - curvature @ step / 5) @ step
            while rate > _multipliers(distances - length * speeds, width) @ changes:
                length *= 0.6
                if length < TIED:
                    return None
            x, distances = x + length * step, distances - length * speeds
            if not np.abs(x).max() < FAR * (1 + np.abs(start).max()):
                break
        return None

    @cached_property
    def _norms(self) -> Array:
        return np.maximum(row_norms(self.design), 1e-100)

    def _distances(self, x: Array) -> Array:
        return (self.target - self.design @ x) / self._norms

    def _curvature(self, distances: Array, width: float) -> Array:
        """Return the Hessian of the smoothed loss, with a little damping."""
        roots = np.sqrt(distances**2 + width**2)
        factors = ((width / roots) ** 2 + DAMPING) / (2 * roots) / self._norms
        matrix = (self.design.T * factors) @ self.design
        return matrix + 1e-5 * np.trace(matrix) / len(matrix) * np.eye(len(matrix))


def _width(distances: Array, n_rows: int) -> float:
    """Return the distance within which `n_rows` rows lie, or half of them, not counting ties."""
    clear = np.abs(distances[np.abs(distances) > TIED])
    rank = min(n_rows, len(clear) // 2)
    return float(np.partition(clear, rank)[rank]) if len(clear) else TIED


def _multipliers(distances: Array, width: float) -> Array:
    """Return the slopes of the smoothed hinges ``(d + sqrt(d**2 + width**2)) / 2``."""
    return 0.5 + 0.5 * distances / np.sqrt(distances**2 + width**2)
