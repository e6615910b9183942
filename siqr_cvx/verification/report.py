"""The verdict on an answer, written as a referee's note."""

import html
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from siqr_cvx.verification.conventions import Convention

MAX_SHOWN = 20


@dataclass(frozen=True, repr=False)
class Report:
    """What `verify` found. It prints as a note, and is true if the answer is verified.

    Attributes
    ----------
    title
        The name of the problem.
    ok : bool
        Whether the answer is feasible and its gap is at most `rtol`.
    objective, optimum : float
        The objective of the given answer, and the least possible.
    bound : float
        A lower bound on the optimum, found by `solver` without the fast path.
    solver
        The solver that confirmed the optimum.
    gap : float
        ``(objective - optimum) / optimum``. An infeasible answer can have a negative gap.
    rtol
        The tolerance that the answer was held to.
    violations : dict
        By how much each broken constraint is broken, in the units of the data.
    table : DataFrame
        The `given` and the `exact` coefficients, and their `difference`.
    reasons, hints, notes : list of str
        The grounds of the verdict; conventions that would explain a failure; what else to know.
    conventions : list
        The conventions that the hints name. Each has a `text`, the `changes` of settings as a dict,
        and the `call` that states it, which is empty if no argument of the estimator does.
    undecided : list of str
        The nearby conventions under which a verified answer passes as well.
    first_wrong : int or None
        With `history`: the position of the first iterate that does not follow from the one before.
        The objective, the gap and the table are those of that step, or else of the last.
    steps : DataFrame or None
        With `history`, by iterate: `ok`, the `gap` of its step, its `distance` from the step's
        solution, and its `change` from the iterate before. With `lines`, also their `lines_gap`.
    """

    title: str
    ok: bool
    objective: float
    optimum: float
    bound: float
    solver: str
    gap: float
    rtol: float
    violations: dict[str, float]
    table: pd.DataFrame
    reasons: list[str]
    hints: list[str]
    notes: list[str]
    conventions: list[Convention] = field(default_factory=list)
    undecided: list[str] = field(default_factory=list)
    first_wrong: int | None = None
    steps: pd.DataFrame | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"conventions": [], "undecided": []} | state)  # older pickles lack them

    @property
    def violation(self) -> float:
        """The largest violation of a constraint, or zero."""
        return max(self.violations.values(), default=0.0)

    @property
    def distance(self) -> float:
        """The largest difference between a given coefficient and the exact one."""
        return float(self.table["difference"].abs().max())

    def __bool__(self) -> bool:
        return self.ok

    def to_dict(self) -> dict[str, Any]:
        """Return the report as plain values for JSON; an infinite number becomes None.

        Returns
        -------
        dict
            The attributes, with the `table` as `coef` and `exact`.
        """
        found = {name: value for name, value in vars(self).items() if name != "table"}
        found |= {"violation": self.violation, "distance": self.distance}
        found |= {"coef": self.table["given"].to_dict(), "exact": self.table["exact"].to_dict()}
        found["conventions"] = [{"text": each.text, "call": each.call} for each in self.conventions]
        if self.steps is not None:
            steps = self.steps.reset_index().astype(object).replace([np.inf, np.nan], None)
            found["steps"] = steps.to_dict("records")
        return {k: None if isinstance(v, float) and np.isinf(v) else v for k, v in found.items()}

    def __repr__(self) -> str:
        facts = {
            "objective": f"{self.objective:.9g}",
            "optimum": f"{self.optimum:.9g} (at least {self.bound:.9g}, by {self.solver})",
            "gap": f"{self.gap:.1e} (relative; the tolerance is {self.rtol:g})",
            "violation": f"{self.violation:.3g}",
            "distance": f"{self.distance:.3g} (the largest difference from the exact solution)",
        }
        table, caption = self.table, ""
        if len(table) > MAX_SHOWN:
            table = table.iloc[np.argsort(-table["difference"].abs().to_numpy())[: MAX_SHOWN // 2]]
            caption = f"The {len(table)} largest of {len(self.table)} differences:\n"
        sentences = [" ".join(self.reasons), *(f"Hint: {hint}" for hint in self.hints), *self.notes]
        if self.undecided:
            sentences.append(f"Undecided: it passes as well {'; '.join(self.undecided)}.")
        reasons, *rest = (textwrap.fill(text, 88) for text in sentences)
        return "\n\n".join(
            [
                f"{'VERIFIED' if self.ok else 'NOT VERIFIED'}: {self.title}",
                reasons,
                *([] if self.steps is None else [self._shown_steps(self.steps)]),
                "\n".join(f"{name:<9}  {value}" for name, value in facts.items()),
                caption + table.to_string(float_format="{:.6g}".format),
                *rest,
            ]
        )

    def _shown_steps(self, steps: pd.DataFrame) -> str:
        first = max(0, min((self.first_wrong or 0) - 3, len(steps) - MAX_SHOWN // 2))
        shown = steps if len(steps) <= MAX_SHOWN else steps.iloc[first : first + MAX_SHOWN // 2]
        caption = f"{len(shown)} of {len(steps)} steps:\n" * (len(shown) < len(steps))
        return caption + shown.reset_index().to_string(index=False, float_format="{:.1e}".format)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
