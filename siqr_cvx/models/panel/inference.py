"""The errors of a fit with fixed effects. They are for the slopes, and hold for short panels too.

Profiling the effects out leaves a loss in the slopes alone, with one term for each unit. Its
gradient and its Hessian make the sandwich.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from siqr_cvx.data.scaling import location_scale
from siqr_cvx.data.weights import weight_notes
from siqr_cvx.inference.covariance import Sandwich
from siqr_cvx.inference.density import ZERO, inner_bandwidth
from siqr_cvx.inference.replicates import Bootstrap
from siqr_cvx.inference.resampler import Resampler
from siqr_cvx.inference.summarizer import BIASED, Errors, Method, Summarizer
from siqr_cvx.models.linear.covariance import NO_DENSITY
from siqr_cvx.models.panel.model import PanelModel
from siqr_cvx.support.types import Array

SHORT = 5.0  # rows beyond the quantile in a typical unit, below which the slopes lean to the median
FEWEST = (
    4  # rows in a typical unit, below which the signs of its residuals are far from independent
)
N_STEPS = 8  # of Newton's method for a unit's smoothed effect, which starts within a width of it
SHRUNKEN = (
    "The intervals ignore the bias of shrinking the effects, which grows with their correlation "
    "with the columns."
)


def by_kernel(summarizer: "PanelSummarizer") -> Errors:
    """Return the sandwich for independent rows."""
    model, problem = summarizer.model, summarizer.problem
    if summarizer.is_penalized or model.constraints is not None or problem.shrinkage:
        note = "No formula holds under a penalty, constraints or shrinkage. Use se='bootstrap'."
        return Errors(notes=[note])
    found = panel_sandwich(problem, summarizer.residuals)
    if found is None:
        return Errors(notes=[NO_DENSITY])
    df = max(len(problem.weights) - len(model.coef_) - problem.n_effects(model.solution_), 1)
    return Errors("kernel, with the effects profiled out", found.cov, df=df, sandwich=found)


def for_independent_rows(summarizer: "PanelSummarizer") -> Errors:
    """Return `by_kernel`, with a note where the units are too short for it."""
    errors = by_kernel(summarizer)
    if errors.cov is not None and summarizer.typical_size < FEWEST:
        errors.notes.append("With so few rows in a unit, these errors run small. Use se='cluster'.")
    return errors


def _no_formula(summarizer: "PanelSummarizer") -> Errors:
    raise ValueError(
        "With fixed effects, se='nid', 'iid' and 'rank' do not hold. Use the default, which "
        "clusters by unit, or se='kernel' for independent rows."
    )


def _by_unit(model: Any, options: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the options with the first factor as the clusters, unless they say otherwise."""
    if options.get("clusters") is None and options.get("scheme") in (None, "cluster"):
        return {**options, "clusters": next(iter(model.data_.units.levels))}
    return options


class PanelResampler(Resampler):
    """Draws whole units by default. Weights are precisions, as for any linear fit."""

    def __init__(self, model: Any, options: Mapping[str, Any]) -> None:
        super().__init__(model, _by_unit(model, options))

    @property
    def weights_are_counts(self) -> bool:
        return False

    def residuals(self) -> tuple[Array, Array]:
        raise ValueError(
            "scheme='wild' does not hold with fixed effects, which shrink the residuals. Leave "
            "scheme out, to resample whole units."
        )


