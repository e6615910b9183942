"""Which columns form each index, which have curves of their own, and which enter linearly."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np

from siqr_cvx.data.dataset import Data
from siqr_cvx.models.additive_index.formula import Call, CurvedFormula, named_columns
from siqr_cvx.support.coefficients import columns_of
from siqr_cvx.support.warning import warn
from siqr_cvx.support.wording import listing

ROWS_PER_CURVE = 4  # a line and three bends: with fewer rows, nothing tells a curve from its noise


class Role(NamedTuple):
    """A term: its columns, those that multiply it, and what errors call it."""

    columns: list[int]
    by: list[int]
    text: str
    period: float | None = None

    @property
    def is_curve(self) -> bool:
        """Whether a smooth term is neither a surface nor a cycle."""
        return len(self.columns) == 1 and self.period is None


@dataclass(frozen=True)
class Structure:
    """The terms of a model, by the positions of their columns.

    If it `is_open`, the data choose the terms of the `linear` columns; and unless there are
    `smooth` terms already, they may choose some.
    """

    indices: list[Role]
    smooth: list[Role]
    linear: list[int]
    is_open: bool = False
    may_smooth: bool = False
    random: tuple[Role, ...] = ()

    @classmethod
    def of_formula(cls, formula: CurvedFormula, spec: Any, names: list[str]) -> Self:
        """Return the terms that a formula states. A dot is the columns that it does not name."""
        written = named_columns([formula.rest], spec)
        texts = [text for call in formula.calls for text in call.arguments]
        # A random slope varies about the population's, so its column keeps its usual role.
        texts += [text for call in formula.calls if call.function != "re" for text in call.by]
        named = {*written, *named_columns(texts, spec)}
        others = [column for column in range(len(names)) if column not in named]
        roles: dict[str, list[Role]] = {"index": [], "s": [], "re": []}
        for call in formula.calls:
            removed = named_columns(call.removed, spec)
            columns = named_columns(call.arguments, spec)
            columns += [column for column in others if call.has_dot and column not in removed]
            by = named_columns(call.by, spec)
            if call.function == "s" and len(columns) == len(call.arguments) == 2:  # as written
                columns = [k for text in call.arguments for k in named_columns([text], spec)]
            else:
                _check_arguments_of_smooth(call, len(columns))
                columns = sorted(columns)
            roles[call.function].append(Role(columns, by, call.text, call.period))
        placed = {column for role in roles["index"] + roles["s"] for column in role.columns}
        linear = written + [column for column in others if column not in placed]
        return cls(roles["index"], roles["s"], sorted(linear), random=tuple(roles["re"]))

    @classmethod
    def of_arguments(cls, indices: Any, smooth: Any, by: Any, names: list[str]) -> Self:
        """Return the terms that the estimator's arguments state."""
        own = _positions("smooth", smooth, names)
        curves = [Role([column], [], f"s({names[column]})") for column in own]
        if by is not None and not isinstance(by, Mapping):
            raise ValueError(f"by must be a dict by index, such as {{0: 'z'}}; got {by!r}.")
        factors = {key: _positions("by", value, names) for key, value in (by or {}).items()}
        taken = {*own, *(column for some in factors.values() for column in some)}
        others = [column for column in range(len(names)) if column not in taken]
        is_open = isinstance(indices, str) and indices == "auto"
        groups = [] if is_open else _groups(indices, others, names)
        if stray := [key for key in factors if key not in range(len(groups))]:
            raise ValueError(
                f"by names the index {stray[0]!r}, but indices={indices!r} states {len(groups)}, "
                "counted from 0. List them, as in indices=[['a', 'b']], by={0: 'z'}."
            )
        roles = [_index(group, factors.get(k, []), names) for k, group in enumerate(groups)]
        linear = [column for column in others if not any(column in group for group in groups)]
        return cls(roles, curves, linear, is_open, is_open and smooth is None)

    @property
    def unit(self) -> int | None:
        """The column of the units' numbers, if there are random effects."""
        return self.random[0].columns[0] if self.random else None

    def with_one_index(self, names: list[str], is_shaped: bool) -> Self:
        """Return an open structure closed: its columns form one index, if there are several."""
        closed = replace(self, is_open=False, may_smooth=False)
        if len(self.linear) > 1:
            return replace(closed, indices=[_index(self.linear, [], names)], linear=[])
        if is_shaped and self.linear and not self.smooth:
            return replace(closed, smooth=[Role(self.linear, [], f"s({names[0]})")], linear=[])
        return closed

    def for_levels(self, data: Data) -> Self:
        """Return the structure for several taus, which need a curve that can differ between them."""
        if self.is_open and len(self.linear) > 1:
            return self
        closed = self
        if self.is_open:
            has_values = len(np.unique(data.X[:, self.linear])) > 2
            closed = self.with_one_index(data.names, is_shaped=has_values)
        if all(role.by for role in closed.indices + closed.smooth):
            raise ValueError(
                "taus needs an index or a smooth term without by=, whose curve differs between the "
                "levels, as in 'y ~ s(age) + s(age, by=sex)'. For lines, use "
                "NonCrossingQuantileRegressor or MultiQuantile."
            )
        return closed

    def check(self, data: Data, is_penalized: bool) -> None:
        """Raise an error that names a term which the data cannot determine."""
        for role in self.indices:
            _check_index(role, data, self.linear, is_penalized)
        for role in self.smooth:
            _check_smooth(role, data, self.linear)
        for role in self.random:
            _check_random(role, self.random[0], data)
        roles = [*self.smooth, *self.random]
        stated = [(set(role.columns), role.by, role.period) for role in roles]
        if twice := [r.text for r, key in zip(roles, stated, strict=True) if stated.count(key) > 1]:
            raise ValueError(f"The term {twice[0]} is in the model twice. Remove one.")
        self._check_factors(data.names)
        self._warn_of_bare_levels(data.names)
        advice = "" if is_penalized else ", or add a penalty such as penalty='scad'"
        needed = 1 + len(self.linear) * (not is_penalized)
        for role in self.indices + self.smooth:
            needed += ROWS_PER_CURVE * max(len(role.by), 1)
            needed += (len(role.columns) - 1) * (not is_penalized)
            if needed > len(data.y):
                raise ValueError(
                    f"There are too few rows: {len(data.y)} samples, where the model up to the term "
                    f"{role.text} needs {needed}. Use fewer terms or columns{advice}."
                )

    def _warn_of_bare_levels(self, names: list[str]) -> None:
        """A category's first level has no dummy, so only a term without `by` gives it a curve."""
        roles = self.indices + self.smooth
        plain = {
            *self.linear,
            *(column for role in roles if not role.by for column in role.columns),
        }
        for role in roles:
            has_levels = any("[T." in names[column] for column in role.by)
            if has_levels and plain.isdisjoint(role.columns):
                warn(
                    f"The term {role.text} has a curve for each level but the first, whose rows get "
                    "none. Add the same term without by=; the other curves are then differences."
                )

    def _check_factors(self, names: list[str]) -> None:
        """A varying coefficient holds a constant one, so its column has that role already."""
        sloped = [role for role in self.smooth if not role.by and not role.period]
        own = {column: role.text for role in sloped for column in role.columns}
        own |= {column: f"the linear term {names[column]}" for column in self.linear}
        for role in self.indices + self.smooth:
            for column in role.by:
                if column in own:
                    raise ValueError(
                        f"The term {role.text} includes a constant slope of {names[column]!r}, and "
                        f"so cannot be told apart from {own[column]}. Remove one of them."
                    )


