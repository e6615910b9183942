"""Read an affine cvxpy expression as arrays, without copying the data in it."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from siqr_cvx.problem.cvxpy_api import SELECTING, Addition, Division, Input, Negation, Product
from siqr_cvx.support.matrices import dense, dummies, scale_rows
from siqr_cvx.support.types import Array, Matrix

MAX_SPARSE_SHARE = 0.3  # a matrix with more nonzero entries than this is better dense


class Part(NamedTuple):
    """``factor * matrix @ variable.ravel()[positions]``. None stands for a column of ones."""

    matrix: Matrix | None
    variable: cp.Variable
    positions: Array
    factor: float = 1.0


class Form(NamedTuple):
    """A vector that is `offset`, a number or an array, plus the sum of its `parts`."""

    offset: Any
    parts: list[Part]

    def times(self, factor: float) -> "Form":
        """Return a multiple."""
        parts = [Part(*part[:3], factor * part.factor) for part in self.parts]
        return Form(factor * self.offset, parts)


class Reader:
    """Reads expressions at the present values of their parameters.

    What has not changed since the last reading comes back as the same arrays.
    """

    def __init__(self) -> None:
        # Each is by an expression's id, and keeps the expression, so that no other takes its id.
        self._forms: dict[tuple[int, int], tuple[Any, Form]] = {}
        self._values: dict[int, tuple[Any, Any]] = {}
        self._last: dict[int, tuple[Any, Any, Any, list[Form]]] = {}
        self._places: dict[int, tuple[Any, Any]] = {}
        self._sources: dict[int, tuple[Any, Any]] = {}

    def columns(self, item: cp.Expression) -> list[Form]:
        """Return each column of a matrix, or a vector as the only one."""
        _, parameters, held, forms = self._last.get(id(item)) or (item, item.parameters(), None, [])
        now = [each.held if isinstance(each, Input) else object() for each in parameters]
        if held is None or any(new is not old for new, old in zip(now, held, strict=True)):
            self._jacobians: dict[int, Any] = {}
            forms = [self._column(item, k) for k in range(item.shape[1] if item.ndim == 2 else 1)]
            self._last[id(item)] = item, parameters, now, forms
        return list(forms)

    def value(self, item: cp.Expression) -> Any:
        """Return the value of a constant expression."""
        if isinstance(item, Input):
            return item.held
        known = self._values.get(id(item))
        if known is not None and not item.parameters():
            return known[1]
        value = item.value
        if not sparse.issparse(value):
            if known is not None and np.array_equal(known[1], value):
                return known[1]
            value = np.array(value, float, copy=True if item.parameters() else None)
        if not np.isfinite(value.data if sparse.issparse(value) else value).all():
            raise ValueError(
                "The problem's data contain NaN or infinity. Drop or fill in those rows."
            )
        value = sparse.csr_array(value, dtype=float) if sparse.issparse(value) else value
        self._values[id(item)] = item, value
        return value

    def _column(self, item: cp.Expression, k: int) -> Form:
        if (known := self._forms.get((id(item), k))) is not None:
            return known[1]
        if isinstance(item, Input) and item.ndim == 1:
            return Form(item.held, [])
        form = self._read(item, k) or self._by_derivatives(item, k)
        if not item.parameters():
            self._forms[id(item), k] = item, form
        return form

    def _read(self, item: cp.Expression, k: int) -> Form | None:
        """Return a column of an expression whose root is of a common kind."""
        if item.is_constant():
            value = dense(self.value(item)) if item.ndim == 2 else self.value(item)
            return Form(value[:, k] if item.ndim == 2 else value, [])
        if isinstance(item, Addition):
            if any(each.shape != item.shape and each.size > 1 for each in item.args):
                return None
            forms = [self._column(each, k * (each.size > 1)) for each in item.args]
            offsets = [f.offset for f in forms if np.ndim(f.offset) or f.offset] or [0.0]
            return Form(sum(offsets[1:], offsets[0]), [part for f in forms for part in f.parts])
        if isinstance(item, Negation):
            return self._column(item.args[0], k).times(-1.0)
        if (entries := self._entries(item)) is not None:
            variable, positions = entries[0], _kth(entries[1], k)
            if variable.size == 1 or not np.ptp(positions):
                return Form(0.0, [Part(None, variable, positions[:1])])
            used, codes = np.unique(positions, return_inverse=True)
            return Form(0.0, [Part(dummies(codes, len(used)), variable, used)])
        if isinstance(item, cp.multiply | Division):
            return self._entrywise_product(item, k)
        if isinstance(item, Product):
            return self._matrix_product(item, k)
        if isinstance(item, SELECTING):
            return self._selected_column(item, k)
        return None

    def _entries(self, item: cp.Expression) -> tuple[cp.Variable, Array] | None:
        """Return a variable, and the position in it of each entry, if the item only selects some."""
        if id(item) not in self._places:
            found = None
            if isinstance(item, cp.Variable):
                found = item, np.arange(item.size).reshape(item.shape)
            elif isinstance(item, SELECTING) and (inner := self._entries(item.args[0])):
                found = inner[0], _selected(item, inner[1])
            self._places[id(item)] = item, found
        return self._places[id(item)][1]

    def _entrywise_product(self, item: cp.Expression, k: int) -> Form | None:
        factors, inner = item.args[::-1] if item.args[1].is_constant() else item.args
        if inner.shape != item.shape:
            return None
        values = _kth(np.broadcast_to(dense(self.value(factors)), item.shape), k)
        values, form = 1 / values if isinstance(item, Division) else values, self._column(inner, k)
        if not np.ptp(values):
            return form.times(float(values[0]))
        parts = [Part(scale_rows(_rows(p, len(values)), values), *p[1:]) for p in form.parts]
        return Form(values * form.offset, parts)

    def _matrix_product(self, item: cp.Expression, k: int) -> Form | None:
        left, inner = item.args
        if left.is_constant() and not (left.ndim == 1 and inner.ndim == 2):
            matrix = self.value(left)
        elif inner.is_constant() and left.ndim == 1:
            matrix, inner = self.value(inner).T, left
        else:
            return None
        if np.ndim(matrix) == 0 or inner.ndim == 0:
            return None
        matrix = matrix if matrix.ndim == 2 else matrix.reshape(1, -1)
        if (entries := self._entries(inner)) is not None:
            return Form(0.0, [Part(matrix, entries[0], _kth(entries[1], k))])
        form, count = self._column(inner, k), matrix.shape[1]
        parts = [Part(matrix @ _rows(part, count), *part[1:]) for part in form.parts]
        return Form(matrix @ np.broadcast_to(form.offset, count), parts)

    def _selected_column(self, item: cp.Expression, k: int) -> Form | None:
        """Return a column that is a whole column of the argument, or one entry of it repeated."""
        inner = item.args[0]
        if inner.size == 1:
            form, count = self._column(inner, 0), (*item.shape, 1)[0]
            parts = [p if p.matrix is None else Part(_rows(p, count), *p[1:]) for p in form.parts]
            return Form(float(np.ravel(form.offset)[0]), parts)
        if id(item) not in self._sources:
            numbers = np.arange(inner.size).reshape(inner.shape, order="F")
            chosen, length = _selected(item, numbers).reshape((*item.shape, 1)[0], -1), len(numbers)
            sources = chosen[0] // length
            is_whole = np.array_equal(chosen, sources * length + np.arange(length)[:, None])
            self._sources[id(item)] = item, sources if is_whole else None
        sources = self._sources[id(item)][1]
        return None if sources is None else self._column(inner, int(sources[k]))

    def _by_derivatives(self, item: cp.Expression, k: int) -> Form:
        """Return a column of any affine expression, from its value and its derivatives at zero."""
        if id(item) not in self._jacobians:
            twins = {id(each): cp.Variable(each.shape) for each in item.variables()}
            for twin in twins.values():
                twin.value = np.zeros(twin.shape)
            copy = item.tree_copy(twins)
            gradients = {twin.id: gradient for twin, gradient in copy.grad.items()}
            found = [
                (v, _as_sparse(gradients[twins[id(v)].id]).T.tocsr()) for v in item.variables()
            ]
            self._jacobians[id(item)] = np.asarray(copy.value), found
        (offset, jacobians), length, parts = self._jacobians[id(item)], (*item.shape, 1)[0], []
        for variable, jacobian in jacobians:
            rows = jacobian[k * length : (k + 1) * length]
            used = np.unique(rows.indices)
            rows, positions = rows[:, used], np.arange(variable.size).reshape(variable.shape)
            rows = rows.toarray() if rows.nnz > MAX_SPARSE_SHARE * length * len(used) else rows
            parts += [Part(rows, variable, positions.ravel("F")[used])] * bool(len(used))
        return Form(_kth(offset, k), parts)


def _as_sparse(gradient: Any) -> Any:
    return sparse.csr_array(gradient if sparse.issparse(gradient) else np.atleast_2d(gradient))


def _selected(item: cp.Expression, numbers: Array) -> Array:
    if numbers.size == 1:
        return np.broadcast_to(numbers.ravel()[0], item.shape)
    return np.reshape(item.numeric([numbers]), item.shape).astype(int, copy=False)


def _kth(values: Array, k: int) -> Array:
    return values[:, k] if values.ndim == 2 else np.atleast_1d(values)


def _rows(part: Part, count: int) -> Matrix:
    """Return a part's matrix with `count` rows: its own, or else its only one repeated."""
    if part.matrix is not None and part.matrix.shape[0] == count:
        return part.matrix
    return np.tile(1.0 if part.matrix is None else dense(part.matrix), (count, 1))
