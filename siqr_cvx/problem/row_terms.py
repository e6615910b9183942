"""Penalties and constraints that also take the fitted quantiles, or the rows as a frame.

Both are those of the training rows, in their order. A resample or a fold is held to the same terms.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
import pandas as pd

from siqr_cvx.constraints import as_constraints
from siqr_cvx.data.dataset import Data
from siqr_cvx.penalties import Function, Penalty, Sum, as_penalty, split_cost
from siqr_cvx.problem.feasibility import violation
from siqr_cvx.support.coefficients import Coefficients
from siqr_cvx.support.types import Array, Design
from siqr_cvx.support.warning import warn

NOT_HERE = (
    "A term on `fitted` needs a linear, composite, non-crossing or single-index model. "
    "Write it in b and X, or use one of those."
)


def wanted(function: Any) -> list[str]:
    """Return which of "fitted" and "X" a function has after b, as parameters without a default."""
    try:
        further = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):  # a built-in function has no signature
        return []
    return [p.name for p in further if p.name in ("fitted", "X") and p.default is p.empty]


@dataclass(frozen=True, eq=False)
class OnRows:
    """A user's function as a function of b alone. It gets ``fitted = level + design @ b``.

    If a shift of all fitted values matters to it, it `needs_level`. A linear model's `level` is a
    variable, which only the whole statement has; until `along` gives it, nothing is stated.
    """

    function: Callable[..., Any]
    frame: pd.DataFrame = field(repr=False)
    design: Design = field(repr=False)
    needs_level: bool = False
    level: Any = None

    @property
    def takes_fitted(self) -> bool:
        """Whether the function asks for the fitted quantiles."""
        return "fitted" in wanted(self.function)

    @property
    def __name__(self) -> str:
        return getattr(self.function, "__name__", repr(self.function))

    def __call__(self, b: Coefficients) -> Any:
        if not self.takes_fitted:
            return self.at(b, None)
        if b.size != self.design.shape[1]:
            raise ValueError(NOT_HERE)
        if self.level is None:
            return [] if self.needs_level else self.at(b, self.design @ b)
        return self.at(b, self.level + self.design @ b)

    def at(self, b: Any, fitted: Any) -> Any:
        """Return what the function states for these slopes and fitted quantiles."""
        given = {"fitted": fitted, "X": self.frame.copy(deep=False)}
        return self.function(b, **{name: given[name] for name in wanted(self.function)})

    def along(self, level: Any, design: Design | None = None) -> Self:
        """Return the term for another `level`, and perhaps another `design`."""
        return replace(self, level=level, design=self.design if design is None else design)

    def violation(self, b: Coefficients, fitted: Array) -> float:
        """Return by how much constant slopes and fitted quantiles miss a constraint."""
        items = as_list(self.at(b, cp.Constant(fitted)))
        return max((violation(item) for item in items if not item.variables()), default=0.0)


def as_list(stated: Any) -> list[Any]:
    """Return what a constraint function gives as a list."""
    return [stated] if isinstance(stated, cp.Constraint | cp.Expression | bool) else list(stated)


def on_rows(penalty: Any, constraints: Any, data: Data) -> dict[str, Any]:
    """Return those of the arguments `penalty` and `constraints` that need rows, bound to these."""
    found: dict[str, Any] = {}
    functions = [] if isinstance(constraints, dict) else as_constraints(constraints)
    if any(map(wanted, functions)):
        found["constraints"] = [_bound(f, data, False) if wanted(f) else f for f in functions]
    if isinstance(penalty, Penalty) or (callable(penalty) and not isinstance(penalty, type)):
        parts = [(k, p, getattr(p, "function", p)) for k, p in as_penalty(penalty).parts()]
        if any(wanted(f) for _, _, f in parts):
            addends = (
                (k, Function(_bound(f, data, True)) if wanted(f) else p) for k, p, f in parts
            )
            found["penalty"] = Sum(tuple(addends))
    return found


def on_fitted(terms: Any) -> list[OnRows]:
    """Return the constraints, or the parts of a bound penalty, that take the fitted quantiles."""
    if isinstance(terms, Penalty):
        terms = [part.function for _, part in terms.parts() if isinstance(part, Function)]
    terms = terms if isinstance(terms, list | tuple) else []
    return [each for each in terms if isinstance(each, OnRows) and each.takes_fitted]


def with_level(constraints: Any, problem: Any, names: Any) -> list[tuple[OnRows, Coefficients]]:
    """Return the constraints that need the intercept of a linear statement, each with its b."""
    terms = [each for each in on_fitted(constraints) if each.needs_level and each.level is None]
    variables = {each.name(): each for each in problem.variables()} if terms else {}
    if "coef" not in variables:
        return []
    coef, level = variables["coef"], variables.get("intercept", cp.Constant(0.0))
    count = coef.shape[0] if coef.ndim == 2 else level.size
    return [
        (
            term.along(level[k] if level.size > 1 else level),
            Coefficients(coef[k] if coef.ndim == 2 else coef, names=names),
        )
        for term in terms
        for k in range(count)
    ]


def _bound(function: Any, data: Data, is_penalty: bool) -> OnRows:
    labels = None if data.labels is None else data.labels[data.rows]
    X = data.X if isinstance(data.X, np.ndarray) else data.X.toarray()
    frame = pd.DataFrame(X, labels, data.names)
    if data.variables is not None:
        frame = frame.assign(**{str(k): v.to_numpy()[data.rows] for k, v in data.variables.items()})
    term = OnRows(function, frame, data.X)
    if len(data.y) < data.n_given and wanted(function) == ["fitted"]:
        warn(
            f"`fitted` has {len(data.y):,} of the {data.n_given:,} rows: those that are dropped or "
            "have no weight are left out, so positions shift. To pick rows, also take X, whose rows "
            "match it: lambda b, fitted, X: ..."
        )
    return replace(term, needs_level=term.takes_fitted and _sees_shifts(term, data, is_penalty))


def _sees_shifts(term: OnRows, data: Data, is_penalty: bool) -> bool:
    """Return whether adding one number to all fitted quantiles changes what a term states."""
    rng, size = np.random.default_rng(0), float(np.abs(data.y).max()) or 1.0
    b = Coefficients(
        cp.Variable(len(data.names), value=rng.random(len(data.names))), names=data.names
    )
    fitted = cp.Variable(len(data.y))
    stated = term.at(b, fitted)
    if is_penalty:
        sides = [split_cost(stated)[0]]
    else:  # anything but a constraint gets its error where it is stated
        items = [item for item in as_list(stated) if isinstance(item, cp.Constraint)]
        sides = [c.expr if len(c.args) == 2 else c.args[-1] for c in items]
    point = size * rng.random(len(data.y))
    for side in sides:
        values = []
        for fitted.value in (point, point + 10 * size, point - 10 * size):
            with np.errstate(all="ignore"):
                values.append(side.value)
        if values[0] is None or not np.allclose(values[1:], values[0], 1e-7, 1e-10 * size):
            return True
    return False
