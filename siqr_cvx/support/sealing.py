"""Snapshots of arguments, so that nothing the caller does later can change a fitted model.

A Python function looks up the variables that it closes over, and its globals, each time it is
called. A bootstrap calls it long after the fit, when a loop has moved on or an array was edited.
"""

import copy
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial, update_wrapper
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

import cloudpickle
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

Estimator = TypeVar("Estimator")

DATA = (np.ndarray, pd.Series, pd.DataFrame, np.random.RandomState, np.random.Generator)
OWN_SETTINGS = ("penalties", "constraints", "losses", "problem.standardized")  # may hold functions


def sealed(value: Any) -> Any:
    """Return a copy that shares no data with `value`, not even through a function's variables.

    Modules, classes, and the functions and objects of installed libraries are shared.

    Examples
    --------
    >>> cap = 1.0
    >>> rule = sealed(lambda x: min(x, cap))
    >>> cap = 5.0
    >>> rule(3.0)
    1.0
    """
    return _Sealer().seal(value)


def held_by(value: Any) -> list[Any]:
    """Return the objects that `sealed` would reach from `value`, such as a function's variables."""
    sealer = _Sealer()
    sealer.seal(value)
    return sealer.originals()


def as_fitted(estimator: Estimator) -> Estimator:
    """Return a fitted estimator with the arguments that it had at the fit, whatever was set since."""
    check_is_fitted(estimator)
    view = copy.copy(estimator)
    vars(view).update(getattr(estimator, "arguments_", {}))
    return view


class SealedFunction:
    """A function, with the values that its outside variables had when it was sealed."""

    def __init__(self, function: FunctionType) -> None:
        self.function = function
        self.cells: dict[str, Any] = {}
        self.globals: dict[str, Any] = {}
        self.defaults: dict[str, Any] = {}

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)

    @cached_property
    def __wrapped__(self) -> Any:
        """The function's code, bound to the kept values. `inspect.signature` looks here too."""
        old, code = self.function, self.function.__code__
        cells = tuple(
            CellType(self.cells[name]) if name in self.cells else cell
            for name, cell in zip(code.co_freevars, old.__closure__ or (), strict=True)
        )
        positional = self.defaults.get("positional", old.__defaults__)
        new = FunctionType(code, old.__globals__ | self.globals, old.__name__, positional, cells)
        new.__kwdefaults__ = self.defaults.get("keyword", old.__kwdefaults__)
        update_wrapper(new, old)
        del new.__wrapped__  # type: ignore[attr-defined]
        return new

    @property
    def __name__(self) -> str:
        return self.function.__name__

    def __repr__(self) -> str:
        return repr(self.function)

    def __deepcopy__(self, memo: dict[int, Any]) -> "SealedFunction":
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Pickle whenever the function itself does, even if it uses a lambda or an open file."""
        state: dict[str, Any] = {"function": self.function}
        for kind in ("cells", "globals", "defaults"):
            state[kind] = {}
            for name, value in getattr(self, kind).items():
                with suppress(pickle.PicklingError, TypeError):  # the function's own then serves
                    state[kind][name] = cloudpickle.dumps(value)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.function = state.pop("function")
        for kind, values in state.items():
            setattr(self, kind, {name: pickle.loads(value) for name, value in values.items()})


class _Sealer:
    """Copies each object once, so that what was shared stays shared."""

    def __init__(self) -> None:
        self._done: dict[int, tuple[Any, Any]] = {}

    def seal(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if id(value) not in self._done:
            self._done[id(value)] = value, value  # whatever refers back to it keeps the original
            self._done[id(value)] = value, self._copy(value)
        return self._done[id(value)][1]

    def originals(self) -> list[Any]:
        return [original for original, _ in self._done.values()]

    def _copy(self, value: Any) -> Any:
        import cvxpy as cp  # not above: a stored model's formula imports this module

        if isinstance(value, DATA) or sparse.issparse(value):
            return copy.deepcopy(value)
        if isinstance(value, cp.Parameter) and value.value is not None:
            return cp.Parameter(value.shape, value.name(), np.copy(value.value), **value.attributes)
        if type(value) in (list, tuple, set):
            return type(value)(map(self.seal, value))
        if isinstance(value, dict):
            result = copy.copy(value)
            result.update({key: self.seal(item) for key, item in value.items()})
            return result
        if isinstance(value, partial):
            return partial(
                self.seal(value.func), *self.seal(value.args), **self.seal(value.keywords)
            )
        if isinstance(value, MethodType) and not isinstance(value.__self__, type):
            return MethodType(value.__func__, self.seal(value.__self__))
        if isinstance(value, FunctionType):
            is_fixed = _is_installed(value.__module__) and "<" not in value.__qualname__
            return value if is_fixed else self._function(value)
        if _holds_settings(value):
            result = copy.copy(value)
            vars(result).update({name: self.seal(item) for name, item in vars(value).items()})
            return result
        return value

    def _function(self, function: FunctionType) -> SealedFunction:
        result, code = SealedFunction(function), function.__code__
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a variable that has no value yet
                result.cells[name] = self.seal(cell.cell_contents)
        for name in set(_names(code)) & set(function.__globals__):
            if not isinstance(value := function.__globals__[name], ModuleType):
                result.globals[name] = self.seal(value)
        defaults = {"positional": function.__defaults__, "keyword": function.__kwdefaults__}
        result.defaults = {kind: self.seal(values) for kind, values in defaults.items() if values}
        return result


def _names(code: CodeType) -> Iterator[str]:
    """Yield the names that code may look up among its globals, also in its inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _holds_settings(value: Any) -> bool:
    """Return whether this is a penalty, a constraint, a namespace or an object of the user's own."""
    if isinstance(value, type | ModuleType | SealedFunction) or not hasattr(value, "__dict__"):
        return False
    module = type(value).__module__
    is_ours = module.removeprefix("siqr_cvx.") in OWN_SETTINGS
    return is_ours or module in ("types", "argparse") or not _is_installed(module)


def _is_installed(module: str | None) -> bool:
    """Return whether a module belongs to Python or to an installed package, this one included."""
    package = (module or "__main__").partition(".")[0]
    if package == "siqr_cvx" or package in sys.stdlib_module_names:
        return True
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and ("site-packages" in path or "dist-packages" in path)