def why_unidentified(data: Data, unit: int | None) -> str | None:
    """Return why the columns, but for that of the units' numbers, do not determine a line."""
    if unit is not None:
        names = [name for column, name in enumerate(data.names) if column != unit]
        data = replace(data, X=np.delete(data.X, unit, axis=1), names=names)
    return data.why_unidentified()


def _check_index(role: Role, data: Data, linear: list[int], is_penalized: bool) -> None:
    if len(role.columns) < 2:
        found = f"one column, {data.names[role.columns[0]]!r}" if role.columns else "no column"
        raise ValueError(
            f"The term {role.text} has {found}, and an index needs at least two. For a curve of one "
            "column x, write s(x) in a formula, or pass smooth=['x']."
        )
    if not np.ptp(data.X[:, role.columns], axis=0).any():
        raise ValueError(f"All columns of the term {role.text} are constant. Remove it.")
    if not role.by and not is_penalized and set(role.columns) <= set(linear):
        raise ValueError(
            f"Every column of the term {role.text} also enters linearly, which cannot be told "
            "apart from the slope of its link. Remove one of them from the linear part."
        )


def _check_arguments_of_smooth(call: Call, n_columns: int) -> None:
    if call.function == "s" and n_columns != 1:
        raise ValueError(
            f"The term {call.text} needs one numeric column, or two for a surface; it has "
            f"{n_columns} columns. Write index(a, b, c) for several columns, and let a category "
            "enter linearly."
        )


