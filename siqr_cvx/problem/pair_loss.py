"""Check losses over pairs of a row and an anchor, as rows that the compiled kernels recognise."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from siqr_cvx.data.scaling import location_scale
from siqr_cvx.problem.affine import Reader
from siqr_cvx.problem.atoms import IndexResiduals, LineResiduals
from siqr_cvx.problem.coordinates import Layout, Scaling
from siqr_cvx.problem.cvxpy_api import Input
from siqr_cvx.problem.minimize import CheckLossStep, check_full_size
from siqr_cvx.problem.objective import Term
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.solvers.local import FLAT, fit_lines
from siqr_cvx.solvers.pairs import LineRows, PairRows
from siqr_cvx.solvers.rows import Block
from siqr_cvx.solvers.windows import Windows
from siqr_cvx.support.ledger import COMPILED, record
from siqr_cvx.support.matrices import stack_rows
from siqr_cvx.support.types import Array, Matrix

BLOCK_PAIRS = 200_000
PAIRS = "pairs of a row and an anchor"


@dataclass
class KernelWeights:
    """The matrix of weights ``factors[j] * windows.weight(i, j)``, computed only when needed.

    Its rows are the windows' own, or else those at `order` among `n_rows`. Without `factors`, each
    window has the same total weight; `totals` then holds their weights before that, after a solve.
    Window j leaves out the row ``left_out[j]``.
    """

    windows: Windows
    factors: Array | None = None
    order: Array | None = None
    n_rows: int | None = None
    left_out: Array | None = None
    totals: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """Rows by anchors."""
        return self.n_rows or len(self.windows.index), len(self.windows.centres)

    def of_window(self, anchor: int) -> Array:
        """Return the weights in one window, without its factor."""
        rows = np.arange(len(self.windows.index))
        skipped = -1 if self.left_out is None else self.left_out[anchor]
        return self.windows.weight(rows, anchor) * (rows != skipped)

    def normalized_factors(self) -> Array:
        """Return factors with which all weights sum to one. Given ones must do so already."""
        if self.factors is not None:
            return self.factors
        return 1 / (self.shape[1] * np.maximum(self.windows.totals(), 1e-300))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        weights = np.column_stack([self.of_window(j) for j in range(self.shape[1])])
        whole, totals = np.zeros(self.shape), np.maximum(weights.sum(axis=0), 1e-300)
        factors = 1 / totals if self.factors is None else self.factors
        whole[slice(None) if self.order is None else self.order] = weights * factors
        return whole


class _OverPairs(ABC):
    """A single check loss of `residuals` under `KernelWeights`, with a level for each anchor."""

    residuals: ClassVar[Any]
    unknowns: ClassVar[tuple[int, ...]]  # the arguments of `residuals` that are variables
    n_intercepts = n_priced = 0

    def __init__(self, losses: Sequence[Term]) -> None:
        (self.loss,), self.reader = losses, Reader()
        self.arguments = self.loss.expression.args[0].args
        self.layout = Layout([self.arguments[k] for k in self.unknowns])

    @classmethod
    def accepts(cls, losses: Sequence[Term]) -> bool:
        """Return whether the losses are of this kind."""
        residuals, tau, weights = losses[0].expression.args
        if len(losses) > 1 or not isinstance(residuals, cls.residuals):
            return False
        kinds = [
            isinstance(each, cp.Variable) if k in cls.unknowns else each.is_constant()
            for k, each in enumerate(residuals.args)
        ]
        has_kernel = isinstance(weights, Input) and isinstance(weights.held, KernelWeights)
        return all(kinds) and has_kernel and tau.shape in ((), (1, residuals.shape[1]))

    def takes(self, constraint: cp.Constraint) -> bool:
        """Return False: no constraint becomes rows."""
        return False

    def read(self) -> bool:
        """Take up the present values of the parameters. The residuals may have changed."""
        _, tau, weights = self.loss.expression.args
        self.data = [self.reader.value(each) for each in self.arguments if each.is_constant()]
        self.weights: KernelWeights = weights.held
        self.taus = np.full(weights.shape[1], np.ravel(self.reader.value(tau)))
        self.total = self.loss.factor()
        self.y = self.data[0] if self.weights.order is None else self.data[0][self.weights.order]
        self.location, self.scale = location_scale(self.y)
        return True

    @abstractmethod
    def rows(self, scaling: Scaling, prices: Array | None = None) -> Any:
        """Return the rows, whose weights sum to one."""

    def blocks(self, scaling: Scaling) -> Iterator[Block]:
        """Yield the weighted rows, whole windows at a time."""
        rows, windows = self.rows(scaling), self.weights.windows
        count = max(1, BLOCK_PAIRS // len(self.y))
        for low in range(0, len(self.taus), count):
            anchors = range(low, min(low + count, len(self.taus)))
            ids = np.concatenate(
                [j * len(self.y) + np.arange(windows.first[j], windows.stop[j]) for j in anchors]
            )
            yield Block(*self._gather(rows, ids), self.taus[ids // len(self.y)])

    def _gather(self, rows: Any, ids: Array) -> tuple[Matrix, Array]:
        return rows.gather(ids)

    def whole(self, scaling: Scaling) -> tuple[Matrix, Array, Any, None]:
        """Return the design, the target and the levels, with every pair written out."""
        check_full_size(self.weights.windows.n_pairs, PAIRS)
        designs, targets, taus = zip(*self.blocks(scaling), strict=True)
        design, count = designs[0], sum(map(len, targets))
        for more in designs[1:]:
            design = stack_rows(design, more)
        return count * design, count * np.concatenate(targets), np.concatenate(taus), None


class IndexLoss(_OverPairs):
    """The loss of `IndexResiduals`, whose unknown is the index's coefficients."""

    residuals, unknowns = IndexResiduals, (5,)
    _measured: tuple[Any, Array] | None = None

    def scaling(self, bounds_slopes: bool = False) -> Scaling:
        """Return the scaling in which each column can move the lines by the response's scale."""
        _, _, slopes, X, _ = self.data
        steepness = float(np.sqrt(np.mean(slopes**2))) or self.scale
        units = self.scale / steepness / self._deviations(X)
        return Scaling(self.scale, units, np.zeros(len(units)), np.zeros((0, len(units))))

    def _deviations(self, X: Array) -> Array:
        if self._measured is None or self._measured[0] is not X:
            spreads = np.sqrt(np.einsum("ij,ij->j", X, X) / len(X))
            self._measured = X, np.where(spreads > 0, spreads, 1.0)
        return self._measured[1]

    def rows(self, scaling: Scaling, prices: Array | None = None) -> PairRows:
        (_, values, slopes, X, points), weights = self.data, self.weights
        spread = float(
            np.mean(scaling.units * self._deviations(X))
        )  # of the index, for x of size 1
        X = X.copy() if weights.order is None else X.take(weights.order, axis=0)
        X *= scaling.units / spread
        y, values = ((each - self.location) / scaling.scale for each in (self.y, values))
        lines = points * (scaling.units / spread), values, slopes * (spread / scaling.scale)
        return PairRows(X, y, weights.windows, *lines, weights.normalized_factors(), self.taus)


