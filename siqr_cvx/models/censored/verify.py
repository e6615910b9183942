"""The problem of Powell's censored fit: a convex bound that touches its loss at the answer."""

from copy import copy
from dataclasses import replace

import numpy as np

from siqr_cvx.models.linear.verify import state_linear
from siqr_cvx.problem.minimize import CheckLossStep
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.matrices import dense
from siqr_cvx.support.types import Estimator
from siqr_cvx.verification.answer import Answer, AnswerError
from siqr_cvx.verification.statement import Block, Statement


def state_censored(fitted: Estimator, answer: Answer) -> Statement:
    """State the step of a `CensoredQuantileRegressor` with ``method="powell"``.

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
    plain = copy(fitted)
    plain.penalty, plain.strength_ = None, Strength()
    statement = state_linear(plain, answer)
    ((design, target, _),) = statement.rows()

    # Mirrored so that censoring is on the right. At tau = 1, only a fit below y costs anything.
    tau, shares = fitted.tau if sign > 0 else 1 - fitted.tau, data.weights / data.weights.sum()
    room = sign * (limit - data.X @ coef - (intercept or 0.0)) / statement.scale
    is_censored = data.y == limit
    is_beyond = ~is_censored & (room <= 1e-8)
    factors = sign * np.where(is_censored, tau, 1.0)
    cut_off = (1 - tau) * shares[is_beyond] @ np.abs(limit - data.y)[is_beyond] / statement.scale
    block = Block(
        np.vstack([dense(design) * factors[:, None], np.zeros(design.shape[1])]),
        np.append(target * factors, cut_off),
        np.append(np.where(is_censored | is_beyond, 1.0, tau), 1.0),
    )
    count, step = len(block.target), CheckLossStep(statement.regularizer, fitted.solver)
    exact = step.solve(count * block.design, count * block.target, block.tau, start=statement.given)
    return replace(
        statement,
        title="Censored quantile regression",
        rows=lambda: [block],
        exact=exact,
        notes=[f"This library's own fit has mean check loss {fitted.loss_:.6g}."],
        optimum_of="the convex bound that touches Powell's loss at the given coefficients",
        objection=None if (room > 1e-8).any() else "Every fitted value lies beyond its limit.",
    )
