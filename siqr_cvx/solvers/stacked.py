"""The rows of a fit at several quantiles: the same data once per quantile, never built in full."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from siqr_cvx.solvers.rows import MatrixRows
from siqr_cvx.support.matrices import row_norms
from siqr_cvx.support.types import Array, Matrix

MAX_DENSE_COLUMNS = 500


class StackedDesign(LinearOperator):
    """The matrix ``vstack([design @ m for m in maps])``. Each map takes x to one line."""

    def __init__(self, design: Matrix, maps: list[Matrix]) -> None:
        self.design, self.count = design, len(maps)
        self.maps = sparse.csr_array((sparse if sparse.issparse(maps[0]) else np).vstack(maps))
        super().__init__(float, (len(maps) * design.shape[0], self.maps.shape[1]))

    def _matvec(self, x: Array) -> Array:
        return np.ravel((self.maps @ x).reshape(self.count, -1) @ self.design.T)

    def _rmatvec(self, values: Array) -> Array:
        return self.maps.T @ np.ravel(values.reshape(self.count, -1) @ self.design)

    def __getitem__(self, ids: Array) -> Matrix:
        is_dense = not sparse.issparse(self.design) and self.shape[1] <= MAX_DENSE_COLUMNS
        if not is_dense:
            return self.take(ids)
        (groups, rows), taken = (
            np.divmod(ids, len(self.design)),
            np.empty((len(ids), self.shape[1])),
        )
        for group, block in enumerate(np.split(self.maps.toarray(), self.count)):
            taken[groups == group] = self.design[rows[groups == group]] @ block
        return taken

    def take(self, ids: Array) -> Matrix:
        """Return some rows as a sparse matrix."""
        groups, rows = np.divmod(ids, self.design.shape[0])
        part = sparse.csr_array(self.design[rows])
        columns = part.indices + np.repeat(groups * part.shape[1], np.diff(part.indptr))
        spread = sparse.csr_array((part.data, columns, part.indptr), (len(ids), self.maps.shape[0]))
        return spread @ self.maps


class StackedRows(MatrixRows):
    """`MatrixRows` on a `StackedDesign`."""

    @cached_property
    def _leverage(self) -> Array:
        return self.weights * np.tile(row_norms(self.design.design), self.design.count)
