"""Columns by name. Reading rows needs this, and should not have to import cvxpy."""

import re
from collections.abc import Sequence

from siqr_cvx.support.wording import suggest


def default_names(count: int) -> list[str]:
    """Return scikit-learn's names for unnamed columns."""
    return [f"x{number}" for number in range(count)]


def position(name: str, names: Sequence[str]) -> int:
    """Return the position of a column, or raise an error that suggests the nearest name."""
    if name in names:
        return list(names).index(name)
    hint = suggest(name, names)
    if list(names) == default_names(len(names)) and not re.fullmatch(r"x\d+", name):
        hint += " For names, pass a data frame; a pipeline needs set_output(transform='pandas')."
    raise ValueError(f"Unknown column {name!r}. {hint}")
