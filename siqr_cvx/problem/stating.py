"""Call a user's penalty or constraint on b, and say in their terms what is wrong with it."""

import re
from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from siqr_cvx.constraints import Constraint, as_constraints
from siqr_cvx.penalties import Penalty, Reweighted, as_penalty, split_cost
from siqr_cvx.problem.across_taus import spans_taus
from siqr_cvx.problem.cvxpy_api import Addition
from siqr_cvx.problem.feasibility import allows_everything
from siqr_cvx.problem.leaves import has_own_variables
from siqr_cvx.support.coefficients import Coefficients

ATOMS = {"Power": "power", "GeoMean": "geo_mean", "Pnorm": "pnorm"}  # as they print; as typed


def state_penalty(
    penalty: Penalty, b: Coefficients, variable: cp.Variable
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return a penalty's terms as a convex vector, and the constraints that it brings along.

    With variables of its own it is one term, since only the least total has a value.
    """
    terms, conditions = split_cost(penalty.terms(b))
    conditions = [item for _, item in state_constraints(lambda _: conditions, b)]
    if any(has_own_variables(item, variable) for item in (terms, *conditions)):
        if isinstance(penalty, Reweighted):
            raise ValueError(
                f"The reweighted penalty {penalty!r} has a cvxpy variable of its own, so its terms "
                "have no values to weigh. Write them in b alone, or subclass Penalty instead."
            )
        terms = cp.sum(terms)
    if not terms.is_convex():
        raise ValueError(
            f"The penalty {penalty!r} is not convex by cvxpy's rules (DCP): "
            f"{_describe(culprit(terms), b)} is the term at fault. "
            "For a concave penalty, subclass siqr_cvx.penalties.Reweighted."
        )
    return (terms if terms.ndim == 1 else cp.reshape(terms, (terms.size,), order="F")), conditions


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
        if 0 in item.shape:  # a selection, such as slopes[anchors > 2], may be empty
            continue
        item = as_comparison(item)
        label = repr(function) if isinstance(function, Constraint) else _describe(item, b)
        if not item.is_dcp():
            raise ValueError(f"The constraint {label} is not convex by cvxpy's rules (DCP).")
        labelled.append((label, item))
    return labelled


def as_comparison(item: cp.Constraint) -> cp.Constraint:
    """Return ``cp.NonNeg(x)`` as ``x >= 0``, and so on, which has a slack and a price."""
    if isinstance(item, cp.NonNeg):
        return item.args[0] >= 0
    if isinstance(item, cp.NonPos):
        return item.args[0] <= 0
    return item.args[0] == 0 if isinstance(item, cp.Zero) else item


def domain(item: Any, variable: cp.Variable) -> list[cp.Constraint]:
    """Return where an expression or a constraint is defined: ``b >= 0`` for ``cp.log(b)``.

    A solver keeps to the domain by itself. NumPy, which gives expressions their values, does not.
    """
    parts = item.args if isinstance(item, cp.Constraint) else [item]
    conditions = [condition for part in parts for condition in part.domain]
    return [c for c in conditions if c.is_dcp() and any(v is variable for v in c.variables())]


class PenaltyDomain(Constraint):
    """The coefficients at which a penalty is defined."""

    def __init__(self, penalty: Any) -> None:
        self.penalty = as_penalty(penalty)

    def __call__(self, b: Coefficients) -> list[cp.Constraint]:
        (variable,) = b.variables()
        found: list[cp.Constraint] = []
        for part in (part for factor, part in self.penalty.parts() if factor > 0):
            if spans_taus(part):
                continue
            terms, conditions = state_penalty(part, b, variable)
            conditions += domain(terms, variable)
            is_lifted = any(has_own_variables(item, variable) for item in conditions)
            if not (is_lifted and allows_everything(variable, conditions)):
                found += conditions
        return found

    def __repr__(self) -> str:
        return f"the domain of the penalty {self.penalty!r}"


def with_domain(constraints: Any, penalty: Any, names: Sequence[str]) -> list[Any]:
    """Return the constraints as a list, with the penalty's domain if it has one."""
    stated = as_constraints(constraints)
    if penalty is None:
        return stated
    within = PenaltyDomain(penalty)
    return (
        [*stated, within] if within(Coefficients(cp.Variable(len(names)), names=names)) else stated
    )


def culprit(expression: cp.Expression) -> cp.Expression:
    """Return the innermost term that keeps an expression from being convex."""
    for argument in expression.args:
        is_sum = isinstance(expression, Addition)
        if not argument.is_dcp() or (is_sum and not argument.is_convex()):
            return culprit(argument)
    return expression


def _describe(item: Any, b: Coefficients) -> str:
    text = re.sub(r"\b(Power|GeoMean|Pnorm)(Approx)?\(", lambda m: f"{ATOMS[m[1]]}(", str(item))
    names = {f"b[{k}]": f"b[{name!r}]" for k, name in enumerate(b.names)}
    return re.sub(r"(?<!@ )\bb\[\d+\]", lambda match: names.get(match[0], match[0]), text)
