"""A user's nonlinear function: calling it safely, and differentiating it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from siqr_cvx.support.columns import position
from siqr_cvx.support.types import Array

FIRST_STEP = 1e-6  # of a finite difference, relative to the parameter


class Named(np.ndarray):
    """A read-only array whose last axis also takes names: ``X["dose"]``, ``params["rate"]``."""

    names: Sequence[str] = ()

    def __getitem__(self, key: Any) -> Any:
        plain = np.asarray(self)
        return plain[..., position(key, self.names)][()] if isinstance(key, str) else plain[key]


def named(values: Array, names: Sequence[str]) -> Named:
    """Return a view of `values` that takes names, and that a function cannot write to."""
    view = values.view(Named)
    view.names, view.flags.writeable = names, False
    return view


@dataclass(frozen=True)
class Curve:
    """``function(X, params)`` and its Jacobian, with the names of X's columns and the parameters."""

    function: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    columns: list[str]
    names: list[str]

    def __call__(self, X: Array, params: Array) -> Array:
        """Return one value per row. They may be NaN or infinite."""
        return self._call("function", X, params, (len(X),))

    def finite(self, X: Array, params: Array, advice: str) -> Array:
        """Return the values, or raise an error that counts those that are not finite."""
        return self._checked("function", self(X, params), params, advice)

    def derivatives(self, X: Array, params: Array, values: Array) -> Array:
        """Return the Jacobian at `params`, where the function has these `values`."""
        if self.jacobian is None:
            advice = "It has no derivative there: pass another init, or a jacobian."
            return self._checked("function", self.differences(X, params, values), params, advice)
        result = self._call("jacobian", X, params, (len(X), len(params)))
        return self._checked("jacobian", result, params, "Correct it, or leave it out.")

    def differences(self, X: Array, params: Array, values: Array) -> Array:
        """Return the Jacobian by central differences."""
        return np.column_stack([self._slope(X, params, values, k) for k in range(len(params))])

    def _slope(self, X: Array, params: Array, values: Array, k: int) -> Array:
        """Shrink a step that feels the curvature, and grow one that drowns in rounding."""
        step, trend, size = FIRST_STEP * (abs(params[k]) or 1.0), 0, np.abs(values).sum()
        slope = np.full(len(X), np.nan)
        for _ in range(5):
            low, high = params.copy(), params.copy()
            low[k], high[k] = params[k] - step, params[k] + step
            below, above = self(X, low), self(X, high)
            is_inside = np.isfinite(below).all(), np.isfinite(above).all()
            if trend > 0 and not all(is_inside):
                break
            # At the edge of the function's domain, only one side is left.
            low, below = (low, below) if is_inside[0] else (params, values)
            high, above = (high, above) if is_inside[1] else (params, values)
            change, bend = np.abs(above - below).sum(), np.abs(above + below - 2 * values).sum()
            is_bent = not any(is_inside) or bend > 1e-3 * change + 1e-14 * size
            if trend > 0 and is_bent:
                break
            if high[k] > low[k]:
                slope = (above - below) / (high[k] - low[k])
            if is_bent and step > 1e-12 * abs(params[k]) and not (trend and sum(is_inside) == 1):
                step, trend = step / 100, -1
            elif change <= 1e-8 * size and trend >= 0:
                step, trend = step * 100, 1
            else:
                break
        return slope

    def _call(self, what: str, X: Array, params: Array, shape: tuple[int, ...]) -> Array:
        with np.errstate(all="ignore"):  # trial points may lie outside the function's domain
            result = getattr(self, what)(named(X, self.columns), named(params, self.names))
        values = np.asarray(result)
        if values.dtype.kind not in "biuf" or values.shape not in (shape, (*shape, 1)):
            layout = "one per row of X" if what == "function" else "rows by parameters"
            found = f"{values.dtype} of shape {values.shape}" if values.ndim else repr(result)
            raise ValueError(
                f"{what}(X, params) must return real numbers of shape {shape}, {layout}; it "
                f"returned {found}. X has two dimensions: take a column by X[:, 0] or by name."
            )
        return values.astype(float).reshape(shape)

    def _checked(self, what: str, values: Array, params: Array, advice: str) -> Array:
        if count := np.count_nonzero(~np.isfinite(values).reshape(len(values), -1).all(axis=1)):
            at = ", ".join(f"{name}={p:.6g}" for name, p in zip(self.names, params, strict=True))
            raise ValueError(
                f"{what}(X, params) returned NaN or infinity in {count} of {len(values)} rows "
                f"at or next to {at}. {advice}"
            )
        return values