class PanelSummarizer(Summarizer):
    title = "Linear quantile regression with fixed effects"
    formulas: ClassVar = {
        "kernel": Method(for_independent_rows),
        **dict.fromkeys(("nid", "iid", "rank"), Method(_no_formula)),
    }
    aliases: ClassVar = {"auto": "cluster", "asymptotic": "cluster"}
    resampler = PanelResampler
    interval = "normal"

    def errors(self, se: str | None) -> Errors:
        if se in ("auto", "asymptotic", "cluster", "bootstrap", "split"):
            self.options = _by_unit(self.model, self.options)
        return super().errors(se)

    def sandwich(self) -> Errors:
        return by_kernel(self)

    @property
    def problem(self) -> PanelModel:
        """The model."""
        return self.model.model_

    @cached_property
    def residuals(self) -> Array:
        """What the slopes and the effects leave of the response."""
        data = self.problem.data
        return data.y - self.problem.fitted(self.model.solution_, data)

    @property
    def typical_size(self) -> float:
        """The median number of rows in a unit."""
        return float(np.median(np.bincount(self.problem.dummies.absorbed)))

    def facts(self) -> dict[str, Any]:
        model, levels = self.model, self.problem.units.levels
        counts = ", ".join(f"{name} ({len(own):,})" for name, own in levels.items())
        effects: dict[str, Any] = {"fixed effects": counts}
        effects |= {"shrinkage": self.problem.shrinkage} if self.problem.shrinkage else {}
        return super().facts() | effects | {"within R1": model.r1_}

    def notes(self) -> list[str]:
        tau, size = self.problem.tau, self.typical_size
        if size * min(tau, 1 - tau) >= SHORT or tau == 0.5 or self.problem.shrinkage:
            return []
        return [
            f"A typical unit has only {size:g} rows. Where a column changes the spread of the "
            "response, its slope then leans towards that of the median, by a bias of order "
            "1 / rows that more units do not remove, and that the intervals leave out."
        ]

    def weight_notes(self, options: Mapping[str, Any] | None) -> list[str]:
        return weight_notes(self.model.data_, options if "clusters" in (options or {}) else None)

    def bootstrap_errors(self, result: Bootstrap) -> Errors:
        notes = [SHRUNKEN] * bool(self.problem.shrinkage)
        notes += [BIASED] * (self.is_penalized or self.model.constraints is not None)
        return Errors(cov=result.cov.to_numpy(), notes=notes)


def panel_sandwich(problem: PanelModel, residuals: Array) -> Sandwich | None:
    """Return the sandwich of the slopes, or None if ties hide the density."""
    tau, layout, (X, _, scales) = problem.tau, problem.dummies, problem.standardized_columns
    weights, codes = problem.weights / problem.weights.mean(), layout.absorbed
    is_on_fit = np.abs(residuals) <= ZERO * location_scale(problem.data.y)[1]
    if is_on_fit.all():
        return None
    width = _width(residuals[~is_on_fit], tau, len(residuals))
    if not width:
        return None
    # Each effect sits on one of its unit's rows, or between two, which distorts the density there.
    # About the effects of a smoothed loss, the kernel terms are exactly that loss's Hessian.
    smoothed = residuals
    for factor in problem.units.codes.T:
        smoothed = smoothed - _smoothed_effects(smoothed, factor, weights, tau, width)[factor]
    densities = weights * (stats.norm.pdf(smoothed, scale=width) + 1e-12 / width)
    within = layout.within(X, densities)
    hessian = (densities * within.T) @ within
    if len(hessian) and not np.linalg.eigvalsh(hessian)[0] > 1e-9 * densities.sum() / len(X):
        return None

    # The rows on the fit take the slopes that make their unit's add to zero, as its effect requires.
    signs = np.where(is_on_fit, 0.0, tau - (residuals < 0))
    owed = -np.bincount(codes, weights * signs) / (np.bincount(codes, weights * is_on_fit) + 1e-300)
    signs = np.where(is_on_fit, owed.clip(tau - 1, tau)[codes], signs)
    # A unit's own mean of the columns rests on its few rows, and so needs their wider kernel.
    wide = _width(residuals[~is_on_fit], tau, len(X) / layout.n_absorbed)
    near = weights * (np.exp(-0.5 * (smoothed / (2 * wide)) ** 2) + 1e-6)
    rows = weights[:, None] * layout.within(X, near)
    return Sandwich(rows, np.linalg.inv(hessian) / scales, signs, tau)


def _width(residuals: Array, tau: float, size: float) -> float:
    """Return that of a Gaussian kernel as wide as Parente and Santos Silva's, for `size` rows."""
    h = inner_bandwidth(tau, size)
    return (ndtri(tau + h) - ndtri(tau - h)) * stats.median_abs_deviation(residuals) / np.sqrt(3)


def _smoothed_effects(
    residuals: Array, codes: Array, weights: Array, tau: float, width: float
) -> Array:
    """Return each level's tau-quantile of its residuals, with normal noise of this width added."""
    effects = np.zeros(codes.max() + 1)
    for _ in range(N_STEPS):
        z = (effects[codes] - residuals) / width
        excess = np.bincount(codes, weights * (ndtr(z) - tau))
        slope = np.bincount(codes, weights * np.exp(-0.5 * z**2)) / np.sqrt(2 * np.pi)
        effects -= width * np.clip(excess / (slope + 1e-9), -0.5, 0.5)
    return effects
