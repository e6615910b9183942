"""The problem of a nonlinear fit: the linear one on the Jacobian at the answer."""

import numpy as np
import pandas as pd

from siqr_cvx.data.scaling import location_scale
from siqr_cvx.models.nonlinear.problems import TRUSTED
from siqr_cvx.problem.minimize import CheckLossStep
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.types import Estimator
from siqr_cvx.verification.answer import Answer
from siqr_cvx.verification.statement import Block, Statement


def state_nonlinear(fitted: Estimator, answer: Answer) -> Statement:
    """State the tangent problem of a `NonlinearQuantileRegressor`, near the given parameters.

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
    data, curve, params = fitted.data_, fitted.model_.curve, answer.slopes(fitted.names_)
    values = curve.finite(data.X, params, "Those parameters cannot be a solution.")
    jacobian, shares = curve.derivatives(data.X, params, values), data.weights / data.weights.sum()
    scale, pulls = location_scale(data.y)[1], shares @ np.abs(jacobian)
    units = np.divide(scale, pulls, out=np.where(params == 0, 1.0, np.abs(params)), where=pulls > 0)
    design, given = jacobian * units / scale, params / units
    target = (data.y - values) / scale + design @ given

    regularizer = Regularizer(units, None, fitted.constraints, fitted.names_)
    x, radius = regularizer.variable, TRUSTED * (shares @ np.abs(data.y - values)) / scale
    statement = Statement(
        "Nonlinear quantile regression",
        lambda: [Block(design * shares[:, None], target * shares, fitted.tau)],
        regularizer,
        Strength(),
        scale,
        given,
        given,
        lambda x: pd.Series(x * units, fitted.names_),
        optimum_of="the tangent problem at the given parameters, within a trust region",
    )
    radius = max(radius + 2 * statement.infeasibility, 1e-6)  # it must reach the constraints
    regularizer.constraints += [x >= given - radius, x <= given + radius]
    step = CheckLossStep(regularizer, fitted.solver, fitted.presolve)
    statement.exact = step.solve(design, target, fitted.tau, shares, start=given)
    statement.notes.append(f"This library's own fit has mean check loss {fitted.loss_:.6g}.")
    return statement
