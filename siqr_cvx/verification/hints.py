"""Conventions under which the answer to one convex problem passes. Each costs a solve."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from siqr_cvx.exceptions import SolverError
from siqr_cvx.support.types import Array
from siqr_cvx.verification.answer import Answer
from siqr_cvx.verification.conventions import Convention, Findings, changed, common_conventions
from siqr_cvx.verification.statement import Statement

MAX_DIGITS = 8
UNEXPLAINED = "No known convention explains this."
State = Callable[[Any, Answer], Statement]


def find_hints(
    state: State, fitted: Any, answer: Answer, statement: Statement, rtol: float
) -> Findings:
    """Name each nearby problem that a failed answer does solve, the best solved first."""
    if hints := rounding_hints(answer, statement):
        return Findings(hints)
    found = []
    for convention, other in _nearby(state, fitted, answer):
        if other.passes(rtol):
            subject = "The answer passes"
        elif digits := rounding(answer, other):
            subject = f"Rounded to {digits}, the answer is the solution"
        else:
            continue
        gap = max(abs(other.gap(other.objective(other.exact))), 1e-4 * rtol)
        found.append((gap, convention.hint(subject), convention))
    found.sort(key=lambda each: each[0])
    hints, conventions = [each[1] for each in found], [each[2] for each in found]
    return Findings(hints, conventions, notes=[UNEXPLAINED] * (not found))


def find_undecided(
    state: State, fitted: Any, answer: Answer, statement: Statement, rtol: float
) -> Findings:
    """Name each nearby problem that a verified answer solves as well."""
    nearby = _nearby(state, fitted, answer)
    alike = [each for each, other in nearby if _differs(other, statement) and other.passes(rtol)]
    return Findings(undecided=[each.text for each in alike])


def _differs(first: Statement, second: Statement) -> bool:
    """Return whether two problems differ: a model may not read the setting that was changed."""
    sizes = [(len(each.given), len(each.regularizer.constraints)) for each in (first, second)]
    if sizes[0] != sizes[1]:
        return True
    values = [each.objective(each.given + 0.1) for each in (first, second)]
    return not np.isclose(values[0], values[1], rtol=1e-9, atol=0)


def _nearby(state: State, fitted: Any, answer: Answer) -> Iterator[tuple[Convention, Statement]]:
    for convention in common_conventions(fitted):
        try:
            yield convention, state(changed(fitted, convention.changes), answer)
        except (SolverError, ValueError):  # the nearby problem has no solution
            continue


def rounding_hints(answer: Answer, statement: Statement) -> list[str]:
    """Return a hint if the answer fails only because it was rounded."""
    digits = rounding(answer, statement)
    return [f"The answer is the exact solution rounded to {digits}. Pass more digits."] * bool(
        digits
    )


def rounding(answer: Answer, statement: Statement) -> str | None:
    """Return the precision of the given numbers, if rounding to it accounts for all differences."""
    parts = [part for part in (answer.intercept, answer.coef) if part is not None]
    parts = [list(part.values()) if isinstance(part, Mapping) else part for part in parts]
    numbers = np.concatenate([[], *(np.ravel(np.asarray(part, float)) for part in parts)])
    given, exact = (statement.decode(x).to_numpy() for x in (statement.given, statement.exact))
    if statement.objection or np.all(numbers == np.round(numbers)):
        return None
    if answer.intercept is None and len(numbers) < len(given):  # the intercepts were filled in
        given, exact = given[-len(numbers) :], exact[-len(numbers) :]
    for digits in range(1, MAX_DIGITS + 1):
        for name, place in (("decimal", np.ones_like), ("significant digit", _magnitude)):
            steps = numbers / (place(numbers) * 10.0**-digits)
            is_rounded = np.allclose(steps, np.round(steps), rtol=1e-13, atol=0)
            if is_rounded and np.all(np.abs(given - exact) <= 0.501 * place(given) * 10.0**-digits):
                # An alternation moves little in one step, so that few digits would always agree.
                if statement.optimum_of and digits < 3:
                    return None
                return f"{digits} {name}{'s' * (digits > 1)}"
    return None


def _magnitude(values: Array) -> Array:
    """Return the power of ten just above each value."""
    return 10.0 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-12)) + 1)
