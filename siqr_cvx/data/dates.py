"""Dates as people spell them."""

import datetime
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from siqr_cvx.support.checks import check_choice

ORDERS = ("dmy", "mdy", "ymd")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
TIME_WORDS = {
    *("t", "time", "timestamp", "date", "datetime", "period", "wave", "year", "yr", "quarter"),
    *("qtr", "month", "mon", "week", "day", "weekday", "dow", "hour", "hr", "minute", "season"),
}
MONTH = rf"(?P<name>{'|'.join(MONTHS)})[a-z]*\.?"
YEAR, SHORT_YEAR = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)"
DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
CLOCK = r"(?:[ T,]+(?P<clock>\d\d?:\d\d.*))?"
SPELLINGS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        rf"{YEAR}[-/. ]+(?P<month>\d\d?)[-/. ]+(?P<day>\d\d?)\.?{CLOCK}",
        rf"(?P<first>\d\d?)[-/. ]+(?P<second>\d\d?)[-/. ]+(?P<third>\d{{4}}|\d\d){CLOCK}",
        rf"(?:[a-z]+,? )?{DAY}[-/ ]?{MONTH}[-/, ]*{SHORT_YEAR}{CLOCK}",
        rf"(?:[a-z]+,? )?{MONTH}[-/ ]{DAY}[-/, ]+{SHORT_YEAR}{CLOCK}",
        rf"{YEAR}[-/ ]{MONTH}(?:[-/ ]{DAY})?{CLOCK}",
        rf"{MONTH}[-/, ']*{SHORT_YEAR}",
        rf"{YEAR}(?:[-/]|[- ]?m|\.(?=\d\d))(?P<month>0?[1-9]|1[0-2])",
        rf"(?P<month>0[1-9]|1[0-2]|[1-9](?!\.))[-/.]{YEAR}",
        rf"{YEAR}[-/: ]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[-/ ]?{SHORT_YEAR}",
        rf"{YEAR}[- ]?w(?P<week>\d\d?)",
    )
]
ISO = re.compile(r"\d{4}-\d\d")


