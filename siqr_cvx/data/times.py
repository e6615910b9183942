"""The units and times that an index states, and how many periods lie between two times."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from siqr_cvx.data.dates import as_dates, from_digits, holds_dates, is_time_name
from siqr_cvx.support.types import Array

ROW_NAMES = re.compile(r"(.*[_ ])?(id|index|row|rows|rownames|obs|no)|unnamed.*", re.IGNORECASE)
CYCLIC = re.compile("quarter|qtr|mon|week|day|dow|hour|hr|minute|season", re.IGNORECASE)
OFF_GRID = 0.2  # of a period: a time may be this far from its place, as when a holiday moves it
MAX_HOLIDAYS = 2  # so many absent weekdays in a row are taken for holidays; more are a gap


class Timeline(NamedTuple):
    """Each row's time, as a number, a date or a period; and in a panel the number of its unit."""

    times: pd.Index
    units: Array | None = None


def timeline_of(labels: pd.Index | None) -> Timeline | None:
    """Return what an index of time, or of (unit, time), says; None for mere row labels.

    Numbers count as times only if the index has a name. Otherwise they are what is left of 0, 1,
    2, ... after sorting or filtering.
    """
    if labels is None:
        return None
    if not isinstance(labels, pd.MultiIndex):
        times = _as_times(labels)
        is_numbered = times is not None and times.dtype.kind in "iuf" and labels.dtype.kind != "m"
        return (
            None if times is None or (is_numbered and not _names_times(labels)) else Timeline(times)
        )
    levels = [labels.get_level_values(k) for k in range(labels.nlevels)]
    dated = [k for k, level in enumerate(levels) if _is_dated(level) or is_time_name(level.name)]
    if len(dated) == len(levels) > 1:  # such as (year, month)
        return None
    if not dated and _are_years(levels[0]) and not _are_years(levels[-1]):  # perhaps (time, unit)
        return None
    place = dated[-1] if dated else len(levels) - 1
    if (times := _as_times(levels[place])) is None or len(levels) == 1:
        return times if times is None else Timeline(times)
    codes = np.delete(np.array(labels.codes), place, axis=0)
    units = np.unique(codes, axis=1, return_inverse=True)[1].ravel()
    return Timeline(times.where((codes >= 0).all(axis=0)), units)


def _names_times(numbers: pd.Index) -> bool:
    """Return whether an index of numbers holds times, and not row numbers or places in a cycle."""
    name = "" if numbers.name is None else str(numbers.name)
    if not numbers.is_unique:
        return is_time_name(name) and not CYCLIC.search(name)
    return is_time_name(name) or bool(name and not ROW_NAMES.fullmatch(name))


def _are_years(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iuf" and 1800 <= labels.min() <= labels.max() <= 2100


def _is_dated(labels: pd.Index) -> bool:
    return isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)


def _as_times(labels: pd.Index) -> pd.Index | None:
    if isinstance(labels, pd.CategoricalIndex):
        times = _as_times(pd.Index(np.asarray(labels)))
        is_ranked = times is None and labels.ordered
        return pd.Index(np.where(labels.codes < 0, np.nan, labels.codes)) if is_ranked else times
    if _is_dated(labels):
        return labels
    if labels.dtype.kind == "M":
        return pd.DatetimeIndex(labels)
    if labels.dtype.kind == "m":
        return pd.TimedeltaIndex(labels).total_seconds()
    if labels.inferred_type in ("integer", "floating", "mixed-integer-float", "integer-na"):
        numbers = pd.Index(labels.to_numpy(float, na_value=np.nan))
        return numbers if labels.name is None else from_digits(numbers)
    if holds_dates(labels.dropna()[:1]):
        with suppress(ValueError):
            return as_dates(labels.name, labels)
    return None


def timestamps(times: pd.Index) -> pd.Index:
    """Return periods as their first moments, and other times as they are."""
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times


