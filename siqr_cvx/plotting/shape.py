"""Location, scale and shape against a column."""

from typing import Protocol

import numpy as np
import pandas as pd

from siqr_cvx.plotting.axes import panels_for, plain
from siqr_cvx.support.types import Panels, Table
from siqr_cvx.support.wording import listing


class Measures(Protocol):
    """What is drawn of an `inference.Shape`."""

    at: Table
    tails: list[float]
    values: pd.DataFrame
    lower: pd.DataFrame | None
    upper: pd.DataFrame | None


def plot_shape(
    shape: Measures,
    column: str | int | None = None,
    tail: float | None = None,
    axes: Panels | None = None,
) -> Panels:
    """Plot the result of `location_scale_shape` against a column.

    The measures are curves, with their bands, if that column alone determines them; else points.

    Parameters
    ----------
    shape
        The result of `inference.location_scale_shape`.
    column
        The column to plot against; by default the only one that varies.
    tail
        Which of the `tails`; by default the first.
    axes
        Four Axes; a new figure by default.

    Returns
    -------
    Axes or array of Axes
        Those that were drawn on.
    """
    frame, tail = pd.DataFrame(shape.at), shape.tails[0] if tail is None else tail
    varying = [name for name, values in frame.items() if values.nunique() > 1]
    column = varying[0] if column is None and len(varying) == 1 else column
    if column not in frame.columns:
        raise ValueError(f"column must be one of {listing(list(frame))}; got {column!r}.")
    if tail not in shape.tails:
        raise ValueError(f"tail must be one of {listing(shape.tails)}; got {tail!r}.")
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(2, 2, sharex=True, figsize=(8, 5.5), layout="constrained")[1]
    axes, panels = panels_for(axes, 4, "measure")
    order = np.argsort(frame[column].to_numpy(), kind="stable")
    x, steps = frame[column].to_numpy()[order], np.diff(shape.values["median"].to_numpy()[order])
    turns = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
    is_curve = x.dtype.kind in "iuf" and (len(varying) == 1 or turns <= len(x) / 20)
    names = ("median", "iqr", f"skewness[{tail:g}]", f"shape[{tail:g}]")
    for ax, name in zip(panels, names, strict=True):
        (line,) = ax.plot(x, shape.values[name].to_numpy()[order], "-" if is_curve else ".")
        if shape.lower is not None and shape.upper is not None:
            limits = (side[name].to_numpy()[order] for side in (shape.lower, shape.upper))
            draw = ax.fill_between if is_curve else ax.vlines
            draw(x, *limits, color=line.get_color(), alpha=0.25, linewidth=float(not is_curve))
        ax.set(xlabel=plain(str(column)), ylabel=name)
    return axes
