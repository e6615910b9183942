"""The curves of an additive-index fit, one to a panel."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from siqr_cvx.inference.options import check_names
from siqr_cvx.models.additive_index.inference import BandOptions, curve_bands, traces
from siqr_cvx.models.additive_index.surface import Component
from siqr_cvx.plotting.axes import draw_data, panels_for, plain
from siqr_cvx.plotting.band import bands_by_kind
from siqr_cvx.support.types import Array

MOST_NAMED = 3  # columns in the label of an index


class TermOptions(BandOptions, total=False):
    """The keywords of an additive-index fit's `plot`."""

    band: str | None


def plot_terms(estimator: Any, ax: Any = None, **options: Any) -> Any:
    """Plot each curve with its band; `plot` of the estimator describes the arguments."""
    check_names(options, TermOptions.__annotations__)
    by_kind = bands_by_kind(partial(curve_bands, estimator), options)
    bands = list(by_kind.values()) or [curve_bands(estimator, se=None)]
    data, surface = estimator.data_, estimator.state_.surface
    ax, panels = panels_for(ax, max(len(surface.components), 1), "curve")
    middle = 0 if surface.steps is None else int(np.abs(surface.steps).sum(axis=1).argmin())
    residuals = data.y - surface(data.X).reshape(len(data.y), -1)[:, middle]
    if not surface.components:
        line = data.y - residuals - surface.intercept
        draw_data(panels[0], line, data.y, "linear part", data.response)
        ends = np.array([line.min(), line.max()])
        panels[0].plot(ends, ends + surface.intercept, linewidth=2)
    found = list(traces(estimator.model_, estimator.solution_, 2))
    for panel, part in zip(panels, surface.components, strict=False):
        x, label = part.argument(data.X), _label(part, data.names, data.X.std(axis=0))
        if part.by:  # a residual has no place on the scale of a slope
            what = data.names[part.by[0]] if len(part.by) == 1 else "each column"
            panel.set(xlabel=plain(label), ylabel=plain(f"slope of {what}"))
            panel.axhline(0.0, color="0.55", linewidth=0.8)
        else:
            own = part(data.X)
            own = own[:, middle if own.shape[1] > 1 else 0]
            draw_data(panel, x, residuals + own, label, f"effect on {data.response}")
        mine = [trace for trace in found if trace.component == part.name]
        for trace in mine:
            text = f"tau = {trace.tau:g}" if trace.by is None and trace.tau else trace.name
            _draw_curve(panel, [kind[trace.name] for kind in bands], text)
        if len(mine) > 1:
            panel.legend(frameon=False)
    return ax


def _draw_curve(panel: Any, bands: list[pd.DataFrame], label: str) -> None:
    (line,) = panel.plot(bands[0].index, bands[0].fit, linewidth=2, label=plain(label))
    style = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
    for band in (band for band in bands if "lower" in band):
        panel.fill_between(band.index, band.lower, band.upper, **style)


def _label(part: Component, names: list[str], scales: Array) -> str:
    """Return a column's name; for an index, its name and the columns that move it most."""
    if len(part.columns) == 1:
        return names[part.columns[0]]
    count = np.count_nonzero(part.direction)
    order = np.argsort(-np.abs(part.direction * scales[part.columns]))[: min(count, MOST_NAMED)]
    terms = [f"{part.direction[k]:+.2g} {names[part.columns[k]]}" for k in order]
    return f"{part.name}\n{' '.join(terms).removeprefix('+')}{' ...' * int(count > MOST_NAMED)}"
