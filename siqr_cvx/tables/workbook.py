"""From an .xlsx workbook to rows of cells."""

import datetime
import io
import zipfile
from typing import Any

from siqr_cvx.tables.cells import EXACT, Row, TableError, is_number, warn
from siqr_cvx.tables.names import find_name, quoted
from siqr_cvx.tables.source import check_size

UNSAVED = "(a formula without a saved value)"


def is_workbook(data: bytes) -> bool:
    """Return whether the bytes are a zip archive, as workbooks are."""
    return data.startswith(b"PK\x03\x04")


def read_sheet(data: bytes, sheet: str | int | None) -> list[Row]:
    """Return the rows of one sheet: by default the first visible one with rows of numbers."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
            if not any(name.endswith("workbook.xml") for name in archive.namelist()):
                raise TableError(
                    "This is a zip archive, but not an .xlsx workbook. Unpack it, or save the "
                    "table as .csv or .xlsx."
                )
            sheets = [name for name in archive.namelist() if "worksheets/" in name]
            has_merged = any(b"mergeCell " in archive.read(name) for name in sheets)
        title, others, rows = _read(data, sheet)
        if has_merged:
            _spread_merged(data, title, rows)
    except (TableError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise TableError(f"The workbook is damaged ({error}). Save it again.") from None
    if others:
        warn(f"Read the sheet {title!r}. For one of {quoted(others)}, pass sheet=NAME.")
    width = max(map(len, rows), default=0)
    return [(line, row + [""] * (width - len(row))) for line, row in enumerate(rows, 1)]


def _read(data: bytes, sheet: str | int | None) -> tuple[str, list[str], list[list[str]]]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True)
    titles, others = [page.title for page in book.worksheets], []
    if sheet is None:
        visible = [page for page in book.worksheets if page.sheet_state == "visible"]
        title, *others = [page.title for page in visible if _has_data(page)] or titles[:1]
    elif sheet not in titles and str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        title = titles[int(sheet) - 1]
    elif not (title := find_name(str(sheet), titles) or ""):
        raise TableError(f"There is no sheet {sheet!r}. The sheets are {quoted(titles)}.")
    rows = _cells(book[title])
    if any(UNSAVED in row for row in rows):
        saved = _cells(load_workbook(io.BytesIO(data), read_only=True, data_only=True)[title])
        for row, values in zip(rows, saved, strict=True):
            row[: len(values)] = [value or cell for cell, value in zip(row, values, strict=False)]
    return title, others, rows


def _spread_merged(data: bytes, title: str, rows: list[list[str]]) -> None:
    """Give a cell that is merged over several rows of data to each; warn of one over columns."""
    from openpyxl import load_workbook

    for area in load_workbook(io.BytesIO(data))[title].merged_cells.ranges:
        covered, column = rows[area.min_row - 1 : area.max_row], area.min_col - 1
        if not covered or column >= len(covered[0]):
            continue
        in_data = [row for row in covered if any(map(is_number, row[:column] + row[column + 1 :]))]
        if area.max_col > area.min_col and in_data:
            warn(
                f"The cells {area.coord} are merged across columns. The first column gets their "
                "value, and the others none."
            )
        for row in in_data:
            row += [""] * (column + 1 - len(row))
            row[column] = covered[0][column]


def _has_data(page: Any) -> bool:
    return sum(any(map(is_number, row)) for row in _cells(page, 200)) >= 2


def _cells(page: Any, max_row: int | None = None) -> list[list[str]]:
    page.reset_dimensions()  # some writers state a wrong size
    rows = []
    for cells in page.iter_rows(max_row=max_row):
        rows.append(row := [_text(cell) for cell in cells])
        while row and not row[-1]:
            row.pop()
    return rows


def _text(cell: Any) -> str:
    value = cell.value
    if cell.data_type == "f":
        return UNSAVED
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return EXACT + repr(value)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if value is None:  # only a formula whose saved result is the empty text has a type
        return " " if cell.data_type == "str" else ""
    return str(value).replace(EXACT, "").replace("\x00", "")
