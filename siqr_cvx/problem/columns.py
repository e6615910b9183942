"""A step's working set of columns: which to start with, and how to price the others."""

from functools import cached_property, partial

import numpy as np

from siqr_cvx.exceptions import InfeasibleError, SolverError
from siqr_cvx.problem.proximal import Proximal
from siqr_cvx.problem.reduced import ReducedProblem
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.solvers.active_set import Minimum
from siqr_cvx.solvers.columns import (
    MAX_SHARE,
    MIN_NEW,
    ColumnMinimum,
    Prices,
    SomeColumns,
    minimize_on_columns,
    most_urgent,
)
from siqr_cvx.solvers.rows import Rows
from siqr_cvx.solvers.separable import Separable
from siqr_cvx.support.ledger import record
from siqr_cvx.support.types import Array

MIN_COLUMNS = 60  # with fewer, the rounds cost more than they save
MIN_COLUMNS_FOR_CVXPY = 150  # there each round also compiles a problem
MOVED = 1e-6  # of the box: less is a solver's noise


class ColumnSet:
    """Solves a penalised step on the few columns that its solution uses, or else steps aside."""

    def __init__(self, regularizer: Regularizer, solver: str | None, name: str) -> None:
        self.regularizer, self.solver, self.name = regularizer, solver, name
        self._last: ColumnMinimum | None = None
        self._reduced: ReducedProblem | None = None
        self._reduced_to: Array = np.empty(0)
        self._scale: float | None = None  # of the terms as translated for this minimisation

    @property
    def is_wide(self) -> bool:
        """Whether a working set may pay. With integer variables, prices would prove nothing."""
        regularizer = self.regularizer
        size = regularizer.variable.size
        if size < MIN_COLUMNS or regularizer.has_integers or not regularizer.largest_cost:
            return False
        return bool(size >= MIN_COLUMNS_FOR_CVXPY or regularizer.separable() is not None)

    def minimize(self, rows: Rows, start: Array, linear: Array) -> Minimum | Array:
        """Return a certified minimum; or a start for a search on all columns, if it takes that."""
        if not self.is_wide or np.count_nonzero(start) > MAX_SHARE * len(start):
            return start
        terms, self._scale = self.regularizer.separable(), None
        price = self._price_any if terms is None else partial(_price_separable, terms)

        def on_columns(some: SomeColumns, near: Array) -> Minimum:
            if self._reduced is None or not np.array_equal(self._reduced_to, some.columns):
                self._reduced_to = some.columns
                self._reduced = ReducedProblem(
                    self.regularizer, self.solver, self.name, some.columns
                )
            return self._reduced.minimize(some, near, linear[some.columns])

        try:
            columns = self._first_columns(rows, start, linear, terms)
            found = minimize_on_columns(rows, on_columns, price, columns, start, linear)
        except (InfeasibleError, SolverError):  # the constraints may need the columns left out
            return start
        if not isinstance(found, ColumnMinimum):
            return found
        assert self._reduced is not None
        record(self.name, self._reduced.engine, found.minimum.relative_gap, count=0)
        self._last = found
        return found.minimum

    def _first_columns(
        self, rows: Rows, start: Array, linear: Array, terms: Separable | None
    ) -> Array:
        """Return the columns in use at the start, and those that are most likely to join them."""
        last, is_used = self._last, start != 0
        is_used[: self.regularizer.n_free] = True
        if terms is not None:
            is_used |= terms.absolute == 0
        used = np.flatnonzero(is_used)
        needs_cvxpy = terms is None or self.solver is not None
        if last is not None and needs_cvxpy and len(last.columns) <= 2 * len(used) + 4 * MIN_NEW:
            return np.union1d(last.columns, used)  # the same set needs no compiling
        gradient = linear + rows.sample(start, 1).gradient if last is None else last.gradient
        if terms is None:
            return most_urgent(self._price_any(start, gradient).urgency, used, len(used))
        urgency = _price_separable(terms, start, gradient).urgency
        return most_urgent(urgency, used, len(used), least=-0.5)

    @cached_property
    def _without_rows(self) -> Proximal:
        terms = self.regularizer
        return Proximal(terms.variable, terms.cost, terms.convex_constraints)

    def _price_any(self, x: Array, gradient: Array) -> Prices:
        """Price the columns under any terms, by minimising them with the loss made linear."""
        regularizer, radius = self.regularizer, max(np.abs(x).max(), 1.0)
        is_new = self._scale is None
        if self._scale is None:
            self._scale = 1 / max(regularizer.largest_cost, np.abs(gradient).max())
        regularizer.load(self._scale)
        if is_new:
            self._without_rows.translate()
        best, own_gap = self._without_rows.minimize_in_box(x, self._scale * gradient, radius)
        fall = regularizer.cost_at(x) - regularizer.cost_at(best) + own_gap
        gap, has_moved = (
            gradient @ (x - best) + fall / self._scale,
            np.abs(best - x) > MOVED * radius,
        )
        if not np.isfinite(gap):
            raise SolverError("The penalty has no value at the solver's point.")
        return Prices(max(float(gap), 0.0), np.where(has_moved, np.abs(gradient) + 1e-300, 0.0))


def _price_separable(terms: Separable, x: Array, gradient: Array) -> Prices:
    urgency = terms.excess(x, gradient) / np.maximum(terms.absolute, 1e-30)
    return Prices(terms.gap(x, gradient), urgency)
