"""Resampling a subclass through its own `fit`, which may do anything to the rows first."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import _safe_indexing

from siqr_cvx.data.covariates import as_frame
from siqr_cvx.data.dataset import Data
from siqr_cvx.data.frames import as_pandas, row_labels
from siqr_cvx.data.groups import groupings
from siqr_cvx.data.labels import in_row_order
from siqr_cvx.support.sealing import sealed
from siqr_cvx.support.types import Array
from siqr_cvx.support.warning import held_warnings

USUAL_NAMES = ("X", "y", "sample_weight")


def remembering(fit: Callable[..., Any]) -> Callable[..., Any]:
    """Make a `fit` keep its arguments, as the estimator's `fit_call_`."""

    @wraps(fit)
    def remembered(self: Any, *arguments: Any, **keywords: Any) -> Any:
        call = FitCall(sealed(arguments), sealed(keywords), _positional_names(fit))
        result = fit(self, *arguments, **keywords)
        self.fit_call_ = call
        return result

    return remembered


def _positional_names(fit: Callable[..., Any]) -> list[str]:
    """Return the names of a `fit`'s arguments by position; the usual ones stand in for *args."""
    parameters = list(inspect.signature(fit).parameters.values())[1:]
    names = [each.name for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD]
    return [*names, *USUAL_NAMES[len(names) :]]


@dataclass(frozen=True)
class FitCall:
    """The arguments of a call of `fit`. Each that has one entry per row is resampled with X."""

    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    names: list[str]

    def given(self) -> dict[str, Any]:
        """Return the arguments by name, with their rows in the order of the first."""
        given = dict(zip(self.names, self.arguments, strict=False)) | self.keywords
        labels = row_labels(given[self.names[0]])
        with held_warnings():  # the fit has given them
            return {name: as_pandas(in_row_order(name, v, labels)) for name, v in given.items()}

    def rows(self) -> Data:
        """Return the rows to draw from: those given, with their weights and without their values."""
        given = self.given()
        X, weights = given[self.names[0]], given.get("sample_weight")
        count = _length(X)
        if isinstance(weights, str):
            weights = X[weights]
        weights = np.broadcast_to(1.0 if weights is None else np.asarray(weights, float), count)
        rows = np.flatnonzero(weights > 0)
        data = Data(None, np.zeros(len(rows)), weights[rows], [], "", rows, count)
        columns = groupings(as_frame(X)) if isinstance(X, pd.DataFrame) else None
        return replace(data, labels=row_labels(X), groupings=columns)

    def refit(self, estimator: Any, rows: Array, weights: Array, y: Array | None = None) -> Any:
        """Return a copy of the estimator, fitted on `rows` with these weights and any new `y`.

        Whole weights repeat the rows, so a `fit` that knows nothing of weights still feels them.
        """
        given = self.given()
        count = _length(given[self.names[0]])
        repeats = given.get("sample_weight") is None and not (weights % 1).any()
        times = weights.astype(int) if repeats else (weights > 0).astype(int)
        picked = np.repeat(np.arange(len(rows)), times)
        for name, value in given.items():
            if _length(value) == count:
                given[name] = _take(value, rows[picked])
        if y is not None:
            given |= self._with_response(given, estimator.data_.response, y[picked])
        if not repeats:
            given["sample_weight"] = weights[picked]
        leading = [given.pop(name) for name in self.names[: len(self.arguments)]]
        try:
            inspect.signature(estimator.fit).bind(*leading, **given)
        except TypeError:
            raise ValueError(
                f"{type(estimator).__name__}.fit takes no sample_weight. Use scheme='pairs'."
            ) from None
        copy = clone(estimator)
        with held_warnings():
            copy.fit(*leading, **given)
        return copy

    def keeps_response(self, data: Data) -> bool:
        """Return whether the response of the fitted `data` is the one given, row for row."""
        given = self.given()
        X, y = given[self.names[0]], given.get(self.names[1])
        if y is None and isinstance(X, pd.DataFrame):
            y = X.get(data.response)
        if y is None or not np.array_equal(self.rows().rows, data.rows):
            return False
        return np.array_equal(np.ravel(y)[data.rows], data.y)

    def _with_response(self, given: dict[str, Any], column: str, y: Array) -> dict[str, Any]:
        first, second = self.names[:2]
        if given.get(second) is None:
            return {first: given[first].assign(**{column: y})}
        return {second: pd.Series(y) if isinstance(given[second], pd.Series) else y}


def _length(value: Any) -> int:
    """Return the number of rows, or 0 for what has none."""
    if isinstance(value, list | tuple | range):
        return len(value)
    return (getattr(value, "shape", None) or (0,))[0]


def _take(value: Any, rows: Array) -> Any:
    taken = _safe_indexing(value.tocsr() if sparse.issparse(value) else value, rows)
    return taken.reset_index(drop=True) if isinstance(taken, pd.Series | pd.DataFrame) else taken
