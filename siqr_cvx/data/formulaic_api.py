"""All that the library uses of formulaic beyond its documented interface."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd
from formulaic import Formula
from formulaic.materializers import PandasMaterializer
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Token
from interface_meta import override

__all__ = ["ASTNode", "Token", "tokenize"]


def _context(available: Sequence[str]) -> dict[str, Any]:
    """Return what tells the parser which columns a dot stands for."""
    return {"__formulaic_variables_available__": available, "__formulaic_variables_used_lhs__": []}


def parse_terms(formula: str, available: Sequence[str] = ()) -> Any:
    """Return a formula's terms. A dot stands for the `available` columns."""
    return Formula(formula, _context=_context(available))


def parse_tree(formula: str, available: Sequence[str]) -> Any:
    """Return a formula's tree, whose nodes are operators and whose leaves are tokens."""
    return DefaultFormulaParser().get_ast(formula, context=_context(available))


def terms_below(node: Any, available: Sequence[str]) -> list[Any]:
    """Return the terms of a part of a formula's tree."""
    found = node.to_terms(context=_context(available))
    return list(getattr(found, "root", found))


def walk(tree: Any) -> Iterator[Any]:
    """Yield the nodes and tokens of a tree, each before its arguments."""
    waiting = [tree]
    while waiting:
        yield (node := waiting.pop())
        waiting += reversed(getattr(node, "args", ()))


def remembers(function: Any) -> bool:
    """Return whether a function learns from the rows of the fit, as scale(x) does."""
    return bool(getattr(function, "__is_stateful_transform__", False))


def with_state(function: Any, state: dict[str, Any], spec: Any, names: Mapping[str, Any]) -> Any:
    """Return a function that `remembers`, bound to what it has learnt."""
    return partial(function, _state=state, _spec=spec, _context=names)


def is_marked(values: Any) -> bool:
    """Return whether a function such as C() has told formulaic how to encode these values."""
    return hasattr(values, "__formulaic_metadata__")


def is_marked_as_category(values: Any) -> bool:
    """Return whether values are those of C(), or of a function like it."""
    return is_marked(values) and values.__formulaic_metadata__.kind.value == "categorical"


def unmarked(values: Any) -> Any:
    """Return the plain values inside formulaic's wrapper."""
    return getattr(values, "__wrapped__", values)


class Materializer(PandasMaterializer):
    """Formulaic's encoding of terms, with factors that the library looks up and evaluates."""

    def __init__(
        self, index: pd.Index, look_up: Callable[[str], Any], evaluate: Callable[[str, Any], Any]
    ) -> None:
        super().__init__(pd.DataFrame(index=index))
        self.look_up, self.evaluate = look_up, evaluate

    @override
    def _lookup(self, name: str) -> tuple[Any, Any]:
        return self.look_up(name), set()

    @override
    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> tuple[Any, Any]:
        return self.evaluate(expr, spec), set()
