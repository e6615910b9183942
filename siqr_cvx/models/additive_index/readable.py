"""The direction step at a solution, in the units of the data and with named parts."""

import cvxpy as cp
import numpy as np

from siqr_cvx.losses import Check, SmoothLoss
from siqr_cvx.models.additive_index.problems import DirectionStep
from siqr_cvx.models.additive_index.terms import ConstraintOn
from siqr_cvx.models.additive_index.units import Point
from siqr_cvx.problem.atoms import check_loss
from siqr_cvx.problem.readable import ReadableProblem, check_size, named, shown, with_terms
from siqr_cvx.problem.readable import weighted_mean as mean
from siqr_cvx.problem.standardized import Standardized
from siqr_cvx.problem.step import as_named
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.coefficients import Coefficients

RESIDUALS = "y - intercept - splines @ curves - tangent @ coef"


def state_step(
    step: DirectionStep, point: Point, strength: Strength, damping: float
) -> ReadableProblem:
    """State the problem that `step` solves, on the variables "intercept", "curves" and "coef"."""
    setting, tangent = step.setting, step.tangent(point)
    table, plan, units, scaling = setting.table, setting.plan, setting.units, setting.units.scaling
    check_size(len(table.y))
    n_free, factors = plan.layout.n_free, units.factors(point)
    coef = cp.Variable(len(factors), "coef") if len(factors) else None
    others = [cp.Variable(n_free - 1, "curves")] if n_free > 1 else []
    others += [] if coef is None else [cp.multiply(1 / factors, coef)]
    level = cp.Variable(name="intercept") - scaling.location
    if others:
        level = level - units.intercept_slopes(table, point.x)[1:] @ cp.hstack(others)
    x = cp.hstack([level / scaling.scale, *others])

    residuals = scaling.scale * (table.y - named("design", tangent.jacobian) @ x)
    if isinstance(setting.loss, Check):
        tau, weights = as_named("tau", setting.tau), named("weights", table.counts)
        objective = check_loss(shown(residuals, RESIDUALS), tau, weights)
    elif isinstance(setting.loss, SmoothLoss) and not setting.loss.has_cvxpy_form:
        at = scaling.scale * (table.y - tangent.jacobian @ point.x)
        (slopes, curvatures), moves = setting.loss.derivatives(at, setting.tau), residuals - at
        squares = cp.square(cp.multiply(np.sqrt(curvatures / 2), moves))
        losses = setting.loss.values(at, setting.tau) + cp.multiply(slopes, moves) + squares
        objective = mean(shown(losses, f"expansion of loss({RESIDUALS})"), table.counts)
    else:
        losses = shown(setting.loss(residuals, setting.tau), f"loss({RESIDUALS})")
        objective = mean(losses, table.counts)
    for weights, centre, text in (
        (plan.ridge, plan.centre, "ridge(curves, coef)"),
        (damping * tangent.curvatures, point.x, "damping(coef - fitted_coef)"),
    ):
        if (used := np.flatnonzero(weights)).size:
            moves = cp.multiply(np.sqrt(weights[used]), x[used] - centre[used])
            objective = objective + shown(setting.unit * cp.sum_squares(moves), text)

    own = [shown(item, "the shape of a curve") for item in setting.shapes.at(point, x.__rmatmul__)]
    if coef is None:
        return with_terms(objective, None, [], own=own)
    seen, penalty, constraints = tangent.factors / factors, setting.penalty, setting.constraints
    for plane in tangent.planes:
        normal = plane[1:] * seen
        size = np.linalg.norm(normal * factors)
        own.append(shown(normal / size @ coef == plane[0] / size, "coef is on a tangent plane"))
    if isinstance(penalty, Standardized):
        penalty = Standardized(penalty.penalty, penalty.scales * seen)
        pilot = setting.for_penalty(strength).pilot
        strength = Strength(
            strength.alpha, pilot if pilot is None else pilot / seen, strength.estimate
        )
        constraints = [
            ConstraintOn(function, lambda b: Coefficients(b.scaled, b.units * seen, b.names))
            for function in step.constraints(point)
        ]
    return with_terms(objective, coef, units.names, penalty, constraints, strength, own)
