"""Conventions: the ways in which another program's problem may differ from the stated one."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from siqr_cvx.support.loss import sample_size

Changes = Mapping[str, Any]


@dataclass(frozen=True)
class Convention:
    """A problem near the stated one.

    Attributes
    ----------
    text : str
        It completes "The answer passes ...".
    changes : dict
        The settings that differ, by name.
    call : str
        The estimator's arguments that state it; empty if there are none.
    cause : str
        How a program comes to solve it.
    """

    text: str
    changes: Changes
    call: str = ""
    cause: str = ""

    def __and__(self, other: "Convention") -> "Convention":
        call = f"{self.call}, {other.call}" if self.call and other.call else ""
        cause = "; ".join(filter(None, (self.cause, other.cause)))
        changes = {**self.changes, **other.changes}
        return Convention(f"{self.text} and {other.text}", changes, call, cause)

    def combines_with(self, other: "Convention") -> bool:
        """Return whether the two change different settings."""
        return not set(self.changes) & set(other.changes)

    def hint(self, subject: str) -> str:
        """Return a sentence that starts with `subject`, and then the call that states this."""
        cause = f": {self.cause}" if self.cause else ""
        return f"{subject} {self.text}{cause}." + f" To state it, pass {self.call}." * bool(
            self.call
        )


@dataclass(frozen=True)
class Range:
    """Conventions that differ by one positive number, which lies between `low` and `high`.

    A range that `is_common` is also searched beside other conventions, and for a final answer.
    """

    at: Callable[[float], Convention]
    low: float
    high: float
    is_common: bool = False

    def beside(self, other: Convention) -> "Range":
        """Return the same range, with another convention in force."""
        return replace(self, at=lambda value: other & self.at(value))


@dataclass
class Findings:
    """What a search among conventions adds to a report. `Report` describes the fields."""

    hints: list[str] = field(default_factory=list)
    conventions: list[Convention] = field(default_factory=list)
    undecided: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def common_conventions(fitted: Any) -> Iterator[Convention]:
    """Yield the conventions that any model may meet, and then the estimator's own."""
    data, tau = fitted.data_, 0.5 if np.ndim(fitted.model_.tau) else fitted.tau
    for level, cause in other_levels(tau):
        yield Convention(f"with tau = {level:g}", {"tau": level}, f"tau={level:g}", cause)
    n = sample_size(data.weights)
    for name, factor, cause in (
        ("alpha / 2", 0.5, "the loss is doubled, or the penalty halved"),
        ("2 alpha", 2.0, "the loss is halved, or the penalty doubled"),
        ("alpha / n", 1 / n, "the loss is summed, not averaged"),
        ("alpha / (2 n)", 0.5 / n, "the summed loss meets lambda / 2, as in quantreg"),
        ("n alpha", n, "alpha was converted for a summed loss, but the loss is averaged"),
        ("alpha", 0.0, "the penalty has no effect"),
    ) * bool(np.any(fitted.alpha_)):
        alpha = fitted.alpha_ * factor
        shown = ", ".join(f"{value:.6g}" for value in np.ravel(alpha))
        call = f"alpha={shown}" if np.size(alpha) == 1 else ""
        yield Convention(f"with {name} = {shown}", {"alpha": alpha}, call, cause)
    if fitted.constraints is not None:
        changes, cause = {"constraints": None}, "they may have been ignored"
        yield Convention("without the constraints", changes, "constraints=None", cause)
    if np.ptp(data.weights) > 0:
        for name, power in (("ignored", 0.0), ("squared", 2.0), ("replaced by their roots", 0.5)):
            call = f"sample_weight=weights**{power:g}" if power else "sample_weight=None"
            yield Convention(f"with the weights {name}", {"weight_power": power}, call)
    if fitted.get_params(deep=False).get("fit_intercept") and data.has_intercept:
        yield Convention("without an intercept", {"has_intercept": False}, "fit_intercept=False")
    arguments = fitted.get_params(deep=False)
    for text, changes in fitted.other_conventions():
        call = ", ".join(f"{name}={value!r}" for name, value in changes.items())
        yield Convention(text, changes, call if set(changes) <= set(arguments) else "")


def other_levels(tau: float) -> list[tuple[float, str]]:
    """Return the levels that a program may have used in place of tau, each with its cause."""
    swapped = round(1 - tau, 12), "tau and 1 - tau may have been swapped"
    return [] if tau == 0.5 else [swapped, (0.5, "tau may have been left at its default")]


def changed(fitted: Any, changes: Changes) -> Any:
    """Return a shallow copy of a fitted estimator, with the settings of a convention."""
    other = copy(fitted)
    for name, value in changes.items():
        if name == "alpha":
            other.alpha_, other.strength_ = value, replace(fitted.solution_.strength, alpha=value)
        elif name == "weight_power":
            other.data_ = other.data_.reweighted(other.data_.weights**value)
        elif name == "has_intercept":
            other.data_ = replace(other.data_, has_intercept=value)
        else:
            vars(other)[name] = value
    return other
