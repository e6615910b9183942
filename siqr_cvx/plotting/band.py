"""Bootstrap confidence bands around the curve of an estimator's `plot`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from siqr_cvx.base.contract import Fit, Model
from siqr_cvx.inference.binding import NoBandsError
from siqr_cvx.inference.curve import IndexLine, has_free_link, predicted_taus
from siqr_cvx.inference.options import BootstrapOptions, check_names
from siqr_cvx.inference.replicates import Bootstrap, band_margins
from siqr_cvx.inference.resampler import N_POINTS, TRIM, bootstrap
from siqr_cvx.plotting.abscissa import Abscissa
from siqr_cvx.smoothing.link import Link
from siqr_cvx.support.checks import check_choice, check_level
from siqr_cvx.support.parallel import single_blas_thread
from siqr_cvx.support.types import Array, Axes
from siqr_cvx.support.warning import warn

BANDS = ("pointwise", "simultaneous", "both")
OPACITY = {"simultaneous": 0.17, "pointwise": 0.3}


class PlotOptions(BootstrapOptions, total=False):
    """The keywords of an estimator's `plot`."""

    band: str | None
    level: float
    replicates: Bootstrap | None


def bands_by_kind(
    bands: Callable[..., dict[str, pd.DataFrame]], options: Mapping[str, Any]
) -> dict[str, dict[str, pd.DataFrame]]:
    """Return the kinds of band that the options of a plot of terms ask for, each by term.

    `bands` is the estimator's method of that name.
    """
    options = dict(options)
    default = "simultaneous" if options.pop("simultaneous", False) else "pointwise"
    band = options.pop("band", default)
    if band is None or options.get("se", "auto") is None:
        return {}
    check_choice("band", band, BANDS, "None")
    kinds = [kind for kind in OPACITY if band in (kind, "both")]
    try:
        return {kind: bands(simultaneous=kind == "simultaneous", **options) for kind in kinds}
    except NoBandsError as reason:
        warn(f"The plot has no bands. {reason}")
        return {}


class Bands:
    """The bands that the options of `plot` ask for, if any. Making them runs the bootstrap.

    The plot is against ``X @ direction``, or against an `Abscissa`.
    """

    def __init__(
        self, models: Sequence[Any], options: Mapping[str, Any], direction: Array | Abscissa
    ) -> None:
        check_names(options, PlotOptions.__annotations__)
        resampling = dict(options)
        band, replicates = resampling.pop("band", None), resampling.pop("replicates", None)
        self.level = check_level(resampling.pop("level", 0.95), "level")
        self.limits: dict[str, dict[float, pd.DataFrame]] = {}  # by kind, and then by tau
        if band is None and replicates is None and not resampling:
            return
        band = check_choice("band", band or "pointwise", BANDS)
        self.limits = {kind: {} for kind in OPACITY if band in (kind, "both")}
        fit = models[0].solution_
        if len(models) == 1 and isinstance(fit.link, Link):
            found = replicates or bootstrap(models[0], **resampling)
            for kind, by_tau in self.limits.items():
                by_tau[models[0].tau] = found.link_band(self.level, kind == "simultaneous")
        elif replicates is not None:
            raise ValueError(
                "replicates= holds curves only for one fit with a link of local lines; got "
                f"{type(models[0]).__name__}. Pass n_boot= and random_state= instead."
            )
        elif has_free_link(fit):  # its smoothing bias would spoil a band about its predictions
            raise ValueError(
                "A free link gets a band by itself: plot one of estimators_, with one index."
            )
        else:
            if isinstance(direction, Abscissa):
                line = direction.line(N_POINTS, TRIM)
            else:
                line = IndexLine.through(models[0].data_, direction, N_POINTS, TRIM)
            for model in models:
                self._add_about_predictions(model, line, resampling)

    def _add_about_predictions(
        self, model: Any, line: IndexLine, resampling: Mapping[str, Any]
    ) -> None:
        statistic = partial(_predictions, line.points)
        with single_blas_thread():
            draws = model.summarizer.resampler(model, resampling).run_for(statistic)[0].values
        centres = statistic(model.model_, model.solution_).reshape(N_POINTS, -1)
        draws = draws[~np.isnan(draws).any(axis=1)].reshape(-1, *centres.shape)
        for kind, by_tau in self.limits.items():
            for k, tau in enumerate(predicted_taus(model, centres)):
                margins = band_margins(draws[:, :, k], self.level, kind == "simultaneous")
                ends = {"lower": centres[:, k] - margins, "upper": centres[:, k] + margins}
                by_tau[tau] = pd.DataFrame({"index": line.index} | ends)

    def draw(self, ax: Axes) -> Axes:
        """Shade each band in the colour of the last curve of its tau, and make the legend."""
        colors = {line.get_label(): line.get_color() for line in ax.lines}
        for kind, by_tau in self.limits.items():
            label = f"{100 * self.level:g}% {kind} band"
            for tau, limits in by_tau.items():
                style: dict[str, Any] = {
                    "color": colors.get(f"tau = {tau:g}", "0.5"),
                    "alpha": OPACITY[kind],
                    "lw": 0,
                }
                ax.fill_between(limits["index"], limits.lower, limits.upper, label=label, **style)
                label = ""
        ax.legend(frameon=False, ncols=1 + len(ax.lines) // 10)
        return ax


def _predictions(points: Array, model: Model, fit: Fit) -> Array:
    return np.ravel(model.predict(fit, points))
