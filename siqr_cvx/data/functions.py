"""The functions that a formula can call, beside formulaic's own."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import C, basis_spline, stateful_transform
from scipy import special
from scipy.interpolate import BSpline

from siqr_cvx.data.frames import as_labels
from siqr_cvx.data.groups import Units
from siqr_cvx.support.checks import check_count
from siqr_cvx.support.sealing import sealed
from siqr_cvx.support.wording import listing


def log(x: Any, base: Any = None) -> Any:
    """Return the natural logarithm, or that to a `base`."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


@stateful_transform
def bs(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
    """Return formulaic's B-splines, whose outer pieces go on beyond the data instead of failing."""
    return basis_spline(x, *arguments, _state=_state, **{"extrapolation": "extend"} | options)


@stateful_transform
def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
    _state: Any = None,
) -> dict[int, Any]:
    """Return a basis of natural cubic splines, with the columns that R's ns() gives.

    They are the combinations of cubic B-splines without curvature at the two boundary knots, and go
    on straight beyond them. By default the inner knots are at evenly spaced quantiles of x.
    """
    x = np.asarray(x, dtype=float)
    if not _state:
        ends = [x.min(), x.max()] if boundary_knots is None else sorted(boundary_knots)
        if knots is None:
            least = 1 + bool(intercept)
            count = check_count("df", least if df is None else df, least) - least
            inside = x[(x >= ends[0]) & (x <= ends[1])]
            knots = np.quantile(inside, np.arange(1, count + 1) / (count + 1))
        knots = np.sort(np.ravel(knots))
        if ends[0] == ends[1] or (knots <= ends[0]).any() or (knots >= ends[1]).any():
            raise ValueError(
                f"The knots {knots.tolist()} must lie strictly between {ends[0]:g} and {ends[1]:g}. "
                "Lower df, or pass knots=."
            )
        _state["knots"] = np.concatenate([[ends[0]] * 4, knots, [ends[1]] * 4])
    all_knots = _state["knots"]
    splines = BSpline(all_knots, np.eye(len(all_knots) - 4)[:, int(not intercept) :], 3)
    nearest = np.clip(x, all_knots[0], all_knots[-1])
    values = splines(nearest) + (x - nearest)[:, None] * splines(nearest, nu=1)
    straight_ends = np.linalg.qr(splines(all_knots[[0, -1]], nu=2).T, "complete")[0][:, 2:]
    return dict(enumerate((values @ straight_ends).T, start=1))


def categories(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    """Return formulaic's C(), which would take a value outside `levels` for the reference level."""
    if levels is not None and (extra := set(data) - set(levels)):
        raise ValueError(f"levels lacks {listing(sorted(extra, key=str))}. Add them.")
    if isinstance(data, pd.Series) and data.dtype.kind == "f":
        as_labels(str(data.name), data)
    return C(data, contrasts, levels=levels, **options)


@stateful_transform
def unit_number(unit: Any, _state: Any = None) -> Any:
    """Return the position of each label among those of the fit, or -1: the column of re(unit)."""
    labels = as_labels(str(getattr(unit, "name", "unit")), unit).to_frame("unit")
    if not _state:
        _state["levels"] = Units.of(labels).levels["unit"].tolist()
    known = Units({"unit": pd.Index(_state["levels"])}, np.empty((0, 1)))
    return known.at(labels).codes[:, 0].astype(float)


def _remembered(statistic: Callable[[Any], Any]) -> Any:
    """Return a statistic of a column that keeps its value from the fit when it meets new rows."""

    @stateful_transform
    def remembered(x: Any, _state: Any = None) -> float:
        if not _state:
            _state["value"] = float(statistic(x))
        return _state["value"]

    return remembered


def _one_argument(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return a ufunc that cannot take a second column for the place to write its result."""
    return lambda x: function(x)


FROM_NUMPY = (
    *("sqrt", "cbrt", "square", "exp", "exp2", "expm1", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "ceil", "sign"),
    *("arcsin", "arccos", "arctan", "arcsinh", "arctanh", "asin", "acos", "atan", "asinh", "atanh"),
)
FUNCTIONS: dict[str, Any] = {
    **{name: _one_argument(getattr(np, name)) for name in FROM_NUMPY},
    **dict.fromkeys(("pmin", "minimum"), lambda a, b: np.minimum(a, b)),
    **dict.fromkeys(("pmax", "maximum"), lambda a, b: np.maximum(a, b)),
    **dict.fromkeys(("ifelse", "where"), np.where),
    **dict.fromkeys(("logit", "qlogis"), _one_argument(special.logit)),
    **dict.fromkeys(("expit", "plogis"), _one_argument(special.expit)),
    "ceiling": _one_argument(np.ceil),
    "exp10": _one_argument(special.exp10),
    "log": log,
    "mean": _remembered(np.mean),
    "median": _remembered(np.median),
    "sd": _remembered(lambda x: np.std(x, ddof=1)),
    "bs": bs,
    "ns": ns,
    "C": categories,
    "unit_number": unit_number,
}
# A fit that was pickled without `functions_` has its coefficients for formulaic's exp10.
FIRST_RELEASE = {"exp10": lambda x: x**10}


def read_functions(functions: Any) -> dict[str, Any]:
    """Return a copy of the user's own functions and constants, by name."""
    if functions is None:
        return {}
    if not isinstance(functions, Mapping) or not all(str(k).isidentifier() for k in functions):
        raise ValueError(
            f"functions must be a dict by name, such as {{'f': f}}; got {functions!r}."
        )
    return sealed(dict(functions))
