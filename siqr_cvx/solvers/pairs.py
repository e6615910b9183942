"""Rows that are pairs of an observation and an anchor, and so are never built in full.

In both kinds, pair (i, j) has id ``j * n + i`` and weight ``masses[j]`` times that of row i in
window j. The observations are sorted with the windows' index.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from siqr_cvx.solvers.rows import Sample
from siqr_cvx.solvers.scan import Fitted, crossing_pairs, scan_pairs
from siqr_cvx.solvers.windows import Windows
from siqr_cvx.support.types import Array, Matrix

MAX_DENSE_ANCHORS = 40


@dataclass(frozen=True)
class PairRows:
    """The pooled step's rows: ``y[i] - values[j] - slopes[j] * (X[i] - points[j]) @ coef``."""

    X: Array
    y: Array
    windows: Windows
    points: Array
    values: Array
    slopes: Array
    masses: Array
    taus: Array

    def __len__(self) -> int:
        return self.windows.n_pairs

    def _fitted(self, coef: Array) -> Fitted:
        return Fitted(self.X @ coef, self.values - self.slopes * (self.points @ coef), self.slopes)

    def sample(self, coef: Array, size: int) -> Sample:
        fit, leverages = self._fitted(coef), np.abs(self.slopes)
        scan = scan_pairs(self.windows, self.y, fit, self.masses, self.taus, leverages, size)
        gradient = (scan.anchor_forces * self.slopes) @ self.points - scan.row_forces @ self.X
        return Sample(scan.ids, scan.above, scan.inflation, gradient, scan.loss)

    def crossing(self, reference: Array, coef: Array, limit: int) -> tuple[Array, Array] | None:
        old, new = self._fitted(reference), self._fitted(coef)
        return crossing_pairs(self.windows, self.y, old, new, limit)

    def gather(self, ids: Array, columns: Array | None = None) -> tuple[Array, Array]:
        anchors, rows = np.divmod(ids, len(self.y))
        weights = self.masses[anchors] * self.windows.weight(rows, anchors)
        X, points = (m if columns is None else m[:, columns] for m in (self.X, self.points))
        design = X.take(rows, axis=0)
        design -= points.take(anchors, axis=0)
        design *= (weights * self.slopes[anchors])[:, None]
        return design, weights * (self.y[rows] - self.values[anchors])

    def combine(self, ids: Array, factors: Array) -> Array:
        anchors, rows = np.divmod(ids, len(self.y))
        factors = (
            factors * (self.masses * self.slopes)[anchors] * self.windows.weight(rows, anchors)
        )
        by_row = np.bincount(rows, factors, len(self.y))
        return by_row @ self.X - np.bincount(anchors, factors, len(self.points)) @ self.points


@dataclass(frozen=True)
class LineRows:
    """All local fits' rows: ``y[i] - coef[j] - coef[m + j] * (index[i] - centres[j]) / unit``."""

    y: Array
    windows: Windows
    masses: Array
    tau: float
    unit: float

    def __len__(self) -> int:
        return self.windows.n_pairs

    def _fitted(self, coef: Array) -> Fitted:
        values, slopes = coef.reshape(2, -1)
        origin, centres = self.windows.centres.mean(), self.windows.centres
        levels = values - slopes * (centres - origin) / self.unit
        return Fitted((self.windows.index - origin) / self.unit, levels, slopes.copy())

    def sample(self, coef: Array, size: int) -> Sample:
        ones, centres = np.ones(len(self.masses)), self.windows.centres
        fit = self._fitted(coef)
        scan = scan_pairs(self.windows, self.y, fit, self.masses, self.tau * ones, ones, size)
        turns = scan.anchor_moments - scan.anchor_forces * (centres - centres.mean()) / self.unit
        gradient = -np.concatenate([scan.anchor_forces, turns])
        return Sample(scan.ids, scan.above, scan.inflation, gradient, scan.loss)

    def crossing(self, reference: Array, coef: Array, limit: int) -> tuple[Array, Array] | None:
        old, new = self._fitted(reference), self._fitted(coef)
        return crossing_pairs(self.windows, self.y, old, new, limit)

    def gather(
        self, ids: Array, columns: Array | None = None, *, keep_sparse: bool = False
    ) -> tuple[Matrix, Array]:
        (anchors, rows), count = np.divmod(ids, len(self.y)), len(self.masses)
        weights = self.masses[anchors] * self.windows.weight(rows, anchors)
        distances = (self.windows.index[rows] - self.windows.centres[anchors]) / self.unit
        entries = np.column_stack([weights, weights * distances]).ravel()
        places = np.column_stack([anchors, anchors + count]).ravel()
        starts = 2 * np.arange(len(ids) + 1)
        design = sparse.csr_array((entries, places, starts), shape=(len(ids), 2 * count))
        design = design if columns is None else design[:, columns]
        is_small = count <= MAX_DENSE_ANCHORS and not keep_sparse
        return design.toarray() if is_small else design, weights * self.y[rows]

    def combine(self, ids: Array, factors: Array) -> Array:
        return factors @ self.gather(ids, keep_sparse=True)[0]
