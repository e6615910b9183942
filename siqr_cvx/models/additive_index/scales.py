"""Power transformations of the response and of the columns."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from siqr_cvx.data.dataset import Data
from siqr_cvx.support.loss import weighted_quantile
from siqr_cvx.support.types import Array, ArrayLike

NEAREST = 0.05  # of the median: the values are shifted to start at least so far above zero
FUNCTIONS = {"sqrt": (np.sqrt, np.square), "log": (np.log, np.exp)}  # each with its inverse


@dataclass(frozen=True)
class Scale:
    """The "sqrt" or "log" of ``x + shift`` from `low` to `high`, and its tangents beyond.

    So it takes any number, and its inverse does not explode where a fit is extrapolated.

    Examples
    --------
    >>> root = Scale("sqrt", 0.0, 1.0, 4.0)
    >>> root([0.0, 4.0, 8.0]), root.inverse([2.0, 3.0]), root.text("y")
    (array([0.5, 2. , 3. ]), array([4., 8.]), 'sqrt(y)')
    """

    function: str
    shift: float
    low: float
    high: float

    @classmethod
    def of(cls, x: Array, weights: Array, function: str) -> Self:
        """Return the scale for some values, which may be zero or negative, but not all equal."""
        low, high = float(x.min()), float(x.max())
        origin, is_above = min(low, 0.0), x > low
        typical = weighted_quantile(x[is_above], 0.5, weights[is_above]) - origin
        return cls(function, max(NEAREST * typical - low, 0.0), low, high)

    def __call__(self, x: ArrayLike) -> Array:
        """Return the transformed values."""
        x = np.asarray(x, dtype=float)
        inside = x.clip(self.low, self.high)
        return FUNCTIONS[self.function][0](inside + self.shift) + (x - inside) * self.derivative(x)

    def derivative(self, x: ArrayLike) -> Array:
        """Return the slope at each value."""
        shifted = np.asarray(x, dtype=float).clip(self.low, self.high) + self.shift
        return 1 / shifted if self.function == "log" else 0.5 / np.sqrt(shifted)

    def inverse(self, values: ArrayLike) -> Array:
        """Return the numbers that have these transformed values."""
        values = np.asarray(values, dtype=float)
        inside = values.clip(*self([self.low, self.high]))
        x = FUNCTIONS[self.function][1](inside) - self.shift
        return x + (values - inside) / self.derivative(x)

    def text(self, name: str) -> str:
        """Return the transformation as a formula would have it."""
        return (
            f"{self.function}({name} + {self.shift:.3g})"
            if self.shift
            else f"{self.function}({name})"
        )


@dataclass(frozen=True)
class Scales:
    """Those of the `response` and of some `columns`. No prediction is below `floor`."""

    response: Scale | None = None
    columns: dict[int, Scale] = field(default_factory=dict)
    floor: float = -np.inf

    def design(self, X: Array) -> Array:
        """Return a design matrix on these scales."""
        X = X.copy() if self.columns else X
        for column, scale in self.columns.items():
            X[:, column] = scale(X[:, column])
        return X

    def data(self, data: Data) -> Data:
        """Return the data on these scales, with names that say so."""
        if self.response is not None:
            data = replace(
                data, y=self.response(data.y), response=self.response.text(data.response)
            )
        names = list(data.names)
        for column, scale in self.columns.items():
            names[column] = scale.text(names[column])
        return replace(data, X=self.design(data.X), names=names)

    def in_response_units(self, values: Array) -> Array:
        """Return quantiles of the response, given those of the transformed response."""
        return np.maximum(
            values if self.response is None else self.response.inverse(values), self.floor
        )

    def in_column_units(self, column: int, values: ArrayLike) -> Array:
        """Return the values of a column, given those on its scale."""
        return (
            self.columns[column].inverse(values) if column in self.columns else np.asarray(values)
        )


UNCHANGED = Scales()
