"""The response against the directions of a sliced fit."""

from typing import Unpack

import numpy as np

from siqr_cvx.plotting.axes import draw_data, panels_for
from siqr_cvx.plotting.band import PlotOptions
from siqr_cvx.plotting.link import plot_link
from siqr_cvx.support.sealing import as_fitted
from siqr_cvx.support.types import Estimator, Panels


def plot_directions(
    model: Estimator, ax: Panels | None = None, **options: Unpack[PlotOptions]
) -> Panels:
    """Plot y against each direction's index, with the link.

    With one direction this is `plot_link`, with its `options`. With several, each panel shows the
    link along its own index, with the others at their lower quartile, median and upper quartile.

    Parameters
    ----------
    model
        A fitted estimator.
    ax
        One Axes per direction, or a single one for the first direction alone.
    **options
        For a confidence band on one direction, as in `plotting.plot_link`.

    Returns
    -------
    Axes or array of Axes
        Those that were drawn on.

    Examples
    --------
    >>> from siqr_cvx import SlicedInverseQuantileRegressor, datasets
    >>> model = SlicedInverseQuantileRegressor(formula="log_no2 ~ .", n_directions=2)
    >>> [ax.get_xlabel() for ax in plot_directions(model.fit(datasets.load_no2()))]
    ['direction 1', 'direction 2']
    """
    model = as_fitted(model)
    count, data = model.n_directions_, model.data_
    if count == 1:
        return plot_link(
            model, None if ax is None else panels_for(ax, 1, "direction")[1][0], **options
        )
    if options:
        raise ValueError(f"{next(iter(options))}= needs one direction; this fit has {count}.")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, count, figsize=(4 * count, 3.6), sharey=True, layout="constrained")[1]
    panels = np.ravel(np.asarray(ax))
    if len(panels) not in (1, count):
        raise ValueError(f"ax must be one axes, or {count}: one per direction; got {len(panels)}.")
    indices = data.X @ model.directions_
    quartiles = np.quantile(indices, [0.5, 0.25, 0.75], axis=0)
    for k, panel in enumerate(panels):
        draw_data(panel, indices[:, k], data.y, f"direction {k + 1}", data.response)
        low, high = np.quantile(indices[:, k], [0.005, 0.995])
        grid, color = np.linspace(low, high, 200), None
        labels = (f"tau = {model.tau:g}", "others at their quartiles", None)
        for held, style, label in zip(quartiles, ("-", ":", ":"), labels, strict=True):
            values = model.link_(np.where(np.arange(count) == k, grid[:, None], held))
            color = panel.plot(grid, values, style, color=color, label=label)[0].get_color()
    panels[0].legend(frameon=False)
    return ax
