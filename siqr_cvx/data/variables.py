"""A fit's own variables, such as x in ``log(x) + x:z``, and how its design changes with each."""

import re
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from siqr_cvx.data.dataset import evenly_spaced
from siqr_cvx.data.frames import as_floats, is_numeric, plain_column
from siqr_cvx.data.names import in_formula, label, original, with_aliases
from siqr_cvx.data.new_rows import design_of, read_complete_variables
from siqr_cvx.data.series import TIMED
from siqr_cvx.support.coefficients import position
from siqr_cvx.support.matrices import dense
from siqr_cvx.support.types import Array, Matrix, Table
from siqr_cvx.support.warning import warn

MAX_CODES = 20  # with more values, whole numbers are measurements
N_PROBED = 200  # rows at which a variable is moved, to see if it is a code
STEP = 1e-6  # of a value or its range: a central difference then keeps about ten digits
JUMP = 100.0  # a term that moves this much further to one side than to the other jumps there
ROUNDING = 1e-12  # of the range: a value this small stands for zero, unless all are positive
LONGER = 16.0  # a step so much longer gives the same slope, unless that is infinite


def steps_for(x: Array) -> Array:
    """Return a small step for each value, which keeps it on its side of zero.

    At zero it follows the nearest other value, or the 1 by which a term such as ``log1p(x)`` bends.
    """
    sizes = np.abs(x)
    span = np.ptp(x) or sizes.max() or 1.0
    is_zero = sizes <= ROUNDING * span * (x.min() <= 0)
    nearest = max(sizes[~is_zero].min(initial=min(span, 1.0)), ROUNDING * span / STEP)
    return STEP * np.where(is_zero, nearest, np.minimum(sizes, span)) + 4 * np.spacing(sizes)


