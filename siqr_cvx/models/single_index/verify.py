"""The problem of a single-index fit: the pooled step, given the local lines on the answer's index."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from siqr_cvx.constraints import as_constraints
from siqr_cvx.data.dataset import evenly_spaced
from siqr_cvx.data.scaling import location_scale, standardize
from siqr_cvx.models.single_index.algorithm import SingleIndexModel
from siqr_cvx.models.single_index.problems import anchor_points
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.smoothing.local import Lines
from siqr_cvx.support.loss import weighted_quantile
from siqr_cvx.support.types import Array, ArrayLike, Estimator
from siqr_cvx.verification.answer import Answer, AnswerError, as_direction, as_numbers
from siqr_cvx.verification.lines import pairs, state_lines
from siqr_cvx.verification.statement import Block, Statement, strength_at

CONFIRMED_PAIRS = 300_000  # local lines are confirmed at evenly spread anchors, up to this size


def state_single_index(
    fitted: Estimator,
    answer: Answer,
    around: ArrayLike | None = None,
    lines: Sequence[ArrayLike] | None = None,
) -> Statement:
    """State the pooled step of a `SingleIndexQuantileRegressor`.

    The local lines are fitted on the index of `around`, by default the answer's own. `lines` holds
    values and slopes to use instead, one of each per row of X.

    Parameters
    ----------
    fitted
        The estimator, fitted to the data.
    answer
        The coefficients to judge.
    around
        For one pooled step: the coefficients that it started from.
    lines
        For one pooled step: the local (values, slopes) at each row that it was given.

    Returns
    -------
    Statement
        What `verify` judges: the problem in arrays, with the answer as a point of it.
    """
    data, is_step = fitted.data_, around is not None or lines is not None
    given = as_direction(answer, data.names)
    start = given if around is None else as_direction(Answer(around), data.names, "around")
    rule = fitted.model_.normalization
    coef, origin = rule(given), rule(start)
    shared = ("tau", "constraints", "pooled_weights")  # a hint may have changed them
    model = replace(fitted.model_, **{name: getattr(fitted, name) for name in shared}).bind(data)
    if lines is not None:  # rows stay unmerged, since each has a line of its own
        model = replace(model, data=data, n_anchors=len(data.y))
    local, notes, objection = model.lines(origin), [], None
    if lines is not None:
        values, slopes = as_numbers("lines", lines, (2, data.n_given))[:, data.rows[local.order]]
        local = replace(local, values=values, slopes=slopes * rule.size(start))
    if not is_step and _should_reverse(fitted, model, coef, local):
        coef, origin, local = -coef, -origin, model.lines(-origin)
        notes.append("The sign of the index is reversed, to suit the link's shape or the penalty.")

    X, _, scales = standardize(model.data.X)
    units, scale = np.linalg.norm(origin * scales) / scales, location_scale(local.y)[1]
    penalty, constraints = model.pooled_step.terms.around(origin)
    regularizer = Regularizer(units, penalty, constraints, data.names)
    strength = strength_at(fitted, origin)
    rows = partial(_rows, X, local, origin * scales, scale, fitted.pooled_weights)
    if regularizer.is_plain:  # a fixed point is one only up to scale
        coef = coef * _best_multiple(rows, coef / units)
    else:
        normal = model.pooled_step.normal(origin)
        if coef @ normal <= 0:
            raise AnswerError("coef and around point in opposite directions. Reverse one of them.")
        coef, normal = coef / (coef @ normal), normal * units
        length = np.linalg.norm(normal)
        regularizer.constraints.append(normal / length @ regularizer.variable == 1 / length)

    if not is_step:
        notes.append(
            f"The mean check loss of the fit on this index is {local.loss:.6g}, with bandwidth "
            f"{local.bandwidth:.6g}. This library's own fit has {fitted.loss_:.6g}"
            + ("." if fitted.converged_ else ", and does not converge.")
        )
        if _is_flat(local) and fitted.loss_ < local.loss * (1 - 1e-3):
            objection = "The link on this index is flat, so that the index explains nothing."
    return Statement(
        "Pooled step" if is_step else "Single-index quantile regression",
        rows,
        regularizer,
        strength,
        scale,
        coef / units,
        model.pooled_step.solve(local, origin, strength) / units,
        lambda x: pd.Series(rule(x * units) if rule.can_rescale(x * units) else x, data.names),
        notes,
        None if is_step else "the pooled step, given the local lines on its own index",
        premises=lambda: [_local_step(local)] if lines is None and fitted.link is None else [],
        objection=objection,
    )


def _should_reverse(fitted: Any, model: SingleIndexModel, coef: Array, lines: Lines) -> bool:
    """Return whether no constraint fixes the sign, and the other one makes the better model."""
    strength, weights = fitted.strength_, model.data.X.var(axis=0)
    if as_constraints(fitted.constraints) or coef * weights @ fitted.coef_ >= 0:
        return False
    if model.normalization.is_linear or not model.is_oriented(coef, strength):
        return False
    reverse = model.lines(-coef).loss + model.penalty_value(-coef, strength)
    return reverse < lines.loss + model.penalty_value(coef, strength)


def _rows(
    X: Array, lines: Lines, direction: Array, scale: float, pooled_weights: str
) -> Iterator[Block]:
    """Write out Zu and Yu's (2021) equation 9, pair by pair, for standardised columns."""
    X, windows, masses = X[lines.order], lines.windows, lines.masses
    points, slopes = anchor_points(X, lines, direction), lines.slopes * np.linalg.norm(direction)
    if pooled_weights == "slope":
        windows = replace(windows, widths=windows.widths / np.maximum(np.abs(lines.slopes), 1e-100))
    totals = sum(np.bincount(j, kernel, len(masses)) for _, j, kernel in pairs(windows))
    shares = masses / (masses @ totals if pooled_weights == "slope" else masses.sum() * totals)
    for i, j, kernel in pairs(windows):
        weights = shares[j] * kernel / scale
        design = (X[i] - points[j]) * (weights * slopes[j])[:, None]
        yield Block(design, weights * (lines.y[i] - lines.values[j]), lines.tau)


def _best_multiple(rows: Callable[[], Iterator[Block]], x: Array) -> float:
    """Return the t that minimises the loss of t * x: a weighted quantile of the rows' own t."""
    ratios, pulls, level = [], [], 0.0
    for design, target, tau in rows():
        along = design @ x
        target, along = target[along != 0], along[along != 0]
        ratios.append(target / along)
        pulls.append(np.abs(along))
        level += float(pulls[-1] @ np.where(along > 0, tau, 1 - tau))
    weights = np.concatenate(pulls)
    if not len(weights):
        return 1.0
    return weighted_quantile(np.concatenate(ratios), level / weights.sum(), weights)


def _local_step(lines: Lines) -> Statement:
    count = max(3, CONFIRMED_PAIRS // len(lines.y))
    some, windows = evenly_spaced(len(lines.values), count), lines.windows
    windows = replace(windows, centres=windows.centres[some], widths=windows.widths[some])
    found = lines.values[some], lines.slopes[some]
    return state_lines(windows, lines.y, lines.tau, found, found)


def _is_flat(lines: Lines) -> bool:
    return bool(np.ptp(lines.values) <= 1e-6 * location_scale(lines.y)[1])
