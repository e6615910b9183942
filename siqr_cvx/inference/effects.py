"""Marginal effects: how the fitted quantile changes with each of a fit's own variables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from siqr_cvx.base.contract import Fit, Model
from siqr_cvx.data.dataset import evenly_spaced
from siqr_cvx.data.frames import as_pandas, row_labels
from siqr_cvx.data.variables import Variables, steps_for
from siqr_cvx.support.matrices import dense
from siqr_cvx.support.types import Array, Matrix, Table
from siqr_cvx.support.warning import warn

N_PROBED = 20  # rows at which a model's predictions are compared with those of an index
SAME = 1e-12  # of the predictions: a smaller difference is rounding
Predict = Callable[[Matrix], Array]


def marginal_effects(model: Any, X: Table, categories: bool) -> pd.DataFrame | Array:
    """Return the effects at the rows of X, labelled if X is; `QuantileRegressor` describes them."""
    effects = Effects(Variables.of(model, X), categories)
    values, X = effects.of_estimator(model), as_pandas(X)
    labels = effects.labels(model.taus_ if values.ndim > 2 else None)
    values = values.reshape(len(values), len(labels))
    return pd.DataFrame(values, row_labels(X), labels) if isinstance(X, pd.DataFrame) else values


class Effects:
    """The changes of the design at some rows whose effects are wanted, of one fit or of many.

    A number has a `direction`, the derivative of the design in it. Each later level of a category
    has a `contrast`: what takes the design to that level, and what takes it to the first. A level
    that has a fixed effect adds the difference of those, which `of_fixed_effects` holds.
    """

    def __init__(self, variables: Variables, categories: bool = True) -> None:
        self.design, self.probes = variables.design, _probes(variables.estimator.data_.X)
        self.directions: dict[str, sparse.csr_array] = {}
        self.contrasts: dict[str, tuple[sparse.csr_array, sparse.csr_array]] = {}
        self.of_fixed_effects: dict[str, float] = {}
        for name in variables.names:
            if (levels := variables.levels(name)) is None:
                self.directions[name] = variables.direction(name)
            elif categories:
                first, *moves = (
                    sparse.csr_array(variables.design_with(name, level) - self.design)
                    for level in levels
                )
                base, *own = variables.fixed_effects(name, levels)
                for level, move, effect in zip(levels[1:], moves, own, strict=True):
                    self.contrasts[f"{name}[T.{level}]"] = move, first
                    if effect or base:
                        self.of_fixed_effects[f"{name}[T.{level}]"] = effect - base

    def labels(self, taus: Array | None = None) -> pd.Index:
        """Return the names of the effects; for a model of several quantiles, under each tau."""
        names = [*self.directions, *self.contrasts]
        if taus is None:
            return pd.Index(names)
        return pd.MultiIndex.from_product([list(taus), names], names=["tau", None])

    def at_rows(self, predict: Predict, fit: Fit) -> Array:
        """Return the effects, rows by effects; for several quantiles, rows by taus by effects."""
        X = self.design
        if (slopes := self._index_slopes(predict, fit)) is not None:
            found = [slopes * (direction @ fit.coef) for direction in self.directions.values()]
        else:
            found = [_derivative(predict, dense(X), each) for each in self.directions.values()]
        found += [predict(X + move) - predict(X + first) for move, first in self.contrasts.values()]
        return np.stack(found, axis=-1) if found else np.empty((X.shape[0], 0))

    def of_estimator(self, estimator: Any) -> Array:
        """Return `at_rows` for a fitted estimator, and warn where its fit moves in jumps alone."""
        predict = estimator.predict_design
        values = self.at_rows(predict, estimator.solution_)
        values += np.array([self.of_fixed_effects.get(name, 0.0) for name in self.labels()])
        if is_linear(predict, estimator.solution_, self.probes):
            return values
        for k, (name, direction) in enumerate(self.directions.items()):
            if values[..., k].any() or not direction.nnz:
                continue
            X, columns = dense(self.probes), np.unique(direction.indices)
            moved = X.copy()
            moved[:, columns] = np.roll(X[:, columns], 1, axis=0)
            if not _agree(predict(moved), predict(X)):
                warn(
                    f"The fit changes with {name!r} in jumps, which a derivative leaves out. To see "
                    "them, use plotting.plot_effect."
                )
        return values

    def average(self, weights: Array, model: Model, fit: Fit) -> Array:
        """Return the mean effects of any fit of a model."""
        values = self.at_rows(partial(model.predict, fit), fit)
        return np.average(values, axis=0, weights=weights).ravel()

    def of_slopes(self, weights: Array) -> Array:
        """Return the matrix that takes the slopes of a linear fit to its mean effects."""
        moves = [*self.directions.values(), *(a - b for a, b in self.contrasts.values())]
        return np.array([move.T @ weights / weights.sum() for move in moves])

    def _index_slopes(self, predict: Predict, fit: Fit) -> Array | None:
        """Return the link's slope at each row, if the model is a link of ``X @ coef``; else None.

        A local fit has a slope of its own, which is far smoother than differences of its values.
        """
        if is_linear(predict, fit, self.probes):
            return np.ones(self.design.shape[0])
        has_slope = hasattr(fit.link, "derivative") and np.shape(fit.coef) == self.probes.shape[1:]
        if has_slope and _agree(predict(self.probes), fit.link(self.probes @ fit.coef)):
            return fit.link.derivative(self.design @ fit.coef)
        return None


def is_linear(predict: Predict, fit: Fit, X: Matrix) -> bool:
    """Return whether the fitted quantile is ``X @ coef`` plus a constant, at the fit's rows X."""
    if fit.link is not None or np.shape(fit.coef) != X.shape[1:]:
        return False
    some = _probes(X)
    found, line = predict(some), some @ fit.coef
    return found.ndim == 1 and _agree(found, line + np.mean(found - line))


def is_planes(predict: Predict, fit: Fit, X: Matrix) -> bool:
    """Return whether the fit is a plane for each of several taus, at the fit's rows X."""
    if fit.link is not None or np.ndim(fit.intercept) != 1:
        return False
    some, coef = _probes(X), np.atleast_2d(fit.coef)
    return coef.shape[1] == X.shape[1] and _agree(predict(some), some @ coef.T + fit.intercept)


def _probes(X: Matrix) -> Matrix:
    return X[evenly_spaced(X.shape[0], N_PROBED)]


def _agree(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max() <= SAME * np.abs(first).max())


def _derivative(predict: Predict, X: Array, direction: sparse.csr_array) -> Array:
    """Return the derivative of the predictions along a direction, by central differences."""
    total = 0.0 * predict(X[:1])
    for column in np.unique(direction.indices):
        x, step = X[:, column], steps_for(X[:, column])
        sides = []
        for moved in (x + step, x - step):
            sides.append(_predict_with(predict, X, column, moved, x))
        (high, above), (low, below) = sides
        factors = dense(direction[:, [column]])[:, 0] / (high - low)
        total = total + (factors * (above - below).T).T
    return np.broadcast_to(total, (len(X), *total.shape[1:]))


def _predict_with(
    predict: Predict, X: Array, column: int, moved: Array, x: Array
) -> tuple[Array, Array]:
    """Return new values of a column and the predictions there, kept inside the model's domain."""
    changed = X.copy()
    try:
        changed[:, column] = moved
        return moved, predict(changed)
    except ValueError:
        changed[:, column] = moved = moved.clip(x.min(), x.max())
        return moved, predict(changed)
