"""What a plot of the data and the fit has on its horizontal axis."""

from typing import Any

import numpy as np

from siqr_cvx.data.variables import Variables
from siqr_cvx.inference.curve import IndexLine
from siqr_cvx.support.types import Array


class Abscissa:
    """``X @ direction``; or the formula's only variable, if it makes several columns, as in a spline.

    Attributes
    ----------
    label : str
        The name of the only variable or column, and otherwise the one given.
    values : array
        At each row of the fit.
    """

    def __init__(self, model: Any, direction: Array, label: str = "index") -> None:
        self._data, self._direction = model.data_, direction
        self._variables = _only_number(model)
        if self._variables is None:
            self.label = self._data.names[0] if len(self._data.names) == 1 else label
            self.values = self._data.X @ direction
        else:
            (self.label,) = self._variables.names
            self.values = self._variables.values(self.label)

    @property
    def is_variable(self) -> bool:
        """Whether the axis is a variable that makes several columns."""
        return self._variables is not None

    def line(self, count: int, trim: float = 0.0) -> IndexLine:
        """Return `count` rows of the design along the axis, without a share `trim` at each end."""
        if self._variables is None:
            return IndexLine.through(self._data, self._direction, count, trim)
        low, high = np.quantile(self.values, [trim, 1 - trim])
        grid = np.linspace(low, high, count)
        return IndexLine(grid, self._variables.typical(count, {}).design_with(self.label, grid))


def _only_number(model: Any) -> Variables | None:
    """Return the fit's variables, if a single numeric one makes all of its several columns."""
    data = model.data_
    if len(data.names) < 2 or data.variables is None or data.variables.shape[1] != 1:
        return None
    variables = Variables.of(model)
    is_number = len(variables.names) == 1 and variables.levels(variables.names[0]) is None
    return variables if is_number else None
