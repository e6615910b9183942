"""What the terms miss: a Gaussian process of all columns, with which the pilot is averaged.

The process has a linear kernel plus a Matern kernel of order 3/2, on a subset of the rows
(Rasmussen and Williams, 2006, sections 4.2 and 8.3). So it is a weighted ridge regression, whose
leave-one-out residuals choose its length scale and its ridge. The reported term is half its
difference from the pilot, and the other terms are fitted to the response less that term.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from siqr_cvx.data.dataset import evenly_spaced
from siqr_cvx.data.scaling import LineScaling
from siqr_cvx.models.additive_index.layout import Table
from siqr_cvx.models.additive_index.search.automatic import SIMPLER, Pilot
from siqr_cvx.models.additive_index.search.moves import spread_of
from siqr_cvx.models.additive_index.search.newton import MOST_LEVERAGE, PilotFit, noise_of
from siqr_cvx.models.additive_index.surface import Interactions, Spread, Surface, matern
from siqr_cvx.support.types import Array

# These rules were chosen on the development data of benchmarks/real_data.py.
SHARE = 0.5  # of the process, in the average
LENGTH_SCALES = (1.0, 2.5)  # in standard deviations, of all columns together
RIDGES = 10 ** np.arange(-2.5, 2.1, 0.5)
N_CENTRES, MOST_ROWS, FEWEST_ROWS = 150, 2000, 40
LEAST_RELEVANCE = 0.02  # of the largest: a column may matter in interactions alone
LEVEL = 10.0  # the prior's standard deviation of the constant
OUTLYING = 5.0  # mean absolute residuals: the response is clipped so far from the pilot


class ProcessFit(NamedTuple):
    """The ridge regression's `coef`; and at each row, the term as the other rows predict it."""

    coef: Array
    offsets: Array


@dataclass(frozen=True)
class Process:
    """The kernel ``matern(Z * rates, centres)``, its `whitening` and `ridge`, in standard units.

    The noise follows the `spread` about the `pilot`.
    """

    pilot: PilotFit
    spread: Spread
    rates: Array
    centres: Array
    whitening: Array
    ridge: float = 1.0

    @classmethod
    def choose(cls, table: Table, pilot: PilotFit) -> Self | None:
        """Return the process that predicts best, or None unless it improves on the pilot."""
        if len(table.y) < FEWEST_ROWS or table.Z.shape[1] < 2:
            return None
        spread = spread_of(table, table.y - pilot.residuals, pilot.residuals)
        some, kept = table.thinned(MOST_ROWS), replace(pilot, residuals=np.empty(0))
        relevance, found = _relevance(some, pilot), []
        for length in LENGTH_SCALES:
            centres = some.Z[evenly_spaced(len(some.y), N_CENTRES)] * relevance / length
            values, vectors = np.linalg.eigh(matern(centres, centres))
            whitening = vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6])
            process = cls(kept, spread, relevance / length, centres, whitening)
            regression = _Regression(process, some)
            found += [(regression.loss(each), replace(process, ridge=each)) for each in RIDGES]
        best = min(found, key=lambda pair: pair[0])[1]
        weights = table.counts / np.sqrt(spread(table.y - pilot.residuals, table.Z))
        blended = best.beside(table, Pilot(pilot, weights))[1].fit.residuals
        before, after = (weights @ np.abs(each) for each in (pilot.residuals, blended))
        return best if after < (1 - SIMPLER) * before else None

    def fit(self, table: Table) -> ProcessFit:
        """Return the fit to some rows."""
        regression = _Regression(self, table)
        coef, left_out = regression.solve(self.ridge)
        return ProcessFit(coef, SHARE * (left_out - regression.centre))

    def beside(self, table: Table, pilot: Pilot) -> tuple[Table, Pilot]:
        """Return the rows less this term, and the pilot with the residuals of the average."""
        offsets, fit = self.fit(table).offsets, pilot.fit
        own = table.y - fit.layout.fitted(table, fit.x) - offsets / SHARE
        residuals = SHARE * own + (1 - SHARE) * fit.residuals
        rest = replace(table, y=table.y - offsets)
        return rest, pilot._replace(fit=replace(fit, residuals=residuals))

    def features(self, Z: Array) -> Array:
        """Return the columns of the ridge regression: the constant, the lines and the kernel's."""
        bumps = matern(Z * self.rates, self.centres) @ self.whitening
        return np.column_stack([np.full(len(Z), LEVEL), Z / np.sqrt(Z.shape[1]), bumps])

    def reported(self, coef: Array, scaling: LineScaling, pilot: Surface) -> Interactions:
        """Return the term in the data's units, given the pilot in those."""
        level, lines, bumps = np.split(scaling.scale * coef, [1, 1 + len(self.rates)])
        slopes, rates = lines / np.sqrt(len(lines)) / scaling.scales, self.rates / scaling.scales
        intercept = float(scaling.location + LEVEL * level[0] - scaling.means @ slopes)
        centres = self.centres + scaling.means * rates
        return Interactions(intercept, slopes, rates, centres, self.whitening @ bumps, pilot, SHARE)


class _Regression:
    """A process's ridge regression on some rows, for any ridge."""

    def __init__(self, process: Process, table: Table) -> None:
        self.table, self.centre = table, process.pilot.layout.fitted(table, process.pilot.x)
        self.spreads = process.spread(self.centre, table.Z)
        residuals = table.y - self.centre
        reach = OUTLYING * noise_of(table, residuals / self.spreads) * self.spreads
        self.target = self.centre + residuals.clip(-reach, reach)
        self.weights = table.counts / self.spreads**2
        self.weights /= self.weights.mean()
        features = process.features(table.Z)
        self.values, self.vectors = np.linalg.eigh((features.T * self.weights) @ features)
        self.rotated = features @ self.vectors

    def solve(self, ridge: float) -> tuple[Array, Array]:
        """Return the coefficients, and each row's value as the other rows predict it."""
        inverses = 1 / (self.values + ridge)
        coef = inverses * ((self.weights * self.target) @ self.rotated)
        leverages = np.minimum(self.weights * (self.rotated**2 @ inverses), MOST_LEVERAGE)
        return self.vectors @ coef, self.target - (self.target - self.rotated @ coef) / (
            1 - leverages
        )

    def loss(self, ridge: float) -> float:
        """Return the mean size of the leave-one-out residuals."""
        sizes = np.abs(self.target - self.solve(ridge)[1]) / np.sqrt(self.spreads)
        return float(self.table.normalized_weights @ sizes)


def _relevance(table: Table, pilot: PilotFit) -> Array:
    """Return a unit vector that grows with how far the pilot moves when a column is shuffled."""
    fitted, moves = pilot.layout.fitted(table, pilot.x), []
    for column in range(table.Z.shape[1]):
        Z = table.Z.copy()
        Z[:, column] = np.roll(Z[:, column], len(Z) // 2)
        moves.append(np.std(pilot.layout.fitted(replace(table, Z=Z), pilot.x) - fitted))
    sizes = np.array(moves) + LEAST_RELEVANCE * max(moves) + 1e-9
    return np.sqrt(sizes / sizes.sum())
