"""Quadratic splines, whose slope is continuous: curves, cycles, and surfaces of two columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from siqr_cvx.smoothing.spline import pieces
from siqr_cvx.support.types import Array, ArrayLike

CLOSEST = 1e-3  # of the range: the knots are spread by this much, so that no two coincide


@dataclass(frozen=True)
class Curve:
    """A function with given `values` and `slopes` at its `knots`; its slope is linear between them.

    With a column of values and of slopes for each, it is several functions: a basis. Beyond the
    outer knots it goes on straight or, with a `period`, repeats.

    Examples
    --------
    >>> square = Curve(np.array([0.0, 2.0]), np.array([0.0, 4.0]), np.array([0.0, 4.0]))
    >>> square([1.0, 3.0]), square.derivative([1.0, 3.0])
    (array([1., 8.]), array([2., 4.]))
    """

    knots: Array
    values: Array
    slopes: Array
    period: float | None = None

    @classmethod
    def beside(cls, curves: Sequence["Curve"]) -> Self:
        """Return functions that have the same knots as the columns of one."""
        values, slopes = ([getattr(each, k) for each in curves] for k in ("values", "slopes"))
        first = curves[0]
        return cls(first.knots, np.column_stack(values), np.column_stack(slopes), first.period)

    @property
    def size(self) -> int:
        """The number of functions in a basis."""
        return self.values.shape[1]

    def control_points(self) -> Array:
        """Return values between which the curve stays, from its first knot to its last.

        A quadratic piece lies within its ends and the point where their tangents meet.
        """
        corners = self.values[:-1] + self.slopes[:-1] * np.diff(self.knots)[:, None] / 2
        return np.vstack([self.values[[0, -1]], corners])

    def __call__(self, u: ArrayLike) -> Array:
        """Return the value at each point of `u`."""
        piece, offset, within, width = self._locate(u)
        bend = within * (offset - within / 2) / width
        slopes = self.slopes
        return self.values[piece] + (offset - bend) * slopes[piece] + bend * slopes[piece + 1]

    def derivative(self, u: ArrayLike) -> Array:
        """Return the slope at each point of `u`."""
        piece, _, within, width = self._locate(u)
        return self.slopes[piece] + within / width * (self.slopes[piece + 1] - self.slopes[piece])

    def combined(self, coef: Array) -> Self:
        """Return the sum of a basis's functions, each times its coefficient."""
        return replace(self, values=self.values @ coef, slopes=self.slopes @ coef)

    def rescaled(
        self, centre: float, spread: float, factor: float, shift: float | Array = 0.0
    ) -> Self:
        """Return the function ``u -> factor * self((u - centre) / spread) + shift``."""
        order = slice(None, None, 1 if spread > 0 else -1)
        knots, values = centre + spread * self.knots, factor * self.values + shift
        period = self.period and self.period * abs(spread)
        return type(self)(knots[order], values[order], factor / spread * self.slopes[order], period)

    def _locate(self, u: ArrayLike) -> tuple[Array, Array, Array, Array]:
        """Return each point's piece, its offset in all and within the piece, and the piece's width."""
        u = np.asarray(u, dtype=float)
        if self.period:
            u = self.knots[0] + (u - self.knots[0]) % self.period
        piece = pieces(self.knots, u)
        offset, width = u - self.knots[piece], np.diff(self.knots)[piece]
        if self.values.ndim > 1:
            offset, width = offset[..., None], width[..., None]
        return piece, offset, np.clip(offset, 0.0, width), width