def is_time_name(name: Any) -> bool:
    """Return whether a column's name, such as "fiscal_year" or "TradeDate", speaks of time."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", str(name))
    return any(word.lower() in TIME_WORDS or word.lower().endswith("year") for word in words)


def sorts_by_time(name: str, column: pd.Series) -> bool:
    """Return whether a column holds times, and sorting it puts them in order."""
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.PeriodDtype):
        first = column.iloc[0]
        return isinstance(first, datetime.date) or bool(ISO.match(str(first)))
    return column.dtype.kind in "MO" or is_time_name(name)


def holds_dates(values: Any) -> bool:
    """Return whether objects are dates, or text that spells dates."""
    distinct = pd.Series(values, dtype=object).dropna().unique()
    if infer_dtype(distinct) in ("date", "datetime", "period"):
        return True
    return len(distinct) > 0 and all(isinstance(v, str) and _parts(v) for v in distinct)


def as_dates(name: Any, values: Any, date_order: str | None = None) -> pd.Index:
    """Return the dates that objects or texts stand for, or raise an error that names the cause.

    Examples
    --------
    >>> as_dates("day", ["13.02.2024", "1 Mar 2024", "2024Q2"]).strftime("%F").tolist()
    ['2024-02-13', '2024-03-01', '2024-04-01']
    """
    if date_order is not None:
        check_choice("date_order", date_order, ORDERS)
    codes, distinct = pd.factorize(np.asarray(values, object))
    if infer_dtype(distinct) == "period":
        return pd.PeriodIndex(distinct).take(codes, fill_value=pd.NaT)
    if infer_dtype(distinct) not in ("date", "datetime"):
        distinct = _read_texts(name, [str(text) for text in distinct], date_order)
    try:
        dates = pd.DatetimeIndex(distinct)
    except (ValueError, TypeError):  # the offset from UTC changes, as in summer
        dates = pd.DatetimeIndex(pd.to_datetime(distinct, utc=True))
    return dates.take(codes, fill_value=pd.NaT)


def from_digits(numbers: pd.Index) -> pd.Index:
    """Return numbers such as 202401 or 20240131 as dates, and any others as they are."""
    given = numbers.dropna()
    for tenths in (given, (10 * given).round(6)):  # 20241 and 2024.1 are first quarters
        are_years = len(given) > 4 and all((tenths // 10).isin(range(1800, 2200)))
        if are_years and set(tenths % 10) == {1, 2, 3, 4}:
            codes = numbers if tenths is given else (10 * numbers).round()
            return from_digits(100 * (codes // 10) + 3 * (codes % 10) - 2)
    for first, spelling in ((1_800_01, "%Y%m"), (1_800_01_01, "%Y%m%d")):
        if len(given) and first <= given.min() and given.max() < 1.2 * first and not any(given % 1):
            with suppress(ValueError):
                return pd.to_datetime(numbers.astype("Int64").astype("string"), format=spelling)
    return numbers


def _parts(text: str) -> dict[str, str] | None:
    for spelling in SPELLINGS:
        if match := spelling.fullmatch(text.strip()):
            return {key: value for key, value in match.groupdict().items() if value}
    return None


def _read_texts(name: Any, texts: list[str], date_order: str | None) -> Any:
    parts = [_parts(text) for text in texts]
    if None in parts:
        raise ValueError(
            f"{name!r} must hold numbers or dates; got {texts[parts.index(None)]!r}. Write dates "
            "as 2024-01-31, or number the periods."
        )
    found: list[dict[str, str]] = [part for part in parts if part]
    # A short year in front, as in 24-01-31, is considered only where it is usual: between hyphens.
    may_lead = all(re.match(r"\d\d-\d\d-\d\d(?!\d)", text) for text in texts)
    orders = [date_order] if date_order else ORDERS[: 2 + may_lead]
    readings, failures = {}, []
    for order in orders if any("first" in part for part in found) else orders[:1]:
        try:
            readings[order] = _dates(texts, [_in_order(part, order) for part in found])
        except ValueError as error:
            failures.append(str(error))
    if not readings:
        raise ValueError(f"In {name!r}, {' or '.join(dict.fromkeys(failures))}. Correct it.")
    (first, dates), *others = readings.items()
    for second, other in others:
        for text, one, two in zip(texts, dates, other, strict=True):
            if one != two:
                raise ValueError(
                    f"In {name!r}, {text!r} could be {one:%d %B %Y} or {two:%d %B %Y}. Pass "
                    f"date_order={first!r} for the first, or date_order={second!r} for the second."
                )
    return dates


def _in_order(part: dict[str, str], order: str) -> dict[str, str]:
    """Return the parts of a date such as 01/02/24 by their meaning."""
    if "first" not in part:
        return part
    meanings = [{"d": "day", "m": "month", "y": "year"}[letter] for letter in order]
    return part | dict(zip(meanings, (part["first"], part["second"], part["third"]), strict=True))


def _dates(texts: list[str], parts: list[dict[str, str]]) -> list[datetime.datetime]:
    first_year = _first_short_year([int(p["year"]) for p in parts if len(p["year"]) <= 2])
    dates = []
    for text, part in zip(texts, parts, strict=True):
        year, month = int(part["year"]), int(part.get("month", 3 * int(part.get("quarter", 1)) - 2))
        year = year if len(part["year"]) > 2 else first_year + (year - first_year) % 100
        month = MONTHS.index(part["name"].lower()) + 1 if "name" in part else month
        try:
            if "week" in part:
                date = datetime.datetime.fromisocalendar(year, int(part["week"]), 1)
            else:
                date = datetime.datetime(year, month, int(part.get("day", 1)))
            dates.append(
                pd.Timestamp(f"{date:%Y-%m-%d} {part['clock']}") if "clock" in part else date
            )
        except ValueError:
            raise ValueError(f"{text!r} is no date") from None
    return dates


def _first_short_year(years: list[int]) -> int:
    """Return the first of some two-digit years: the one that makes their span the shortest."""
    distinct = np.unique(years or [0])
    first = int(distinct[np.argmax((distinct - np.roll(distinct, 1) - 1) % 100)])
    last = first + int(np.max((distinct - first) % 100))
    return first + (2000 if last <= 68 else 1900)
