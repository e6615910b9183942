"""An objective as a sum: its check losses, and its other terms, each with a constant factor."""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from siqr_cvx.problem.atoms import CheckLoss
from siqr_cvx.problem.cvxpy_api import RESHAPING, Addition, Division, Negation, Product, Stack, Sum


class Term(NamedTuple):
    """A convex scalar, times the absolute values of some constants, which may be parameters."""

    expression: cp.Expression
    factors: tuple[cp.Expression, ...] = ()

    def factor(self) -> float:
        """Return the present product of the factors."""
        return prod(abs(np.asarray(each.value).item()) for each in self.factors)

    def whole(self) -> cp.Expression:
        """Return the term as one expression."""
        signed = (each if each.is_nonneg() else -each for each in self.factors)
        return prod(signed, start=self.expression)

    @property
    def is_loss(self) -> bool:
        """Whether it is a check loss of affine residuals."""
        item = self.expression
        return isinstance(item, CheckLoss) and item.args[0].is_affine() and not item.is_constant()


def terms_of(objective: cp.Minimize | cp.Maximize) -> list[Term]:
    """Return the terms whose sum is to be minimised."""
    return list(_terms(objective.expr, isinstance(objective, cp.Minimize), ()))


def _terms(
    item: cp.Expression, is_added: bool, factors: tuple[cp.Expression, ...]
) -> Iterator[Term]:
    if isinstance(item, CheckLoss) or item.is_constant():
        yield Term(item if is_added else -item, factors)
    elif isinstance(item, Addition):
        for argument in item.args:
            yield from _terms(argument, is_added, factors)
    elif isinstance(item, Negation):
        yield from _terms(item.args[0], not is_added, factors)
    elif isinstance(item, (Sum, *RESHAPING)) and item.args[0].size == 1:
        yield from _terms(item.args[0], is_added, factors)
    elif pairs := _weighted_scalars(item):
        for factor, inner in pairs:
            yield from _terms(inner, is_added == factor.is_nonneg(), (*factors, factor))
    else:
        yield Term(item if is_added else -item, factors)


def _weighted_scalars(item: cp.Expression) -> list[tuple[cp.Expression, cp.Expression]]:
    """Return the pairs of a constant of known sign and a scalar whose products add up to `item`."""
    if isinstance(item, Sum):
        weights, inner = cp.Constant(1.0), item.args[0]
    elif isinstance(item, Division):
        weights, inner = item.args[1], item.args[0]
        weights = cp.inv_pos(weights) if weights.is_nonneg() else -cp.inv_pos(-weights)
        weights = weights if item.args[1].is_nonneg() or item.args[1].is_nonpos() else item.args[1]
    elif isinstance(item, Product):
        weights, inner = item.args if item.args[0].is_constant() else item.args[::-1]
    else:
        return []
    scalars = inner.args if isinstance(inner, Stack) else [inner]
    if any(each.size > 1 for each in scalars) or not (weights.is_nonneg() or weights.is_nonpos()):
        return []
    return [(weights if weights.size == 1 else weights[k], each) for k, each in enumerate(scalars)]
