"""Slices of the response, and the moments of the columns in them: all that the sliced steps need."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from siqr_cvx.data.arrays import as_matrix, as_vector, as_weights
from siqr_cvx.data.isolated import RANK_TOL, isolated_row
from siqr_cvx.data.scaling import standardize
from siqr_cvx.support.checks import check_count
from siqr_cvx.support.coefficients import default_names
from siqr_cvx.support.loss import sample_size
from siqr_cvx.support.matrices import dense
from siqr_cvx.support.types import Array, ArrayLike, Table


@dataclass(frozen=True)
class Slices:
    """The standardised columns, summarised by slice.

    Parameters
    ----------
    means
        Slices by columns.
    shares, tops
        Each slice's share of the weight, and its largest response.
    root
        ``root.T @ root`` is the correlation matrix. It has no more rows than the data.
    centres, scales, names
        The mean, the standard deviation and the name of each column.
    n_rows, n_isolated
        The sample size, and how many isolated rows were left out.
    """

    means: Array  # slices x columns
    shares: Array  # of the total weight, by slice
    tops: Array
    root: Array  # root.T @ root is the correlation matrix; it has no more rows than the data
    centres: Array
    scales: Array
    names: list[str]
    n_rows: float
    n_isolated: int = 0  # rows that were left out

    @cached_property
    def correlation(self) -> Array:
        """The covariance of the standardised columns."""
        return self.root.T @ self.root

    @property
    def between(self) -> Array:
        """A root of the covariance of the slice means."""
        return np.sqrt(self.shares)[:, None] * self.means

    @cached_property
    def rank(self) -> int:
        """The number of columns that are neither constant nor collinear with others."""
        return int(np.linalg.matrix_rank(self.root, rtol=RANK_TOL))

    def standardized(self, directions: Array) -> Array:
        """Return directions (features x k, in the units of X) for the standardised columns."""
        return directions * self.scales[:, None]

    def images(self, directions: Array) -> Array:
        """Return ``S @ B``: the covariances of the standardised columns with each index."""
        return self.root.T @ self.indices(directions)

    def indices(self, directions: Array) -> Array:
        """Return a root of the covariance of the indices ``X @ directions``."""
        return self.root @ self.standardized(directions)

    def loadings(self, directions: Array) -> Array:
        """Return C (k x slices), the least-squares fit of the slice means by ``S @ B @ C``.

        This is equation 4 of Alkenani and Dikheel (2016), with the square of S that it omits.
        """
        images = self.images(directions)
        lengths = np.linalg.norm(images, axis=0)
        lengths[lengths == 0] = 1.0
        return np.linalg.lstsq(images / lengths, self.means.T, rcond=1e-10)[0] / lengths[:, None]


def slice_data(
    X: Table,
    y: ArrayLike,
    n_slices: int = 10,
    sample_weight: ArrayLike | None = None,
    names: Sequence[str] | None = None,
) -> Slices:
    """Cut the response into slices of about equal weight, and return the moments of X in them.

    Tied responses share a slice, so the order of the rows does not matter. There are fewer than
    `n_slices` if there are fewer distinct responses, or fewer than two rows for each. One row of X
    that is isolated enough to bend the covariance by itself is left out, and then the next.

    Parameters
    ----------
    X, y
        The covariates and the response.
    n_slices
        How many slices to aim for.
    sample_weight
        One per row; weights count like repeated rows.
    names
        The names of the columns.

    Returns
    -------
    Slices
        What `SlicedInverseStep` takes.

    Examples
    --------
    >>> slice_data(np.arange(8.0)[:, None], [0, 0, 0, 0, 1, 2, 3, 4], n_slices=3).shares
    array([0.5 , 0.25, 0.25])
    """
    X, names = as_matrix(X, names)
    y, weights = as_vector("y", y, X.shape[0]), as_weights(sample_weight, X.shape[0])
    n_rows, is_used = sample_size(weights), weights > 0
    count = min(check_count("n_slices", n_slices, 2), max(2, int(n_rows) // 2))
    tops = _slice_tops(y[is_used], weights[is_used], count)
    labels, weights = np.searchsorted(tops[:-1], y), weights / weights.sum()
    columns, centres, scales = standardize(dense(X), weights)
    shares = np.bincount(labels, weights)
    sums = np.array([np.bincount(labels, weights * column) for column in columns.T])
    columns *= np.sqrt(weights)[:, None]
    root, isolated = columns, None
    if len(columns) > len(scales):
        values, vectors = np.linalg.eigh(gram := columns.T @ columns)
        root = np.sqrt(values.clip(0))[:, None] * vectors.T * (np.diag(gram) > 0)
        isolated = isolated_row(columns, weights, values, vectors)
    names = default_names(len(scales)) if names is None else list(names)
    slices = Slices((sums / shares).T, shares, tops, root, centres, scales, names, n_rows)
    if isolated is None:
        return slices
    others = as_weights(sample_weight, len(y)) * (np.arange(len(y)) != isolated)
    rest = slice_data(X, y, n_slices, others, names)
    is_needed = rest.rank < slices.rank or len(rest.shares) < 2  # such as a dummy's only row
    return slices if is_needed else replace(rest, n_isolated=rest.n_isolated + 1)


def _slice_tops(y: Array, weights: Array, count: int) -> Array:
    """Return each slice's largest response. Each takes an equal part of the weight that is left."""
    values, inverse = np.unique(y, return_inverse=True)
    if len(values) <= count:
        return values
    reached = np.append(0.0, np.bincount(inverse, weights).cumsum()) / weights.sum()
    middles, ends = (reached[1:] + reached[:-1]) / 2, [0]
    for left in range(count, 0, -1):
        goal = reached[ends[-1]] + (1 - reached[ends[-1]]) / left
        end = int(np.searchsorted(middles, goal + 1e-10))  # rounding must not decide a tie
        ends.append(min(max(end, ends[-1] + 1), len(values) - left + 1))
    return values[np.array(ends[1:]) - 1]
