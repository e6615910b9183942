"""Text for programs, and files that are either whole or untouched."""

import csv
import io
import json
import math
import os
import re
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

LIKE_FORMULA = re.compile(r"[=@\t\r]|[+-](?![\d.,]+(?:[eE][+-]?\d+)?$)")


def to_json(records: list[dict[str, Any]]) -> str:
    """Return strict JSON: a number that is not finite becomes null."""
    return json.dumps(_plain(records), indent=2, allow_nan=False) + "\n"


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return CSV in which text that a spreadsheet would run starts with an apostrophe.

    Examples
    --------
    >>> print(to_csv(["name", "coef", "p"], [("=1+1", -0.5, np.nan)]), end="")
    name,coef,p
    '=1+1,-0.5,
    """
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    for part in ([header], rows):
        writer.writerows([_cell(value) for value in row] for row in part)
    return text.getvalue()


def print_csv(text: str) -> None:
    """Print CSV; in UTF-8, unless to a terminal."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # as in a file, whatever the locale
    print(text, end="")


def check_target(
    option: str, path: str, suffixes: Collection[str] | None, inputs: Iterable[str]
) -> None:
    """Refuse, before any work, a file that cannot be written or that is an input."""
    target = Path(path).expanduser()
    if target.exists() and any(_is_same(target, source) for source in inputs):
        raise ValueError(f"{option} {path} would overwrite an input file. Choose another name.")
    if suffixes is not None and target.suffix.lower() not in suffixes:
        raise ValueError(f"{option} needs a name that ends in {', '.join(suffixes)}; got {path!r}.")
    if target.exists() and not target.is_file():
        raise ValueError(f"{option} {path} is not a regular file.")
    folder = target.resolve().parent
    if not folder.is_dir():
        raise ValueError(f"{option} {path}: the folder {str(target.parent)!r} does not exist.")
    if not os.access(folder, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise ValueError(f"{option} {path} cannot be written: permission denied.")


def _is_same(target: Path, source: str) -> bool:
    with suppress(OSError):
        found = os.fstat(sys.stdin.fileno()) if source == "-" else Path(source).expanduser().stat()
        return os.path.samestat(target.stat(), found)
    return False


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if LIKE_FORMULA.match(value) else value
    return "" if value != value else value
