"""What a plot of the data and the fit has on its horizontal axis."""

from typing import Any

import numpy as np

from siqr_cvx.data.dataset import evenly_spaced
from siqr_cvx.data.term_labels import TermLabels
from siqr_cvx.data.variables import Variables
from siqr_cvx.inference.curve import IndexLine
from siqr_cvx.plotting.axes import MAX_POINTS, draw_data, plain
from siqr_cvx.support.types import Array

DASHES = ("-", "--", ":", "-.", (0, (7, 2)), (0, (3, 1, 1, 1, 1, 1)))  # one for each group
MARKERS = "o^svDP"


class Abscissa:
    """``X @ direction``; or the formula's only numeric variable, if it makes several columns.

    Beside that variable there may be one category of up to six groups. Each gets its own curve.

    Attributes
    ----------
    label : str
        The name of the only variable or column, and otherwise the one given.
    values : array
        At each row of the fit.
    """

    def __init__(self, model: Any, direction: Array, label: str = "index") -> None:
        self._data, self._direction = model.data_, direction
        self._variables: Variables | None = None
        self._category, self._groups = "", {}  # its name, and which rows are in each group
        if (found := _one_number(model)) is None:
            names = self._data.names
            self.label = TermLabels(model)(names[0]) if len(names) == 1 else label
            self.values = self._data.X @ direction
            return
        self._variables, self.label, self._category = found
        self.values = self._variables.values(self.label)
        if self._category:
            own, levels = (
                self._variables.values(self._category),
                self._variables.levels(self._category),
            )
            self._groups = {level: own == level for level in levels or () if (own == level).any()}

    @property
    def is_variable(self) -> bool:
        """Whether the axis is a variable that makes several columns."""
        return self._variables is not None

    def line(self, count: int, trim: float = 0.0) -> IndexLine:
        """Return `count` rows of the design along the axis, without a share `trim` at each end.

        Groups share the rows. Each group's part spans its own values, and ends at an index of NaN.
        """
        if self._variables is None:
            return IndexLine.through(self._data, self._direction, count, trim)
        if not self._groups:
            grid = _grid(self.values, trim, count)
            return IndexLine(grid, self._variables.typical(count, {}).design_with(self.label, grid))
        grids, designs = [], []
        for (level, rows), part in zip(self._groups.items(), self._parts(count), strict=True):
            grid = _grid(self.values[rows], trim, len(part) - 1)
            typical = self._variables.typical(len(part), {self._category: level})
            designs.append(typical.design_with(self.label, np.append(grid, grid[-1])))
            grids.append(np.append(grid, np.nan))
        return IndexLine(np.concatenate(grids), np.vstack(designs))

    def draw_data(self, ax: Any, y: Array, y_label: str, in_color: bool = True) -> None:
        """Scatter the data. Groups differ in colour, or else in marker and the dashes of a curve."""
        if not self._groups:
            draw_data(ax, self.values, y, self.label, y_label)
            return
        shown = evenly_spaced(len(y), MAX_POINTS)
        for k, (level, rows) in enumerate(self._groups.items()):
            own, style = (
                shown[rows[shown]],
                {"color": f"C{k}" if in_color else "0.55", "marker": MARKERS[k]},
            )
            ax.scatter(self.values[own], y[own], s=11, alpha=0.5, linewidths=0, **style)
            key = {"markersize": 4, "linestyle": "-" if in_color else DASHES[k], **style}
            ax.plot([], [], label=plain(f"{self._category}: {level}"), **key)
        ax.set(xlabel=plain(self.label), ylabel=plain(y_label))

    def draw_curve(
        self, ax: Any, line: IndexLine, values: Array, tau: float, color: Any = None
    ) -> None:
        """Draw the fit at one tau along `line`. Without a `color`, each group has its own."""
        label = f"tau = {tau:g}"
        if not self._groups:
            ax.plot(line.index, values, color=color, linewidth=2, label=label)
            return
        if color is None:
            ax.set_title(label)
        for k, part in enumerate(self._parts(len(values))):
            style = {"color": color, "linestyle": DASHES[k], "label": None if k else label}
            style = {"color": f"C{k}"} if color is None else style
            ax.plot(line.index[part], values[part], linewidth=2, **style)

    def _parts(self, count: int) -> list[Array]:
        return np.array_split(np.arange(count), len(self._groups))


def _grid(values: Array, trim: float, count: int) -> Array:
    low, high = np.quantile(values, [trim, 1 - trim])
    return np.linspace(low, high, count)


def _one_number(model: Any) -> tuple[Variables, str, str] | None:
    """Return the fit's variables, the only numeric one, and the category or "", if that is all."""
    data = model.data_
    if len(data.names) < 2 or data.variables is None or data.variables.shape[1] > 2:
        return None
    variables = Variables.of(model)
    levels = {name: variables.levels(name) for name in variables.names}
    numbers = [name for name, own in levels.items() if own is None]
    has_many = any(own is not None and len(own) > len(DASHES) for own in levels.values())
    if len(numbers) != 1 or len(levels) < data.variables.shape[1] or has_many:
        return None
    return variables, numbers[0], next((name for name in levels if name != numbers[0]), "")
