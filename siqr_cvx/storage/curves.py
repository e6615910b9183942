"""Fitted links, curves and surfaces, written in the operations of the file format."""

from collections.abc import Callable
from typing import Any

import numpy as np

from siqr_cvx import transformations
from siqr_cvx.models.additive_index.curves import Curve, TensorProduct
from siqr_cvx.models.additive_index.surface import OrderedCurves, OrderedLinks
from siqr_cvx.models.sliced.surface import Surface
from siqr_cvx.models.transformed.transformation import ParametricLink
from siqr_cvx.smoothing.link import Link
from siqr_cvx.smoothing.spline import Spline
from siqr_cvx.smoothing.staircase import Staircase
from siqr_cvx.smoothing.triogram import Triogram
from siqr_cvx.solvers.windows import TABLE
from siqr_cvx.storage.operations import Node, chain, node
from siqr_cvx.support.types import Array

FAMILY_NAMES = {
    transformations.BoxCox: "box_cox",
    transformations.SymmetricArandaOrdaz: "aranda_ordaz",
    transformations.AsymmetricArandaOrdaz: "aranda_ordaz",
    transformations.ProposalI: "proposal_1",
    transformations.ProposalII: "proposal_2",
}


def select(positions: Any) -> Node:
    """Return the operation that takes one column, or several."""
    return node("columns", positions=np.array(positions, int).ravel())


def affine(coef: Array, intercept: Any = 0.0) -> Node:
    """Return ``X @ coef + intercept``. One vector of slopes may go with several intercepts."""
    coef = np.c_[np.asarray(coef, float)]
    width = max(coef.shape[1], np.size(intercept))
    coef, intercept = np.broadcast_to(coef, (len(coef), width)), np.ravel(intercept)
    return node("linear", coef=coef, intercept=intercept + np.zeros(width))


def curve_of(curve: Any) -> Node:
    """Return the operation that has the values of a fitted function."""
    if type(curve) not in WRITERS:
        raise ValueError(
            f"a model file cannot hold its link, a {type(curve).__name__}. Use a Link, or pickle"
        )
    return WRITERS[type(curve)](curve)


def _polynomials(knots: Array, *by_power: Array) -> Node:
    coef = np.stack([np.c_[each] for each in by_power], axis=1)
    return node("piecewise_polynomial", knots=knots, coef=coef)


def _with_first(values: Array) -> Array:
    """Repeat the first knot's values, for the piece before it."""
    return np.concatenate([values[:1], values])


def _broken_line(knots: Array, values: Array, slopes: Array, ends: Array) -> Node:
    return _polynomials(knots, _with_first(values), np.concatenate([ends[:1], slopes, ends[-1:]]))


def _quadratic_spline(curve: Curve) -> Node:
    values, slopes = np.c_[curve.values], np.c_[curve.slopes]
    squares = np.diff(slopes, axis=0) / (2 * np.diff(curve.knots)[:, None])
    squares = np.pad(squares, ((1, 1), (0, 0)))
    spline = _polynomials(curve.knots, _with_first(values), _with_first(slopes), squares)
    if not curve.period:
        return spline
    return chain(node("periodic", start=curve.knots[0], period=curve.period), spline)


def _tensor_product(surface: TensorProduct) -> Node:
    pairs = np.indices((surface.first.size, surface.second.size))
    margins = enumerate((surface.first, surface.second))
    parts = [chain(select(k), curve_of(margin), select(pairs[k])) for k, margin in margins]
    return chain(node("product", parts=parts), affine(surface.coef))


def _ordered_curves(levels: OrderedCurves) -> Node:
    in_order, base = node("sort", ranks=levels.ranks), levels.base
    if base is None:
        return chain(curve_of(levels.curves), in_order)
    whole = node("sum", parts=[curve_of(levels.curves), curve_of(base.curves)])
    less_base = chain(curve_of(base), affine(-np.eye(len(levels.ranks))))
    return node("sum", parts=[chain(whole, in_order), less_base])


def _ordered_links(links: OrderedLinks) -> Node:
    gaps = chain(curve_of(links.gaps), node("clip", low=0.0, high=np.inf), affine(links.steps.T))
    return node("sum", parts=[curve_of(links.middle), gaps])


def _local_lines(link: Link) -> Node:
    lines, windows, shift = link.lines, link.lines.windows, affine(np.ones(1), -link.offset)
    if not link.refits:
        gaps, rises = np.diff(lines.anchors), np.diff(lines.values)
        slopes = np.divide(rises, gaps, out=np.zeros(len(gaps)), where=gaps > 0)
        return chain(shift, _broken_line(lines.anchors, lines.values, slopes, lines.slopes))
    kernel = windows.kernel
    table = {"support": kernel.support, "ratio": kernel.ratio, "values": kernel.table}
    refit = node(
        "local_linear",
        anchors=lines.anchors,
        values=lines.values,
        slopes=lines.slopes,
        widths=windows.widths,
        rows=np.column_stack([windows.index, lines.y, windows.weights]),
        tau=lines.tau,
        bandwidth=lines.bandwidth,
        n_neighbors=link.n_neighbors,
        kernel=table if kernel.power == TABLE else kernel.name,
    )
    return chain(shift, refit)


def _radial_surface(surface: Surface) -> Node:
    width, count = surface.whitening.shape[1], len(surface.centre)
    centred = node("standardize", centre=surface.centre, scale=np.ones(count))
    plane = affine(surface.coef[:width], surface.intercept)
    bumps = node("multiquadric", knots=surface.knots, coef=surface.coef[width:])
    return chain(centred, affine(surface.whitening), node("sum", parts=[plane, bumps]))


def _parametric_link(link: ParametricLink) -> Node:
    scale, family = link.transformation, link.transformation.family
    which: dict[str, Any] = {"own": "family"}
    if type(family) in FAMILY_NAMES:
        symmetric = not isinstance(family, transformations.AsymmetricArandaOrdaz)
        options = {"symmetric": symmetric, "bounded": False} | vars(family)
        which = {"family": {"family": FAMILY_NAMES[type(family)], **options}}
    bounds = np.array([scale.low, scale.high])
    inverse = node("inverse_transformation", parameters=scale.params, bounds=bounds, **which)
    return chain(affine(np.ones(1), link.intercept), inverse)


WRITERS: dict[type, Callable[[Any], Node]] = {
    Link: _local_lines,
    Spline: lambda line: _broken_line(line.knots, line.values, line.slopes, line.slopes),
    Staircase: lambda steps: _polynomials(steps.knots[:-1], _with_first(steps.values)),
    Triogram: lambda f: node(
        "triogram", vertices=f.knots, values=f.values, triangles=f.mesh.triangles
    ),
    Curve: _quadratic_spline,
    TensorProduct: _tensor_product,
    OrderedCurves: _ordered_curves,
    OrderedLinks: _ordered_links,
    Surface: _radial_surface,
    ParametricLink: _parametric_link,
}
