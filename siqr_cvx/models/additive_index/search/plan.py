"""All that the search settles before the exact fit: the terms, their ridge weights, and a start."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar

from siqr_cvx.base.freedom import mean_curvature
from siqr_cvx.data.scaling import LineScaling
from siqr_cvx.losses import Check, Loss
from siqr_cvx.models.additive_index.layout import Layout, Table, level_steps
from siqr_cvx.models.additive_index.search import automatic, stated
from siqr_cvx.models.additive_index.search.automatic import Pilot
from siqr_cvx.models.additive_index.search.drafting import (
    FEW_STEPS,
    NARROW,
    central_loss,
    row_spreads,
)
from siqr_cvx.models.additive_index.search.newton import FREE, Draft, Learning, Softened, improve
from siqr_cvx.models.additive_index.structure import Structure
from siqr_cvx.support.types import Array

MOST_ROWS = 8000  # the terms are chosen on so many rows; then their weights are learnt on all
MOST_RIDGE = 1e3  # beside a loss of slope one, this holds a coefficient as firmly as any more would
FIXED = Learning((), pooling=1.0)


@dataclass(frozen=True)
class Plan:
    """The terms, a `start` for x, and the cost ``ridge @ (x - centre)**2`` beside the scaled loss.

    `freedom` is each entry's share of a degree of freedom. If the data chose the terms for one level,
    `centre` is their `pilot`, moved to the quantile `level`, and `doubt` holds the ridge weights by
    which that pilot was shrunk to zero. Otherwise `doubt` is `ridge`.
    """

    layout: Layout
    start: Array
    centre: Array
    ridge: Array
    doubt: Array
    freedom: Array
    is_chosen: bool
    pilot: Draft | None = None
    level: float = 0.5

    def on(self, table: Table) -> Self:
        """Return the plan for resampled rows, whose centre must come from those rows too."""
        if self.pilot is None:
            return self
        pilot = automatic.refitted(table, self.pilot, learns=False)
        centre = automatic.moved(table, pilot, self.level).x
        return replace(self, start=centre, centre=centre)


@dataclass(frozen=True)
class Search:
    """Finds the `Plan` for a structure. With `is_screened`, the start uses few of the columns."""

    table: Table
    structure: Structure
    scaling: LineScaling
    loss: Loss
    stiffness: float
    is_screened: bool

    def plan(self, tau: float | Array) -> Plan:
        """Return the plan for one level, or for several that share the directions."""
        table, pilot = self.table, self._pilot(needs_index=np.ndim(tau) > 0)
        if isinstance(tau, np.ndarray):
            return self._for_levels(pilot, tau)
        level = self._level(pilot.draft.residuals, tau)
        if self.structure.is_open:
            central = self._stiffened(table, pilot.draft, central_loss(pilot.spreads))
            draft = automatic.anchored(table, pilot._replace(draft=central), level)
            factor = self._curvature(draft.residuals, tau, level)
            ridge, doubt = (factor * _ridge(table, draft, each) for each in (draft, central))
            freedom = np.maximum(draft.freedom, central.freedom)
            kept = replace(central, residuals=np.empty(0))
            return Plan(
                draft.layout, draft.x, draft.centre, ridge, doubt, freedom, True, kept, level
            )
        draft = stated.at_level(table, pilot.draft, pilot.spreads, level)
        draft = self._stiffened(table, draft, Softened(level, NARROW, pilot.spreads))
        return self._plain(table, draft, self._curvature(draft.residuals, tau, level))

    def _pilot(self, needs_index: bool) -> Pilot:
        """Return a fit at the median, with the rows' scales."""
        table, structure = self.table, self.structure
        some = table.thinned(MOST_ROWS)
        if structure.is_open:
            smooth = (
                None if structure.may_smooth else [role.columns[0] for role in structure.smooth]
            )
            columns = np.array(structure.linear, dtype=int)
            pilot = automatic.choose_pilot(some, columns, smooth, needs_index)
            pilot = pilot if needs_index else automatic.widened(some, pilot)
            draft = _strongest_first(some, pilot.draft, [list(pilot.draft.layout.indices)])
            if some is table:
                return pilot._replace(draft=draft)
            return automatic.refitted(table, draft, learns=True)
        find = stated.screened_draft if self.is_screened else stated.central_draft
        draft = find(some, structure, self.scaling.means / self.scaling.scales)
        if some is not table:
            draft = replace(draft, residuals=table.y - draft.layout.fitted(table, draft.x))
        return Pilot(draft, row_spreads(table, table.y - draft.residuals, draft.residuals))

    def _for_levels(self, pilot: Pilot, taus: Array) -> Plan:
        table = self.table.stacked(level_steps(taus))
        loss = Softened(
            np.repeat(taus, len(self.table.y)), NARROW, np.tile(pilot.spreads, len(taus))
        )
        learning = automatic.SHRUNK if self.structure.is_open else stated.BENDS
        draft = stated.at_levels(table, pilot.draft, loss, learning)
        return self._plain(table, self._stiffened(table, draft, loss), 1.0)

    def _plain(self, table: Table, draft: Draft, factor: float) -> Plan:
        """Return the plan that shrinks to zero. Stated directions have no ridge."""
        if not self.structure.is_open:
            roles = [role[:2] for role in self.structure.indices]
            alike = [[k for k, other in enumerate(roles) if other == role] for role in roles]
            found = _strongest_first(table, draft, alike)
            order = list(found.layout.indices)
            draft = stated.with_all_columns(found, self.structure)
            draft = draft.moved_to(draft.layout.arranged(order))
            is_direction = draft.layout.kinds == "direction"
            draft = replace(draft, variances=np.where(is_direction, FREE, draft.variances))
        draft = draft.moved_to(draft.layout.arranged(list(draft.layout.indices)))
        ridge = factor * _ridge(table, draft, draft)
        return Plan(
            draft.layout, draft.x, 0 * draft.x, ridge, ridge, draft.freedom, self.structure.is_open
        )

    def _stiffened(self, table: Table, draft: Draft, loss: Softened) -> Draft:
        if self.stiffness == 1:
            return draft
        factors = np.where(np.isin(draft.layout.kinds, stated.BENDS.kinds), self.stiffness, 1.0)
        draft = replace(draft, variances=draft.variances / factors)
        return improve(table, draft, loss, FIXED, FEW_STEPS)

    # The drafts know the check loss alone. Another loss borrows that of the nearest quantile.

    def _level(self, residuals: Array, tau: float) -> float:
        """Return the share of the residuals that lie below the loss's best constant."""
        if isinstance(self.loss, Check):
            return tau
        scale, shares = self.scaling.scale, self.table.shares
        found = minimize_scalar(
            lambda constant: self.loss.mean(scale * (residuals - constant), tau, shares),
            bounds=(residuals.min(), residuals.max()),
        )
        return float(np.clip(shares @ (residuals < found.x), shares.min(), 1 - shares.min()))

    def _curvature(self, residuals: Array, tau: float, level: float) -> float:
        """Return how much more the scaled loss bends than the check loss: a factor for the ridge."""
        if isinstance(self.loss, Check):
            return 1.0
        scale, shares = self.scaling.scale, self.table.shares
        own = mean_curvature(self.loss, scale * residuals, tau, shares)
        check = mean_curvature(Check(), scale * residuals, level, shares)
        ratio = own / check * scale / loss_unit(self.loss, scale, tau) if check > 0 else 0.0
        return ratio if 0 < ratio < np.inf else 1.0


