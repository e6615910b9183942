"""From a column of cells to numbers. A column has one decimal mark throughout."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from siqr_cvx.support.types import Array
from siqr_cvx.tables.cells import (
    CURRENCIES,
    MISSING,
    MISSING_NUMBER,
    TableError,
    clean,
    is_number,
    shown,
    to_number,
    warn,
)
from siqr_cvx.tables.layout import JOINT

MARKS = ".,"
MAX_WHOLE = 2**53  # up to here, a float holds every whole number
# Digits, perhaps in groups, with a zero fraction, or kept as text by a spreadsheet.
WHOLE = re.compile(r"""(?:'|=")?\+?(-?\d+|-?\d{1,3}(?:[.,' ]\d{3}){5,})(?:[.,]0{1,2})?"?""")
NOT_PLAIN = re.compile(r"[^\d\x00.,eE+\-NA]", re.ASCII)
# A mark that cannot be a thousands separator: not three digits after it, or no group before it.
DECISIVE = re.compile(r"[.,](?:(?!\d{3}(?:\x00|$))|(?<=\d{4}.)|(?<!\d.)|(?<=0.)(?<!\d0.))")


def readings(column: str, missing: Collection[str]) -> dict[str, Array]:
    """Return a column's values under each decimal mark that makes numbers of all its cells."""
    if not NOT_PLAIN.search(column) and (found := _plain_readings(column, missing)):
        return found
    cells = column.split(JOINT)
    absent = {cell: np.nan for cell in set(cells) if is_missing(cell, missing)}
    found = {}
    for mark in MARKS:
        values = []
        for cell in cells:
            if (value := absent.get(cell) or to_number(cell, mark)) is None:
                break
            values.append(value)
        else:
            found[mark] = np.array(values)
    return found


def _plain_readings(column: str, missing: Collection[str]) -> dict[str, Array]:
    """Return `readings` at the speed of NumPy for bare digits with one mark, or else nothing."""
    marks = [mark for mark in MARKS if mark in column]
    if len(marks) == 2 or (marks and not DECISIVE.search(column)):
        return {}
    absent = {cell.replace(",", ".") for cell in (*MISSING, *missing)}
    cells = column.replace(",", ".").split(JOINT)
    if not absent.isdisjoint(cells):
        cells = ["nan" if cell in absent else cell for cell in cells]
    try:
        return dict.fromkeys(marks or MARKS, np.array(cells, dtype=float))
    except ValueError:
        return {}


def with_all_digits(values: Array, cells: Callable[[], Iterable[Any]]) -> Any:
    """Return a column's floats; or its integers, if floats would round some, as of long ids."""
    if not (np.abs(values) >= MAX_WHOLE).any():
        return values
    integers: list[int | None] = []
    for value, cell in zip(values, cells(), strict=True):
        if np.isnan(value):
            integers.append(None)
        elif whole := WHOLE.fullmatch(clean(str(cell))):
            integers.append(int(re.sub(r"[^-\d]", "", whole[1])))
        else:
            return values
    given = [number for number in integers if number is not None]
    if all(number == float(number) for number in given):
        return values
    if max(map(abs, given)) >= 2**63:
        return np.array([np.nan if number is None else number for number in integers], object)
    return np.array(given) if len(given) == len(values) else pd.array(integers, "Int64")


def is_missing(cell: str, missing: Collection[str]) -> bool:
    """Return whether a cell of a numeric column stands for a missing value."""
    text = cell.strip() if cell.isascii() and cell.isprintable() else clean(cell)
    return text in MISSING or text in missing or text.lower() in MISSING_NUMBER


def check_units(name: str, column: str, values: Array) -> None:
    """Refuse a column in several currencies, or of percentages among other numbers."""
    units = [unit for unit in "%" + CURRENCIES if unit in column]
    if len(units) > 1 or (units == ["%"] and column.count("%") < np.sum(np.abs(values) > 0)):
        raise TableError(
            f"Column {name!r} mixes units: some cells have {units[0]!r} and others do not. "
            "Write them all in one."
        )


def check_text(
    name: str, column: str, lines: list[int], missing: Collection[str], decimal: str | None
) -> None:
    """Refuse a column of numbers with some text; warn about one of text with some numbers."""
    cells = column.split(JOINT)
    counts = Counter(cells)
    present = [cell for cell in counts if not is_missing(cell, missing)]
    numbers = [cell for cell in present if is_number(cell)]
    if not numbers:
        return
    mostly_text = 2 * sum(counts[cell] for cell in numbers) < sum(counts[cell] for cell in present)
    if mostly_text and 2 * len(numbers) < len(present):
        line = lines[cells.index(numbers[0])]
        warn(
            f"Column {name!r} is read as text, though line {line} holds the number "
            f"{shown(numbers[0])}. Confirm that with categorical=[{name!r}]."
        )
        return
    strays = {mark: {c for c in present if to_number(c, mark) is None} for mark in decimal or MARKS}
    mark = min(strays, key=lambda mark: sum(counts[cell] for cell in strays[mark]))
    rows = [k for k, cell in enumerate(cells) if cell in strays[mark]]
    cell, more = cells[rows[0]], len(rows) - 1
    where = f"line {lines[rows[0]]} has {shown(cell)}" + f" (and {more} more lines)" * (more > 0)
    if is_number(cell):
        raise TableError(
            f"Column {name!r} is read with {mark!r} as its decimal mark, but {where}. "
            + ("Correct the cell, or leave out decimal=MARK." if decimal else "Use one mark.")
        )
    raise TableError(
        f"Column {name!r} holds numbers, but {where}. Correct the cell; or pass "
        f"missing=[{shown(cell)}] if it means no value, or categorical=[{name!r}] if the column "
        "holds labels."
    )
