"""Rescaling of a problem that is stated in the data's units, on its way to Clarabel.

Clarabel's tolerances are absolute for numbers below one, and its own scaling stops at a factor of
10,000. With a rate as the response and dollars in a column, it would call a wrong answer optimal.
The steps need none of this, since they standardise their data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from scipy import sparse

from siqr_cvx.support.types import Array

HARMLESS = 1e3  # sizes within this factor of one are left to the solver
ROUNDING = 1e-14  # of its column's largest: a smaller entry says nothing of the column's size
MISJUDGED = 1e5  # a rescaled solution this far from order one shows that the factors were wrong
MAX_PASSES = 8  # each halves the exponent by which a variable that only a penalty holds is off


def solve_balanced(data: dict[str, Any], run: Callable[[dict[str, Any]], Any]) -> Any:
    """Return Clarabel's result for cvxpy's arrays, which `run` solves; rescaled if that helps."""
    if (balance := Balance.of(data)) is not None:
        scaled = balance.apply(data)
        if balance.has_worked(scaled, result := run(scaled)):
            return balance.undo(result)
    return run(data)


@dataclass(frozen=True)
class Balance:
    """Factors for ``minimize x'Px / 2 + c'x`` with ``b - A x`` in a cone.

    The solver sees ``x / columns``, the constraints times `rows`, and the objective times `cost`.
    """

    rows: Array
    columns: Array
    cost: float

    @classmethod
    def of(cls, data: dict[str, Any]) -> Self | None:
        """Return the factors that make cvxpy's arrays of order one; None if they are already."""
        sizes = abs(sparse.csc_array(data["A"]))
        largest = np.repeat(sizes.max(axis=0).toarray().ravel(), np.diff(sizes.indptr))
        sizes.data[sizes.data < ROUNDING * largest] = 0.0
        sizes.eliminate_zeros()
        if not sizes.nnz:
            return None
        rows, columns = np.ones(sizes.shape[0]), np.ones(sizes.shape[1])
        cones = _cone_numbers(data["dims"], len(rows))
        for _ in range(MAX_PASSES):
            columns /= (medians := _column_medians(_scaled(sizes, rows, columns)))
            rows /= (means := _cone_means(_scaled(sizes, rows, columns), cones))
            if np.abs(np.log10(np.append(medians, means))).max() < 0.5:
                break
        level = _typical(rows * data["b"])
        rows, columns = rows / level, columns * level
        curvatures = data["P"].diagonal() if "P" in data else 0.0
        cost = 1 / (np.abs(columns * data["c"] + columns**2 * curvatures).sum() or 1.0)
        factors = np.concatenate([rows, columns, [cost]])
        return (
            cls(rows, columns, cost) if np.abs(np.log(factors)).max() > np.log(HARMLESS) else None
        )

    def apply(self, data: dict[str, Any]) -> dict[str, Any]:
        """Return the arrays of the rescaled problem."""
        scaled = data | {
            "A": _scaled(data["A"], self.rows, self.columns),
            "b": self.rows * data["b"],
            "c": self.cost * self.columns * data["c"],
        }
        if "P" in data:
            scaled["P"] = self.cost * _scaled(data["P"], self.columns, self.columns)
        return scaled

    @staticmethod
    def has_worked(scaled: dict[str, Any], result: Any) -> bool:
        """Return whether the solution and its costs are of order one, as the tolerances assume."""
        x = np.asarray(result.x)
        costs = np.abs(scaled["c"]) @ np.abs(x) + (x @ scaled["P"] @ x if "P" in scaled else 0.0)
        return bool(costs > 1 / MISJUDGED and np.abs(x).max() < MISJUDGED)

    def undo(self, result: Any) -> SimpleNamespace:
        """Return Clarabel's result for the problem as it was stated."""
        parts = {name: getattr(result, name) for name in dir(result) if not name.startswith("_")}
        parts["x"] = self.columns * np.asarray(result.x)
        parts["s"] = np.asarray(result.s) / self.rows
        parts["z"] = self.rows * np.asarray(result.z) / self.cost
        for name in ("obj_val", "obj_val_dual"):
            parts[name] /= self.cost
        return SimpleNamespace(**parts)


def _scaled(matrix: Any, rows: Array, columns: Array) -> sparse.csc_array:
    return sparse.csc_array(sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns))


def _column_medians(sizes: sparse.csc_array) -> Array:
    """Return each column's median entry, in which the many rows of data outvote a constraint."""
    counts = np.diff(sizes.indptr)
    order = np.lexsort((sizes.data, np.repeat(np.arange(len(counts)), counts)))
    middles = np.minimum(sizes.indptr[:-1] + counts // 2, sizes.nnz - 1)
    return np.where(counts > 0, sizes.data[order[middles]], 1.0)


def _cone_numbers(dims: Any, n_rows: int) -> Array:
    """Return each row's cone. The rows of one must share a factor; those of the rarer kinds all do."""
    lengths = [1] * (dims.zero + dims.nonneg) + list(dims.soc)
    return np.repeat(np.arange(len(lengths) + 1), [*lengths, n_rows - sum(lengths)])


def _cone_means(sizes: sparse.csc_array, cones: Array) -> Array:
    """Return for each row the geometric mean of its cone's entries; 1 if there are none."""
    totals, counts = (
        np.bincount(cones[sizes.indices], values, cones[-1] + 1)
        for values in (np.log(sizes.data), None)
    )
    return np.exp(totals / np.maximum(counts, 1))[cones]


def _typical(values: Array) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if len(sizes) else 1.0
