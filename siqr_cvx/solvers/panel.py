"""Check-loss problems with an effect for each of many units, at a cost linear in their number.

The first columns of the design are the units' dummies, so each row has one entry among them, and
their block of the normal equations is diagonal. Eliminating it leaves a system as small as the
other columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from siqr_cvx.solvers.interior import follow_path
from siqr_cvx.support.loss import check_loss
from siqr_cvx.support.matrices import dense, dummies, scale_rows
from siqr_cvx.support.types import Array, Matrix

GAP = 1e-9  # of the loss: the duality gap that certifies a solution, as for every other step
ON_FIT = 1e-7  # for data of order one, an interior point is this near to the rows of its vertex
THINNING = 10  # one unit in this many gives the first estimate of the slopes
REACH = 5.0  # in errors of that estimate: how far from its fit a row may still change sides
N_ROUNDS = 3  # of taking in further rows, before all are solved for
TIE = 1e-10  # of a unit's weight: sums of weights that differ by less are equal


def quantile_ranges(
    values: Array, codes: Array, weights: Array, tau: float | Array
) -> tuple[Array, Array]:
    """Return the least and the greatest constant that minimise each unit's check loss."""
    order = np.argsort(values)
    order = order[np.argsort(codes[order], kind="stable")]
    counts, totals = np.bincount(codes), np.bincount(codes, weights)
    normalized_weights = (
        weights / totals[codes]
    )  # each unit's add to one, so that none drowns the next
    reached, last = np.cumsum(normalized_weights[order]), np.cumsum(counts) - 1
    # The running sum drifts from whole numbers, so each unit starts from where the last one ended.
    wanted = np.append(0.0, reached[last[:-1]]) + np.bincount(codes, normalized_weights * tau)
    tie = TIE + 4 * np.spacing(wanted) * counts
    low, high = (
        values[order[np.searchsorted(reached, wanted + side * tie).clip(last - counts + 1, last)]]
        for side in (-1, 1)
    )
    return low, high


