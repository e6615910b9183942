"""The problem of a linear fit."""

import numpy as np
import pandas as pd

from siqr_cvx.data.scaling import LineScaling, Regression, location_scale, standardize
from siqr_cvx.models.linear.algorithm import LinearModel
from siqr_cvx.models.linear.other_loss import OtherLossModel
from siqr_cvx.models.linear.other_loss_inference import judge_other_loss
from siqr_cvx.models.panel.verify import state_panel
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.support.loss import weighted_quantile
from siqr_cvx.support.matrices import scale_rows
from siqr_cvx.support.types import Array, Estimator
from siqr_cvx.verification.answer import Answer
from siqr_cvx.verification.statement import Block, Statement, concave_step, strength_at
from siqr_cvx.verification.verdict import Verdict

BEST_INTERCEPT = "No intercept was given, so the best one for the given slopes is used."


def state_any_linear(fitted: Estimator, answer: Answer) -> Statement | Verdict:
    """State the problem of a `LinearQuantileRegressor`, whatever its loss and fixed effects.

    Parameters
    ----------
    fitted, answer
        As for `state_linear`.

    Returns
    -------
    Statement or Verdict
        Under another loss, the verdict itself, from the model's cvxpy problem.
    """
    if isinstance(fitted.model_, OtherLossModel):
        return judge_other_loss(fitted, answer)
    return (state_linear if fitted.data_.units is None else state_panel)(fitted, answer)


def state_linear(fitted: Estimator, answer: Answer) -> Statement:
    """State the problem of linear quantile regression.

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
    data, notes = fitted.data_, []
    n_free, shares = int(data.has_intercept), data.weights / data.weights.sum()
    coef, intercept = answer.line(data.names, data.has_intercept)
    if intercept is None and n_free:
        intercept = weighted_quantile(data.y - data.X @ coef, fitted.tau, data.weights)
        notes.append(BEST_INTERCEPT)
    design, means, scales = standardize(data.X, data.weights, data.has_intercept, n_free)
    location, scale = location_scale(data.y, data.has_intercept)
    block = Block(scale_rows(design, shares), shares * (data.y - location) / scale, fitted.tau)
    strength = strength_at(fitted, coef)
    penalty = fitted.model_.penalty if fitted.standardize else fitted.penalty
    terms = (penalty, fitted.constraints, fitted.solver, fitted.presolve)
    exact = LinearModel(data, fitted.tau, *terms).solve(strength)
    scaling = LineScaling(location, scale, means, scales, n_free)

    def decode(x: Array) -> pd.Series:
        coef, level = scaling.decode(x)
        return pd.Series(np.append([level] * n_free, coef), ["Intercept"] * n_free + data.names)

    return Statement(
        "Linear quantile regression",
        lambda: [block],
        Regularizer(scale / scales, penalty, fitted.constraints, data.names, n_free),
        strength,
        scale,
        scaling.encode(Regression(coef, intercept or 0.0)),
        scaling.encode(Regression(exact.coef, exact.intercept)),
        decode,
        notes,
        concave_step(fitted),
    )