@dataclass(frozen=True)
class Spacing:
    """One period is `step` times a `unit`: "month", "day", "weekday", "second" or "number".

    Times without a common step have the unit "rank": each follows the one before it.
    """

    unit: str
    step: float = 1.0

    @classmethod
    def of(cls, times: pd.Index) -> Self:
        """Return the spacing of some times, which may repeat and have gaps."""
        distinct = timestamps(times).dropna().unique().sort_values()
        if len(distinct) < 2:
            return cls("rank")
        unit = _unit_of_dates(distinct) if _is_dated(distinct) else "number"
        gaps = np.diff(_in_units(distinct, unit))
        step = float(gaps[gaps < 1.5 * gaps.min()].mean())
        periods = np.round(gaps / step)
        counts = np.unique(periods, return_counts=True)[1]
        is_even = np.abs(gaps / step - periods).max() <= OFF_GRID and 2 * counts[0] >= counts.max()
        # Such as another working week than Monday to Friday, or office hours.
        is_by_rule = getattr(times, "freq", None) and isinstance(times, pd.DatetimeIndex)
        is_by_rule = (
            periods.max() > 1 and unit != "weekday" and (is_by_rule or _skips_days(distinct))
        )
        return cls(unit, round(step, 9)) if is_even and not is_by_rule else cls("rank")

    def count(self, times: pd.Index, by_calendar: bool = False) -> Array:
        """Return the periods from the earliest of the times to each; NaN for a missing time.

        These are the periods that have passed, without holidays. `by_calendar`, they are those that
        the calendar and the local clock show.
        """
        times = timestamps(times)
        if by_calendar and isinstance(times, pd.DatetimeIndex):
            times = times.tz_localize(None)
        codes, distinct = pd.factorize(times, sort=True)
        gaps = np.diff(_in_units(distinct, self.unit)) / self.step
        gaps = np.where(np.abs(gaps - gaps.round()) <= OFF_GRID, gaps.round(), gaps)
        if self.unit == "weekday" and not by_calendar:
            gaps = np.where(gaps <= 1 + MAX_HOLIDAYS, gaps.clip(max=1), gaps)
        return np.concatenate([[0.0], np.cumsum(gaps), [np.nan]])[codes]

    def fits(self, times: pd.Index) -> bool:
        """Return whether this spacing can count these times: dates, or else numbers."""
        return self.unit != "rank" and _is_dated(times) == (self.unit != "number")


def _skips_days(distinct: pd.Index) -> bool:
    """Return whether weeks of daily dates lack a day of the week throughout."""
    if not _is_dated(distinct) or len(distinct) < 20 or _unit_of_dates(distinct) != "day":
        return False
    return np.diff(_in_units(distinct, "day")).min() == 1 and distinct.day_of_week.nunique() < 7


def _unit_of_dates(distinct: pd.DatetimeIndex) -> str:
    local = distinct.tz_localize(None)
    hours = (local - local.normalize()) / pd.Timedelta(hours=1)
    days = np.diff(_in_units(distinct, "day"))
    if np.ptp(hours) > 1 or not days.all():
        return "second"
    is_monthly = days.min() >= 26 and np.diff(_in_units(distinct, "month")).all()
    if is_monthly and (np.ptp(days) > 0 or np.ptp(local.day) == 0):
        return "month"
    return "weekday" if days.min() == 1 and local.day_of_week.max() < 5 else "day"


def _in_units(distinct: pd.Index, unit: str) -> Array:
    """Return increasing times as numbers of a unit."""
    if unit == "rank" or not len(distinct):
        return np.arange(len(distinct))
    if unit == "number":
        return distinct.to_numpy(float)
    if unit == "second":
        return (distinct - distinct[0]).total_seconds().to_numpy()
    if unit == "month":
        return np.asarray(12 * distinct.year + distinct.month)
    days = distinct.tz_localize(None).to_numpy().astype("datetime64[D]")
    return np.busday_count(days[0], days) if unit == "weekday" else days.astype(int)
