"""The components of an additive fit."""

from functools import partial
from typing import Any, Unpack

from siqr_cvx.inference.options import check_names
from siqr_cvx.models.additive.inference import BandOptions, component_bands
from siqr_cvx.plotting.axes import draw_data, new_axes, panels_for, plain
from siqr_cvx.plotting.band import bands_by_kind
from siqr_cvx.smoothing.staircase import Staircase
from siqr_cvx.smoothing.triogram import Triogram
from siqr_cvx.support.sealing import as_fitted
from siqr_cvx.support.types import Estimator, Panels

N_CONTOURS = 12


class ComponentOptions(BandOptions, total=False):
    """The keywords of an additive fit's `plot`."""

    band: str | None


def plot_components(
    model: Estimator, ax: Panels | None = None, **options: Unpack[ComponentOptions]
) -> Panels:
    """Plot each curve with its band and partial residuals, and each triogram as contours.

    A model's only term is shown on the scale of the response instead.

    Parameters
    ----------
    model : AdditiveQuantileRegressor
        A fitted one.
    ax, **options
        As for its `plot`.

    Returns
    -------
    Axes or array of Axes
        Those given or, if there is more than one term, an array of new ones.
    """
    model = as_fitted(model)
    check_names(options, ComponentOptions.__annotations__)
    has_curves = not all(isinstance(function, Triogram) for function in model.splines_.values())
    by_kind = bands_by_kind(partial(component_bands, model), options) if has_curves else {}
    bands = next(iter(by_kind.values()), None) or component_bands(model, se=None)
    first = new_axes() if ax is None and len(bands) == 1 else ax
    drawn, panels = panels_for(first, len(bands), "smooth term")
    data, is_alone = model.data_, len(bands) == 1 and not model.linear_
    residuals, shift = data.y - model.predict_design(data.X), model.intercept_ * is_alone
    label = data.response if is_alone else f"effect on {data.response}"
    curves = []
    for panel, (name, band), x in zip(
        panels, bands.items(), model.model_.columns(data.X), strict=False
    ):
        function = model.splines_[name]
        if isinstance(function, Triogram):
            _draw_contours(panel, function, shift, band.index.names, label)
            continue
        draw_data(panel, x, residuals + function(x) + shift, name, label)
        is_step = isinstance(function, Staircase)
        style: dict[str, Any] = {
            "drawstyle": "steps-post" if is_step else "default",
            "linewidth": 2,
        }
        (line,) = panel.plot(band.index, band.fit + shift, label=f"tau = {model.tau:g}", **style)
        for kind, by_term in by_kind.items():
            style = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
            style["label"] = f"{100 * options.get('level', 0.95):g}% {kind} band"
            limits = by_term[name].lower + shift, by_term[name].upper + shift
            panel.fill_between(band.index, *limits, step="post" if is_step else None, **style)
        curves.append(panel)
    if curves:
        curves[0].legend(frameon=False)
    return drawn


def _draw_contours(ax: Any, surface: Triogram, shift: float, names: list[str], label: str) -> None:
    """Fill the hull with the surface's contours, and mark the vertices."""
    first, second = surface.knots.T
    values = surface.values + shift
    filled = ax.tricontourf(first, second, surface.mesh.triangles, values, levels=N_CONTOURS)
    ax.figure.colorbar(filled, ax=ax, label=plain(label))
    ax.scatter(first, second, s=4, color="white", alpha=0.6, linewidths=0)
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
