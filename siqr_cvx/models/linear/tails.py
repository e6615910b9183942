"""Inference far out in a tail (Chernozhukov, Fernandez-Val and Kaji, 2018)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from siqr_cvx.data.dataset import Data
from siqr_cvx.models.linear.fitted import LinearFit
from siqr_cvx.models.linear.repeated import RepeatedRegression
from siqr_cvx.models.single_index.tails import IndexFit, is_plain_index
from siqr_cvx.support.checks import check_choice, check_count, check_level
from siqr_cvx.support.matrices import dense
from siqr_cvx.support.parallel import progress, single_blas_thread, spawn_seeds
from siqr_cvx.support.types import Array, Estimator
from siqr_cvx.support.warning import warn

MIN_TAIL_ROWS = 5  # expected beyond the fit; with fewer, an index is noise
SPACING = 10  # rows between the two quantiles that set the scale; the authors advise 5 to 20
MAX_SUBSAMPLE_TAIL = 0.2  # the authors' limit: further in, a quantile is no longer extreme
TIED = 1e-9  # a gap between quantiles below this share of the response's scale is rounding


@dataclass(frozen=True)
class TailIndex:
    """The extreme value index of a tail, with a confidence interval.

    Parameters
    ----------
    estimate
        Positive for a tail that falls like ``|y| ** (-1 / estimate)``, zero for one like the normal
        or the exponential, and negative for one that ends.
    lower, upper
        The ends of the interval.
    method
        "hill" or "pickands".
    tau, n_beyond
        The level of the fit, and how many rows lie beyond it.
    """

    estimate: float
    lower: float
    upper: float
    method: str
    tau: float
    n_beyond: int


def tail_index(
    model: Estimator, method: str = "hill", level: float = 0.95, *, center: bool = False
) -> TailIndex:
    """Estimate how heavy the response's tail is beyond a fitted quantile.

    Parameters
    ----------
    model : LinearQuantileRegressor or SingleIndexQuantileRegressor
        Fitted without a penalty, at the tau where the tail starts: below 0.5 for the lower tail.
        Below, a is ``min(tau, 1 - tau)``.
    method : "hill" or "pickands"
        Hill's is the mean of ``log(y / fitted)`` over the rows beyond the fit. It is the more
        precise, but holds only for a heavy tail, measured from zero. That of Pickands compares the
        fits at a, 2 a and 4 a at the mean of X, and holds for any tail.
    level : float
        Of the interval, which takes the tail beyond tau to be exactly of Pareto's form.
    center : bool
        For Hill's: measure from the fitted median instead of zero.

    Examples
    --------
    >>> from siqr_cvx import LinearQuantileRegressor, datasets
    >>> model = LinearQuantileRegressor(0.9, formula="foodexp ~ income").fit(datasets.load_engel())
    >>> round(tail_index(model, "pickands").estimate, 3)
    -0.507
    """
    check_choice("method", method.lower() if isinstance(method, str) else method, ESTIMATES)
    ends = 0.5 + check_level(level, "level") * np.array([-0.5, 0.5])
    if not (hasattr(type(model), "dual_") or is_plain_index(model)):
        raise ValueError(
            "tail_index is for LinearQuantileRegressor, or for a fitted single index of one "
            f"uncensored quantile; got {type(model).__name__}."
        )
    with single_blas_thread():
        fit = IndexFit(model) if is_plain_index(model) else LinearFit(model)
        tail = _Tail(fit)
        if not fit.is_plain:
            raise ValueError(
                "tail_index does not hold where a penalty or constraint changes the fit."
            )
        if fit.tau == 0.5:
            raise ValueError("tau=0.5 is in neither tail. Fit at a tau such as 0.05 or 0.95.")
        if fit.n_rows * tail.share < MIN_TAIL_ROWS - 1e-9 or tail.is_beyond.sum() < 2:
            raise ValueError(
                f"The tail has too few rows: {tail.is_beyond.sum()} of {fit.n_rows:,} lie beyond the "
                f"fit at tau={fit.tau:g}, and an index needs about {MIN_TAIL_ROWS}. Move tau towards "
                "0.5, or use more rows."
            )
        estimate, limits = ESTIMATES[method.lower()](tail, ends, center)
    lower, upper = sorted(map(float, limits))
    count = int(tail.is_beyond.sum())
    return TailIndex(float(estimate), lower, upper, method.lower(), fit.tau, count)


class _Tail:
    """A fit seen from its nearer tail, which holds a `share` of the rows. Outwards is `sign`."""

    def __init__(self, fit: LinearFit | IndexFit) -> None:
        self.fit, self.share = fit, min(fit.tau, 1 - fit.tau)
        self.sign = 1 if fit.tau > 0.5 else -1
        self.is_beyond = (self.sign * fit.residuals > 0) & ~fit.is_on_fit

    def tau(self, share: float) -> float:
        """Return the level that leaves this share in the tail."""
        return 1 - share if self.sign > 0 else share

    def fitted(self, share: float) -> Array:
        """Return each row's fitted quantile with this share beyond it."""
        fit = self.fit
        if isinstance(fit, IndexFit):
            return fit.quantiles(self.tau(share))
        line = fit.line
        if share != self.share:
            line = fit.free_step.solve(tau=self.tau(share), start=line)
        return fit.data.X @ line.coef + line.intercept


