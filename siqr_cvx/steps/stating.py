"""Call a user's penalty or constraint on b, and say in their terms what is wrong with it."""

import re
from typing import Any

import cvxpy as cp

from siqr_cvx.coefficients import Coefficients
from siqr_cvx.constraints import Constraint
from siqr_cvx.penalties import Penalty

ATOMS = {"Power": "power", "GeoMean": "geo_mean", "Pnorm": "pnorm"}  # as they print; as typed


def state_penalty(penalty: Penalty, b: Coefficients, variable: cp.Variable) -> cp.Expression:
    """Return a penalty's terms as a convex vector that depends on `variable` alone."""
    terms = penalty.terms(b)
    if any(other is not variable for other in terms.variables()):
        raise ValueError(
            f"The penalty {penalty!r} has a cvxpy variable of its own, so it has no value at "
            "given coefficients. Write it in terms of b alone."
        )
    if not terms.is_convex():
        raise ValueError(
            f"The penalty {penalty!r} is not convex by cvxpy's rules (DCP): "
            f"{_describe(_culprit(terms), b)} is the term at fault. "
            "For a concave penalty, subclass siqr_cvx.penalties.Reweighted."
        )
    return terms if terms.ndim == 1 else cp.reshape(terms, (terms.size,), order="F")


def state_constraints(function: Any, b: Coefficients) -> list[tuple[str, cp.Constraint]]:
    """Call a constraint function, check what it returns, and label each constraint."""
    result, labelled = function(b), []
    is_many = hasattr(result, "__iter__") and not isinstance(result, str | cp.Expression)
    for item in result if is_many else [result]:
        if not isinstance(item, cp.Constraint):
            raise ValueError(
                f"A constraint function must return cvxpy constraints, such as [b[0] >= 0]; "
                f"it returned {item!r}."
            )
        label = repr(function) if isinstance(function, Constraint) else _describe(item, b)
        if not item.is_dcp():
            raise ValueError(f"The constraint {label} is not convex by cvxpy's rules (DCP).")
        labelled.append((label, item))
    return labelled


def _culprit(expression: cp.Expression) -> cp.Expression:
    """Return the innermost term that keeps an expression from being convex."""
    for argument in expression.args:
        is_sum = type(expression).__name__ == "AddExpression"
        if not argument.is_dcp() or (is_sum and not argument.is_convex()):
            return _culprit(argument)
    return expression


def _describe(item: Any, b: Coefficients) -> str:
    text = re.sub(r"\b(Power|GeoMean|Pnorm)(Approx)?\(", lambda m: f"{ATOMS[m[1]]}(", str(item))
    return re.sub(r"\bb\[(\d+)\]", lambda match: f"b[{b.names[int(match[1])]!r}]", text)
