"""The weights of an additive-index fit's indices, with their intervals."""

from typing import Any, Unpack

import numpy as np

from siqr_cvx.inference.options import SummaryOptions
from siqr_cvx.models.additive_index.hypotheses import is_additive_index
from siqr_cvx.plotting.axes import panels_for, plain
from siqr_cvx.support.types import Estimator, Panels
from siqr_cvx.support.warning import warn


def plot_weights(
    model: Estimator,
    ax: Panels | None = None,
    *,
    se: str | None = "auto",
    level: float = 0.95,
    **options: Unpack[SummaryOptions],
) -> Panels:
    """Plot the weights of each index of an additive-index fit, largest first, with intervals.

    Parameters
    ----------
    model : AdditiveIndexQuantileRegressor
        Fitted, with at least one index.
    ax : Axes, or one for each index, optional
        By default, those of a new figure.
    se, level, **options
        For the estimator's `summary`.

    Returns
    -------
    Axes or array of Axes
        Those given, or one new Axes per index.
    """
    fitted: Any = model
    if not is_additive_index(fitted) or not (parts := fitted.model_.units.indices):
        raise ValueError(
            f"plot_weights needs a fitted AdditiveIndexQuantileRegressor with an index; got "
            f"{model!r}. State one, as in 'y ~ index(a, b)'."
        )
    summary = fitted.summary(se, level, **options)
    for note in dict.fromkeys((summary.caveats or {}).values()):
        warn(note)
    if ax is None:
        import matplotlib.pyplot as plt

        size = 4.5 * len(parts), 1.2 + 0.25 * max(len(part.columns) for part in parts)
        ax = plt.subplots(1, len(parts), figsize=size, layout="constrained", squeeze=False)[1][0]
    for panel, part in zip(panels_for(ax, len(parts), "index")[1], parts, strict=True):
        rows = summary.table.loc[fitted.names_[part.place]].sort_values("coef")
        places = np.arange(len(rows))
        panel.axvline(0.0, color="0.55", linewidth=0.8)
        panel.hlines(places, rows.lower, rows.upper, alpha=0.5, linewidth=2)
        panel.plot(rows.coef, places, "o", markersize=4)
        panel.set_yticks(places, [plain(name) for name in rows.index])
        panel.set(xlabel=f"weight in {part.name}")
    return ax
