"""The face of a penalty on which a fit lies: the directions in which the penalty has no kink.

Its dimension is the fit's degrees of freedom (Tibshirani and Taylor, 2012). For the lasso that is
the number of nonzero coefficients, for trend filtering the number of knots plus two, and for the
nuclear norm of an m x n matrix of rank r it is ``r (m + n - r)``.
"""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from siqr_cvx.support.matrices import dense
from siqr_cvx.support.types import Array

TIED = 1e-6  # of an expression's size: what a solver leaves of a zero, or of a tie


def normals(cost: cp.Expression, variable: cp.Variable, x: Array) -> Array:
    """Return rows that span the directions in which `cost` has a kink at `x`.

    Norms, maxima and sorted sums are read. Any other atom is taken to be smooth.
    """
    variable.value = x
    found = np.vstack([np.empty((0, len(x))), *_normals(cost, variable)])
    lengths = np.linalg.norm(found, axis=1)
    return found[lengths > 0] / lengths[lengths > 0, None]


def _normals(atom: Any, variable: cp.Variable) -> Iterator[Array]:
    if atom.is_affine():
        return
    for argument in atom.args:
        yield from _normals(argument, variable)
    kind = type(atom).__name__.removesuffix("Approx")
    if kind in ("maximum", "minimum"):
        parts = [_expansion(each, variable, atom.shape) for each in atom.args]
        values, slopes, noise = (np.array(each) for each in zip(*parts, strict=True))
        is_top = np.abs(values - np.ravel(atom.value, "F")) <= noise.max(axis=0)
        for entry in np.flatnonzero(is_top.sum(axis=0) > 1):
            yield np.diff(slopes[is_top[:, entry], entry], axis=0)
    elif kind == "normNuc":
        values, slopes, noise = _expansion(atom.args[0], variable, atom.args[0].shape)
        left, singular, right = np.linalg.svd(atom.args[0].value)
        rank = np.count_nonzero(singular > 10 * noise.max())
        yield np.kron(right[rank:], left[:, rank:].T) @ slopes
    elif kind in ("abs", "norm1", "Pnorm", "norm_inf", "max", "min", "sum_largest", "dotsort"):
        values, slopes, noise = _expansion(atom.args[0], variable, atom.args[0].shape)
        if kind in ("abs", "norm1") or (kind == "Pnorm" and atom.p == 1):
            yield slopes[np.abs(values) <= noise]
            return
        places = np.arange(len(values)).reshape(atom.args[0].shape, order="F")
        axis = getattr(atom, "axis", None) if places.ndim == 2 else None
        for own in [places.ravel()] if axis is None else np.moveaxis(places, axis, -1):
            yield from _of_vector(kind, atom, values[own], slopes[own], noise[own])


def _of_vector(kind: str, atom: Any, values: Array, slopes: Array, noise: Array) -> Iterator[Array]:
    """Yield the normals of a norm, a maximum or a sorted sum of one vector."""
    if kind in ("Pnorm", "norm_inf") and (np.abs(values) <= noise).all():
        yield slopes
    elif kind != "Pnorm":
        signs = (
            np.sign(values) if kind == "norm_inf" else np.full(len(values), 1 - 2 * (kind == "min"))
        )
        order = np.argsort(-signs * values)
        values, slopes = (signs * values)[order], (signs[:, None] * slopes)[order]
        is_tied = -np.diff(values) <= noise.max()
        if kind != "dotsort":  # only the tie for the last place that counts is a kink
            last = min(int(np.ceil(atom.k)), len(values)) - 1 if kind == "sum_largest" else 0
            is_tied &= (np.abs(values[1:] - values[last]) <= noise.max()) & is_tied[
                last : last + 1
            ].any()
        yield np.diff(slopes, axis=0)[is_tied]


def _expansion(item: Any, variable: cp.Variable, shape: Any) -> tuple[Array, Array, Array]:
    """Return an expression's entries, their gradients as rows, and the size of their noise."""
    gradient = item.grad.get(variable) if item.variables() else None
    slopes = np.zeros((item.size, variable.size))
    if gradient is not None:
        slopes = np.reshape(dense(gradient), (variable.size, item.size)).T
    places = np.arange(item.size).reshape(item.shape, order="F")
    places = np.broadcast_to(places, shape).ravel("F")
    noise = TIED * np.abs(slopes).sum(axis=1) * max(np.abs(variable.value).max(), 1e-2)
    return np.ravel(item.value, "F")[places], slopes[places], noise[places]