def _hill(tail: _Tail, ends: Array, center: bool) -> tuple[float, Array]:
    """Beyond the fit, the logarithms are exponential with the index as their mean."""
    fit, rows = tail.fit, tail.is_beyond
    origin = tail.fitted(0.5)[rows] if center else 0.0
    y, fitted = fit.data.y[rows] - origin, tail.fitted(tail.share)[rows] - origin
    remedy = "Use method='pickands'" + ("." if center else ", or center=True.")
    if count := np.count_nonzero(y * fitted <= 0):
        raise ValueError(
            f"Hill's index needs log(y / fitted), but the two differ in sign in {count} of the "
            f"{len(y)} rows beyond the fit. {remedy}"
        )
    if (tail.sign * fitted < 0).any():
        warn(
            f"Hill's index is for a tail that runs away from zero, and this one runs towards it in "
            f"{np.count_nonzero(tail.sign * fitted < 0)} of {len(y)} rows. {remedy}"
        )
    estimate = float(np.average(np.log(y / fitted), weights=fit.weights[rows]))
    size = _effective(fit.weights[rows])
    return estimate, estimate * size / stats.gamma.ppf(ends, size)


def _pickands(tail: _Tail, ends: Array, center: bool) -> tuple[float, Array]:
    """The variance is that of Dekkers and de Haan (1989)."""
    fit = tail.fit
    if tail.share >= 0.25:
        raise ValueError(
            f"method='pickands' also fits at four times the tail's share, so tau must be below 0.25 "
            f"or above 0.75; got {fit.tau:g}."
        )
    centres = [fit.weights @ tail.fitted(k * tail.share) / fit.n_rows for k in (1, 2, 4)]
    outer, inner = -tail.sign * np.diff(centres)
    if min(outer, inner) <= TIED * fit.scale:
        raise ValueError(
            f"The fitted quantiles next to tau={fit.tau:g} are tied, so they tell no index. Move tau "
            "towards 0.5, or dither the response."
        )
    estimate = np.log2(outer / inner)
    slope = (
        2 * np.log(2) ** 2 * special.exprel(estimate * np.log(2))
    )  # 2 log 2 (2^index - 1) / index
    error = np.sqrt((2 ** (2 * estimate + 1) + 1) / (_effective(fit.weights) * tail.share)) / slope
    return estimate, estimate + error * stats.norm.ppf(ends)


def _effective(weights: Array) -> float:
    """Return the number of equal weights that would give as precise a mean."""
    return float(weights.sum() ** 2 / (weights @ weights))


ESTIMATES = {"hill": _hill, "pickands": _pickands}


def extreme_deviations(
    fit: LinearFit, n_boot: int, subsample: int | None, random_state: Any
) -> tuple[Array, int]:
    """Return draws of the error of the intercept and slopes, and the size of the subsamples.

    With few rows beyond the fit, the error is not normal, and the bootstrap fails. Divided by the gap
    to a second quantile, it has a limit law that subsamples share, at a tau that leaves as many rows
    in their tail (Chernozhukov and Fernandez-Val, 2011).
    """
    tail, n_rows, data = _Tail(fit), fit.n_rows, fit.data
    extra = fit.n_coef + SPACING
    size = max(n_rows // 5, 3 * extra) if subsample is None else subsample
    check_count("subsample", size, 3 * extra)
    if 2 * size > n_rows:
        raise ValueError(
            f"se='extreme' needs subsamples of at most half the rows; they would hold {size:,} of "
            f"{n_rows:,}. Use more rows, fewer columns, or a smaller subsample=."
        )
    if n_rows * tail.share < 1 - 1e-9:
        raise ValueError(
            f"The tail has too few rows: at tau={fit.tau:g}, less than one of {n_rows:,} is expected "
            "beyond the fit. Move tau towards 0.5, or use more rows."
        )
    share = max(min(tail.share * n_rows / size, MAX_SUBSAMPLE_TAIL), tail.share)
    ratio = 1 + extra / (tail.share * n_rows)

    def standardized(part: Data, share: float) -> tuple[Array, float]:
        """Return the coefficients at a share of the tail, and the unit of their error."""
        X = dense(part.X)
        regression = RepeatedRegression(X, part.weights, part.has_intercept, fit.model.solver)
        (outer,) = regression.solve(part.y[None], tail.tau(share), fit.line)
        (inner,) = regression.solve(part.y[None], tail.tau(min(ratio * share, 0.99)), outer)
        gap = np.average(X, 0, part.weights) @ (outer.coef - inner.coef)
        gap = abs(gap + outer.intercept - inner.intercept)
        coef = np.append([outer.intercept][: fit.n_ones], outer.coef)
        return coef, gap / np.sqrt(share * len(X))

    unit, truth, draws = standardized(data, tail.share)[1], standardized(data, share)[0], []
    seeds = spawn_seeds(random_state, check_count("n_boot", n_boot, 20))
    for seed in progress(seeds, "subsamples", n_boot):
        part = data.take(np.random.default_rng(seed).choice(n_rows, size, replace=False))
        if part.why_unidentified() is None:
            coef, own_unit = standardized(part, share)
            if min(own_unit, unit) > TIED * fit.scale:
                draws.append((coef - truth) * unit / own_unit)
    if len(draws) < 0.8 * n_boot:
        raise ValueError(
            f"se='extreme' failed in {n_boot - len(draws)} of {n_boot} subsamples, whose quantiles "
            "are tied or whose columns are collinear. Dither the response, merge rare categories, "
            "or raise subsample=."
        )
    return np.array(draws) / np.sqrt(1 - size / n_rows), size  # subsamples overlap the whole
