"""The problem of a joint linear fit of several quantiles."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from siqr_cvx.data.labels import in_column_order, in_tau_order
from siqr_cvx.models.joint.problems import Planes
from siqr_cvx.support.loss import weighted_quantile
from siqr_cvx.support.types import Array, Estimator
from siqr_cvx.verification.answer import Answer, AnswerError, as_numbers
from siqr_cvx.verification.statement import Statement, concave_step, strength_at


def state_composite(fitted: Estimator, answer: Answer) -> Statement:
    """State the problem of a `CompositeQuantileRegressor`; there is one intercept per tau."""
    data, taus = fitted.data_, fitted.taus_
    coef, notes = Answer(answer.coef).slopes(data.names), []
    if answer.intercept is None:
        levels = np.array(
            [weighted_quantile(data.y - data.X @ coef, t, data.weights) for t in taus]
        )
        notes.append("No intercepts were given, so the best ones for the given slopes are used.")
    else:
        levels = as_numbers("intercept", in_tau_order(answer.intercept, taus), taus.shape)
    labels = [f"Intercept[{tau:g}]" for tau in taus] + data.names
    return _state("Composite quantile regression", fitted, Planes(coef, levels), labels, notes)


def state_noncrossing(fitted: Estimator, answer: Answer) -> Statement:
    """State the problem of a `NonCrossingQuantileRegressor`; `coef` has one row per tau."""
    data, taus = fitted.data_, fitted.taus_
    if answer.intercept is None and data.has_intercept:
        raise AnswerError("Pass intercept=, one per tau: they decide whether the quantiles cross.")
    coef = in_column_order(in_tau_order(answer.coef, taus), data.names)
    coef = as_numbers("coef", coef, (len(taus), len(data.names)))
    levels = 0 * taus if answer.intercept is None else in_tau_order(answer.intercept, taus)
    levels = as_numbers("intercept", levels, taus.shape)
    if levels.any() and not data.has_intercept:
        raise AnswerError(f"This model has no intercepts; got {levels}. Leave them out.")
    labels = [f"Intercept[{tau:g}]" for tau in taus if data.has_intercept]
    labels += [f"{name}[{tau:g}]" for tau in taus for name in data.names]
    return _state("Non-crossing quantile regression", fitted, Planes(coef, levels), labels, [])


def _state(
    title: str, fitted: Any, given: Planes, labels: list[str], notes: list[str]
) -> Statement:
    def label(found: dict[str, Array]) -> pd.Series:
        return pd.Series(np.append(found.get("intercept", []), found["coef"]), labels)

    lowered, strength = fitted.bind(fitted.data_).step.lowered, strength_at(fitted, given.coef)
    values = {"coef": given.coef, "intercept": given.intercepts}
    statement = Statement.of(title, lowered, values, label, strength)
    return replace(statement, notes=notes, optimum_of=concave_step(fitted))
