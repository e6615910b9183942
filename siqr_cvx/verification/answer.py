"""The numbers to be judged, and how they are matched to the model's columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from siqr_cvx.data.frames import as_floats, as_pandas
from siqr_cvx.support.types import Array
from siqr_cvx.support.wording import listing, suggest

INTERCEPT_NAMES = ("Intercept", "(Intercept)", "intercept", "const")


class AnswerError(ValueError):
    """The numbers to be verified are missing, not finite, or of the wrong shape."""


@dataclass(frozen=True)
class Answer:
    """The arguments of `verify` that hold somebody's result, as they were given."""

    coef: Any
    intercept: Any = None

    def slopes(self, names: list[str]) -> Array:
        """Return one slope per column, for a model that has no intercept."""
        return self.line(names, has_intercept=False)[0]

    def line(self, names: list[str], has_intercept: bool) -> tuple[Array, float | None]:
        """Return the slopes and the intercept, which may stand first in `coef` or by its name."""
        coef, intercept = as_pandas(self.coef), self.intercept
        if isinstance(coef, pd.DataFrame) and 1 in coef.shape:  # the names run along one side
            labelled = [side for side in (coef, coef.T) if set(names) <= set(map(str, side.index))]
            coef = labelled[0].iloc[:, 0] if labelled else coef
        if _is_named(coef, names):
            coef = {str(name): value for name, value in coef.items()}
            label = next((n for n in INTERCEPT_NAMES if n in coef and n not in names), None)
            if label is not None and intercept is None:
                intercept = coef.pop(label)
            if unknown := [name for name in coef if name not in names]:
                hint = suggest(unknown[0], names)
                raise AnswerError(f"coef names an unknown column {unknown[0]!r}. {hint}")
            if missing := [name for name in names if name not in coef]:
                raise AnswerError(f"coef has no value for {listing(missing)}.")
            coef = [coef[name] for name in names]
        coef = np.atleast_1d(np.squeeze(as_numbers("coef", coef)))
        if has_intercept and intercept is None and coef.shape == (len(names) + 1,):
            intercept, coef = coef[0], coef[1:]
        if coef.shape != (len(names),):
            raise AnswerError(
                f"coef needs {len(names)} values, one for each of {listing(names)}; "
                f"got {coef.size}."
            )
        if intercept is not None:
            intercept = as_numbers("intercept", intercept, ()).item()
        if intercept and not has_intercept:
            raise AnswerError(f"This model has no intercept; got {intercept:g}. Leave it out.")
        return coef, intercept if has_intercept else None


def as_direction(answer: Answer, names: list[str], name: str = "coef") -> Array:
    """Return the coefficients of an index."""
    coef = answer.slopes(names)
    if not coef.any():
        raise AnswerError(f"{name} must not be all zeros: it gives the direction of the index.")
    return coef


def as_numbers(name: str, values: Any, shape: tuple[int, ...] | None = None) -> Array:
    """Return finite floats, of the given shape apart from axes of length one."""
    if values is None:
        raise AnswerError(f"{name} is missing: pass the numbers to be verified as {name}=.")
    try:
        array = as_floats(values)
    except (TypeError, ValueError):
        raise AnswerError(f"{name} must hold numbers; got {values!r}.") from None
    if not np.isfinite(array).all():
        count = np.count_nonzero(~np.isfinite(array))
        raise AnswerError(f"{name} has NaN or infinity in {count} of {array.size} values.")
    if shape is None:
        return array
    if array.squeeze().shape != tuple(length for length in shape if length != 1):
        wanted = f"shape {shape}" if shape else "one number"
        raise AnswerError(f"{name} needs {wanted}; got shape {array.shape}.")
    return array.reshape(shape)


def _is_named(coef: Any, names: list[str]) -> bool:
    if isinstance(coef, pd.Series):  # its default index holds positions
        return not isinstance(coef.index, pd.RangeIndex) or set(map(str, coef.index)) == set(names)
    return isinstance(coef, Mapping)
