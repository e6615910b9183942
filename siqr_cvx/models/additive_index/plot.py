"""The curves of an additive-index fit, one to a panel."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from siqr_cvx.data.dataset import evenly_spaced
from siqr_cvx.inference.options import check_names
from siqr_cvx.models.additive_index.centiles import centile_groups, plot_centiles
from siqr_cvx.models.additive_index.inference import BandOptions, traces
from siqr_cvx.models.additive_index.surface import Component
from siqr_cvx.plotting.axes import MAX_POINTS, draw_data, panels_for, plain
from siqr_cvx.plotting.band import bands_by_kind
from siqr_cvx.support.types import Array

MOST_NAMED = 3  # columns in the label of an index
N_GRID, TOO_FAR = 80, 0.1  # a surface is drawn within this share of its sides from a row


class TermOptions(BandOptions, total=False):
    """The keywords of an additive-index fit's `plot`."""

    band: str | None


def plot_terms(estimator: Any, ax: Any = None, **options: Any) -> Any:
    """Plot each curve with its band; `plot` of the estimator describes the arguments."""
    check_names(options, TermOptions.__annotations__)
    if not options and (groups := centile_groups(estimator)) is not None:
        return plot_centiles(estimator, groups, ax)
    by_kind = bands_by_kind(estimator.bands, options)
    bands = list(by_kind.values()) or [estimator.bands(se=None)]
    data, surface = estimator.data_, estimator.state_.surface
    ax, panels = panels_for(ax, max(len(surface.components), 1), "curve")
    middle = 0 if surface.steps is None else int(np.abs(surface.steps).sum(axis=1).argmin())
    residuals = data.y - surface(data.X).reshape(len(data.y), -1)[:, middle]
    if not surface.components:
        line = data.X[:, surface.linear] @ surface.coef
        draw_data(
            panels[0], line, residuals + line + surface.intercept, "linear part", data.response
        )
        ends = np.array([line.min(), line.max()])
        panels[0].plot(ends, ends + surface.intercept, linewidth=2)
    found = list(traces(estimator.model_, estimator.solution_, 2))
    for panel, part in zip(panels, surface.components, strict=False):
        if part.direction.ndim > 1:
            _draw_surface(panel, part, estimator, middle)
            continue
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


def _draw_surface(panel: Any, part: Component, estimator: Any, middle: int) -> None:
    """Draw contours near the rows, and the rows; of several levels, those of the middle one."""
    data = estimator.data_
    rows = data.X[evenly_spaced(len(data.y), MAX_POINTS)][:, part.columns]
    low, high = data.X[:, part.columns].min(axis=0), data.X[:, part.columns].max(axis=0)
    a, b = np.meshgrid(*np.linspace(low, high, N_GRID).T)
    grid = np.ones((a.size, len(data.names)))
    grid[:, part.columns] = np.column_stack([a.ravel(), b.ravel()])
    values = part(grid)
    values = values[:, middle if values.shape[1] > 1 else 0]
    distances = KDTree(rows / (high - low)).query(grid[:, part.columns] / (high - low))[0]
    contours = panel.contourf(
        a, b, np.where(distances < TOO_FAR, values, np.nan).reshape(a.shape), 12
    )
    what = f"slope of {data.names[part.by[0]]}" if part.by else f"effect on {data.response}"
    panel.figure.colorbar(contours, ax=panel, label=plain(what))
    panel.scatter(*rows.T, s=2, color="black", alpha=0.25, linewidths=0)
    panel.set(xlabel=plain(data.names[part.columns[0]]), ylabel=plain(data.names[part.columns[1]]))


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
