"""``transformation="auto"``: choose a root or a logarithm for skewed columns and for the response."""

from dataclasses import replace

import numpy as np

from siqr_cvx.data.dataset import Data, evenly_spaced
from siqr_cvx.data.scaling import LineScaling, location_scale, standardize
from siqr_cvx.models.additive_index.layout import Layout, Table
from siqr_cvx.models.additive_index.scales import FUNCTIONS, Scale, Scales
from siqr_cvx.models.additive_index.search.automatic import FEWEST_ROWS, SHRUNK, additive_layout
from siqr_cvx.models.additive_index.search.moves import WIDE, central_quantile, row_spreads
from siqr_cvx.models.additive_index.search.newton import SmoothedCheckLoss, flat_fit, improve
from siqr_cvx.support.loss import mean_check_loss
from siqr_cvx.support.types import Array

# These rules were chosen on the development data of benchmarks/real_data.py.
SKEWED, FEWEST_VALUES = 0.75, 5
LEVELS = (0.1, 0.5, 0.9)  # at which the response's scales are compared, whatever is to be fitted
MOST_ROWS, MOST_COLUMNS, N_STEPS = 2000, 50, 5


def scaling_of(data: Data) -> LineScaling:
    """Return what takes the data to standard units."""
    return LineScaling(*location_scale(data.y), *standardize(data.X, data.weights)[1:], 1)


def choose_scales(data: Data, of_columns: bool, unit: int | None) -> Scales:
    """Return the scales of the response and perhaps of the columns. `unit` is as for a `Table`."""
    scales = Scales(floor=0.0 if data.y.min() >= 0 else -np.inf)
    if len(data.y) < FEWEST_ROWS:
        return scales
    if of_columns:
        found = {k: _least_skewed(x, data.weights) for k, x in enumerate(data.X.T)}
        scales = replace(scales, columns={k: scale for k, scale in found.items() if scale})
    some = scales.data(data.take(evenly_spaced(len(data.y), MOST_ROWS)))
    if len(np.unique(some.y)) < FEWEST_VALUES:
        return scales
    layout = _layout(Table.of(some, scaling_of(some), unit))
    responses = [None, *(Scale.of(data.y, data.weights, function) for function in FUNCTIONS)]
    losses = [_left_out_loss(some, Scales(each), layout, unit) for each in responses]
    return replace(scales, response=responses[int(np.argmin(losses))])


def _least_skewed(x: Array, weights: Array) -> Scale | None:
    """Return the scale that makes a column with a long right tail most nearly symmetric."""
    if len(np.unique(x)) < FEWEST_VALUES or _skewness(x, weights) < SKEWED:
        return None
    scales = [Scale.of(x, weights, function) for function in FUNCTIONS]
    return min(scales, key=lambda scale: abs(_skewness(scale(x), weights)))


def _skewness(x: Array, weights: Array) -> float:
    centred = (x - np.average(x, weights=weights)) / np.ptp(x)
    second, third = (np.average(centred**k, weights=weights) for k in (2, 3))
    return float(third / second**1.5)


def _layout(table: Table) -> Layout:
    """Return a curve or a line for each column; of many, for those that follow the response best."""
    sizes = np.abs((table.normalized_weights * np.tanh(table.y)) @ table.Z)
    columns = np.sort(np.argsort(-sizes, kind="stable")[:MOST_COLUMNS])
    return additive_layout(table, columns)


def _left_out_loss(data: Data, scales: Scales, layout: Layout, unit: int | None) -> float:
    """Return the mean log check loss, in the response's own units, of a quick fit on a scale."""
    scaling = scaling_of(scaled := scales.data(data))
    table = Table.of(scaled, scaling, unit)
    start, loss = flat_fit(table).moved_to(layout), SmoothedCheckLoss(0.5, WIDE)
    residuals = improve(table, start, loss, SHRUNK, N_STEPS).residuals
    centre = table.y - residuals
    spreads = np.sqrt(row_spreads(table, centre, residuals))  # shrunk: they were not left out
    losses = []
    for tau in LEVELS:
        shifts = spreads * central_quantile(residuals / spreads, tau, table.normalized_weights)
        quantiles = scales.in_response_units(scaling.location + scaling.scale * (centre + shifts))
        losses.append(mean_check_loss(data.y - quantiles, tau, data.weights))
    return float(np.log(np.maximum(losses, np.finfo(float).tiny)).mean())
