"""Quadratic splines: their slope is continuous, and constant beyond the outer knots."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from siqr_cvx.smoothing.spline import pieces
from siqr_cvx.support.types import Array, ArrayLike

CLOSEST = 1e-3  # of the range: the knots are spread by this much, so that no two coincide


@dataclass(frozen=True)
class Curve:
    """A function with given `values` and `slopes` at its `knots`; its slope is linear between them.

    With a column of values and of slopes for each, it is several functions: a basis.

    Examples
    --------
    >>> square = Curve(np.array([0.0, 2.0]), np.array([0.0, 4.0]), np.array([0.0, 4.0]))
    >>> square([1.0, 3.0]), square.derivative([1.0, 3.0])
    (array([1., 8.]), array([2., 4.]))
    """

    knots: Array
    values: Array
    slopes: Array

    @classmethod
    def beside(cls, curves: Sequence["Curve"]) -> Self:
        """Return functions that have the same knots as the columns of one."""
        values, slopes = ([getattr(each, k) for each in curves] for k in ("values", "slopes"))
        return cls(curves[0].knots, np.column_stack(values), np.column_stack(slopes))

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
        return type(self)(self.knots, self.values @ coef, self.slopes @ coef)

    def rescaled(
        self, centre: float, spread: float, factor: float, shift: float | Array = 0.0
    ) -> Self:
        """Return the function ``u -> factor * self((u - centre) / spread) + shift``."""
        order = slice(None, None, 1 if spread > 0 else -1)
        knots, values = centre + spread * self.knots, factor * self.values + shift
        return type(self)(knots[order], values[order], factor / spread * self.slopes[order])

    def _locate(self, u: ArrayLike) -> tuple[Array, Array, Array, Array]:
        """Return each point's piece, its offset in all and within the piece, and the piece's width."""
        u = np.asarray(u, dtype=float)
        piece = pieces(self.knots, u)
        offset, width = u - self.knots[piece], np.diff(self.knots)[piece]
        if self.values.ndim > 1:
            offset, width = offset[..., None], width[..., None]
        return piece, offset, np.clip(offset, 0.0, width), width


def spline_basis(u: Array, weights: Array, n_pieces: int) -> Curve:
    """Return a basis on quantiles of `u`: first the straight line, then one bend for each piece.

    A bend changes the slope evenly over its piece. Each has mean zero and is uncorrelated with the
    line, so that a ridge penalty on the bends shrinks a curve to its own best line.
    """
    knots = _quantile_knots(u, weights, n_pieces)
    widths = np.diff(knots)
    slopes = np.tri(len(knots), len(knots))
    slopes[:, 1:] /= np.sqrt(widths)  # a curve may bend more where the rows are dense
    rises = widths[:, None] * (slopes[1:] + slopes[:-1]) / 2
    values = np.vstack([np.zeros(len(knots)), np.cumsum(rises, axis=0)])
    columns = Curve(knots, values, slopes)(u)
    means = weights @ columns
    columns -= means
    products = (weights * columns[:, 0]) @ columns
    change = np.eye(len(knots))
    change[0, 1:] = -products[1:] / (products[0] or 1.0)
    change[:, 1:] /= np.sqrt(weights @ np.square(columns @ change[:, 1:]).sum(axis=1)) + 1e-6
    return Curve(knots, (values - means) @ change, slopes @ change)


def _quantile_knots(u: Array, weights: Array, n_pieces: int) -> Array:
    """Return knots with equal shares of the rows between them; those of -u are their mirror image."""
    values, places = np.unique(u, return_inverse=True)
    masses = np.bincount(places, weights)
    ranks = np.cumsum(masses) - masses / 2
    n_pieces = max(1, min(n_pieces, len(values) - 2))
    knots = np.interp(np.linspace(ranks[0], ranks[-1], n_pieces + 1), ranks, values)
    span = knots[-1] - knots[0] or 1.0
    return knots + CLOSEST * span * np.linspace(-1, 1, n_pieces + 1)
