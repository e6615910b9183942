"""Plots of a joint linear fit of several quantiles."""

from typing import Unpack

from siqr_cvx.plotting.band import PlotOptions
from siqr_cvx.plotting.quantiles import plot_quantiles
from siqr_cvx.support.types import Axes, Estimator


def plot_joint(model: Estimator, ax: Axes | None = None, **options: Unpack[PlotOptions]) -> Axes:
    """Plot the data and the quantiles of a composite or non-crossing fit, by `plot_quantiles`.

    Parameters
    ----------
    model
        A fitted estimator.
    ax
        Where to draw; a new figure by default.
    **options
        For a confidence band, as in an estimator's `plot`: `band`, `level`, `n_boot` and so on.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    return plot_quantiles(model, ax, **options)
