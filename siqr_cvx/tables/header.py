"""Find the row of column names among titles, comments and data."""

import re
from collections import Counter
from dataclasses import dataclass

from siqr_cvx.tables.cells import Row, TableError, clean, is_number, is_text, shown, warn

UNIT = re.compile(r"\(.*\)|\[.*\]|-?")


@dataclass(frozen=True)
class RowPattern:
    """What the first rows of a table have in common."""

    width: int
    numeric: list[int]  # the positions of the columns that hold mostly numbers

    @classmethod
    def of(cls, sample: list[Row]) -> "RowPattern":
        """Return the shape of the rows that hold numbers."""
        rows = [cells for _, cells in sample]
        body = [cells for cells in rows if any(map(is_number, cells))] or rows
        width = Counter(map(len, reversed(body))).most_common(1)[0][0]
        columns = zip(*(cells for cells in body if len(cells) == width), strict=True)
        counts = [(sum(map(is_number, cells)), sum(map(is_text, cells))) for cells in columns]
        return cls(width, [k for k, (n, n_texts) in enumerate(counts) if n >= max(n_texts, 1)])

    def count(self, cells: list[str]) -> tuple[int, int]:
        """Return how many numbers and how many texts a row has in the numeric columns."""
        found = [cells[k] for k in self.numeric if k < len(cells)]
        return sum(map(is_number, found)), sum(map(is_text, found))

    def could_name(self, cells: list[str]) -> bool:
        """Return whether a row has text above most numeric columns, and no number above any."""
        padded = [""] * (len(cells) == self.width - 1) + cells  # R has no name for its row names
        wanted = [k for k in self.numeric if k] or self.numeric
        n_texts = sum(is_text(padded[k]) for k in wanted if k < len(padded))
        return 2 * n_texts > len(wanted) and not self.count(padded)[0]


def find_header(sample: list[Row], shape: RowPattern) -> tuple[list[str], int]:
    """Return the header's cells, and the position in `sample` at which the data start."""
    if not shape.numeric:
        at = max(range(len(sample)), key=lambda k: sum(map(is_text, sample[k][1])))
        return sample[at][1], at + 1
    counts = [shape.count(cells) for _, cells in sample]
    filled = sorted(n for n, _ in counts if n)
    is_data = [
        n >= filled[len(filled) // 2] and not n_texts and not cells[0].rstrip().endswith(":")
        for (n, n_texts), (_, cells) in zip(counts, sample, strict=True)
    ]
    top = is_data.index(True) if any(is_data) else len(sample)
    named = [k for k in range(top) if shape.could_name(sample[k][1])]
    named = [k for k in named if not is_comment(sample[k][1])] or named[-1:]
    # Failing those, a few of the names may be numbers, or be absent.
    named = named or [k for k in range(top) if counts[k][1] >= counts[k][0] > 0][:1]
    named = (
        named or [k for k in range(top) if sum(map(is_text, sample[k][1])) > 1 > counts[k][0]][-1:]
    )
    if not named:
        line, cells = sample[min(top, len(sample) - 1)]
        raise TableError(
            f"Found no column names above the numbers on line {line} ({_start(cells)}). If that "
            f"line holds the names, pass header_line={line}; if there are none, header_line=0 "
            "calls the columns V1, V2, ..."
        )
    at = named[-1]
    rivals = [k for k in named[:-1] if _is_rival(sample, k, at)]
    if not rivals:
        return _uncommented(sample[at][1], shape), at + 1
    (first, names), (second, cells) = sample[rivals[-1]], sample[at]
    if all(UNIT.fullmatch(clean(cell)) for cell in cells):
        warn(f"Skipped line {second}, which holds units ({_start(cells)}).")
        return names, at + 1
    raise TableError(
        f"Lines {first} ({_start(names)}) and {second} ({_start(cells)}) both look like column "
        f"names. Pass skip_lines=[{second}] if the second holds units, header_line={second} if "
        f"the first is a title, or header_line={first} if the second holds data."
    )


def is_comment(cells: list[str]) -> bool:
    """Return whether a row starts with "#", other than as a name or a spreadsheet's error."""
    return cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?|#\d+", cells[0])


def _is_rival(sample: list[Row], earlier: int, later: int) -> bool:
    """Return whether an earlier row is as full as a later one, with no blank line between."""
    (first, above), (second, below) = sample[earlier], sample[later]
    breaks = sum(cell.count("\n") for _, cells in sample[earlier:later] for cell in cells)
    return (
        second - first == later - earlier + breaks
        and len(above) == len(below)
        and sum(map(is_text, above)) >= sum(map(is_text, below))
    )


def _uncommented(cells: list[str], shape: RowPattern) -> list[str]:
    """Remove the "# " that numpy.savetxt puts before a header."""
    if cells[0] == "#" and len(cells) == shape.width + 1:
        return cells[1:]
    return [re.sub(r"^# (?!of\b)", "", cells[0]), *cells[1:]]


def _start(cells: list[str]) -> str:
    filled = [cell for cell in cells if cell.strip()]
    return ", ".join(map(shown, filled[:3])) + ", ..." * (len(filled) > 3)
