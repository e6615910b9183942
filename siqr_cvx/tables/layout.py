"""From rows of cells to named columns, without titles, notes, empty parts and row names."""

import re
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

from siqr_cvx.support.types import Array
from siqr_cvx.tables.cells import Row, TableError, clean, is_number, shown, warn
from siqr_cvx.tables.header import RowPattern, find_header, is_comment
from siqr_cvx.tables.names import quoted

JOINT = "\x00"  # a column is kept as one string, which takes a tenth of the memory of its cells
SAMPLE_ROWS, SAMPLE_CELLS, CHUNK_CELLS, MAX_NOTES = 300, 20_000, 10_000, 30
TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """A table's columns by name, each row's line in the file, and its row names if it has any.

    `values` holds the columns that are already converted, to floats, text or categories, and
    `doubts` a warning for whoever uses one of them.
    """

    columns: Mapping[str, str]
    lines: Sequence[int]
    row_names: list[str] | None
    values: Mapping[str, Array] = field(default_factory=dict)
    doubts: Mapping[str, str] = field(default_factory=dict)


class Deferred(Mapping[str, str]):
    """Columns of unconverted cells, which are split only if somebody asks for one."""

    def __init__(self, names: list[str], cells: Callable[[], Mapping[str, str]]) -> None:
        self._names, self._cells = names, cells

    def __getitem__(self, name: str) -> str:
        return self._cells()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def arrange(
    rows: Iterable[Row], header_line: int | None, skip_lines: Collection[int], is_spaced: bool
) -> Layout:
    """Return the layout of a table. With `is_spaced`, an absent cell cannot be told from its row."""
    first = header_line or 1
    rows = (r for r in rows if "".join(r[1]).strip() and r[0] >= first and r[0] not in skip_lines)
    sample = list(islice(rows, 20))
    if not sample:
        raise TableError(f"There is no line {first}." if header_line else "The table is empty.")
    sample += islice(rows, min(SAMPLE_ROWS, SAMPLE_CELLS // len(sample[-1][1])))
    shape = RowPattern.of(sample[bool(header_line) :] or sample)
    if header_line is None:
        header, start = find_header(sample, shape)
    elif header_line == 0:
        header, start = [f"V{k + 1}" for k in range(shape.width)], 0
    elif sample[0][0] == header_line:
        header, start = sample[0][1], 1
    else:
        raise TableError(f"header_line={header_line} names a line that is empty.")
    last_cells = (cells[-1].strip() for _, cells in sample[start:] if len(cells) == shape.width)
    is_short = len(header) == shape.width - 1 and any(last_cells)  # as from R's write.table
    names = [""] * is_short + [clean(cell) for cell in header]
    body = _without_notes(chain(sample[start:], rows), shape)
    columns, lines = _transpose(_regular(body, header, len(names), is_spaced), len(names))
    if not lines:
        raise TableError(f"There are no rows below the column names ({quoted(names)}).")
    return _name(names, columns, lines, is_short)


def _without_notes(rows: Iterator[Row], shape: RowPattern) -> Iterator[Row]:
    """Yield all rows but the notes and totals at the end."""
    tail = deque(islice(rows, MAX_NOTES))
    for row in rows:
        tail.append(row)
        yield tail.popleft()
    end = len(tail)
    while end > 1 and shape.numeric and _is_note(list(tail)[:end], shape):
        end -= 1
    if skipped := list(tail)[end:]:
        text = next(cell for cell in skipped[0][1] if cell.strip())
        warn(f"Skipped the notes or totals from line {skipped[0][0]} on ({shown(text)}).")
    yield from list(tail)[:end]


def _is_note(rows: list[Row], shape: RowPattern) -> bool:
    """Return whether the last row is a total, a lone sentence, or text below a blank line."""
    cells = rows[-1][1]
    filled = [text for cell in cells if (text := clean(cell))] or [""]
    if TOTAL.fullmatch(filled[0]):
        return not any(filled[0] in other for _, other in rows[:-1])
    if len(filled) == 1 < shape.width and " " in filled[0] and not is_number(filled[0]):
        return shape.count(cells)[1] > 0 or len(cells) == 1 or ":" in filled[0]
    for (above, _), (line, below) in zip(rows[-2::-1], rows[::-1], strict=False):
        n_numbers, n_texts = shape.count(below)
        if n_numbers >= max(n_texts, 1):
            break
        if line > above + 1:
            return bool(shape.count(cells)[1]) or (len(filled) == 1 and not is_number(filled[0]))
    return False


def _regular(rows: Iterator[Row], header: list[str], width: int, is_spaced: bool) -> Iterator[Row]:
    """Yield the rows at one width, without comments and repeats of the header."""
    padded, skipped = [], []
    for line, cells in rows:
        if cells == header or (
            cells[0][:2] == "# " and is_comment(cells) and not is_number(cells[-1])
        ):
            skipped.append(line)
            continue
        if len(cells) != width:
            if "".join(cells[width:]).strip() or (is_spaced and len(cells) < width):
                advice = (
                    "Quote names and cells that hold spaces, and write NA for a missing value"
                    if is_spaced
                    else "Quote cells that hold the delimiter, such as numbers with commas"
                )
                raise TableError(
                    f"Line {line} has {len(cells)} cells, but there are {len(header)} column "
                    f"names. {advice}; or pass delimiter=D, header_line=N or skip_lines=[{line}]."
                )
            if "".join(header[len(cells) - width :]).strip() and len(cells) < width:
                padded.append(line)
            cells = (cells + [""] * width)[:width]
        yield line, cells
    if skipped:
        warn(f"Skipped comments or repeated column names on line {quoted(skipped)}.")
    if padded:
        warn(f"Too few cells on line {quoted(padded)}: the last columns count as missing there.")


def _transpose(rows: Iterator[Row], width: int) -> tuple[list[str], list[int]]:
    pieces: list[list[str]] = [[] for _ in range(width)]
    lines: list[int] = []
    while chunk := list(islice(rows, 50 + CHUNK_CELLS // width)):
        lines += [line for line, _ in chunk]
        for piece, cells in zip(pieces, zip(*(row for _, row in chunk), strict=True), strict=True):
            piece.append(JOINT.join(cells))
    return [JOINT.join(piece) for piece in pieces], lines


def _name(names: list[str], columns: list[str], lines: list[int], is_short: bool) -> Layout:
    """Drop empty columns, take out row names, and give each other column a name of its own."""
    names = [re.sub(r"^Unnamed: \d+$", "", name) for name in names]  # pandas, saved twice
    kept = [k for k, name in enumerate(names) if name or re.search(r"[^\s\x00]", columns[k])]
    row_names = None
    if len(kept) > 1 and not names[kept[0]]:
        row_names = _row_names(columns[kept[0]], lines, is_short)
        kept = kept[row_names is not None :]
    named: dict[str, str] = {}
    taken, invented = set(names), []
    for k in kept:
        name = names[k]
        if not name or name in named:
            name = f"{name}.{k + 1}" if name else f"V{k + 1}"
            while name in taken:
                name += "_"
            invented.append(name)
        named[name] = columns[k]
    if invented:
        warn(f"Columns with no name, or a repeated one, are called {quoted(invented)}.")
    return Layout(named, lines, row_names)


def _row_names(column: str, lines: list[int], is_short: bool) -> list[str] | None:
    """Return a first column without a name as row names, if it can be."""
    labels = [clean(cell) for cell in column.split(JOINT)]
    counts = all(label.isdecimal() for label in labels)
    if len(set(labels)) < len(labels) or not (counts or not all(map(is_number, labels))):
        if not is_short:
            return None
        raise TableError(
            f"From line {lines[0]} on, the rows have one cell more than there are column names, "
            "and their first cells are not row names. Add the missing name; if the numbers have "
            "decimal commas, quote them or save the table with semicolons."
        )
    if is_short and counts and labels != [str(k + 1) for k in range(len(labels))]:
        warn("The rows have one cell more than there are names: the first is taken as a row name.")
    return labels