class Variables:
    """Some rows, in the variables of a fitted estimator: its formula's, or else its columns."""

    def __init__(self, estimator: Any, rows: Any) -> None:
        self.estimator, self.rows = estimator, rows
        self.has_formula = estimator.design_spec_ is not None

    @classmethod
    def of(cls, estimator: Any, X: Table | None = None) -> Self:
        """Return the rows of X, or by default those of the fit."""
        data = estimator.data_
        if X is not None:
            allows_sparse = estimator.__sklearn_tags__().input_tags.sparse
            return cls(estimator, read_complete_variables(estimator, X, allows_sparse))
        if estimator.design_spec_ is None:
            return cls(estimator, data.X)
        if data.variables is None:
            raise ValueError("An earlier release made this fit, and kept no variables. Pass X=.")
        return cls(estimator, data.variables.iloc[data.rows].reset_index(drop=True))

    @cached_property
    def names(self) -> list[str]:
        """The variables; a formula's are in the order of the fitted table."""
        if not self.has_formula:
            return self.estimator.data_.names
        order = {name: k for k, name in enumerate(getattr(self.estimator, "feature_names_in_", ()))}
        names = [name for name in self.rows.columns if not TIMED.fullmatch(name)]
        names = [name for name in names if not self._is_random(name)]
        return sorted(names, key=lambda name: order.get(name, len(order)))

    @cached_property
    def design(self) -> Matrix:
        """The design matrix of the rows."""
        return design_of(self.estimator, self.rows)

    def _is_random(self, name: str) -> bool:
        """Return whether a variable holds the units of random effects."""
        return f"unit_number({in_formula(name)})" in self.estimator.data_.names

    def values(self, name: str) -> Array:
        """Return one variable, or raise an error that suggests another."""
        place = position(name, self.names)
        return (
            np.asarray(self.rows[name]) if self.has_formula else dense(self.rows[:, [place]])[:, 0]
        )

    def levels(self, name: str) -> list[Any] | None:
        """Return the levels of a category, with the reference first; None for a number."""
        if not self.has_formula:
            return None
        spec = self.estimator.design_spec_
        for factor, (kind, state) in spec.encoder_state.items():
            inner = re.fullmatch(r"C\((\w+)(,.*)?\)", with_aliases(factor))
            if kind.value == "categorical" and name == original(inner[1] if inner else factor):
                levels, columns = list(state["categories"]), self.estimator.data_.names
                return sorted(levels, key=lambda level: f"{label(factor)}[T.{level}]" in columns)
        known = self.estimator.data_.variables
        column = self.rows[name] if known is None else known[name].iloc[self.estimator.data_.rows]
        if column.dtype.kind == "b":
            return [False, True]
        column, units = plain_column(column), self.estimator.data_.units
        is_unit = units is not None and name in units.levels
        if is_numeric(column) and not is_unit and not self._is_code(name, column):
            return None
        return list(pd.factorize(column, sort=True)[1])

    def _is_code(self, name: str, column: pd.Series) -> bool:
        """Return whether a few whole numbers only pick terms, as in ``I(k == 2)``: no slope exists."""
        values = np.unique(as_floats(column))
        if not 1 < len(values) <= MAX_CODES or (values % 1).any() or self._is_column(name):
            return False
        some = self.rows.iloc[evenly_spaced(len(self.rows), N_PROBED)]
        for value in values[:-1]:
            try:
                first, second = (
                    design_of(self.estimator, some.assign(**{name: value + move}))
                    for move in (0.125, 0.375)
                )
            except ValueError:  # no such category
                continue
            if not np.array_equal(first, second):
                return False
        return True

    def fixed_effects(self, name: str, levels: list[Any]) -> Array:
        """Return the fixed effect of each level of a variable; zeros unless it follows the bar."""
        units = self.estimator.data_.units
        if units is None or name not in units.levels:
            return np.zeros(len(levels))
        return self.estimator.effects_[name].reindex(levels, fill_value=0.0).to_numpy()

    def design_with(self, name: str, values: Any) -> Matrix:
        """Return the design matrix with other values of one variable."""
        if self.has_formula:
            return design_of(self.estimator, self.rows.assign(**{name: values}))
        design = np.array(dense(self.rows))
        design[:, position(name, self.names)] = values
        return design

    def typical(self, count: int, chosen: dict[str, Any]) -> Self:
        """Return `count` equal rows: `chosen` values, else medians and the commonest levels."""
        for name in chosen:
            position(name, self.names)
        if not self.has_formula:
            row = [chosen.get(name, np.median(self.values(name))) for name in self.names]
            return type(self)(self.estimator, np.tile(np.array(row, dtype=float), (count, 1)))
        columns: dict[str, list[Any]] = {}
        for name, column in self.rows.items():
            if self._is_random(name):  # no unit: the population's level
                columns[name] = [None] * count
                continue
            # The median is a value that occurs, so that a whole number stays whole.
            is_number = name not in self.names or self.levels(name) is None
            usual = column.quantile(interpolation="lower") if is_number else column.mode()[0]
            columns[name] = [chosen.get(name, usual)] * count
        return type(self)(self.estimator, pd.DataFrame(columns))

    def direction(self, name: str) -> sparse.csr_array:
        """Return the derivative of the design matrix in a numeric variable."""
        n_rows, n_columns = self.design.shape
        if self._is_column(name):
            places = np.full(n_rows, self.estimator.data_.names.index(name))
            parts = np.ones(n_rows), places, np.arange(n_rows + 1)
            return sparse.csr_array(parts, (n_rows, n_columns))
        x = self.values(name).astype(float)
        slopes = self._slopes(name, x, 1.0)
        self._warn_of_jumps(name, x, slopes)
        self._warn_of_infinite_slopes(name, x, slopes)
        return sparse.csr_array(slopes)

    def _slopes(self, name: str, x: Array, reach: float) -> Array:
        """Return the design's difference quotients, over so many steps to each side."""
        (ahead, rise), (behind, fall) = (self._move(name, x, side * reach) for side in (1, -1))
        # At a threshold, as of I(x > 0), the side without the jump counts.
        is_open = (ahead > 0) & (behind > 0)
        keeps_rise = ~is_open | (np.abs(rise) <= JUMP * np.abs(fall) + self._smooth_move)
        keeps_fall = ~is_open | (np.abs(fall) <= JUMP * np.abs(rise) + self._smooth_move)
        change, length = (
            keeps_rise * rise + keeps_fall * fall,
            keeps_rise * ahead + keeps_fall * behind,
        )
        if not length.all():
            raise ValueError(f"The formula's terms have no derivative in {name!r} at these rows.")
        return change / length

    @cached_property
    def _smooth_move(self) -> Array:
        """The most that a step moves each column, unless it jumps."""
        return JUMP * STEP * np.ptp(dense(self.estimator.data_.X), axis=0)

    def _is_column(self, name: str) -> bool:
        """Return whether a variable is one column of the design, and in no other."""
        if not self.has_formula:
            return True
        terms = [label(str(term)) for term in self.estimator.design_spec_.terms]
        terms = [term for term in terms if name in term]
        return terms == [name] and name in self.estimator.data_.names

    def _move(self, name: str, x: Array, n_steps: float) -> tuple[Array, Array]:
        """Return the length of a move to one side, and the design's change from low to high."""
        moved = x + n_steps * steps_for(x)
        # A spline or a root may be undefined beyond the rows given.
        for values in (moved.clip(x.min(), x.max()) if np.ptp(x) else moved, x):
            try:
                design = self.design_with(name, values)
                break
            except ValueError:
                continue
        return np.abs(values - x)[:, None], np.sign(n_steps) * (design - self.design)

    def _warn_of_infinite_slopes(self, name: str, x: Array, slopes: Array) -> None:
        """Warn where a steep quotient grows as its step shrinks, as that of a root does at zero."""
        usual = np.ptp(dense(self.estimator.data_.X), axis=0) / (np.ptp(x) or 1.0)
        is_steep = np.abs(slopes) > usual
        if is_steep.any():
            is_steep &= np.abs(slopes) > 1.5 * np.abs(self._slopes(name, x, LONGER))
        if is_steep.any():
            row, column = np.argwhere(is_steep)[0]
            warn(
                f"{self.estimator.data_.names[column]} has no finite slope at {name} = {x[row]:g}, "
                f"so the effect is arbitrary in {is_steep.any(axis=1).sum()} rows, and so is its "
                "mean. Leave those rows out of X, or use plotting.plot_effect."
            )

    def _warn_of_jumps(self, name: str, x: Array, slopes: Array) -> None:
        """Warn of columns that depend on a variable, but have no slope in it at any row."""
        try:
            turned = np.roll(np.sort(x), len(x) * 3 // 8 + 1)[np.argsort(np.argsort(x))]
            other = self.design_with(name, turned)
        except ValueError:  # some terms are undefined for the new pairs of values
            return
        is_step = (other != self.design).any(axis=0) & ~slopes.any(axis=0)
        if is_step.any():
            warn(
                f"{self.estimator.data_.names[np.argmax(is_step)]} changes with {name!r} in jumps, "
                "which a derivative leaves out. To see them, use plotting.plot_effect, or add the "
                "term to the data as a column."
            )
