"""What ``--coef`` and ``--history`` give: typed numbers, NAME=NUMBER pairs, JSON or a table."""

import json
import os
import re
from typing import Any

import pandas as pd

from siqr_cvx.cli.models import split, value
from siqr_cvx.data.frames import is_numeric
from siqr_cvx.support.constraint_text import NUMBER
from siqr_cvx.tables import read_table
from siqr_cvx.tables.names import find_name
from siqr_cvx.tables.source import check_size, decode
from siqr_cvx.tables.workbook import is_workbook

PAIR = re.compile(rf"\s*(.+?)\s*=\s*([+-]?{NUMBER})(?:\s*[,;]|\s|$)")
R_TAU = re.compile(rf"tau ?= ?{NUMBER}")  # heads a column of R's coefficients at several taus
COEFFICIENTS = ("coef", "coefficient", "coefficients", "estimate", "value")
COUNTER = re.compile("iter|iterate|iteration|step", re.IGNORECASE)
UNNAMED = re.compile(r"(V|X|Var)\d+")  # the names that R and Matlab make up
Record = dict[str, Any]  # "coef", and perhaps "tau", "intercept", "directions" and "standardized"


def read_answers(words: list[str]) -> list[Record]:
    """Return one record for each tau that the words give coefficients for.

    Examples
    --------
    >>> read_answers(["0.5,", "-1e-3"]), read_answers(["log(tax)=-2,rm=1"])
    ([{'coef': [0.5, -0.001]}], [{'coef': {'log(tax)': -2.0, 'rm': 1.0}}])
    """
    numbers = [value(word) for word in split(words)]
    if numbers and not any(isinstance(number, str) for number in numbers):
        return [{"coef": numbers}]
    if len(words) == 1 and os.path.exists(path := os.path.expanduser(words[0])):
        return _from_file(path)
    if all(word and not PAIR.sub("", word).strip() for word in words):
        pairs = [pair for word in words for pair in PAIR.findall(word)]
        return [{"coef": _by_name([name for name, _ in pairs], [float(b) for _, b in pairs])}]
    if words[0].startswith(("[", "{")):
        return _from_json(" ".join(words), "--coef")
    raise ValueError(
        f"--coef needs numbers, NAME=NUMBER pairs or a file that exists; got {' '.join(words)!r}."
    )


def read_iterates(path: str) -> list[Record]:
    """Return a record for each iterate: a row of a table, or an item of a JSON list."""
    content = _content(path := os.path.expanduser(path))
    if path.lower().endswith(".json"):
        records = _from_json(decode(content, None), path)
        found = records[0]["coef"] if len(records) == 1 else [each["coef"] for each in records]
        if not isinstance(found, list):
            raise ValueError(f"{path} must hold a list of iterates.")
        return [{"coef": each} for each in found]
    if re.fullmatch(rb"[\d\s,.eE+-]+", content):  # no header, as Matlab saves a matrix
        rows = [line.replace(",", " ").split() for line in content.decode().splitlines()]
        return [{"coef": [value(word) for word in row]} for row in rows if row]
    frame = read_table(path)
    frame = frame[[c for c in frame if is_numeric(frame[c]) and not COUNTER.fullmatch(str(c))]]
    if all(UNNAMED.fullmatch(str(name)) for name in frame):
        return [{"coef": row} for row in frame.to_numpy().tolist()]
    return [{"coef": row} for row in frame.to_dict("records")]


def _content(path: str) -> bytes:
    with open(path, "rb") as file:
        check_size(os.fstat(file.fileno()).st_size)
        return file.read()


def _from_file(path: str) -> list[Record]:
    content = _content(path)
    if path.lower().endswith(".json"):
        return _from_json(decode(content, None), path)
    if not is_workbook(content):  # without a header: numbers alone, or a name before each
        text = decode(content, None).strip()
        if re.fullmatch(rf"(?:[+-]?{NUMBER}(?:[\s,]+|$))++", text):
            return read_answers(text.split())
        lines = [
            re.fullmatch(rf'"?([^,"]+?)"?[\s,=]+([+-]?{NUMBER})\s*', t) for t in text.split("\n")
        ]
        if len(pairs := [line for line in lines if line]) == len(lines):
            return [{"coef": _by_name([p[1] for p in pairs], [float(p[2]) for p in pairs])}]
    return _from_table(read_table(path), path)


def _from_json(text: str, label: str) -> list[Record]:
    try:
        found = json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{label} is not valid JSON: {error}.") from None
    items = found if isinstance(found, list) else [found]
    if items and all(
        isinstance(item, dict) and isinstance(item.get("coef"), dict | list) for item in items
    ):
        return items
    return [{"coef": found}]


def _from_table(frame: pd.DataFrame, label: str) -> list[Record]:
    """Read a row for each coefficient, as siqr fit and R write them, or one row of them all."""
    names = list(frame.columns)
    texts = [name for name in names if not is_numeric(frame[name])]
    tau = find_name("tau", names)
    numeric = [name for name in names if name not in (*texts, tau)]
    column = next(filter(None, (find_name(name, numeric) for name in COEFFICIENTS)), None)
    if len(numeric) > 1 and all(R_TAU.fullmatch(name) for name in numeric):
        labels = list(map(str, frame[texts[0]] if texts else frame.index))
        return [
            {"tau": float(name.partition("=")[2]), "coef": _by_name(labels, list(frame[name]))}
            for name in numeric
        ]
    if column is None and len(frame) == 1 and not texts:
        return [{"coef": dict(frame[numeric].iloc[0]), "tau": tau and frame[tau].iloc[0]}]
    if column is None and len(numeric) != 1:
        raise ValueError(f"{label} needs a column 'coef', with a column of names before it.")
    is_standardized = {"standardized": True} if "coef_original" in names else {}
    further, records = [name for name in numeric if name.startswith("direction ")], []
    for level, rows in frame.groupby(tau, sort=False) if tau else [(None, frame)]:
        labels = list(rows[texts[0]] if texts else rows.index)
        coef = rows[[column or numeric[0], *further]].to_numpy().tolist()
        coef = coef if further else [first for first, *_ in coef]
        is_named = not all(str(name).isdecimal() for name in labels)
        coef = (
            _by_name([re.sub("^'(?=[=@+-])", "", str(n)) for n in labels], coef)
            if is_named
            else coef
        )
        records.append({"tau": level, "coef": coef, **is_standardized})
    return records


def _by_name(names: list[str], values: list[Any]) -> Any:
    if repeated := [name for k, name in enumerate(names) if name in names[:k]]:
        raise ValueError(f"--coef gives {repeated[0]!r} more than once.")
    return dict(zip(names, values, strict=True))
