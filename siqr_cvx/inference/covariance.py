"""A sandwich covariance in its parts, from which those for dependent rows and several taus follow."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from siqr_cvx.inference.density import is_zero
from siqr_cvx.support.matrices import dense, dummies, scale_rows
from siqr_cvx.support.types import Array, Matrix


@dataclass(frozen=True)
class Sandwich:
    """To first order, the error of the estimates is ``sum_i signs[i] * rows[i] @ bread``.

    A family states its own, with one row for each of ``data_``, in that order.

    Attributes
    ----------
    rows : matrix
        The derivative of each fitted quantile in the parameters, times its weight if that is a
        precision, or the weight's root if it is a count.
    bread : array
        The inverse Hessian, with a column for each estimate; NaN for one without an error.
    signs : array
        ``tau - 1[residual < 0]``, times the root of the weight if that is a count.
    tau : float, optional
        With it, the signs have the variance that the model implies. Without it, the `rows` are
        the scores themselves.
    """

    rows: Matrix
    bread: Array
    signs: Array
    tau: float | None = None

    @classmethod
    def of_counts(
        cls, rows: Matrix, bread: Array, signs: Array, tau: float | None, counts: Array
    ) -> Self:
        """Return the sandwich of unweighted rows and signs, each of which occurs `counts` times."""
        roots = np.sqrt(counts)
        return cls(scale_rows(rows, roots), bread, signs * roots, tau)

    @property
    def cov(self) -> Array:
        """The covariance of the estimates."""
        return self.cov_with(self)

    def cov_with(self, other: Self) -> Array:
        """Return the covariance with the estimates from the same rows at another tau."""
        meat = dense(self.rows.T @ other.rows)
        if self.tau is not None and other.tau is not None:
            meat = meat * (min(self.tau, other.tau) - self.tau * other.tau)
        return self.bread.T @ meat @ other.bread

    def of(self, combinations: Array) -> Self:
        """Return the sandwich of ``combinations @ estimates``."""
        return replace(self, bread=combined(self.bread, combinations))

    def clustered(self, numbers: Array) -> Self:
        """Return that of G independent clusters (Parente and Santos Silva, 2016), times G / (G - 1)."""
        count = numbers.max() + 1
        sums = dummies(numbers, count, self.signs).T @ self.rows
        return self._of_scores(sums * np.sqrt(count / (count - 1)))

    def serial(self, times: Array, span: int) -> Self:
        """Return that of Newey and West (1987), whose weights fall to zero at a lag of `span`.

        The products of the sums over all windows of that length add up to their estimate.
        """
        scores = dense(dummies(times + span, times.max() + 2 * span, self.signs).T @ self.rows)
        totals = np.cumsum(scores, axis=0)
        return self._of_scores((totals[span:] - totals[:-span]) / np.sqrt(span))

    def _of_scores(self, scores: Matrix) -> Self:
        return replace(self, rows=scores, signs=np.ones(scores.shape[0]), tau=None)


def check_signs(residuals: Array, tau: float, y: Array | None = None) -> Array:
    """Return the slope of the check loss at each residual; at its kink, the mean of both.

    `y` tells how large a residual rounding can leave.
    """
    return tau - np.where(is_zero(residuals, y), 0.5, residuals < 0)


def combined(values: Array, combinations: Array) -> Array:
    """Return ``values @ combinations.T``, with NaN only where a missing value takes part."""
    result = np.nan_to_num(values) @ combinations.T
    return np.where(np.isnan(values) @ (combinations.T != 0), np.nan, result)


def combined_cov(cov: Array, combinations: Array) -> Array:
    """Return the covariance of ``combinations @ estimates``; NaN where one without any takes part."""
    return combined(combined(cov, combinations).T, combinations)
