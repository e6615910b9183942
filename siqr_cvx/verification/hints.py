"""Conventions that would explain a failure. Each is tried, and named only if it does."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from siqr_cvx.exceptions import SolverError
from siqr_cvx.support.loss import sample_size
from siqr_cvx.support.types import Array
from siqr_cvx.verification.answer import Answer
from siqr_cvx.verification.statement import Statement

MAX_DIGITS = 8


def find_hints(
    state: Callable[[Any, Answer], Statement],
    fitted: Any,
    answer: Answer,
    statement: Statement,
    rtol: float,
) -> list[str]:
    """Return a sentence for each nearby problem that the answer does solve."""
    if digits := _rounding(answer, statement):
        return [f"The answer is the exact solution rounded to {digits}. Pass more digits."]
    hints = []
    for text, changes in _variants(fitted):
        other = copy(fitted)
        vars(other).update(changes)
        try:
            statement = state(other, answer)
            if statement.passes(rtol):
                hints.append(f"The answer passes {text}.")
            elif digits := _rounding(answer, statement):
                hints.append(f"Rounded to {digits}, the answer is the solution {text}.")
        except (SolverError, ValueError):  # the nearby problem has no solution
            continue
    return hints


def _variants(fitted: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each convention's description, and the attributes of the fit that it changes."""
    data, tau = fitted.data_, 0.5 if np.ndim(fitted.model_.tau) else fitted.tau
    if tau != 0.5:
        yield f"with tau = {1 - tau:g}: tau and 1 - tau may have been swapped", {"tau": 1 - tau}
        yield "with tau = 0.5: tau may have been left at its default", {"tau": 0.5}
    alpha, n = fitted.alpha_, sample_size(data.weights)
    if np.any(alpha):
        for name, factor, reason in (
            ("alpha / 2", 0.5, "the loss is doubled, or the penalty halved"),
            ("2 alpha", 2.0, "the loss is halved, or the penalty doubled"),
            ("alpha / n", 1 / n, "the loss is summed, not averaged"),
            ("alpha / (2 n)", 0.5 / n, "the summed loss meets lambda / 2, as in quantreg"),
            ("n alpha", n, "alpha was converted for a summed loss, but the loss is averaged"),
            ("alpha", 0.0, "the penalty has no effect"),
        ):
            strength = replace(fitted.solution_.strength, alpha=alpha * factor)
            changes = {"alpha_": alpha * factor, "strength_": strength}
            shown = ", ".join(f"{value:.6g}" for value in np.ravel(alpha * factor))
            yield f"with {name} = {shown}: {reason}", changes
    if fitted.constraints is not None:
        yield "without the constraints: they may have been ignored", {"constraints": None}
    if np.ptp(data.weights) > 0:
        for name, power in (("ignored", 0.0), ("squared", 2.0), ("replaced by their roots", 0.5)):
            yield f"with the weights {name}", {"data_": data.reweighted(data.weights**power)}
    if fitted.get_params(deep=False).get("fit_intercept") and data.has_intercept:
        yield "without an intercept", {"data_": replace(data, has_intercept=False)}
    yield from fitted.other_conventions()


def _rounding(answer: Answer, statement: Statement) -> str | None:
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
