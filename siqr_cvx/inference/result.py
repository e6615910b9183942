"""The result of a hypothesis test."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from siqr_cvx.support.wording import format_value


@dataclass(repr=False)
class TestResult:
    """The result of a hypothesis test, which prints itself.

    Attributes
    ----------
    title
        Which test it is.
    statistic, p_value
        A small p-value speaks against the null hypothesis.
    facts
        Further values by name, such as the degrees of freedom.
    table
        The test by coefficient, where there is one.
    """

    __test__ = False  # not for pytest to collect

    title: str
    statistic: float
    p_value: float
    facts: dict[str, Any] = field(default_factory=dict)
    table: pd.DataFrame | None = None

    def __repr__(self) -> str:
        facts = {"statistic": self.statistic, "p-value": self.p_value} | self.facts
        line = ", ".join(f"{name} = {format_value(value)}" for name, value in facts.items())
        table = [] if self.table is None else [self.table.map(format_value).to_string()]
        return "\n".join([self.title, line, *table])
