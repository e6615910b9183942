"""Comparisons of a column with a typed value, as its owner means them."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from siqr_cvx.support.types import Array
from siqr_cvx.support.wording import listing

FLOAT32 = float(np.finfo(np.float32).eps)


def as_typed(values: Any, typed: Any) -> Array:
    """Return floats in which each float32 rounding of a typed number is that number.

    The dtype cannot tell, since readers widen float32. But a wider number is hardly ever exactly
    such a rounding by chance.

    Examples
    --------
    >>> as_typed(np.array([4.7, 4.6], np.float32).astype(float), 4.7) == 4.7
    array([ True, False])
    """
    with np.errstate(over="ignore"):
        narrow = np.asarray(typed, np.float32)
    is_rounded = (np.asarray(values) == narrow) & (np.mod(typed, 1) != 0)
    return np.where(is_rounded, typed, values)


def limits_met(y: Array, limit: Array) -> Array:
    """Return the limits, with each one that its y meets but for rounding set to that y."""
    with np.errstate(invalid="ignore"):
        distance = np.abs(limit - y)
        is_met = distance <= 1e-14 * np.abs(y)
        is_met |= (as_typed(y, limit) == limit) | (as_typed(limit, y) == y)
    # A function of a rounded value, such as its logarithm, shows as a heap beside the limit.
    is_near = distance <= FLOAT32 * np.abs(y) + FLOAT32 * min(np.ptp(y), 1.0)
    if not is_met.any() and len(np.unique(y[is_near])) < np.count_nonzero(is_near):
        is_met = is_near
    return np.where(is_met, y, limit)


def comparable(name: str, column: Any, other: Any) -> Any:
    """Return a column as it should meet a value or a list; refuse labels against a number."""
    typed = list(other) if isinstance(other, list | tuple | set) else [other]
    if not isinstance(column, pd.Series):
        return column
    numbers = [value for value in typed if isinstance(value, Real)]
    texts = [value for value in typed if isinstance(value, str)]
    if numbers and not texts and column.dtype.kind == "O":
        levels = np.asarray(column.dropna().unique(), object)
        if infer_dtype(levels) == "string":
            raise ValueError(
                f"it compares {name!r} with a number, but that column holds the labels "
                f"{listing(list(levels), 4)}. Use a label; or, for a Stata file, read the numbers "
                f"with codes=[{name!r}]."
            )
    if texts and not numbers and column.dtype.kind in "biuf":
        raise ValueError(
            f"it compares {name!r} with the text {texts[0]!r}, but that column holds numbers. "
            "Write a number, without quotes."
        )
    for number in numbers if column.dtype.kind == "f" else ():
        column = pd.Series(as_typed(column, float(number)), column.index)
    return column
