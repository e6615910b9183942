"""What the active-set loop asks of a check-loss problem's rows, and rows held in a matrix."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from siqr_cvx.support.loss import check_loss
from siqr_cvx.support.matrices import row_norms, scale_rows
from siqr_cvx.support.types import Array, Matrix

TIED = 1e-11  # a residual below this, relative to its terms, is zero


class Sample(NamedTuple):
    """Every row with a residual near zero, and ever fewer of those further away."""

    ids: Array
    above: Array  # whether each residual was counted as positive
    inflation: Array  # how many rows each one stands for
    gradient: Array  # of the loss of all rows, at their present signs
    loss: float


class Block(NamedTuple):
    """Rows of ``sum(rho(target - design @ x))``, already multiplied by their weights."""

    design: Matrix
    target: Array
    tau: float | Array


class Rows(Protocol):
    """The rows of ``sum(weights * rho(target - design @ coef))``, with weights that sum to one."""

    def __len__(self) -> int: ...

    def sample(self, coef: Array, size: int) -> Sample:
        """Return about `size` rows, beyond those tied at zero; all of them if there are no more."""

    def crossing(self, reference: Array, coef: Array, limit: int) -> tuple[Array, Array] | None:
        """Return the rows that differ in sign at the two points, and their signs at the first.

        Return None if there are more than `limit`.
        """

    def gather(self, ids: Array, columns: Array | None = None) -> tuple[Matrix, Array]:
        """Return the design, or some of its columns, and the target of these rows, weighted."""

    def combine(self, ids: Array, factors: Array) -> Array:
        """Return ``factors @ gather(ids)[0]``."""


@dataclass
class MatrixRows:
    """Rows of a dense or sparse design. `tau` is one level, or one per row."""

    design: Matrix
    target: Array
    weights: Array
    tau: float | Array

    def __len__(self) -> int:
        return len(self.target)

    @cached_property
    def _leverage(self) -> Array:
        return self.weights * row_norms(self.design)

    def sample(self, coef: Array, size: int) -> Sample:
        residuals = self.target - self.design @ coef
        above = residuals >= 0
        gradient = self.design.T @ (self.weights * (~above - self.tau))
        loss = float(self.weights @ check_loss(residuals, self.tau))
        if size >= np.count_nonzero(self.weights):
            ids = np.flatnonzero(self.weights)
            return Sample(ids, above[ids], np.ones(len(ids)), gradient, loss)
        # Priority sampling (Duffield, Lund and Thorup, 2007): the largest share / uniform win.
        distance = np.abs(residuals)
        distance[distance <= TIED] = 1e-200
        share = self._leverage / distance
        priority = share * random_priorities(len(self))
        rank = max(0, len(self) - size - 1 - int(np.count_nonzero(share > 1e100)))
        threshold = np.partition(priority, rank)[rank]
        ids = np.flatnonzero(priority > threshold)
        return Sample(ids, above[ids], np.maximum(1.0, threshold / share[ids]), gradient, loss)

    def crossing(self, reference: Array, coef: Array, limit: int) -> tuple[Array, Array] | None:
        above = self.target >= self.design @ reference
        ids = np.flatnonzero((above != (self.target >= self.design @ coef)) & (self.weights > 0))
        return (ids, above[ids]) if len(ids) <= limit else None

    def gather(self, ids: Array, columns: Array | None = None) -> tuple[Matrix, Array]:
        design, weights = self.design, self.weights[ids]
        if isinstance(
            design, np.ndarray
        ):  # by columns, as the design is stored and the simplex reads
            design = (design.T if columns is None else design.T[columns]).take(ids, axis=1).T
        else:
            design = design[ids] if columns is None else design[ids][:, columns]
        return scale_rows(design, weights), self.target[ids] * weights

    def combine(self, ids: Array, factors: Array) -> Array:
        return self.design.T @ (self.weights * np.bincount(ids, factors, len(self)))


@lru_cache(maxsize=8)
def random_priorities(count: int) -> Array:
    """Return fixed reciprocals of uniform numbers. They steer the search, not the answer."""
    return 1.0 / (1.0 - np.random.default_rng(0).random(count))
