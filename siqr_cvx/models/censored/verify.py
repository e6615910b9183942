"""The problem of Powell's censored fit: a convex bound that touches its loss at the answer."""

from dataclasses import replace

import numpy as np

from siqr_cvx.data.scaling import location_scale
from siqr_cvx.models.censored import problems
from siqr_cvx.models.linear.verify import label_line
from siqr_cvx.problem.lowering import Terms
from siqr_cvx.problem.step import Step
from siqr_cvx.support.types import Estimator
from siqr_cvx.verification.answer import Answer, AnswerError
from siqr_cvx.verification.statement import Statement


def state_censored(fitted: Estimator, answer: Answer) -> Statement:
    """State the step of a `CensoredQuantileRegressor` with ``method="powell"``."""
    if fitted.method != "powell":
        raise ValueError(
            f"verify knows no optimisation problem for method={fitted.method!r}, which solves "
            "estimating equations along a grid of taus. It takes method='powell'."
        )
    data, limit, sign = fitted.data_, fitted.model_.limit, fitted.model_.sign
    coef, intercept = answer.line(data.names, data.has_intercept)
    if intercept is None and data.has_intercept:
        raise AnswerError(
            "Pass intercept=: it decides which fitted values lie beyond their limits."
        )

    # Mirrored so that censoring is on the right. An event's loss stops rising beyond its limit.
    tau, weights = fitted.tau if sign > 0 else 1 - fitted.tau, data.weights / data.weights.sum()
    room = sign * (limit - data.X @ coef - (intercept or 0.0)) / location_scale(data.y)[1]
    is_censored = data.y == limit
    is_beyond = ~is_censored & (room <= 1e-8)
    at_risk, scores = weights * np.where(is_censored, tau, 1), weights * np.where(is_beyond, 1, tau)
    cut_off = (1 - tau) * weights[is_beyond] @ np.abs(limit - data.y)[is_beyond]

    terms = Terms(data.names, None, fitted.constraints, fitted.solver, fitted.presolve)
    rows = {"X": data.X, "y": data.y, "at_risk": at_risk, "scores": scores / at_risk.sum()}
    lowered = Step(problems.censored_problem, terms).lowered(
        **rows, sign=int(sign), has_intercept=data.has_intercept
    )
    given = {"coef": coef, "intercept": intercept}
    statement = Statement.of("Censored quantile regression", lowered, given, label_line(data))
    return replace(
        statement,
        scale=at_risk.sum() * statement.scale,
        constant=at_risk.sum() * statement.constant + cut_off,
        notes=[f"This library's own fit has mean check loss {fitted.loss_:.6g}."],
        optimum_of="the convex bound that touches Powell's loss at the given coefficients",
        objection=None if (room > 1e-8).any() else "Every fitted value lies beyond its limit.",
    )