@dataclass
class PanelRows:
    """Minimise ``sum(weights * rho(target - effects[codes] - others @ b))`` over (effects, b).

    The codes run from 0 without a gap; a row with -1 has no effect. `tau` has one level per row,
    and the data are of order one.
    """

    codes: Array
    others: Matrix
    target: Array
    weights: Array
    tau: Array

    @cached_property
    def n_units(self) -> int:
        """The number of effects."""
        return int(self.codes.max()) + 1

    @cached_property
    def design(self) -> sparse.csr_array:
        """The dummies and the other columns."""
        blocks = [dummies(self.codes, self.n_units), sparse.csr_array(self.others)]
        return sparse.hstack(blocks, format="csr")

    def minimize(self) -> tuple[Array, float] | None:
        """Return the minimiser and its relative duality gap, or None if it cannot be certified."""
        if not self.others.shape[1]:  # each effect is then a quantile of its own rows
            return self.with_best_effects(np.zeros(self.n_units)), 0.0
        if (found := self._by_near_rows()) is not None:
            return found
        path = self.follow()
        return None if path is None else self._certified(*path)

    def follow(
        self, x: Array | None = None, gradient: Array | float = 0.0
    ) -> tuple[Array, Array] | None:
        """Return a point near the minimiser of the loss less ``pull @ x``, and the rows' duals."""
        weights, design = self.weights, scale_rows(self.design, self.weights)
        if x is None:
            if (least_squares := self._factorize(weights)) is None:
                return None
            near = self.target.clip(*np.quantile(self.target, [0.001, 0.999]))
            x = self.with_best_effects(least_squares(design.T @ near))
        return follow_path(
            design,
            weights * self.target,
            design.T @ (1 - self.tau) - gradient,
            None,
            x,
            np.empty(0),
            1e-3 * GAP * min(self._loss(x), weights.sum()) + 1e-14,
            lambda scaling: self._factorize(scaling * weights**2),
        )

    def _by_near_rows(self) -> tuple[Array, float] | None:
        """Solve for the rows near the fit of some units, with the others' signs held fixed."""
        is_sampled = (self.codes % THINNING == 0) | (self.codes < 0)
        count = np.count_nonzero(is_sampled)
        share = REACH * np.sqrt(self.others.shape[1] / count)
        if share > 0.25 or count > len(self.codes) / 4:  # it would save too little
            return None
        pilot = replace(self._take(is_sampled), codes=self.codes[is_sampled] // THINNING)
        if (path := pilot.follow()) is None:
            return None
        rest, is_near = path[0][pilot.n_units :], np.zeros(len(self.codes), dtype=bool)
        for _ in range(N_ROUNDS):
            low, high = self._best_ranges(rest)
            x = np.append((low + high) / 2, rest)
            residuals = self.target - self.design @ x
            beyond = np.abs(residuals) - np.append((high - low) / 2, np.inf)[self.codes]
            is_near |= beyond <= np.quantile(beyond, min(np.mean(beyond < ON_FIT) + share, 1.0))
            duals = (residuals > 0).astype(float)
            gradient = self.design.T @ (~is_near * self.weights * (duals - 1 + self.tau))
            if (path := self._take(is_near).follow(x, gradient)) is None:
                return None
            x, duals[is_near] = path
            if (found := self._certified(x, duals)) is not None:
                return found
            rest = x[self.n_units :]
        return None

    def _certified(self, x: Array, duals: Array) -> tuple[Array, float] | None:
        """Return the vertex near x, or else x, if the duals prove it optimal; with its gap."""
        scores = self.weights * (duals - 1 + self.tau)
        imbalance = np.abs(self.design.T @ scores)
        for point in map(self.with_best_effects, (self._vertex(x), x)):
            # The duals lie in [0, 1]. If they also balance the columns, they bound the loss below.
            loss = self._loss(point)
            gap = (
                loss
                - scores @ (self.target - self.design @ point)
                + imbalance @ (1 + np.abs(point))
            )
            if (gap := max(gap, 0.0) / max(loss, 1e-4 * self.weights.sum())) <= GAP:
                return point, float(gap)
        return None

    def with_best_effects(self, x: Array) -> Array:
        """Return x with the best effects for its other entries; of a range of them, the middle."""
        low, high = self._best_ranges(rest := x[self.n_units :])
        return np.append((low + high) / 2, rest)

    def _best_ranges(self, rest: Array) -> tuple[Array, Array]:
        residuals, own = self.target - self.others @ rest, self.codes >= 0
        return quantile_ranges(*(v[own] for v in (residuals, self.codes, self.weights, self.tau)))

    def _take(self, is_kept: Array) -> "PanelRows":
        parts = self.codes, self.others, self.target, self.weights, self.tau
        return PanelRows(*(part[is_kept] for part in parts))

    def _loss(self, x: Array) -> float:
        return float(self.weights @ check_loss(self.target - self.design @ x, self.tau))

    def _vertex(self, x: Array) -> Array:
        """Return the point near x at which its tiny residuals are zero."""
        is_on_fit = np.abs(self.target - self.design @ x) < ON_FIT
        solve = self._factorize(is_on_fit + 1e-9 / len(is_on_fit))
        for _ in range(0 if solve is None else 2):
            x = x + solve(self.design.T @ (is_on_fit * (self.target - self.design @ x)))  # type: ignore[misc]
        return x

    def _factorize(self, factors: Array) -> Callable[[Array], Array] | None:
        """Return a solver of ``design.T @ diag(factors) @ design``, by its Schur complement."""
        count, weighted = self.n_units, dummies(self.codes, self.n_units, factors)
        diagonal, cross = weighted.sum(axis=0), weighted.T @ self.others
        means = scale_rows(cross, 1 / diagonal)
        gram = dense(self.others.T @ scale_rows(self.others, factors))
        nudge = np.diag(1e-14 * np.diag(gram))  # the subtraction loses this much
        factor, failed = lapack.dpotrf(gram - dense(cross.T @ means) + nudge, lower=True)

        def solve(right: Array) -> Array:
            rest = lapack.dpotrs(factor, right[count:] - means.T @ right[:count], lower=True)[0]
            return np.append(right[:count] / diagonal - means @ rest, rest)

        return None if failed else solve
