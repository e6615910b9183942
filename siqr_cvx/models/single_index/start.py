"""Starting values for the index."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from siqr_cvx.base.alpha import fit_penalized
from siqr_cvx.data.arrays import as_vector
from siqr_cvx.data.dataset import Data, evenly_spaced
from siqr_cvx.data.isolated import isolated_row
from siqr_cvx.data.scaling import standardize, unit
from siqr_cvx.models.linear.algorithm import LinearModel
from siqr_cvx.models.single_index.gradients import (
    average_derivative,
    outer_product_directions,
    relevance,
)
from siqr_cvx.models.single_index.refine import Profile
from siqr_cvx.penalties import Lasso
from siqr_cvx.smoothing.bandwidth import (
    FACTORS,
    MAX_ROWS,
    N_NEIGHBORS,
    leave_one_out,
    mean_and_error,
)
from siqr_cvx.smoothing.inverse_regression import sir_directions
from siqr_cvx.smoothing.settings import Smoothing
from siqr_cvx.support.checks import check_choice
from siqr_cvx.support.coefficients import position
from siqr_cvx.support.loss import sample_size
from siqr_cvx.support.types import Array, ArrayLike, PenaltyLike

STARTS = ("auto", "linear", "ade", "sir")
PILOT_FACTOR = 1.2  # of the bandwidth at which candidates are compared


def choose_start(
    data: Data,
    tau: float = 0.5,
    init: ArrayLike | Mapping[str, float] = "auto",
    *,
    penalty: PenaltyLike = None,
    alpha: float | str = "bic",
    solver: str | None = None,
    presolve: bool = True,
) -> Array:
    """Return a unit vector to start an index from.

    Parameters
    ----------
    data : Data
        The rows, as an estimator's `bind` gets them.
    tau, init, penalty, alpha, solver, presolve
        As for `SingleIndexQuantileRegressor`. With a penalty, wide data get a sparse start.
    """
    linear = LinearModel(replace(data, has_intercept=True), tau, penalty, None, solver, presolve)
    if not isinstance(init, str):
        coef = as_vector("init", _in_column_order(init, data.names), len(data.names))
        if not coef.any():
            raise ValueError("init must not be all zeros: it gives the direction of the index.")
        return unit(coef)
    check_choice("init", init, STARTS, "a vector")
    linear = _without_isolated_rows(linear)
    data, tau = linear.data, linear.tau
    some = data.take(evenly_spaced(len(data.y), MAX_ROWS))
    X, _, scales = standardize(some.X, some.weights)
    if init == "sir":
        coef = sir_directions(data.X, data.y, data.weights)[0][:, 0]
    elif init == "ade":
        coef = average_derivative(X, some.y, some.weights, tau, linear.solver) / scales
    else:
        coef = _linear_start(linear, alpha, is_penalized=init == "linear")
    if not (coef * X.any(axis=0)).any():  # no slope at all: take the column that matters most alone
        scores = relevance(X, some.y, some.weights, tau) + X.any(axis=0)
        coef = np.eye(len(scales))[np.argmax(scores)]
    if init == "auto":
        coef = _best_start(pilot_profile(some, tau), coef * scales, has_room(linear)) / scales
    return unit(coef)


def pilot_profile(data: Data, tau: float) -> Profile:
    """Return the loss by which starts are compared: on some of the rows, at a set bandwidth."""
    some = data.take(evenly_spaced(len(data.y), MAX_ROWS))
    X, _, scales = standardize(some.X, some.weights)
    smoothing = Smoothing(PILOT_FACTOR * sample_size(some.weights) ** -0.2, True, N_NEIGHBORS)
    return Profile(X, some.y, some.weights, tau, smoothing, scales)


def has_room(linear: LinearModel) -> bool:
    """Return whether there are rows enough for an unpenalised index to guide a penalised one."""
    return linear.penalty is None or (not linear.data.is_high_dimensional and linear.is_identified)


def _without_isolated_rows(linear: LinearModel) -> LinearModel:
    """Leave out rows so far from all others in X that each would decide the start by itself."""
    while True:
        weights = linear.weights / linear.weights.sum()
        rows = linear.step.design[:, 1:] * np.sqrt(weights)[:, None]
        row = isolated_row(rows, weights, *_decompose(rows))
        if row is None:
            return linear
        rest = linear.bind(linear.data.take(np.delete(np.arange(len(weights)), row)))
        if linear.is_identified and not rest.is_identified:  # such as a dummy's only row
            return linear
        linear = rest


def _decompose(rows: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and vectors of ``rows.T @ rows``; of wide rows, only the largest."""
    if len(rows) >= rows.shape[1]:
        values, vectors = np.linalg.eigh(rows.T @ rows)
        return values, vectors
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return values, rows.T @ vectors / np.sqrt(np.maximum(values, 1e-300))


def _linear_start(linear: LinearModel, alpha: Any, is_penalized: bool) -> Array:
    if is_penalized and (coef := fit_penalized(linear, alpha)[0].coef).any():
        return coef
    if has_room(linear):
        return fit_penalized(replace(linear, penalty=None), 0.0)[0].coef
    lasso = replace(linear, penalty=Lasso(list(linear.step.scales)))
    return fit_penalized(lasso, lasso.pivotal_alpha(n_draws=100) / 2)[0].coef


def _best_start(profile: Profile, linear: Array, can_refine: bool) -> Array:
    """Return the linear start, unless a refined one or one from local gradients is clearly better."""
    X, y, weights, tau = profile.X, profile.y, profile.weights, profile.tau
    rivals: list[Array] = []
    for coef in (linear, *outer_product_directions(X, y, weights, tau)):
        if all(abs(unit(X @ coef) @ unit(X @ other)) < 0.98 for other in rivals):
            rivals.append(profile.refine(coef, 8).coef if can_refine else coef)
    better = clearly_better(profile, linear, rivals)
    return linear if better is None else better


def clearly_better(profile: Profile, first: Array, rivals: list[Array]) -> Array | None:
    """Return the rival that beats the `first` start most clearly in leave-one-out loss, if any."""
    X, y, weights, tau = profile.X, profile.y, profile.weights, profile.tau
    factors = np.array([PILOT_FACTOR, FACTORS[-1]])
    own = leave_one_out(X @ first, y, weights, tau, factors)
    own = own[np.argmin(own @ weights)]
    losses = np.array([leave_one_out(X @ coef, y, weights, tau, factors[:1])[0] for coef in rivals])
    gains, errors = mean_and_error(own - losses, weights)
    # Leaving a row out of the link does not leave it out of the index, which flatters a rival.
    flattery = np.count_nonzero(rivals, axis=1) / (2 * len(y) * np.sqrt(tau * (1 - tau)))
    margins = gains - errors - flattery * np.average(own, weights=weights)
    return rivals[int(np.argmax(margins))] if margins.max() > 0 else None


def _in_column_order(init: Any, names: list[str]) -> Any:
    """Return a start that is given by name as a vector; columns that a dict leaves out get zero."""
    is_named = isinstance(init, pd.Series) and (
        not pd.api.types.is_integer_dtype(init.index) or set(map(str, init.index)) == set(names)
    )
    if not (is_named or isinstance(init, Mapping)):
        return init
    by_position = {position(str(name), names): value for name, value in init.items()}
    return [by_position.get(k, 0.0) for k in range(len(names))]
