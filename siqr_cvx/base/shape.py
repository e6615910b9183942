"""Location, scale and shape of a distribution, from its quantiles (Gilchrist, 2000)."""

import re
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from siqr_cvx.base.multi_quantile import MultiQuantile
from siqr_cvx.data.arrays import as_vector, as_weights
from siqr_cvx.data.covariates import columns_with_roles
from siqr_cvx.data.dataset import Data
from siqr_cvx.data.frames import as_floats, as_pandas, row_labels
from siqr_cvx.data.labels import in_row_order
from siqr_cvx.inference.draws import replicate, sampler
from siqr_cvx.inference.summary import format_value
from siqr_cvx.plotting.shape import plot_shape
from siqr_cvx.support.checks import check_count, check_level, check_taus
from siqr_cvx.support.coefficients import position
from siqr_cvx.support.types import Array, ArrayLike, Estimator, Panels, Seed, Table
from siqr_cvx.support.warning import held_warnings, warn


@dataclass(repr=False)
class Shape:
    """The measures `median`, `iqr`, and for each tail q `ipr[q]`, `skewness[q]` and `shape[q]`.

    Attributes
    ----------
    values : DataFrame
        One row for each row of `at`, one column for each measure.
    at
        The rows at which the measures were evaluated.
    tails
        The levels q.
    lower, upper : DataFrame or None
        Pointwise percentile intervals, if there was a bootstrap.
    table : DataFrame
        Each measure's `mean` over the rows, with `lower` and `upper` for that mean.
    notes
        What to know in reading them, such as where quantiles cross.
    """

    values: pd.DataFrame
    table: pd.DataFrame
    at: Table
    tails: list[float]
    lower: pd.DataFrame | None = None
    upper: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        title = f"Location, scale and shape, averaged over {len(self.values)} rows"
        return "\n".join([title, self.table.map(format_value).to_string(), *self.notes])

    def plot(
        self, column: str | int | None = None, tail: float | None = None, axes: Panels | None = None
    ) -> Panels:
        """Plot median, IQR, skewness and shape against a column of `at`; return the four axes.

        Parameters
        ----------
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
        return plot_shape(self, column, tail, axes)


def location_scale_shape(
    estimator: Estimator,
    X: Table,
    y: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    *,
    tails: ArrayLike = 0.1,
    at: Table | None = None,
    rearrange: bool = False,
    n_boot: int = 0,
    level: float = 0.95,
    random_state: Seed = None,
    n_jobs: int | None = None,
    **fit_params: object,
) -> Shape:
    """Describe the distribution of y given x by the fitted quantiles Q of any estimator.

    ``iqr = Q(0.75) - Q(0.25)``, ``ipr = Q(1 - q) - Q(q)``, ``shape = ipr / iqr`` and
    ``skewness = (Q(1 - q) + Q(q) - 2 Q(0.5)) / ipr``. A ratio is NaN where its range is zero.

    Parameters
    ----------
    estimator : estimator or pipeline
        A copy is fitted at each level. Its own `tau`, or `taus`, is ignored.
    X, y, sample_weight, **fit_params
        For the estimator's `fit`.
    tails : float or sequence of float
        The levels q, between 0 and 0.5.
    at : table like X, optional
        Where to evaluate the measures; the rows of X by default.
    rearrange : bool
        Sort each row's quantiles first, so that none cross.
    n_boot, level, random_state, n_jobs
        For intervals from a bootstrap of the rows, which repeats every fit. 0 gives none.

    Returns
    -------
    Shape
        The measures at each row, and their means.

    Examples
    --------
    >>> from siqr_cvx import LinearQuantileRegressor, datasets
    >>> line = LinearQuantileRegressor(formula="waiting ~ eruptions")
    >>> location_scale_shape(line, datasets.load_faithful()).table["mean"].round(1).to_dict()
    {'median': 71.1, 'iqr': 8.1, 'ipr[0.1]': 15.9, 'skewness[0.1]': 0.0, 'shape[0.1]': 2.0}
    """
    tails, taus = _levels(tails)
    n_boot, level = check_count("n_boot", n_boot, 0), check_level(level, "level")
    sample_weight = in_row_order("sample_weight", sample_weight, row_labels(X))
    X, at = as_pandas(X), as_pandas(at)
    X, sample_weight = _without_weights(estimator, X, sample_weight)
    fit = partial(_quantiles, estimator, taus, X, y, X if at is None else at, rearrange, fit_params)
    quantiles = fit(sample_weight)
    values = _measures(quantiles, taus, tails)
    n_rows = np.shape(X)[0]  # type: ignore[arg-type]
    weights = np.ones(n_rows) if sample_weight is None else as_floats(sample_weight)
    weights = as_weights(np.where(np.isnan(weights), 0.0, weights), n_rows)  # fit dropped the gaps
    normalized_weights = weights if at is None else np.ones(len(values))
    at = X if at is None else at
    values.index = at.index if isinstance(at, pd.DataFrame) else values.index
    table = pd.DataFrame({"mean": _mean(values.to_numpy(), normalized_weights)}, values.columns)
    result = Shape(values, table, deepcopy(at), tails)
    if count := int((np.diff(quantiles, axis=1) < -_rounding(quantiles)).any(axis=1).sum()):
        result.notes.append(f"The quantiles cross at {count} rows; rearrange=True sorts them.")
    if count := int((values.isna().any(axis=1) & values["median"].notna()).sum()):
        result.notes.append(f"A range is zero at {count} rows, whose ratios are left undefined.")
    for note in result.notes:
        warn(note)
    if n_boot:
        rows = Data(None, np.zeros(n_rows), weights, [], "", np.arange(n_rows), n_rows)
        is_complete = ~np.isnan(quantiles[:, 0])
        refit = partial(_refit, fit, is_complete)
        found = replicate(lambda: refit, sampler("pairs", rows, 0.5), n_boot, random_state, n_jobs)
        draws = np.full((len(found.values), *values.shape), np.nan)
        draws[:, is_complete] = [
            _measures(q.reshape(-1, len(taus)), taus, tails) for q in found.values
        ]
        levels = [(1 - level) / 2, (1 + level) / 2]
        limits = _limits(draws, levels)
        table["lower"], table["upper"] = _limits(_mean(draws, normalized_weights), levels)
        result.lower, result.upper = (pd.DataFrame(v, values.index, values.columns) for v in limits)
        result.notes.append(f"{100 * level:g}% percentile intervals; {found.describe()}.")
    return result


def sample_shape(y: ArrayLike, tails: ArrayLike = 0.1) -> pd.Series:
    """Return the measures of `location_scale_shape` for a plain sample.

    Parameters
    ----------
    y
        The sample. Its quantiles are interpolated linearly.
    tails
        The levels q, between 0 and 0.5.

    Returns
    -------
    Series
        By measure.

    Examples
    --------
    >>> sample_shape([1, 2, 3, 4, 15], tails=0.25).to_dict()
    {'median': 3.0, 'iqr': 2.0, 'ipr[0.25]': 2.0, 'skewness[0.25]': 0.0, 'shape[0.25]': 1.0}
    """
    tails, taus = _levels(tails)
    if not np.size(y):
        raise ValueError("y is empty: pass at least one value.")
    quantiles = np.quantile(as_vector("y", y, np.size(y)), taus)
    return _measures(quantiles[None], taus, tails).iloc[0].rename(None)


def _levels(tails: Any) -> tuple[list[float], list[float]]:
    levels = check_taus(np.ravel(tails).tolist(), "tails").tolist()
    if max(levels) >= 0.5:
        raise ValueError(f"tails must hold levels between 0 and 0.5, such as 0.1; got {tails!r}.")
    return levels, sorted({0.25, 0.5, 0.75, *levels, *(1 - tail for tail in levels)})


def _without_weights(estimator: Any, X: Table, sample_weight: Any) -> tuple[Table, Any]:
    """Take the weights out of X, where a formula's dot would find them once they are resampled."""
    formula = getattr(estimator, "formula", None)
    if not isinstance(formula, str) or not isinstance(X, pd.DataFrame):
        return X, sample_weight
    names = columns_with_roles(X, {"sample_weight": sample_weight})
    if isinstance(sample_weight, str):
        sample_weight = X.iloc[:, position(sample_weight, [str(name) for name in X.columns])]
    unnamed = [n for n in names if not re.search(rf"(?<!\w){re.escape(str(n))}(?!\w)", formula)]
    return X.drop(columns=unnamed), sample_weight


