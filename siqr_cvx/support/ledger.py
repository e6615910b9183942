"""The record of which engine solved which step during a fit, and how exactly."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import pandas as pd

COMPILED = "compiled"


class Ledger:
    """For each step and engine, the number of solves and the largest relative gap."""

    def __init__(self) -> None:
        self._rows: dict[tuple[str, str], tuple[int, float]] = {}

    def add(self, step: str, engine: str, gap: float, count: int) -> None:
        """Count solves. A gap that is not known is NaN."""
        solves, largest = self._rows.get((step, engine), (0, np.nan))
        self._rows[step, engine] = solves + count, float(np.fmax(largest, gap))

    def entries(self) -> list[tuple[str, str, float, int]]:
        """Return the arguments with which `record` would make this ledger again."""
        return [(*key, gap, solves) for key, (solves, gap) in self._rows.items()]


def as_table(entries: list[tuple[str, str, float, int]]) -> pd.DataFrame:
    """Return `engine`, `solves` and `gap` by step, in the order of their first solves."""
    table = pd.DataFrame(entries, columns=["step", "engine", "gap", "solves"]).set_index("step")
    return table[["engine", "solves", "gap"]].astype({"solves": int, "gap": float})


_open: ContextVar[tuple[Ledger, ...]] = ContextVar("open ledgers", default=())


def record(step: str, engine: str, gap: float, count: int = 1) -> None:
    """Note certified solves of a step, if this thread is keeping a ledger.

    With ``count=0``, only widen the gap: that of a smaller problem to the step that it stood for.
    """
    for ledger in _open.get():
        ledger.add(step, engine, gap, count)


@contextmanager
def recording(alone: bool = False) -> Iterator[Ledger]:
    """Keep a ledger of this thread's solves. With `alone`, those already open do not see them."""
    ledger = Ledger()
    token = _open.set((ledger,) if alone else (*_open.get(), ledger))
    try:
        yield ledger
    finally:
        _open.reset(token)