class LineLoss(_OverPairs):
    """The loss of `LineResiduals`, whose unknowns are the values and slopes of the local lines."""

    residuals, unknowns = LineResiduals, (1, 2)
    _one_line: CheckLossStep | None = None

    @classmethod
    def accepts(cls, losses: Sequence[Term]) -> bool:
        residuals, tau, weights = losses[0].expression.args
        if not (super().accepts(losses) and tau.size == 1):
            return False
        windows, (u, anchors) = weights.held.windows, (each.value for each in residuals.args[3:])
        return np.array_equal(u, windows.index) and np.array_equal(anchors, windows.centres)

    def scaling(self, bounds_slopes: bool = False) -> Scaling:
        """Return the scaling in which a line moves by the response's scale within its window."""
        count, width = len(self.taus), float(np.median(self.weights.windows.widths))
        units, shift = np.repeat([[self.scale, self.scale / width], [self.location, 0.0]], count, 1)
        return Scaling(self.scale, units, shift, np.zeros((0, 2 * count)))

    def rows(self, scaling: Scaling, prices: Array | None = None) -> LineRows:
        y, factors = (self.y - scaling.shift[0]) / scaling.scale, self.weights.normalized_factors()
        width = scaling.units[0] / scaling.units[-1]
        return LineRows(y, self.weights.windows, factors, float(self.taus[0]), width)

    def _gather(self, rows: Any, ids: Array) -> tuple[Matrix, Array]:
        return rows.gather(ids, keep_sparse=True)

    def minimize_each(
        self, start: Array | None, solver: str | None, presolve: bool, name: str
    ) -> Array:
        """Return z where no term joins the lines, so that each is a regression of its own.

        Exact pivots find them, and end on the subgradient condition. A line that does not get there
        goes to cvxpy, as all do for a named solver. An empty window gives NaN.
        """
        weights, y, count = self.weights, (self.y - self.location) / self.scale, len(self.taus)
        if presolve and solver is None:
            near = None
            if start is not None:
                near = (start[:count] - self.location) / self.scale, start[count:] / self.scale
            found = fit_lines(weights.windows, y, float(self.taus[0]), near, weights.left_out)
            values, slopes, weights.totals, is_certified = found
            if is_certified.any():
                record(name, COMPILED, 0.0, int(is_certified.sum()))
        else:
            check_full_size(len(y) * count * (not presolve), PAIRS, 25_000_000)
            (values, slopes, weights.totals), is_certified = (
                np.empty((3, count)),
                np.zeros(count, bool),
            )
        for j in np.flatnonzero(~is_certified).tolist():
            if self._one_line is None:
                self._one_line = CheckLossStep(
                    Regularizer(np.ones(2)), solver, presolve and solver is not None, name
                )
            design, _, _, own = regression = self.regression(j)
            line = self._one_line.solve(*regression) if own.any() else np.full(2, np.nan)
            slope = line[1] / weights.windows.widths[j] if design[:, 1].any() else 0.0
            values[j], slopes[j], weights.totals[j] = line[0], slope, own.sum()
        return np.append(self.location + self.scale * values, self.scale * slopes)

    def regression(self, anchor: int) -> tuple[Array, Array, float, Array]:
        """Return the scaled design, the target, the level and the weights of one line."""
        windows, weights = self.weights.windows, self.weights.of_window(anchor)
        distance = (windows.index - windows.centres[anchor]) / windows.widths[anchor]
        if not weights.any() or np.ptp(distance[weights > 0]) <= FLAT:
            distance = np.zeros(len(weights))
        design = np.column_stack([np.ones(len(weights)), distance])
        return design, (self.y - self.location) / self.scale, float(self.taus[0]), weights
