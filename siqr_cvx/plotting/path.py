"""The path of a penalised fit."""

import numpy as np

from siqr_cvx.base.alpha import Path
from siqr_cvx.base.fitted import one_fit, place_of
from siqr_cvx.data.term_labels import TermLabels
from siqr_cvx.plotting.axes import new_axes, plain
from siqr_cvx.support.checks import check_choice
from siqr_cvx.support.types import Axes, Estimator

MAX_LABELS = 10


def plot_path(
    model: Estimator,
    ax: Axes | None = None,
    show: str = "coef",
    *,
    tau: float | None = None,
    path: Path | None = None,
) -> Axes:
    """Plot the fits that alpha was chosen from.

    Parameters
    ----------
    model : fitted estimator, or MultiQuantile
        One with a `path_`.
    ax : Axes, optional
        Where to draw; a new figure by default.
    show : {"coef", "score"}
        What to plot against alpha: whatever the penalty acts on, or the criterion. An additive
        fit's penalty acts on the total variation of each term.
    tau : float, optional
        Which of several fitted quantiles; by default the one nearest the median.
    path : Path, optional
        Another of the fit's paths than `path_`, such as one of an additive fit's `paths_`.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    model = one_fit(model, tau)
    check_choice("show", show, ("coef", "score"))
    path, taus = path or model.path_, np.ravel(model.model_.tau)
    if path is None:
        raise ValueError(
            "This fit has no path: it needs a penalty, and alpha='bic', 'aic' or 'cv'."
        )
    ax, names, label = new_axes(ax), path.names or model.data_.names, path.meaning
    if show == "score":
        ax.plot(path.alphas, path.scores, marker="o", markersize=3)
    else:
        # Several rows of coefficients are a plane for each tau, or else directions in their order.
        blocks = path.coefs.reshape(len(path.alphas), -1, len(names))
        row = place_of(tau, taus) if blocks.shape[1] == len(taus) else 0
        label += f" at tau = {taus[row]:g}" if blocks.shape[1] == len(taus) > 1 else ""
        coefs = blocks[:, row]
        sizes = np.abs(coefs[path.best]) + 1e-9 * np.abs(coefs).sum(axis=0)
        order = np.argsort(-sizes)[: np.count_nonzero(sizes)]
        ax.plot(path.alphas, coefs[:, order[MAX_LABELS:]], color="0.75", linewidth=0.8)
        readable = TermLabels(model)
        for k in order[:MAX_LABELS]:
            ax.plot(path.alphas, coefs[:, k], label=plain(readable(names[k])))
    ax.axvline(
        path.alphas[path.best],
        color="0.3",
        linestyle=":",
        label=f"chosen by {path.criterion.upper()}",
    )
    ax.set(
        xscale="log",
        xlabel="alpha",
        ylabel=label if show == "coef" else path.criterion.upper(),
    )
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
