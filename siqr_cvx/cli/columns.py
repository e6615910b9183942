"""A file's columns as the library should get them, and what the command says of them."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from siqr_cvx.cli.messages import tell
from siqr_cvx.data.dates import holds_dates
from siqr_cvx.data.evaluation import MAX_LEVELS
from siqr_cvx.data.frames import MAX_WHOLE, is_numeric
from siqr_cvx.support.wording import listing
from siqr_cvx.tables import RawTable
from siqr_cvx.tables.names import find_name

MAX_ENTRIES = 200_000_000  # of a category's indicator columns
WHOLE = re.compile(r"-?\d+\.0")


def read_columns(table: RawTable, names: list[str], as_text: list[str]) -> pd.DataFrame:
    """Return some columns. Whole numbers are integers, so that a level is called 2 and not 2.0."""
    frame = table.frame(dict.fromkeys(names), as_text).reset_index(drop=True)
    columns = {}
    for name, column in frame.items():
        if column.dtype.kind == "f":
            is_whole = ((column % 1 == 0) & (column.abs() < MAX_WHOLE) | column.isna()).all()
            column = column.astype("Int64") if is_whole else column
        elif not is_numeric(column) and not isinstance(column.dtype, pd.CategoricalDtype):
            whole = [level for level in column.dropna().unique() if WHOLE.fullmatch(level)]
            column = column.replace({level: level[:-2] for level in whole})
        columns[name] = column
    return pd.DataFrame(columns, frame.index)


def read_times(table: RawTable, name: str) -> pd.Series:
    """Return a column of times: as text if it spells dates, such as 01.2024, and else as numbers."""
    texts = pd.Series(table.text(table.find(name)))
    return texts if holds_dates(texts) else read_columns(table, [name], [])[name]


def levels_of(column: pd.Series) -> list[str]:
    """Return the levels that occur: in the file's order if it states one, or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.remove_unused_categories().cat.categories)
    return sorted(set(column.dropna()))


def listed_names(words: list[str] | None, names: list[str]) -> list[str]:
    """Return the columns listed with spaces or commas; one of `names` may hold a comma itself."""
    groups = ([word] if find_name(word, names) else word.split(",") for word in words or [])
    return [name.strip() for group in groups for name in group if name.strip()]


def require_numbers(table: RawTable, frame: pd.DataFrame, names: list[str]) -> None:
    """Refuse text in these columns, and name its line."""
    for name in names:
        if not is_numeric(frame[name]):
            row = frame[name].first_valid_index() or 0
            is_labelled = isinstance(frame[name].dtype, pd.CategoricalDtype)
            advice = f" If that is a value label, pass --codes {name!r}." * is_labelled
            raise ValueError(
                f"{table.label}: Column {name!r} must hold numbers, but is read as text: line "
                f"{table.lines[row]} has {frame[name][row]!r}.{advice}"
            )


def read_events(column: pd.Series) -> pd.Series:
    """Return a column of numbers as it is, and one of true and false as 1 and 0."""
    if is_numeric(column):
        return column
    events = column.astype(str).str.lower().map({"true": 1.0, "false": 0.0})
    if (events.isna() & column.notna()).any():
        raise ValueError(
            f"--event needs 1 and 0, or true and false; column {column.name!r} holds "
            f"{listing(levels_of(column), 4)}. Recode it or, if these are labels, pass --codes."
        )
    return events


def useless(frame: pd.DataFrame, categorical: list[str]) -> list[str]:
    """Return the columns that nobody could mean as covariates, and say why."""
    reasons = {}
    for name, column in frame.items():
        if not column.count():
            reasons[name] = "it is empty"
        elif not is_numeric(column) and not find_name(name, categorical):
            first = column.dropna().iloc[0]
            if column.nunique() == column.count():
                reasons[name] = f"it is text that differs in every row ({first!r})"
            elif column.nunique() == 1:
                reasons[name] = f"its only value is the text {first!r}"
    for name, reason in reasons.items():
        tell(f"Left out column {name!r}: {reason}.")
    return list(reasons)


def describe_gaps(frame: pd.DataFrame) -> str:
    """Return how many values each column lacks, as text."""
    counts: Mapping[str, int] = frame.isna().sum().sort_values(ascending=False, kind="stable")
    gaps = [f"{name!r} lacks {count}" for name, count in counts.items() if count]
    return ", ".join(gaps[:6]) + ", ..." * (len(gaps) > 6)


def check_levels(column: pd.Series, is_declared: bool, is_in_formula: bool) -> None:
    """Say that a column of text is a category; refuse it if that is unlikely to be meant."""
    name, levels = column.name, levels_of(column)
    if len(levels) == 1 and not is_in_formula:
        raise ValueError(f"Column {name!r} is {levels[0]!r} in every row. Leave it out.")
    is_allowed = len(levels) * len(column) <= MAX_ENTRIES
    if not is_allowed or (len(levels) > MAX_LEVELS and not is_declared):
        raise ValueError(
            f"Column {name!r} is text with {len(levels):,} different values ({listing(levels, 3)}). "
            + (
                "Leave it out of the formula"
                if is_in_formula
                else f"Leave it out with --exclude {name!r}"
            )
            + (f", or confirm it with --categorical {name!r}." if is_allowed else ".")
        )
    if not is_declared:
        tell(f"Column {name!r} is a category with {len(levels)} levels: {listing(levels, 6)}.")


def check_weights(column: pd.Series, table: RawTable) -> None:
    """Refuse weights that the library would refuse, and name the line."""
    column = column.dropna().astype(float)
    bad = column.index[(column < 0) | np.isinf(column)]
    if len(bad):
        raise ValueError(
            f"The weights in column {column.name!r} are negative or infinite in {len(bad)} of "
            f"{len(column)} rows, first on line {table.lines[bad[0]]}."
        )
    if not column.any():
        raise ValueError(
            f"The weights in column {column.name!r} are zero in all {len(column)} rows."
        )
