"""Where rows lie in time: among each other, in a fit's own time, and in the calendar."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from siqr_cvx.data.times import Spacing, Timeline, timeline_of, timestamps
from siqr_cvx.support.types import Array
from siqr_cvx.support.warning import warn

# The periods in the calendar's own cycle, and the attribute of a date that is its place in it.
CYCLES = {
    Spacing("month", 3): (4, "quarter"),
    Spacing("month"): (12, "month"),
    Spacing("day", 7): (52, "week"),
    Spacing("day"): (7, "day_of_week"),
    Spacing("weekday"): (5, "day_of_week"),
    Spacing("second", 3600): (24, "hour"),
}


class Places(NamedTuple):
    """Each row's unit and period, as numbers; the period is NaN where the index has a gap."""

    units: Array
    periods: Array

    @property
    def n_units(self) -> int:
        """How many series there are."""
        return int(self.units.max()) + 1

    def keys(self, k: int = 0) -> pd.Index:
        """Return a number for each row's unit and its period k earlier."""
        length = 2 * np.nan_to_num(self.periods).max() + 2
        periods = np.where(np.abs(k) < length / 2, self.periods - k, np.nan)
        return pd.Index(np.round(self.units * length + periods, 4))

    def earlier(self, k: int) -> Array:
        """Return the position of each row's unit k periods earlier; -1 if there is no such row."""
        known = np.flatnonzero(~np.isnan(self.periods))
        return np.append(known, -1)[self.keys()[known].get_indexer(self.keys(k))]


def places_in_time(labels: pd.Index, clock: "Clock | None", needs_one_row_each: bool) -> Places:
    """Return the places that the labels state, or else those of one series in the order given."""
    timeline, spacing = timeline_of(labels), None if clock is None else clock.spacing
    if clock is not None and clock.is_panel and (timeline is None or timeline.units is None):
        raise ValueError(
            "The model was fitted on a panel, so these rows need an index of (unit, time) too. "
            "Pass as_panel(frame, unit=..., time=...)."
        )
    if timeline is None:
        warn_of_row_labels("A time-series formula takes", labels)
        return Places(np.zeros(len(labels), int), np.arange(len(labels), dtype=float))
    times, units = timeline
    if spacing is None or not spacing.fits(times):
        spacing = Spacing.of(times)
    places = Places(np.zeros(len(labels), int) if units is None else units, spacing.count(times))
    is_repeated = places.keys().duplicated() & ~np.isnan(places.periods)
    if needs_one_row_each and is_repeated.any():
        raise ValueError(
            f"lag, lead and diff need one row for each {'unit and ' * (units is not None)}time, but "
            f"{labels[is_repeated][0]} occurs again. "
            + (
                "For a panel, pass as_panel(frame, unit=..., time=...)." * (units is None)
                or "Correct the times, or drop a row."
            )
        )
    _warn_of_uneven_times(times, spacing)
    return places


def warn_of_row_labels(subject: str, labels: pd.Index, minds_gaps: bool = True) -> None:
    """Warn if labels that state no times suggest that a row may not follow the one before."""
    if isinstance(labels, pd.MultiIndex):
        warn(
            f"{subject} all rows for one series, since no level of the index is clearly the time. "
            "For a panel, pass as_panel(frame, unit=..., time=...); otherwise reset the index."
        )
    elif labels.dtype.kind in "iu" and not labels.is_monotonic_increasing:
        warn(
            f"{subject} the rows to be in order of time, but their labels are out of order. If the "
            "labels are times, say so by frame.rename_axis('time'); otherwise reset the index."
        )
    elif labels.dtype.kind in "iu" and minds_gaps and len(set(steps := np.diff(labels))) > 1:
        warn(
            f"The row labels jump after {labels[np.argmax(steps)]}, but {subject.lower()} the rows "
            "for consecutive periods. If the labels are times, say so by frame.rename_axis('time'); "
            "otherwise reset the index."
        )


def _warn_of_uneven_times(times: pd.Index, spacing: Spacing) -> None:
    """Warn where times count as neighbours, although a period may be absent between them."""
    if getattr(times, "freq", None) and isinstance(times, pd.DatetimeIndex):
        return
    distinct = timestamps(times).dropna().unique().sort_values()
    if spacing.unit == "number":
        jumps = np.flatnonzero(np.diff(spacing.count(distinct)) > 3)
        if len(jumps) > 1 and np.ptp(np.diff(jumps)) <= 1:
            warn(
                f"The times jump at regular intervals, first after {distinct[jumps[0]]:.12g}, and "
                "each jump counts as a gap. If they are codes, such as a year and a week, convert "
                "them to dates or number the periods."
            )
    elif spacing.unit == "weekday":
        is_holiday = np.diff(spacing.count(distinct, True)) > np.diff(spacing.count(distinct))
        if is_holiday.any():
            warn(
                f"The dates jump after {distinct[np.argmax(is_holiday)]:%Y-%m-%d}. Absent weekdays "
                "count as holidays, so the next day follows directly. If rows are missing instead, "
                "put them back with NaN, and pass missing='drop'."
            )
    elif spacing.unit == "rank" and len(distinct) > 2:
        steps = distinct[1:] - distinct[:-1]
        if steps.max() > 1.5 * steps.to_series().median():
            warn(
                f"The times have no common step, and jump after {distinct[steps.argmax()]}. Each "
                "counts as the period after the one before. To place them otherwise, number them."
            )


