"""Say which columns hold a table's units and times, and notice a table that does not say so."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from siqr_cvx.data.dates import as_dates, is_time_name
from siqr_cvx.data.frames import as_labels, as_pandas, is_numeric, plain_column
from siqr_cvx.support.columns import position
from siqr_cvx.support.types import Array, Table
from siqr_cvx.support.warning import warn

LEAST_UNITS = 4  # fewer runs of rows are more likely the regimes of one series
LEAST_ROWS = 20  # in fewer, two columns can tell all rows apart by chance
MAX_COLUMNS = 50  # that are tried as the time of a panel


def as_panel(
    frame: Table, unit: str | None = None, *, time: str, date_order: str | None = None
) -> pd.DataFrame:
    """Return a table whose index says which unit and which time each row belongs to.

    Lags, serial errors and the block bootstrap then work within units and by time, in any order of
    the rows. A formula can still use the two columns by name, but a dot leaves them out.

    Parameters
    ----------
    frame : data frame
        Of pandas, polars or pyarrow.
    unit : str, optional
        The column of ids. Leave it out for a single series.
    time : str
        The column of numbers or dates. Text such as "31.01.2024", "Jan 2024" or "2024Q1" is read.
    date_order : {"dmy", "mdy", "ymd"}, optional
        Settles dates such as 01/02/2024, if no other date in the column does.

    Returns
    -------
    DataFrame
        The rows in the order given.

    Examples
    --------
    >>> frame = pd.DataFrame({"firm": ["a", "a"], "month": ["Jan 2024", "Feb 2024"], "x": [1, 2]})
    >>> as_panel(frame, "firm", time="month").index[1]
    ('a', Timestamp('2024-02-01 00:00:00'))
    """
    table = as_pandas(frame)
    if not isinstance(table, pd.DataFrame):
        raise ValueError(f"frame must be a data frame; got {type(frame).__name__}.")
    if unit == time:
        raise ValueError(f"unit and time must be different columns; got {time!r} for both.")
    table = table.reset_index(
        [n for n in (unit, time) if n in table.index.names and n not in table]
    )
    names = [str(name) for name in table.columns]
    places = [position(str(name), names) for name in (unit, time) if name is not None]
    times = table.iloc[:, places[-1]]
    if not (isinstance(times.dtype, pd.CategoricalDtype) and times.cat.ordered):
        times = plain_column(times.astype(object) if times.dtype.kind == "O" else times)
        times = times if times.dtype.kind != "O" or is_numeric(times) else _read(times, date_order)
    index = pd.Index(times, name=time)
    if unit is not None:
        ids = as_labels(unit, table.iloc[:, places[0]])
        index = pd.MultiIndex.from_arrays([ids, index], names=[unit, time])
    elif index.dtype.kind in "iuf" and not is_time_name(time):
        index = pd.MultiIndex.from_arrays([index])  # so that no name passes for that of row numbers
    return table.drop(columns=table.columns[places]).set_axis(index)


def _read(texts: pd.Series, date_order: str | None) -> pd.Index:
    """Return text as numbers if it all spells whole ones, and else as dates."""
    if texts.dropna().astype(str).str.fullmatch(r"-?\d+").all():
        return pd.Index(pd.to_numeric(texts))
    return as_dates(texts.name, texts, date_order)


def warn_of_hidden_times(
    subject: str, groupings: Mapping[str, Array], used: Collection[str], may_reverse: bool = False
) -> None:
    """Warn if rows that are taken for one series in order look like a panel, or out of order.

    `groupings` are the table's columns of labels, and `used` those that the model reads.
    """
    counts = {name: int(codes.max()) + 1 for name, codes in groupings.items()}
    pair = _unit_and_time(groupings, counts)
    grouped = [name for name in used if name in counts and is_grouped(name, groupings[name])]
    grouped += [name for name, codes in groupings.items() if _is_balanced(name, codes)]
    if pair or grouped:
        unit, time = map(repr, pair) if pair else (repr(grouped[0]), "...")
        warn(
            f"{subject} all rows for one series, but they look like a panel, grouped by {unit}. Say "
            f"so with as_panel(frame, unit={unit}, time={time}); for one series, index it by its "
            "dates."
        )
        return
    for name, codes in groupings.items():
        steps = np.diff(codes.astype(int))
        is_in_order = (steps > 0).all() or (may_reverse and (steps < 0).all())
        if is_time_name(name) and counts[name] == len(codes) and not is_in_order:
            warn(
                f"{subject} the rows to be in order of time, but {name!r} is out of order. Pass "
                f"as_panel(frame, time={name!r})."
            )
            return


def is_grouped(name: str, codes: Array) -> bool:
    """Return whether labels come as a panel's units do: each in one run, or all in turn."""
    count = int(codes.max()) + 1
    if not LEAST_UNITS <= count <= len(codes) / 2:
        return False
    is_stacked = np.count_nonzero(np.diff(codes)) == count - 1
    return is_stacked or (not is_time_name(name) and np.array_equal(codes[count:], codes[:-count]))


def _is_balanced(name: str, codes: Array) -> bool:
    """Return whether labels that are no times come in runs of equal length, one for each."""
    count = int(codes.max()) + 1
    if is_time_name(name) or not LEAST_UNITS <= count <= len(codes) / 2 or len(codes) % count:
        return False
    return not np.ptp(codes.reshape(count, -1), axis=1).any()


def _unit_and_time(groupings: Mapping[str, Array], counts: Mapping[str, int]) -> list[str]:
    """Return two columns that tell all rows apart, and fill at least half of their grid."""
    n_rows = len(next(iter(groupings.values()), ()))
    names = [name for name, count in counts.items() if 1 < count <= n_rows / 2]
    names.sort(key=lambda name: not is_time_name(name))
    for time in names[:MAX_COLUMNS] if n_rows >= LEAST_ROWS else ():
        for unit in names:
            if is_time_name(unit) or not n_rows <= counts[unit] * counts[time] <= 2 * n_rows:
                continue
            cells = groupings[unit].astype(int) * counts[time] + groupings[time]
            if len(np.unique(cells)) == n_rows:
                return [unit, time]
    return []
