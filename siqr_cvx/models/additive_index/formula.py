"""The terms ``index(a, b, by=z)``, ``s(x, period=, by=z)`` and ``re(unit, x)`` of a formula."""

import math
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import pandas as pd
from formulaic.errors import FormulaicError

from siqr_cvx.data.formulaic_api import parse_terms, tokenize
from siqr_cvx.data.names import with_backticks
from siqr_cvx.data.syntax import QUOTED, aliased

CALL = re.compile(r"(index|s|re)\((.*)\)", re.DOTALL)
DOT_LESS = re.compile(r"\.\s*-(.*)", re.DOTALL)
NUMBERED = "unit_number("  # starts the column that re(unit) makes
KEYWORDS = {"index": ["by"], "s": ["by", "period"], "re": []}
KEYWORD = re.compile(r"(\w+)\s*=(?!=)(.*)", re.DOTALL)


class Call(NamedTuple):
    """One term as it was written: its function, the columns that it lists, and its keywords.

    The argument of ``re(unit, x)`` is the column of the units' numbers, and x is its `by`.
    """

    text: str
    function: str
    arguments: list[str]
    by: list[str]
    period: float | None = None

    @property
    def has_dot(self) -> bool:
        """Whether it takes the columns that the formula does not name."""
        return any(text == "." or DOT_LESS.fullmatch(text) for text in self.arguments)

    @property
    def removed(self) -> list[str]:
        """The columns after the dot in ``index(. - a - b)``."""
        found = (DOT_LESS.fullmatch(text) for text in self.arguments)
        return [name for match in found if match for name in _split(match[1], "-")]


@dataclass(frozen=True)
class CurvedFormula:
    """A formula's `calls`; the `plain` formula of all its columns; and the `rest` of its terms.

    Examples
    --------
    >>> CurvedFormula.read("y ~ index(a, log(b), by=z) + s(age) + w").plain
    'y ~ a + log(b) + z + age + w'
    """

    calls: list[Call]
    plain: Any
    rest: Any

    @classmethod
    def read(cls, formula: Any, own: Collection[str] = ()) -> Self:
        """Find the calls. `own` names the user's functions, which come first."""
        given, tokens = formula, []
        if isinstance(formula, str):
            with suppress(FormulaicError):  # the reader of the plain formula says what is wrong
                tokens = list(tokenize(formula := aliased(formula)))
        calls, plain, rest, done = [], "", "", 0
        for token in tokens:
            match = CALL.fullmatch(token.token)
            if token.kind.value != "python" or not match or match[1] in own:
                continue
            first = formula.index(token.token, token.source_start)
            calls.append(call := _call(match))
            _check_alone(call, formula[:first], formula[first + len(token.token) :])
            parts = [f"({text})" if DOT_LESS.fullmatch(text) else text for text in call.arguments]
            plain += formula[done:first] + " + ".join(parts + call.by)
            rest, done = rest + formula[done:first] + "1", first + len(token.token)
        if not calls:
            return cls([], given, given)
        plain += formula[done:]
        if any(token.token == "." for token in tokenize(plain)):  # it does not stand for the units
            units = {
                call.arguments[0][len(NUMBERED) : -1] for call in calls if call.function == "re"
            }
            plain += "".join(f" - {unit}" for unit in units if unit.isidentifier())
        return cls(calls, plain, (rest + formula[done:]).split("~")[-1])


def named_columns(texts: list[str], spec: Any) -> list[int]:
    """Return the positions of the columns that parts of a formula name. A dot names none."""
    terms = list(
        parse_terms(aliased(" + ".join(["1", *(t for t in texts if not DOT_LESS.match(t))])))
    )
    columns = [(row.term, name) for row in spec.structure for name in row.columns]
    owners = [term for term, name in columns if name != "Intercept"]
    return [place for place, term in enumerate(owners) if term in terms]


def unit_levels(spec: Any, column: str) -> pd.Index:
    """Return the labels of the units, in the order of the numbers that this column holds."""
    states = spec.transform_state
    state = next(state for call, state in states.items() if call.startswith(NUMBERED))
    return pd.Index(state["levels"], name=column.removeprefix(NUMBERED)[:-1])


def _call(match: re.Match[str]) -> Call:
    call = Call(with_backticks(match[0]), match[1], [], [])
    for argument in _split(match[2]):
        keyword = KEYWORD.fullmatch(argument)
        if keyword and keyword[1] not in KEYWORDS[call.function]:
            known = " and ".join(f"{name}=" for name in KEYWORDS[call.function]) or "columns"
            raise ValueError(
                f"The term {call.text} has the keyword {keyword[1]!r}, but takes only {known}. For "
                "straighter or freer curves, pass stiffness= to the estimator."
            )
        text = keyword[2].strip() if keyword else argument
        if keyword and keyword[1] == "period":
            call = call._replace(period=_period(call, text))
            continue
        if not text or CALL.fullmatch(text) or re.fullmatch(r"""[\d.]*\d|["'].*""", text):
            raise ValueError(
                f"The term {call.text} must list columns without quotes, as in index(a, log(b)) "
                f"or s(age); got {with_backticks(text)!r}."
            )
        (call.by if keyword else call.arguments).append(text)
    if len({*call.arguments, *call.by}) < len(call.arguments + call.by):
        raise ValueError(f"The term {call.text} names a column twice. Remove one.")
    if call.function == "re":
        if len(call.arguments) > 2 or call.has_dot:
            raise ValueError(
                f"The term {call.text} must be re(unit) for random intercepts, or re(unit, x) for "
                "random slopes of x. Write one term for each."
            )
        unit, *slopes = call.arguments
        text = with_backticks(f"re({', '.join(call.arguments)})")
        return call._replace(text=text, arguments=[f"{NUMBERED}{unit})"], by=slopes)
    return call


def _period(call: Call, text: str) -> float:
    """Return the value of a number, or of a product or quotient of numbers and pi."""
    period, parts = 1.0, re.split(r"([*/])", "*" + text)[1:]
    try:
        for operator, part in zip(parts[::2], parts[1::2], strict=True):
            value = math.pi if part.strip() in ("pi", "np.pi") else float(part)
            period = period * value if operator == "*" else period / value
    except (ValueError, ZeroDivisionError):
        period = math.nan
    if not 0 < period < math.inf:
        raise ValueError(
            f"The period of the term {call.text} must be a positive number, such as 24 or "
            f"2 * np.pi; got {with_backticks(text)!r}."
        )
    return period


def _split(arguments: str, mark: str = ",") -> list[str]:
    """Return the parts between the marks that stand outside brackets and quotes."""
    masked = QUOTED.sub(lambda match: "_" * len(match[0]), arguments)
    edges, depth = [-1], 0
    for place, letter in enumerate(masked):
        depth += (letter in "([{") - (letter in ")]}")
        edges += [place] if letter == mark and depth == 0 else []
    ends = [*edges[1:], len(arguments)]
    return [arguments[low + 1 : high].strip() for low, high in zip(edges, ends, strict=True)]


def _check_alone(call: Call, before: str, after: str) -> None:
    if before.rstrip()[-1:] not in ("", "+", "~") or after.lstrip()[:1] not in ("", "+", "-", "|"):
        by = "z" if call.function == "re" else "by=z"
        raise ValueError(
            f"The term {call.text} must stand alone on the formula's right side, joined to the "
            f"others by +. To multiply it by a column z, write {call.text[:-1]}, {by})."
        )
