"""A statement that is built once with parameters, and re-solved for other data."""

from collections.abc import Callable, Mapping
from inspect import isfunction
from math import prod
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from scipy import sparse

from siqr_cvx.problem.cvxpy_api import Input
from siqr_cvx.problem.lowering import READING, Lowered, Terms, load
from siqr_cvx.problem.pair_loss import KernelWeights
from siqr_cvx.problem.readable import ReadableProblem, named, with_terms_of
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.types import Array

Given: TypeAlias = Any  # data in a statement: a cvxpy parameter, a constant or an array

MAX_SHAPES = 8  # so many statements are kept, for data whose shape changes between solves
MAX_SHARED_ENTRIES = 50_000  # a shared statement keeps its last data
SIMPLE = bool | int | str | None
MAX_LEVELS = 200  # more values of tau than this, one per row, are slow to compile as a parameter

_shared: dict[Any, tuple[cp.Problem, dict[str, Input]]] = {}


class Step:
    """Solves ``state(**data)`` with a user's terms on its variable "coef".

    The function `state` returns a cvxpy problem. It gets a parameter in place of each array or
    float, and is called once for each set of shapes. Anything else in the data is passed as it is.
    """

    def __init__(self, state: Callable[..., cp.Problem], terms: Terms) -> None:
        self.state, self.terms = state, terms
        self.last: Any = None  # the `Lowered` that was last given data
        self._built: dict[Any, Lowered] = {}

    def lowered(self, **data: Any) -> Lowered:
        """Return the lowered statement, with these data as the values of its parameters."""
        key = tuple((name, _kind(value)) for name, value in data.items())
        if key not in self._built:
            if len(self._built) == MAX_SHAPES:
                del self._built[next(iter(self._built))]
            self._built[key] = self._lower(key, data)
        self.last = self._built[key]
        self.last.give(data)
        return self.last

    def _lower(self, key: Any, data: dict[str, Any]) -> Lowered:
        """State the problem. That takes as long as a small fit, so small ones are shared."""
        inputs = {k: v for k, v in data.items() if _is_input(v)}
        is_simple = all(isinstance(v, SIMPLE) for k, v in data.items() if k not in inputs)
        is_small = sum(prod(getattr(v, "shape", ())) for v in inputs.values()) <= MAX_SHARED_ENTRIES
        with READING:
            problem, parameters = _shared.get((self.state, key), (None, {}))
            if problem is None:
                parameters = {k: Input(np.shape(v), k) for k, v in inputs.items()}
                load(parameters, data)
                problem = self.state(**(data | parameters))
            load(parameters, data)
            lowered = Lowered(problem, self.terms, inputs=parameters)
            if is_simple and is_small and lowered.is_read_at_once and isfunction(self.state):
                if len(_shared) > MAX_SHAPES:
                    _shared.clear()
                _shared[self.state, key] = problem, parameters
        return lowered

    def solve(
        self,
        strength: Strength | float = 0.0,
        start: Mapping[str, Any] | None = None,
        units: Array | None = None,
        is_rough: bool = False,
        **data: Any,
    ) -> dict[str, Array]:
        """Return the solution by the names of the variables; see `Lowered.solve`."""
        lowered = self.lowered(**data)
        near = None if start is None else lowered.layout.join(start)
        return lowered.layout.split(lowered.solve(strength, near, units, is_rough))

    def scaled_problem(self, n_rows: int = 0) -> cp.Problem:
        """Return the last problem that was lowered, at full size and in standard units.

        Rows of zeros fill it up to `n_rows`, so that one problem serves whichever pairs have weight.
        """
        design, target, tau, weights = self.last.source.whole(self.last.scaling)
        if (spare := n_rows - len(target)) > 0:
            weights = np.pad(np.ones(len(target)), (0, spare))
            design = np.pad(design, [(0, spare), (0, 0)])
            target, tau = np.pad(target, (0, spare)), np.pad(tau, (0, spare))
        return self.last.core.problem(design, target, tau, weights, self.last.linear)


def line(X: Given, has_intercept: bool = True) -> cp.Expression:
    """Return ``intercept + X @ coef``, in new variables of those names. X may have no columns."""
    terms = [cp.Variable(name="intercept")] if has_intercept else []
    terms += [X @ cp.Variable(X.shape[1], "coef")] if X.shape[1] else []
    return sum(terms[1:], terms[0])


def readable(
    state: Callable[..., cp.Problem], terms: Terms, strength: Strength, **data: Any
) -> ReadableProblem:
    """Return a fresh ``state(**data)`` with the user's terms. Its data print by their names."""
    return with_terms_of(state(**{k: as_named(k, v) for k, v in data.items()}), terms, strength)


def as_named(name: str, value: Any) -> Any:
    """Return data that print by their name. A few levels of tau become a parameter."""
    if isinstance(value, KernelWeights):
        load({name: (weights := Input(value.shape, name))}, {name: value})
        return weights
    if name == "tau" and np.size(value) <= MAX_LEVELS:
        return cp.Parameter(np.shape(value), name, value=value)
    return named(name, value) if _is_input(value) or sparse.issparse(value) else value


def _is_input(value: Any) -> bool:
    return isinstance(value, float | KernelWeights) or (
        isinstance(value, np.ndarray) and value.size > 0
    )


def _kind(value: Any) -> Any:
    if isinstance(value, np.ndarray | KernelWeights):
        return value.shape
    if isinstance(value, float):
        return ()
    return value if isinstance(value, SIMPLE) else id(value)
