"""Koenker and Xiao's (2002) tests that covariates only shift, or shift and stretch, the response."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr
from sklearn.base import BaseEstimator

from siqr_cvx.data.dataset import Data
from siqr_cvx.data.scaling import standardize
from siqr_cvx.data.training import read_training
from siqr_cvx.inference.kernel_density import adaptive_widths, mixture_density
from siqr_cvx.inference.result import TestResult
from siqr_cvx.models.linear.estimator import LinearQuantileRegressor
from siqr_cvx.models.linear.lack_of_fit import as_linear
from siqr_cvx.models.linear.repeated import RepeatedRegression
from siqr_cvx.plotting.axes import panels_for, plain
from siqr_cvx.support.checks import check_choice, check_count, check_taus
from siqr_cvx.support.loss import sample_size
from siqr_cvx.support.matrices import dense
from siqr_cvx.support.parallel import fixed_seed, single_blas_thread
from siqr_cvx.support.types import Array, ArrayLike, Estimator, Panels, Seed, Table
from siqr_cvx.support.warning import warn

HYPOTHESES = ("location", "location_scale")
LEVELS = (0.1, 0.05, 0.01)
N_POINTS = 200  # quantiles of the errors that stand for all of them in the density
MIN_SCALE = 0.1  # of a row, relative to the mean scale


@dataclass(repr=False, kw_only=True)
class ProcessTest(TestResult):
    """A test whose statistic is the largest value of a process in tau.

    Parameters
    ----------
    title, statistic, p_value, facts, table
        As for `TestResult`.
    process
        By tau. Its column "joint" gives the joint statistic, and each other that of one slope.
    limits
        Each column's critical value at 5%.
    """

    process: pd.DataFrame
    limits: pd.Series

    def plot(self, ax: Panels | None = None) -> Panels:
        """Plot each process with its critical values, one to an Axes.

        Parameters
        ----------
        ax
            One Axes per curve; a new figure by default.

        Returns
        -------
        Axes or array of Axes
            Those that were drawn on.
        """
        drawn, panels = panels_for(ax, self.process.shape[1], "process")
        for k, panel in enumerate(panels):
            panel.plot(self.process.iloc[:, k])
            limits = self.limits.iloc[k] * np.array([1, -1] if k else [1])
            panel.hlines(limits, 0, 1, "0.4", "--", label="5% critical value")
            panel.set(title=plain(self.process.columns[k]), xlabel="tau", xlim=(0, 1))
        panels[0].legend(frameon=False)
        return drawn


def khmaladze(
    X: Table | Estimator,
    y: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    *,
    formula: str | None = None,
    hypothesis: str = "location",
    taus: ArrayLike | None = None,
    n_draws: int = 20_000,
    random_state: Seed = None,
    missing: str = "raise",
    functions: dict[str, Any] | None = None,
) -> ProcessTest:
    """Test that all quantile regressions follow from one error distribution.

    Under "location", the slopes b(tau) are constant. Under "location_scale", each is an affine
    function of the intercept's process. The standardised departure from that is a Brownian bridge
    plus terms in the estimated parameters. Khmaladze's transformation removes those and leaves a
    Brownian motion W; the statistic is ``max over taus of sum_j |W_j(tau)|``.

    Parameters
    ----------
    X, y, sample_weight, formula, missing, functions
        As for `LinearQuantileRegressor`. Or X alone is a fitted linear or transformation model,
        whose data are used, the latter's on its transformed scale.
    hypothesis : {"location", "location_scale"}
        Whether the columns only shift the distribution, or may also stretch it.
    taus : array, optional
        Increasing levels; 0.05, 0.06, ..., 0.95 by default.
    n_draws, random_state
        For the simulation of W on the same levels. None uses a fixed seed.

    Returns
    -------
    ProcessTest
        The joint test, with critical values in `facts`, and each slope's own test in `table`. Its
        `plot` shows the transformed processes.

    Examples
    --------
    >>> from siqr_cvx import datasets
    >>> result = khmaladze(datasets.load_faithful(), formula="waiting ~ I(1 * (eruptions >= 3))")
    >>> result.p_value > 0.1
    True
    """
    name = hypothesis.replace("-", "_") if isinstance(hypothesis, str) else hypothesis
    has_scale = check_choice("hypothesis", name, HYPOTHESES) == "location_scale"
    taus = _levels(taus)
    check_count("n_draws", n_draws, 100)
    reader = LinearQuantileRegressor(formula=formula, missing=missing, functions=functions)
    data, n = _read(X, y, sample_weight, reader)
    with single_blas_thread():
        process, nuisance, correlation = _departure(data, n, taus, has_scale)
        motion = martingale(process, nuisance, taus)
    values, vectors = np.linalg.eigh(correlation)
    sums = np.abs(motion @ (vectors / np.sqrt(values)) @ vectors.T).sum(axis=1)
    statistic = float(sums.max())
    seed = int(fixed_seed(random_state).generate_state(1)[0])
    joint, single = limit_draws(tuple(taus[: len(motion)]), len(data.names), n_draws, seed)
    table = pd.DataFrame({"statistic": np.abs(motion).max(axis=0)}, data.names)
    table["p_value"] = [_p_value(single, value) for value in table.statistic]
    facts = {f"{level:.0%} critical value": np.quantile(joint, 1 - level) for level in LEVELS}
    title = f"Khmaladze test of the {name.replace('_', '-')} shift hypothesis"
    names, index = ["joint", *data.names], pd.Index(taus[: len(motion)], name="tau")
    limits = np.quantile([joint, single], 0.95, axis=1).repeat([1, len(data.names)])
    return ProcessTest(
        title,
        statistic,
        _p_value(joint, statistic),
        facts,
        table,
        process=pd.DataFrame(np.column_stack([sums, motion]), index, names),
        limits=pd.Series(limits, names),
    )


def martingale(process: Array, nuisance: Array, taus: Array) -> Array:
    """Turn Brownian bridges, plus any multiples of the `nuisance` curves, into Brownian motions.

    Each increment is regressed on the curves' increments to its right, and replaced by its
    standardised forecast error: recursive residuals, which are exactly independent. The last levels
    drop out, since too few increments lie beyond them.
    """
    widths = np.sqrt(np.diff(taus, prepend=0, append=1))[:, None]
    steps = np.diff(process, axis=0, prepend=0, append=0) / widths
    curves = np.hstack([widths, np.diff(nuisance, axis=0, prepend=0, append=0) / widths])
    errors = np.empty((len(steps) - curves.shape[1], steps.shape[1]))
    for k in range(len(errors)):
        forecast = np.linalg.lstsq(curves[k + 1 :].T, curves[k], rcond=None)[0]
        errors[k] = (steps[k] - forecast @ steps[k + 1 :]) / np.sqrt(1 + forecast @ forecast)
    return np.cumsum(errors * widths[: len(errors)], axis=0)


@lru_cache(maxsize=8)
def limit_draws(
    taus: tuple[float, ...], count: int, n_draws: int, seed: int
) -> tuple[Array, Array]:
    """Return draws of ``max sum_j |W_j(tau)|`` for `count` Brownian motions, and for one."""
    rng, position = np.random.default_rng(seed), np.zeros((count, n_draws))
    joint, single = np.zeros((2, n_draws))
    for width in np.diff(taus, prepend=0):
        position += np.sqrt(width) * rng.standard_normal(position.shape)
        joint = np.maximum(joint, np.abs(position).sum(axis=0))
        single = np.maximum(single, np.abs(position[0]))
    return joint, single


def _p_value(draws: Array, statistic: float) -> float:
    return (1 + int(np.count_nonzero(draws >= statistic))) / (1 + len(draws))


def _levels(taus: Any) -> Array:
    if taus is None:
        return np.arange(5, 96) / 100
    levels = check_taus(taus)
    if len(levels) < 5 or (np.diff(levels) <= 0).any():
        raise ValueError(f"taus must hold at least 5 levels, in increasing order; got {taus!r}.")
    return levels


def _read(
    X: Any, y: Any, sample_weight: Any, reader: LinearQuantileRegressor
) -> tuple[Data, float]:
    if not isinstance(X, BaseEstimator):
        data = read_training(reader, X, y, sample_weight, allow_sparse=True)
    elif y is None and sample_weight is None and reader.formula is None:
        data = as_linear(X, "khmaladze").data_
    else:
        raise ValueError(
            "A fitted model brings its own data: leave out y, sample_weight and formula."
        )
    data.refuse_units("khmaladze")
    if not data.has_intercept or not data.names:
        raise ValueError("khmaladze needs a model with an intercept and at least one column.")
    n, data = sample_size(data.weights), replace(data, X=dense(data.X)).merged()
    if reason := data.why_unidentified():
        raise ValueError(f"khmaladze needs a design of full rank. {reason.split('. ')[0]}.")
    if n < 20 * (len(data.names) + 1):
        message = (
            f"{n:.0f} rows are few for {len(data.names) + 1} coefficients: the p-value is rough."
        )
        warn(message)
    tied = np.bincount(np.unique(data.y, return_inverse=True)[1], data.weights).max()
    if 0.1 < (share := tied / data.weights.sum()) < 1:
        message = (
            f"{share:.0%} of {data.response!r} is one value. The test assumes a continuous "
            "response, and ties alone can make it reject."
        )
        warn(message)
    return data, n


def _departure(data: Data, n: float, taus: Array, has_scale: bool) -> tuple[Array, Array, Array]:
    """Return the slopes' standardised departure from the null, its nuisance curves, its correlation."""
    weights = data.weights / data.weights.sum()
    design = standardize(data.X, weights, True, 1)[0]
    X, lines = design[:, 1:], list[Any]()
    regression = RepeatedRegression(X, weights)
    for tau in taus:
        lines += regression.solve(data.y[None], tau, lines[-1] if lines else None)
    slopes, centres = (np.array(column) for column in zip(*lines, strict=True))
    if np.ptp(centres) <= 1e-9 * np.ptp(data.y) or not np.ptp(data.y):
        raise ValueError(
            f"The fitted quantiles of {data.response!r} are the same at every tau, so its errors "
            "have no density. The test needs a continuous response with some noise."
        )
    # The null model: slopes = shift + stretch * (the quantile at the mean of X).
    centres, stretch = centres - centres.mean(), np.zeros(X.shape[1])
    if has_scale:
        stretch = centres @ slopes / (centres @ centres)
    shift, scales = slopes.mean(axis=0), np.maximum(1 + X @ stretch, MIN_SCALE)
    errors = (data.y - np.mean([line.intercept for line in lines]) - X @ shift) / scales
    quantiles, density = _density_quantile(errors, weights, n, taus)
    bread = np.linalg.inv((weights / scales * design.T) @ design)
    half = design @ bread @ np.vstack([-stretch, np.eye(len(stretch))])
    cov = (weights * half.T) @ half
    spreads = np.sqrt(cov.diagonal())
    departure = slopes - shift - np.outer(centres, stretch)
    nuisance = np.column_stack([density, density * quantiles][: 1 + has_scale])
    process = np.sqrt(n) * density[:, None] * departure / spreads
    return process, nuisance / np.abs(nuisance).max(axis=0), cov / np.outer(spreads, spreads)


def _density_quantile(errors: Array, weights: Array, n: float, taus: Array) -> tuple[Array, Array]:
    """Return the errors' quantiles and the density there, by Silverman's adaptive kernel."""
    levels = (np.arange(N_POINTS) + 0.5) / N_POINTS
    points = np.quantile(errors, levels, weights=weights, method="inverted_cdf")
    width = 0.9 * min(points.std(), stats.iqr(points) / 1.34 or np.inf) * n**-0.2
    masses = np.full(N_POINTS, 1 / N_POINTS)
    widths = adaptive_widths(points, masses, width)
    grid = np.sort(np.r_[points - 3 * widths, points, points + 3 * widths])
    quantiles = np.interp(taus, ndtr((grid[:, None] - points) / widths).mean(axis=1), grid)
    return quantiles, mixture_density(points, masses, quantiles, widths)