@dataclass(frozen=True, eq=False)
class Clock:
    """The row labels of a fit, by which other rows are placed in its time. Its earliest is at 0.

    `spacing` is None if the labels state no times.
    """

    labels: pd.Index
    first_row: dict[str, Any]
    spacing: Spacing | None
    is_panel: bool = False
    follows_calendar: bool = True

    @classmethod
    def of(cls, frame: pd.DataFrame, labels: pd.Index) -> Self:
        """Return the clock of the rows that are being fitted."""
        if (timeline := timeline_of(labels)) is None:
            return cls(labels, _first_row(frame), None)
        return cls(labels, {}, Spacing.of(timeline.times), timeline.units is not None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "spacing" not in state:  # the coefficients of an older pickle are for cycles of rows
            labels = state["labels"]
            is_even = getattr(labels, "freq", None) or getattr(labels, "inferred_freq", None)
            state |= {"spacing": Spacing.of(labels) if is_even else None, "follows_calendar": False}
        vars(self).update(state)

    def column(self, kind: str, period: float | None, frame: pd.DataFrame, labels: pd.Index) -> Any:
        """Return the "trend", the "season" or the "angle" of a cycle, at the rows of `frame`."""
        natural, attribute = CYCLES.get(self.spacing, (None, ""))  # type: ignore[arg-type]
        if period is None and natural is None and kind != "trend":
            raise ValueError(
                "season() and harmonic() need a period, as in season(12), unless the index holds "
                "hours, days, weeks, months or quarters."
            )
        period = period or natural or 1
        counts = self._periods(frame, labels, kind != "trend" and self.follows_calendar)
        if kind == "trend":
            return (counts + 1) / period
        if period == natural and self.follows_calendar:
            counts = _place_in_cycle(
                self._local(_times(labels)), attribute, is_exact=kind == "angle"
            )
        elif period == natural:
            counts = counts + _place_in_cycle(self.labels[:1], attribute, is_exact=False)
        phases = np.nan_to_num(counts) % period
        return phases.astype(int) + 1 if kind == "season" else 2 * np.pi * phases / period

    def _periods(self, frame: pd.DataFrame, labels: pd.Index, by_calendar: bool) -> Array:
        """Return the periods from the fit's earliest row to each of these."""
        if self.spacing is None:
            return self._row_numbers(frame, labels)
        own = timestamps(_times(self.labels)).dropna().unique().sort_values()
        times = timestamps(self._local((timeline_of(labels) or Timeline(labels)).times))
        if not self.spacing.fits(times):
            codes, distinct = pd.factorize(times, sort=True)
            return np.append(_continued(own, distinct), np.nan)[codes]
        counts = self.spacing.count(own.append(times), by_calendar)
        return counts[len(own) :] - counts[0]

    def _local(self, times: pd.Index) -> pd.Index:
        """Return times in the zone of the fit, if both have one."""
        zone = getattr(_times(self.labels), "tz", None)
        return times.tz_convert(zone) if zone and getattr(times, "tz", None) else times

    def _row_numbers(self, frame: pd.DataFrame, labels: pd.Index) -> Array:
        own = self.labels
        if labels.equals(own):
            return np.arange(len(own))
        if labels.equals(pd.RangeIndex(len(labels))) and labels[0] == own[0]:
            row = _first_row(frame)
            if any(row[name] != value for name, value in self.first_row.items() if name in row):
                warn(
                    "The rows are numbered from 0, so trend, season and harmonic take them for the "
                    f"first of the fit. If they follow it, label them from {len(own)} in a "
                    "pandas frame, or pass the earlier rows too."
                )
        if own.dtype.kind == labels.dtype.kind == "i" and len(steps := set(np.diff(own))) == 1:
            return np.asarray(labels - own[0]) / (steps.pop() or np.nan)
        return _continued(own, labels)


def _times(labels: pd.Index) -> pd.Index:
    timeline = timeline_of(labels)
    assert timeline is not None
    return timeline.times


def _continued(own: pd.Index, labels: pd.Index) -> Array:
    """Return the positions of labels among the fit's `own`, which any new ones must follow."""
    places = own.get_indexer(labels) if own.is_unique else np.full(len(labels), -1)
    known = np.count_nonzero(places >= 0)
    if known < len(places) and (not known or places[known - 1] != len(own) - 1):
        raise ValueError(
            f"trend, season and harmonic cannot place the row labelled {labels[places < 0][0]!r} "
            f"in time. Pass the fit's last row, {own[-1]!r}, and all rows since, with their labels."
        )
    return np.append(places[:known], len(own) + np.arange(len(places) - known))


def _place_in_cycle(times: pd.Index, attribute: str, is_exact: bool) -> Array:
    """Return each date's place in its year, week or day, from 0.

    A year is not 52 weeks. The `is_exact` place is its share of the year; otherwise the rare week
    53 counts as week 52.
    """
    if attribute != "week":
        return np.asarray(getattr(times, attribute), float) - (attribute in ("quarter", "month"))
    dates = times.to_timestamp(how="end") if isinstance(times, pd.PeriodIndex) else times
    if is_exact:
        return np.asarray(52 * (dates.day_of_year - 1) / (365 + dates.is_leap_year), float)
    return dates.isocalendar().week.to_numpy(float, na_value=np.nan).clip(max=52) - 1


def _first_row(frame: pd.DataFrame) -> dict[str, Any]:
    return frame.iloc[0].dropna().to_dict()
