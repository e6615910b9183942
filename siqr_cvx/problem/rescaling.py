"""Restates a user's terms so that every variable that a solver sees is of order one.

A step's own variable always is. But ``norm(b)`` gets a variable of the size of b, and a solver's
tolerances are relative to its largest one. With a response in dollars, it would stop far from the
minimum and call that optimal. So ``norm(b)`` becomes ``size * norm(b / size)``, the same function.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise

from siqr_cvx.support.types import Array

HARMLESS = 100.0  # sizes within this factor of one are left to the solver
N_PROBES = 4
# The atoms, by the name of their class, with f(k x, k y) = k f(x, y); and with f(k x, y) = k² f(x, y).
PROPORTIONAL = {
    *("Pnorm", "norm1", "norm_inf", "normNuc", "sigma_max", "lambda_max", "GeoMean"),
    *("abs", "maximum", "minimum", "max", "min", "sum_largest"),
}
SQUARES = {"quad_over_lin", "QuadForm"}


def is_far_from_one(sizes: Array | float) -> bool:
    """Return whether a solver needs help with any of these sizes."""
    return bool(np.any(sizes > HARMLESS) or np.any(sizes < 1 / HARMLESS))


class Rescaling:
    """Restates some `items`, expressions or constraints, with the user's own variables rescaled too.

    The `settled` variables are of order one already. `unit` is the size of b.
    """

    def __init__(self, items: Sequence[Any], settled: Sequence[cp.Variable], unit: float) -> None:
        self._twins: dict[int, Any] = {}
        own = {id(leaf): leaf for item in items for leaf in item.variables()}
        for leaf in own.copy().values():
            if any(leaf is each for each in settled) or leaf.attributes["bounds"] is not None:
                del own[id(leaf)]
        sums = [terms for item in items for terms in _sums(item)] if own else []
        while own:
            variable, size = self._matched(sums, own) or (next(iter(own.values())), unit)
            twin = cp.Variable(variable.shape, variable.name(), **variable.attributes)
            self._twins[id(own.pop(id(variable)))] = size * twin

    def _matched(
        self, sums: list[list[cp.Expression]], unknown: dict[int, cp.Variable]
    ) -> tuple[cp.Variable, float] | None:
        """Return a variable with the size that matches what it is added to, or compared with."""
        for terms in sums:
            inside = [[v for v in term.variables() if id(v) in unknown] for term in terms]
            known = [
                t for t, found in zip(terms, inside, strict=True) if t.variables() and not found
            ]
            for term, found in zip(terms, inside, strict=True):
                if known and len(found) == len(term.variables()) == 1:
                    wanted = largest([self._substituted(each) for each in known])
                    return found[0], wanted / largest([term])
        return None

    def expression(self, item: cp.Expression) -> cp.Expression:
        """Return an expression with the same values."""
        return rescaled(self._substituted(item))

    def constraint(self, item: cp.Constraint) -> cp.Constraint:
        """Return a constraint that allows the same points, and whose violation is of order one."""
        item = self._substituted(item)
        if isinstance(item, cp.constraints.Inequality | cp.constraints.Equality):
            scaled = cp.multiply(1 / _sizes([item.expr], about_mean=True), rescaled(item.expr))
            return scaled <= 0 if isinstance(item, cp.constraints.Inequality) else scaled == 0
        if isinstance(item, cp.SOC | cp.PSD):
            size = largest(item.args)
            return item.copy([each / size for each in item.args])
        return item

    def _substituted(self, item: Any) -> Any:
        has_own = self._twins.keys() & map(id, item.variables())
        return item.tree_copy(self._twins) if has_own else item


def _sums(item: Any) -> Iterator[list[cp.Expression]]:
    """Yield the terms of each sum within an item, and the two sides of a comparison."""
    if isinstance(item, AddExpression | cp.constraints.Inequality | cp.constraints.Equality):
        yield list(item.args)
    for argument in item.args:
        yield from _sums(argument)


def rescaled(item: cp.Expression) -> cp.Expression:
    """Return the same function of variables of order one, with each atom's arguments so too."""
    if item.is_affine():
        return item
    kinds = {kind.__name__ for kind in type(item).__mro__}
    arguments = [rescaled(each) for each in item.args]
    if "huber" in kinds and isinstance(item.M, cp.Constant):
        size = largest(item.args)
        return size**2 * cp.huber(arguments[0] / size, item.M.value / size)
    count, degree = 1, None  # how many of the first arguments are scaled, and the atom's degree
    if kinds & PROPORTIONAL:
        count, degree = len(arguments), 1.0
    elif kinds & SQUARES and item.args[1].is_constant():
        degree = 2.0
    elif "quad_over_lin" in kinds:
        count, degree = 2, 1.0
    elif "Power" in kinds and isinstance(item.p, cp.Constant):
        degree = float(item.p_used)
    if degree is None:
        return item.copy(arguments)
    if isinstance(item, Elementwise) and all(each.shape == item.shape for each in item.args):
        sizes = _sizes(item.args[:count])
    else:
        sizes = np.array(largest(item.args[:count]))
    arguments[:count] = [cp.multiply(1 / sizes, each) for each in arguments[:count]]
    return cp.multiply(sizes**degree, item.copy(arguments))


def of_size(
    function: Callable[[cp.Expression], cp.Expression], argument: cp.Expression, size: float
) -> cp.Expression:
    """Return ``function(argument)``, rescaled for an argument of about this size."""
    if not is_far_from_one(size):
        return function(argument)
    standard = cp.Variable(argument.shape)
    return rescaled(function(size * standard)).tree_copy({id(standard): argument / size})


def largest(items: Sequence[cp.Expression]) -> float:
    """Return how large any of these gets, for variables of order one."""
    return float(_sizes([cp.max(cp.abs(each)) for each in items]))


def _sizes(items: Sequence[cp.Expression], about_mean: bool = False) -> Array:
    """Return how large each entry gets, or how far it moves, for variables of order one."""
    rng, values = np.random.default_rng(0), []
    variables = list({id(leaf): leaf for item in items for leaf in item.variables()}.values())
    for count in range(N_PROBES):
        for leaf in variables:  # half the probes are positive, for atoms with a domain
            leaf.value = leaf.project(rng.uniform(-(count % 2), 1, leaf.shape))
        with np.errstate(all="ignore"):
            values += [np.asarray(item.value, dtype=float) for item in items]
    found = np.ma.masked_invalid(values)
    sizes = np.ma.filled(np.abs(found - found.mean(axis=0) * about_mean).max(axis=0), 1.0)
    return np.where(sizes > 0, sizes, 1.0)
