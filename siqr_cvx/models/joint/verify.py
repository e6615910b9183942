"""The problem of a joint linear fit of several quantiles."""

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from siqr_cvx.data.labels import in_column_order, in_tau_order
from siqr_cvx.models.joint.problems import JointStep, Planes
from siqr_cvx.solvers.stacked import StackedDesign
from siqr_cvx.support.loss import weighted_quantile
from siqr_cvx.support.matrices import scale_rows
from siqr_cvx.support.types import Array, Estimator
from siqr_cvx.verification.answer import Answer, AnswerError, as_numbers
from siqr_cvx.verification.statement import Block, Statement, concave_step, strength_at

MAX_WALLS = 1000


def state_composite(fitted: Estimator, answer: Answer) -> Statement:
    """State the problem of a `CompositeQuantileRegressor`; there is one intercept per tau.

    Parameters
    ----------
    fitted
        The estimator, fitted to the data.
    answer
        The coefficients to judge.

    Returns
    -------
    Statement
        What `verify` judges: the problem in arrays, with the answer as a point of it.
    """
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
    """State the problem of a `NonCrossingQuantileRegressor`; `coef` has one row per tau.

    Parameters
    ----------
    fitted
        The estimator, fitted to the data.
    answer
        The coefficients to judge.

    Returns
    -------
    Statement
        What `verify` judges: the problem in arrays, with the answer as a point of it.
    """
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
    step, strength = fitted.bind(fitted.data_).step, strength_at(fitted, given.coef)
    points = step.encode(given), step.encode(step.solve(alpha=strength))
    weights, conditions = step.weights / step.weights.sum(), []
    if step.rises:
        rises = step.least_rises_in_box() if step.region == "box" else _lowest_rises(step, points)
        step.regularizer.constraints.append(rises >= 0)
        conditions.append(("the order of the quantiles", step.scale * rises >= 0))

    def rows() -> Any:
        for picked, tau, share in zip(step.maps, step.taus, step.shares, strict=True):
            design = scale_rows(step.design, share * weights) @ picked
            yield Block(design, share * weights * step.target, tau)

    def decode(x: Array) -> pd.Series:
        coef, intercepts = step.decode(x)
        return pd.Series(np.append(intercepts[: step.regularizer.n_free], coef), labels)

    problem = (title, rows, step.regularizer, strength, step.scale)
    return Statement(*problem, *points, decode, notes, concave_step(fitted), conditions)


def _lowest_rises(step: JointStep, points: tuple[Array, Array]) -> cp.Expression:
    """Return the rises at the rows where either point comes nearest to crossing; no others bind."""
    walls = StackedDesign(step.design, step.rises)
    ids = np.unique([np.argsort(walls @ x)[:MAX_WALLS] for x in points])
    return walls.take(ids) @ step.regularizer.variable
