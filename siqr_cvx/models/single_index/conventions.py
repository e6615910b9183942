"""The conventions in which programs for a single index differ, for `verify` to try."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from siqr_cvx.data.scaling import location_scale
from siqr_cvx.losses import Expectile, Huber, Smoothed
from siqr_cvx.smoothing.kernels import KERNELS
from siqr_cvx.smoothing.local import Lines
from siqr_cvx.smoothing.settings import spread
from siqr_cvx.verification.conventions import Convention, Range, common_conventions, other_levels

MAX_DENSE_ROWS = 2000  # some conventions need the matrix of all pairs
WEIGHTS = {
    "unnormalized": "with kernel weights that are not normalised in each window",
    "by_row": "with kernel weights that are normalised over the anchors, and not over the rows",
    "equal": "with equal weights for all pairs in the pooled step",
}
STEPS = {"local": "the local step", "pooled": "the pooled step", "both": "both steps"}


def named_conventions(fitted: Any, lines: Lines, kind: str, n_steps: int) -> Iterator[Convention]:
    """Yield the conventions without a free number. `lines` are those of the first step."""
    model = fitted.model_
    for each in common_conventions(fitted):  # tau is one setting for each step, for pairs' sake
        tau = each.changes.get("tau")
        yield each if tau is None else replace(each, changes={"local_tau": tau, "pooled_tau": tau})
    for tau, cause in other_levels(fitted.tau):
        for step in ("local", "pooled"):
            text = f"with tau = {tau:g} in {STEPS[step]} only"
            yield Convention(text, {f"{step}_tau": tau}, cause=cause)
    for name in KERNELS:
        if name != model.smoothing.kernel.name:
            yield _kernel(name)
    for name, text in WEIGHTS.items():
        if name != "by_row" or _is_dense(lines):
            yield Convention(text, {"pooled_weights": name}, cause="see equation 6")
    if fitted.alpha_ or fitted.constraints is not None:
        text = "with the pooled step solved without the tangent plane, and then rescaled"
        cause = "a penalty or a constraint acts on the length too, unless around @ b == 1"
        yield Convention(text, {"tangent_plane": False}, cause=cause)
    yield from _scalings(fitted, kind)
    if _is_dense(lines):
        for step, where in STEPS.items():
            if step == "local" or not model.pooled_step.regularizer.has_terms:
                names = ("local", "pooled") if step == "both" else (step,)
                changes = {f"{name}_loss": Expectile() for name in names}
                yield Convention(
                    f"with least squares in {where}", changes | {f"{n}_tau": 0.5 for n in names}
                )
        for step in ("pooled", "both") * (n_steps > 1):
            text = f"with the kernel weights of the start in {STEPS[step]}"
            yield Convention(text, {"stale_weights": step}, cause="they are not updated")
    if kind != "answer" and len(fitted.coef_) > 2:
        text, cause = "as a part of the full step", "it is damped, or its solver stops early"
        yield Convention(text, {"is_damped": True}, cause=cause)


def _scalings(fitted: Any, kind: str) -> Iterator[Convention]:
    """Yield the conventions on the scale of the columns and of the index."""
    model = fitted.model_
    is_fixed, is_scaled = not model.smoothing.is_relative, np.allclose(model.scales, 1, 1e-9, 0)
    if not is_scaled and (is_fixed or fitted.alpha_):
        other = not fitted.standardize
        text = f"on {'standardised' if other else 'unstandardised'} columns"
        yield Convention(text, {"standardize": other}, f"standardize={other}")
    if np.ptp(model.scales) > 1e-9 * model.scales.max():
        changes = {"standardize": True, "has_standardized_coef": True}
        cause = "divide them by the columns' standard deviations"
        yield Convention("as coefficients of standardised columns", changes, cause=cause)
    if is_fixed and kind != "answer":
        text, cause = "with the bandwidth on the index as given", "the iterates are not normalised"
        yield Convention(text, {"normalizes": False}, cause=cause)


def number_ranges(fitted: Any, lines: Lines, size: float) -> Iterator[Range]:
    """Yield the numbers to search for. A bandwidth is meant for the index of `lines` over `size`."""
    model, kernel = fitted.model_, lines.windows.kernel
    deviation = spread(lines.windows.index, lines.windows.weights)
    low, high = min(0.06 * deviation, lines.width / 3), max(1.5 * deviation, 3 * lines.width)

    def widths(at: Callable[[float], Convention], factor: float) -> Range:
        return Range(at, low * factor, high * factor)

    yield replace(widths(fixed_bandwidth, kernel.ratio / size), is_common=True)
    if fitted.alpha_:
        yield Range(_alpha, fitted.alpha_ / 300, fitted.alpha_ * 30, is_common=True)
    for name, other in KERNELS.items():
        if name != kernel.name:
            yield widths(fixed_bandwidth, other.ratio / size).beside(_kernel(name))
    yield widths(_relative_bandwidth, kernel.ratio / deviation)
    if _is_dense(lines) and not model.pooled_step.regularizer.has_terms:
        scale = location_scale(lines.y)[1]
        for loss in (Smoothed, Huber):
            yield Range(partial(_smoothed, loss), 0.02 * scale, scale)


def fixed_bandwidth(h: float) -> Convention:
    """Return the convention of a bandwidth that is given as a number."""
    return Convention(f"with the bandwidth h = {h:.4g}", {"bandwidth": h}, f"bandwidth={h:.6g}")


def _relative_bandwidth(factor: float) -> Convention:
    text = f"with a bandwidth of {factor:.4g} standard deviations of each step's index"
    return Convention(text, {"bandwidth": factor, "is_relative": True})


def _alpha(alpha: float) -> Convention:
    return Convention(f"with alpha = {alpha:.4g}", {"alpha": alpha}, f"alpha={alpha:.6g}")


def _kernel(name: str) -> Convention:
    return Convention(f"with the {name} kernel", {"kernel": name}, f"kernel={name!r}")


def _smoothed(loss: type[Smoothed | Huber], width: float) -> Convention:
    text = f"with the smoothed loss {loss.__name__}({width:.4g}) in the pooled step"
    return Convention(text, {"pooled_loss": loss(width)})


def _is_dense(lines: Lines) -> bool:
    return lines.is_rowwise and len(lines.y) <= MAX_DENSE_ROWS