def _quantiles(
    estimator: Any,
    taus: list[float],
    X: Table,
    y: Any,
    at: Table,
    rearrange: bool,
    fit_params: dict[str, Any],
    weights: Any,
) -> Array:
    """Return rows by taus: from one joint fit if the estimator takes `taus`, else from one each."""
    if "taus" in getattr(estimator, "get_params", dict)():
        model = clone(estimator).set_params(taus=taus)
    else:
        model = MultiQuantile(estimator, taus, rearrange=False)
    model.fit(X, y, sample_weight=weights, **fit_params)
    quantiles = getattr(model, "predict_quantiles", model.predict)(at)
    return np.sort(quantiles, axis=1) if rearrange else quantiles


def _refit(fit: Any, is_complete: Array, y: Array, weights: Array) -> Array:
    with held_warnings():  # the fit to the data has had its say
        quantiles = fit(weights)
    return quantiles[is_complete].ravel()


def _limits(draws: Array, levels: list[float]) -> Array:
    """Return quantiles over the draws; NaN for a ratio that is undefined in all of them."""
    is_undefined = np.isnan(draws).all(axis=0)
    limits = np.nanquantile(np.where(is_undefined, 0.0, draws), levels, axis=0)
    return np.where(is_undefined, np.nan, limits)


def _rounding(quantiles: Array) -> float:
    quantiles = quantiles[~np.isnan(quantiles).any(axis=1)]
    return float(1e-9 * np.median(np.ptp(quantiles, axis=1)) + 1e-13 * np.median(np.abs(quantiles)))


def _measures(quantiles: Array, taus: list[float], tails: list[float]) -> pd.DataFrame:
    Q, rounding = dict(zip(taus, quantiles.T, strict=True)), _rounding(quantiles)

    def ratio(top: Array, bottom: Array) -> Array:
        return top / np.where(np.abs(bottom) > rounding, bottom, np.nan)

    columns = {"median": Q[0.5], "iqr": Q[0.75] - Q[0.25]}
    for q in tails:
        width = columns[f"ipr[{q:g}]"] = Q[1 - q] - Q[q]
        columns[f"skewness[{q:g}]"] = ratio(Q[1 - q] + Q[q] - 2 * Q[0.5], width)
        columns[f"shape[{q:g}]"] = ratio(width, columns["iqr"])
    return pd.DataFrame(columns)


def _mean(values: Array, weights: Array) -> Array:
    """Return the weighted mean over the rows where a measure is defined."""
    with np.errstate(invalid="ignore"):
        return (weights @ np.nan_to_num(values)) / (weights @ ~np.isnan(values))