@dataclass(frozen=True)
class TensorProduct:
    """A function of two columns: ``kron(first(a), second(b)) @ coef``.

    `first` and `second` are bases that start with the constant. With a matrix for `coef`, it is
    several functions: a basis.
    """

    first: Curve
    second: Curve
    coef: Array

    @classmethod
    def of_pairs(cls, first: Curve, second: Curve, pairs: Sequence[tuple[int, int]]) -> Self:
        """Return the basis of the products of these pairs of functions."""
        places = [i * second.size + j for i, j in pairs]
        return cls(first, second, np.eye(first.size * second.size)[:, places])

    @classmethod
    def beside(cls, surfaces: Sequence["TensorProduct"]) -> Self:
        """Return functions that have the same knots as the columns of one."""
        coef = np.column_stack([each.coef for each in surfaces])
        return cls(surfaces[0].first, surfaces[0].second, coef)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Those that a basis was made of."""
        return [divmod(int(place), self.second.size) for place in self.coef.argmax(axis=0)]

    @property
    def size(self) -> int:
        """The number of functions in a basis."""
        return self.coef.shape[1]

    def __call__(self, points: ArrayLike) -> Array:
        """Return the value at each row of `points`, which has two columns."""
        a, b = np.atleast_2d(np.asarray(points, dtype=float)).T
        products = self.first(a)[:, :, None] * self.second(b)[:, None, :]
        return products.reshape(len(a), -1) @ self.coef

    def control_points(self) -> Array:
        """Return values between which the surface stays, within the outer knots."""
        return np.kron(self.first.control_points(), self.second.control_points()) @ self.coef

    def combined(self, coef: Array) -> Self:
        """Return the sum of a basis's functions, each times its coefficient."""
        return replace(self, coef=self.coef @ coef)

    def rescaled(
        self, centre: Array, spread: Array, factor: float, shift: float | Array = 0.0
    ) -> Self:
        """Return the function ``points -> factor * self((points - centre) / spread) + shift``."""
        coef = factor * self.coef
        coef[0] += shift
        first = self.first.rescaled(centre[0], spread[0], 1.0)
        return type(self)(first, self.second.rescaled(centre[1], spread[1], 1.0), coef)


def cyclic_basis(u: Array, weights: Array, n_pieces: int, start: float, period: float) -> Curve:
    """Return a basis of periodic splines on even knots, each with mean zero.

    Their slopes are waves, scaled so that a ridge penalises the squared second derivative.
    """
    phases = np.linspace(0.0, 1.0, n_pieces + 1)
    frequencies = np.arange(2, n_pieces + 1) // 2
    lags = np.arange(n_pieces - 1) % 2 * np.pi / 2
    slopes = np.cos(2 * np.pi * np.outer(phases, frequencies) - lags) / frequencies
    slopes *= 2 * np.pi / period
    knots = start + period * phases
    values = _integral(knots, slopes)
    return Curve(knots, values - weights @ Curve(knots, values, slopes, period)(u), slopes, period)


def spline_basis(u: Array, weights: Array, n_pieces: int) -> Curve:
    """Return a basis on quantiles of `u`: first the straight line, then one bend for each piece.

    A bend changes the slope evenly over its piece. Each has mean zero and is uncorrelated with the
    line, so that a ridge penalty on the bends shrinks a curve to its own best line.
    """
    knots = _quantile_knots(u, weights, n_pieces)
    widths = np.diff(knots)
    slopes = np.tri(len(knots), len(knots))
    slopes[:, 1:] /= np.sqrt(widths)  # a curve may bend more where the rows are dense
    values = _integral(knots, slopes)
    columns = Curve(knots, values, slopes)(u)
    means = weights @ columns
    columns -= means
    products = (weights * columns[:, 0]) @ columns
    change = np.eye(len(knots))
    change[0, 1:] = -products[1:] / (products[0] or 1.0)
    change[:, 1:] /= np.sqrt(weights @ np.square(columns @ change[:, 1:]).sum(axis=1)) + 1e-6
    return Curve(knots, (values - means) @ change, slopes @ change)


def _integral(knots: Array, slopes: Array) -> Array:
    """Return the values at the knots of the functions that start at zero, and have these slopes."""
    rises = np.diff(knots)[:, None] * (slopes[1:] + slopes[:-1]) / 2
    return np.vstack([np.zeros(slopes.shape[1]), np.cumsum(rises, axis=0)])


def _quantile_knots(u: Array, weights: Array, n_pieces: int) -> Array:
    """Return knots with equal shares of the rows between them; those of -u are their mirror image."""
    values, places = np.unique(u, return_inverse=True)
    masses = np.bincount(places, weights)
    ranks = np.cumsum(masses) - masses / 2
    n_pieces = max(1, min(n_pieces, len(values) - 2))
    knots = np.interp(np.linspace(ranks[0], ranks[-1], n_pieces + 1), ranks, values)
    span = knots[-1] - knots[0] or 1.0
    return knots + CLOSEST * span * np.linspace(-1, 1, n_pieces + 1)