def _check_random(role: Role, first: Role, data: Data) -> None:
    if role.columns != first.columns:
        raise ValueError(
            f"The terms {first.text} and {role.text} have different units, and a model takes one "
            "column of units. Keep the one with more levels, and let the other enter as C(name)."
        )
    if (count := len(np.unique(data.X[:, role.columns]))) < 3:
        raise ValueError(
            f"The term {role.text} needs at least 3 units to learn their spread; it has {count}. "
            "Let the column enter as a category, C(name)."
        )
    if count == len(data.y) and role is first:
        warn(
            f"Each unit of the term {role.text} has one row, so nothing tells the units' effects "
            "from the noise. They are set to zero."
        )
    if len(role.by) > 1 or (role.by and not np.ptp(data.X[:, role.by])):
        found = f"{len(role.by)} columns" if role.by[1:] else "a constant"
        raise ValueError(
            f"The term {role.text} needs one column that varies for its slope; it has {found}. "
            "Write a term for each numeric column or dummy, and re(unit) for intercepts."
        )


def _check_smooth(role: Role, data: Data, linear: list[int]) -> None:
    values = data.X[:, role.columns]
    if len(role.columns) > 1 and len(role.by) > 1:
        raise ValueError(
            f"The surface {role.text} takes one column for by=; it has {len(role.by)}. Write a "
            "term for each dummy."
        )
    if role.period:
        if len(role.columns) > 1:
            raise ValueError(f"The term {role.text} has two columns, and period= takes one.")
        values = np.round(values / role.period % 1, 9) % 1
    if (count := min(len(np.unique(column)) for column in values.T)) < 3:
        what = "one numeric column" if len(role.columns) == 1 else "numeric columns"
        within = " within the period" * bool(role.period)
        raise ValueError(
            f"The term {role.text} needs {what} with at least 3 values{within}; it has {count} "
            "values. Let a category enter linearly, or by by=."
        )
    if role.is_curve and not role.by and role.columns[0] in linear:
        raise ValueError(
            f"The term {role.text} includes a straight line, and so cannot be told apart from the "
            f"linear term {data.names[role.columns[0]]}. Remove one of them."
        )


def _index(columns: list[int], by: list[int], names: list[str]) -> Role:
    shown = [names[column] for column in columns[:6]] + ["..."] * (len(columns) > 6)
    text = f"index({', '.join(shown + [f'by={names[column]}' for column in by])})"
    if set(columns) & set(by):
        raise ValueError(f"The term {text} names a column twice. Remove one.")
    return Role(sorted(columns), by, text)


def _groups(indices: Any, others: list[int], names: list[str]) -> list[list[int]]:
    """Return the columns of each index, from a count or from lists."""
    if isinstance(indices, Integral) and not isinstance(indices, bool) and int(indices) >= 0:
        if int(indices) > max(len(others), 1):
            raise ValueError(
                f"indices={indices} needs as many columns; got {len(others)}. Use fewer indices."
            )
        return [others] * int(indices)
    if not _is_list(indices) or not all(map(_is_list, indices)):
        raise ValueError(
            "indices must be 'auto', a count, or a list with a list of columns for each index, such "
            f"as [['a', 'b', 'c']]; got {indices!r}."
        )
    return [_positions("indices", group, names) for group in indices]


def _positions(argument: str, columns: Any, names: list[str]) -> list[int]:
    """Return the positions of a column, a formula's term, or a list of these."""
    found: list[int] = []
    for column in columns if _is_list(columns) else [] if columns is None else [columns]:
        is_number = isinstance(column, Integral) and not isinstance(column, bool)
        if isinstance(column, str):
            found += columns_of(column, names)
        elif is_number and -len(names) <= column < len(names):
            found.append(int(column) % len(names))
        else:
            raise ValueError(
                f"{argument} takes column names, or positions below {len(names)}; got {column!r}."
            )
    if len(set(found)) < len(found):
        raise ValueError(f"{argument} names a column twice: {listing(list(columns))}. Remove one.")
    return found


def _is_list(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str | Mapping)
