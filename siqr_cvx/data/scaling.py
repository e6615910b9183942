"""Centres and scales. Solvers see data of order one; results return to the user's units."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from siqr_cvx.support.types import Array, Matrix

MAX_DRIFT = 100.0  # how far a scale may move before a step is rebuilt for it


class Regression(NamedTuple):
    """A linear fit, in the units of the data."""

    coef: Array
    intercept: float


class LineScaling(NamedTuple):
    """Converts a line to and from x: its intercept, if `n_ones` is 1, and slopes in standard units."""

    location: float  # of the response
    scale: float
    means: Array  # of the columns
    scales: Array
    n_ones: int

    def encode(self, line: Regression) -> Array:
        """Return the x of a line in the units of the data."""
        level = [line.intercept - self.location + self.means @ line.coef][: self.n_ones]
        return np.concatenate([level, line.coef * self.scales]) / self.scale

    def decode(self, x: Array) -> Regression:
        """Return the line, in the units of the data, that x stands for."""
        coef = x[self.n_ones :] * (self.scale / self.scales)
        level = self.location + self.scale * x[: self.n_ones].sum()
        return Regression(coef, float(level - self.means @ coef))

    def matrix(self) -> Array:
        """Return the matrix that takes changes of x to changes of the intercept and slopes."""
        matrix = np.diag(np.append(np.ones(self.n_ones), 1 / self.scales))
        matrix[: self.n_ones, self.n_ones :] = -self.means / self.scales
        return self.scale * matrix


def standardize(
    X: Matrix, weights: Array | None = None, centre: bool = True, n_ones: int = 0
) -> tuple[Matrix, Array, Array]:
    """Return ``(X - means) / scales``, the means and the scales. Sparse columns stay sparse.

    A constant column becomes zeros, with scale 1. `n_ones` columns of ones are put in front.
    """
    n_rows, n_columns = X.shape
    normalized_weights = np.full(n_rows, 1 / n_rows) if weights is None else weights / weights.sum()
    if sparse.issparse(X):
        X, means = sparse.csr_array(X, copy=True), np.zeros(n_columns)
        X.sum_duplicates()
        if centre:  # only the columns that have no zeros to lose
            is_full = np.bincount(X.indices, minlength=n_columns) == n_rows
            for shift in (X[[np.argmax(normalized_weights)]].toarray()[0], None):
                shift = is_full * (X.T @ normalized_weights if shift is None else shift)
                X.data -= shift[X.indices]
                means += shift
        scales = np.sqrt(X.multiply(X).T @ normalized_weights)
        scales[scales == 0] = 1.0
        blocks = [sparse.csr_array(np.ones((n_rows, n_ones))), X @ sparse.diags_array(1 / scales)]
        return sparse.hstack(blocks, format="csr"), means, scales
    result = np.empty((n_rows, n_ones + n_columns), order="F")
    result[:, :n_ones] = 1.0
    columns = result[:, n_ones:]
    # Subtracting a row first keeps the digits of a column with a large offset.
    means = X[np.argmax(normalized_weights)].astype(float) * centre
    for low in range(0, n_rows, 4096):
        np.subtract(X[low : low + 4096], means, out=columns[low : low + 4096])
    if centre:
        rest = normalized_weights @ columns
        columns -= rest
        means += rest
    scales = np.sqrt([(normalized_weights * column) @ column for column in columns.T])
    scales[scales == 0] = 1.0
    columns /= scales
    return result, means, scales


def deviations(X: Matrix, weights: Array) -> Array:
    """Return the columns' standard deviations, also of a sparse matrix; 1 for a constant column."""
    columns, _, scales = standardize(X, weights)
    if sparse.issparse(X):  # columns with zeros were not centred
        variances = 1 - (columns.T @ (weights / weights.sum())) ** 2
        return scales * np.sqrt(np.where(variances > 0, variances, 1.0))
    return scales


def whitener(columns: Array, weights: Array, least: float) -> Array:
    """Return the matrix that makes centred columns uncorrelated.

    Combinations with less than the share `least` of the largest variance are left out.
    """
    values, vectors = np.linalg.eigh((columns.T * (weights / weights.sum())) @ columns)
    is_kept = values > least * values[-1]
    return vectors[:, is_kept] / np.sqrt(values[is_kept])


def location_scale(y: Array, centre: bool = True) -> tuple[float, float]:
    """Return a centre and a positive scale of the response that outliers do not move."""
    some = np.sort(y[:: len(y) // 4096 + 1])
    location = float(some[(len(some) - 1) // 2] + some[len(some) // 2]) / 2 if centre else 0.0
    distances = np.abs(some - location)
    if not distances.any():
        distances = np.abs(y - location)
    distances = np.sort(distances[distances > 0])
    if not len(distances):
        return location, 1.0
    rounding = np.searchsorted(distances, 1e-12 * distances[9 * (len(distances) - 1) // 10])
    return location, float(distances[(rounding + len(distances) - 1) // 2])


def has_drifted(scale: float, built_for: float) -> bool:
    """Return whether a scale is too far from the one that a problem was built for."""
    return not 1 / MAX_DRIFT < scale / built_for < MAX_DRIFT


def unit(vector: Array) -> Array:
    """Return a vector scaled to unit length."""
    return vector / np.linalg.norm(vector)