def loss_unit(loss: Loss, scale: float, tau: float | Array) -> float:
    """Return what a step divides the loss by, for a response whose spread is `scale`."""
    rise = scale if isinstance(loss, Check) else loss.rise(scale, float(tau))
    return rise if 0 < rise < np.inf else scale


def _ridge(table: Table, fit: Draft, prior: Draft) -> Array:
    """Return the weights, beside the mean check loss of one draft, of the prior of another.

    The constants of curves keep a trace of one, which shares out a constant that several could take.
    """
    weights = 1 / (2 * prior.variances * fit.precision * table.counts.sum())
    is_constant = np.isin(prior.layout.kinds, ("level", "link level"))
    is_constant[0] = False
    return np.where((prior.variances < FREE) | is_constant, np.minimum(weights, MOST_RIDGE), 0.0)


def _strongest_first(table: Table, draft: Draft, groups: list[list[int]]) -> Draft:
    """Return the draft with the indices of each group in the order of their terms' variances."""
    layout, sizes = draft.layout, {}
    for key in layout.indices:
        rest = draft.moved_to(layout.without_index(key))
        own = layout.fitted(table, draft.x) - rest.layout.fitted(table, rest.x)
        sizes[key] = table.shares @ (own - table.shares @ own) ** 2
    order = {key: key for key in sorted(layout.indices)}
    for group in groups:
        order |= dict(zip(sorted(group), sorted(group, key=lambda key: -sizes[key]), strict=True))
    return draft.moved_to(layout.arranged(list(order.values())))
