"""Restates a user's terms so that every variable that a solver sees is of order one.

A step's own variable always is. But ``norm(b)`` gets a variable of the size of b, and a solver's
tolerances are relative to its largest one. With a response in dollars, it would stop far from the
minimum and call that optimal. So ``norm(b)`` becomes ``size * norm(b / size)``, the same function.
How an atom scales is found by trying it, so this holds for atoms that we have never heard of.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from siqr_cvx.problem.cvxpy_api import Addition, Elementwise
from siqr_cvx.support.types import Array

HARMLESS = 100.0  # sizes within this factor of one are left to the solver
UNEVEN = 1e6  # entries whose sizes are this far apart have no one size
N_PROBES = 4
FACTORS = 10.0 ** np.array([-30, -12, -4, -1, 1, 4, 12, 30])  # at which an atom's degree is tried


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

    def constraint(self, item: cp.Constraint) -> tuple[cp.Constraint, Array | float]:
        """Return the same constraint with a violation of order one, and what it was divided by."""
        item = self._substituted(item)
        if isinstance(item, cp.constraints.Inequality | cp.constraints.Equality):
            sizes = _sizes([item.expr], about_mean=True)
            scaled = cp.multiply(1 / sizes, rescaled(item.expr))
            is_equality = isinstance(item, cp.constraints.Equality)
            return scaled == 0 if is_equality else scaled <= 0, sizes
        if isinstance(item, cp.SOC | cp.PSD):
            size = largest(item.args)
            return item.copy([each / size for each in item.args]), size
        return item, 1.0

    def _substituted(self, item: Any) -> Any:
        has_own = self._twins.keys() & map(id, item.variables())
        return item.tree_copy(self._twins) if has_own else item


def _sums(item: Any) -> Iterator[list[cp.Expression]]:
    """Yield the terms of each sum within an item, and the two sides of a comparison."""
    if isinstance(item, Addition | cp.constraints.Inequality | cp.constraints.Equality):
        yield list(item.args)
    for argument in item.args:
        yield from _sums(argument)


def rescaled(item: cp.Expression) -> cp.Expression:
    """Return the same function of variables of order one, with each atom's arguments so too."""
    if item.is_affine():
        return item
    arguments = [rescaled(each) for each in item.args]
    law = None if item.is_atom_affine() else _scaling_law(item)
    if law is None:
        return item.copy(arguments)
    moving = [each for each, scales in zip(item.args, law.arguments, strict=True) if scales]
    is_entrywise = isinstance(item, Elementwise) and all(a.shape == item.shape for a in item.args)
    sizes = _sizes(moving) if is_entrywise and not law.data else _common_size(item, moving)
    if item.is_pwl() and not law.data and (typical := _typical_slope(moving)) is not None:
        sizes = np.array(typical)
    pairs = zip(arguments, law.arguments, strict=True)
    arguments = [cp.multiply(1 / sizes, each) if scales else each for each, scales in pairs]
    atom = _with_data(item, arguments, 1 / sizes) if law.data else item.copy(arguments)
    return cp.multiply(sizes**law.degree, atom) + law.growth * np.log(sizes)


def _typical_slope(arguments: list[cp.Expression]) -> float | None:
    """Return the median slope of affine arguments, if an entry adds up slopes of very uneven sizes.

    Such an entry, as in a fused lasso, is near zero where it matters, however large it can get.
    """
    if not all(each.is_affine() for each in arguments):
        return None
    blocks = [g for each in arguments for g in each.grad.values() if sparse.issparse(g) and g.nnz]
    for block in map(sparse.csc_array, blocks):
        block.eliminate_zeros()
        sizes, starts = np.abs(block.data), np.unique(block.indptr[block.indptr < block.nnz])
        if np.any(np.maximum.reduceat(sizes, starts) > UNEVEN * np.minimum.reduceat(sizes, starts)):
            return float(np.median(np.unique(sizes)))
    return None


