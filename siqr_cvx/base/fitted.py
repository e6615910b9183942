"""The two kinds of fitted object that the shared tools take."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from siqr_cvx.base.contract import Model
from siqr_cvx.data.dataset import Data
from siqr_cvx.support.checks import check_level
from siqr_cvx.support.sealing import as_fitted
from siqr_cvx.support.types import Array, Design
from siqr_cvx.support.wording import listing


@runtime_checkable
class OneModel(Protocol):
    """A `QuantileRegressor`. Once fitted, it has `data_`, `model_` and `solution_`."""

    summarizer: Any
    has_neighbours: bool

    def bind(self, data: Data) -> Model: ...

    def predict_design(self, design: Design) -> Array: ...


@runtime_checkable
class SeveralFits(Protocol):
    """A fitted `MultiQuantile`."""

    estimators_: list[Any]
    taus_: Array


def one_fit(model: Any, tau: float | None = None) -> Any:
    """Return an estimator as it was fitted: itself, a pipeline's last step, or the fit at `tau`."""
    check_is_fitted(model)
    if isinstance(model, SeveralFits):
        model = model.estimators_[place_of(tau, model.taus_)]
    model = model[-1] if isinstance(model, Pipeline) else model
    if not isinstance(model, OneModel):
        raise ValueError(
            f"model must be a fitted QuantileRegressor or MultiQuantile; got {type(model).__name__}. "
            "Of a search, pass best_estimator_."
        )
    return as_fitted(model)


def place_of(tau: float | None, taus: Array) -> int:
    """Return the position of `tau` among the fitted `taus`; by default, of that nearest 0.5."""
    distances = np.abs(taus - (0.5 if tau is None else check_level(tau)))
    if tau is not None and not np.isclose(distances.min(), 0):
        raise ValueError(f"tau must be one that was fitted, {listing(taus.tolist())}; got {tau!r}.")
    return int(np.argmin(distances))
