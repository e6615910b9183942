"""The part of a fit that hands the rows to the penalties and constraints that ask for them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from siqr_cvx.data.scaling import location_scale
from siqr_cvx.problem.row_terms import NOT_HERE, on_fitted, on_rows
from siqr_cvx.support.coefficients import Coefficients

MISSED = 1e-6  # of the response's scale: more is no solver's noise


@contextmanager
def terms_on_rows(estimator: Any) -> Iterator[None]:
    """Give an estimator's terms its `data_`, for one fit and in `arguments_`; then check the fit."""
    arguments = estimator.arguments_
    bound = on_rows(arguments.get("penalty"), arguments.get("constraints"), estimator.data_)
    penalties, constraints = (on_fitted(bound.get(name)) for name in ("penalty", "constraints"))
    if penalties and estimator.standardize:
        raise ValueError("A penalty on `fitted` cannot be standardised. Pass standardize=False.")
    is_linear = not estimator.linearizes_fitted
    if is_linear and any(each.needs_level for each in penalties):
        raise ValueError(
            "This penalty on `fitted` depends on the intercept, which only a constraint or a "
            "single-index model can take. State it as a constraint, or use differences of `fitted`."
        )
    given = {name: getattr(estimator, name) for name in bound}
    arguments.update(bound)
    vars(estimator).update(bound)
    try:
        yield
    finally:
        vars(estimator).update(given)
    if is_linear and (penalties or constraints):
        _check_linear_fit(estimator, constraints)


def _check_linear_fit(estimator: Any, constraints: list[Any]) -> None:
    """Refuse a fit whose predictions are not the `fitted` that its terms were given."""
    data, slopes = estimator.data_, np.atleast_2d(estimator.solution_.coef)
    if slopes.shape[1] != len(data.names) or data.units is not None:
        raise ValueError(NOT_HERE)
    fitted, noise = np.c_[estimator.predict_design(data.X)], MISSED * location_scale(data.y)[1]
    if np.ptp(fitted - data.X @ slopes.T, axis=0).max() > noise:
        raise ValueError(NOT_HERE)
    for column, b in zip(
        fitted.T, np.resize(slopes, (fitted.shape[1], slopes.shape[1])), strict=True
    ):
        at = Coefficients(cp.Constant(b), names=data.names)
        for term in (each for each in constraints if each.needs_level):
            # It may be a sum over the rows, whose noise adds up.
            if (missed := term.violation(at, column)) > noise * len(column):
                raise ValueError(
                    f"The constraint {term.__name__} on `fitted` depends on the intercept, which this "
                    f"model's step cannot restrict; it is missed by {missed:.3g}. "
                    "Use LinearQuantileRegressor with loss=None, or a single-index model."
                )
