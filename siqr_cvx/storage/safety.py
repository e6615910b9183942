"""What the formula of a model file may contain.

A term is Python, and is evaluated. So it may hold only arithmetic and the calls listed here. None
of them reads or writes a file, calls one of its arguments, or returns a module or a function.
"""

import ast
from collections.abc import Collection

import numpy as np

from siqr_cvx.data.functions import FUNCTIONS
from siqr_cvx.data.names import with_aliases, with_backticks

CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS", "custom")
CALLS = {
    *FUNCTIONS,
    *("I", "Q", "center", "scale", "standardize", "poly", "cc", "cr", "cs", "hashed"),
    *("Treatment", "Poly", "Sum", "Helmert", "Diff"),
    *("lag", "lead", "diff", "trend", "season", "harmonic"),
    *("abs", "round", "range", "int", "float"),
}
IN_MODULES = {
    "np": {
        *(name for name, item in vars(np).items() if isinstance(item, np.ufunc)),
        *("pi", "e", "inf", "nan", "where", "clip", "round", "sinc", "digitize", "isin", "interp"),
        *("nan_to_num", "array", "arange", "linspace"),
    },
    "contr": set(CONTRASTS),
}
OF_COLUMNS = {
    *("abs", "astype", "between", "clip", "round", "isin", "pow"),
    *("fillna", "isna", "isnull", "notna", "notnull"),
    *("dt", "year", "quarter", "month", "day", "hour", "minute", "days"),
    *("dayofweek", "day_of_week", "weekday", "dayofyear", "day_of_year", "total_seconds"),
    *("str", "lower", "upper", "strip", "len", "startswith", "endswith"),
}
SYNTAX = (
    *(ast.Expression, ast.Name, ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)
MAX_POWER = 1000  # of a constant: Python would work out 9 ** 9 ** 9 in full


def check_term(code: str, own: Collection[str]) -> set[str]:
    """Refuse a term that could do more than compute a column. Return the names of `own` in it."""
    nodes = list(ast.walk(ast.parse(with_aliases(code).strip(), mode="eval")))
    for node in nodes:
        if not _is_allowed(node, own):
            raise ValueError(
                f"the formula's term {with_backticks(code)} uses {with_backticks(ast.unparse(node))}"
                ", which is neither arithmetic nor one of the library's functions. Put it in a "
                "function of your own, and pass that as functions= to the estimator and to load"
            )
    return {node.id for node in nodes if isinstance(node, ast.Name) and node.id in own}


def _is_allowed(node: ast.AST, own: Collection[str]) -> bool:
    match node:
        case ast.Call(func=ast.Name(id=name)):
            return name in CALLS or name in own
        case ast.Call(func=function):
            return isinstance(function, ast.Attribute)
        case ast.Attribute(value=ast.Name(id=name), attr=attribute) if name in IN_MODULES:
            return attribute in IN_MODULES[name]
        case ast.Attribute(attr=attribute):
            return attribute in OF_COLUMNS
        case ast.BinOp(left=left, op=ast.Pow() | ast.LShift(), right=right):
            return not _is_constant(node) or (_is_small(left) and _is_small(right))
        case ast.keyword(arg=name):
            return name is not None and not name.startswith("_")
    return isinstance(node, SYNTAX)


def _is_constant(node: ast.AST) -> bool:
    """Return whether an expression is arithmetic on whole numbers alone."""
    parts = list(ast.walk(node))
    has_fraction = any(isinstance(part, ast.Div) for part in parts)
    return not has_fraction and not any(isinstance(part, ast.Name) for part in parts)


def _is_small(node: ast.expr) -> bool:
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    value = node.value if isinstance(node, ast.Constant) else None
    return isinstance(value, int | float) and value <= MAX_POWER