def _common_size(atom: cp.Expression, arguments: list[cp.Expression]) -> Array:
    """Return the largest entry's size; the typical one, where the others would vanish beside it.

    That is so for a piecewise linear atom, which has a variable for each entry.
    """
    if atom.is_pwl():
        sizes = np.sort(np.concatenate([np.ravel(_sizes([each], 0.0)) for each in arguments]))
        if (sizes := sizes[sizes > 0]).size and sizes[-1] > UNEVEN * sizes[0]:
            return np.array(sizes[(len(sizes) - 1) // 2])
    return np.array(largest(arguments))


class _Law(NamedTuple):
    """``f(k x) = k ** degree * f(x) + growth * log(k)``, where x are some of an atom's arguments.

    With `data`, the atom's own constants are multiplied by k too, as the width of `huber` must be.
    """

    arguments: list[bool]
    data: bool
    degree: float
    growth: float


def _scaling_law(item: Any) -> _Law | None:
    """Find out how an atom grows with its arguments, by trying them at very different sizes."""
    varying, every = [not each.is_constant() for each in item.args], [True] * len(item.args)
    has_data = any(isinstance(each, cp.Constant) for each in item.get_data() or ())
    for scaled, data in [(varying, False), (every, False), *[(every, True)] * has_data]:
        try:
            values = np.array([_probe(item, scaled, data, k) for k in (1.0, *FACTORS)])
        except (ValueError, TypeError, ArithmeticError, np.linalg.LinAlgError):
            continue
        first, others, logs = values[0], values[1:], np.log(FACTORS)[:, None]
        is_seen = np.isfinite(first) & (first != 0)
        with np.errstate(all="ignore"):
            degrees = (np.log(others / first) / logs)[:, is_seen]
            growths = ((others - first) / logs)[:, is_seen]
        if degrees.size and np.ptp(degrees) < 1e-9:
            return _Law(scaled, data, round(float(degrees.mean()), 12), 0.0)
        if growths.size and np.ptp(growths) < 1e-9:
            return _Law(scaled, data, 0.0, round(float(growths.mean()), 12))
    return None


def _probe(item: Any, scaled: list[bool], data: bool, factor: float) -> Array:
    """Return an atom's values at a point of mixed signs and at a positive one, times `factor`."""
    rng, found = np.random.default_rng(0), []
    for low in (-1.0, 0.1):
        values = []
        for argument, scales in zip(item.args, scaled, strict=True):
            value = (
                argument.value if argument.is_constant() else rng.uniform(low, 1, argument.shape)
            )
            if not argument.is_constant() and argument.ndim == 2 and len(set(argument.shape)) == 1:
                value = value @ value.T  # some atoms take only positive definite matrices
            values.append(value * factor if scales else value)
        atom = _with_data(item, item.args, factor) if data else item
        with np.errstate(all="ignore"):
            found.append(np.ravel(atom.numeric(values)))
    return np.concatenate(found).astype(float)


def _with_data(item: Any, arguments: list[Any], factor: Any) -> Any:
    data = [factor * d.value if isinstance(d, cp.Constant) else d for d in item.get_data()]
    return type(item)(*arguments, *data)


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


def _sizes(items: Sequence[cp.Expression], default: float = 1.0, about_mean: bool = False) -> Array:
    """Return how large each entry gets, or how far it moves, for variables of order one."""
    rng, values = np.random.default_rng(0), []
    variables = list({id(leaf): leaf for item in items for leaf in item.variables()}.values())
    for count in range(N_PROBES):
        for leaf in variables:  # half the probes are positive, for atoms with a domain
            leaf.value = leaf.project(rng.uniform(-(count % 2), 1, leaf.shape))
        with np.errstate(all="ignore"):
            values += [np.asarray(item.value, dtype=float) for item in items]
    found = np.ma.masked_invalid(values)
    sizes = np.ma.filled(np.abs(found - found.mean(axis=0) * about_mean).max(axis=0), default)
    return np.where(sizes > 0, sizes, default)
