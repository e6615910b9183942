"""The problem of a single-index fit: the pooled step, given the local lines on the answer's index."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from siqr_cvx.constraints import as_constraints
from siqr_cvx.data.dataset import evenly_spaced
from siqr_cvx.data.scaling import location_scale
from siqr_cvx.models.single_index.algorithm import SingleIndexModel
from siqr_cvx.smoothing.local import Lines
from siqr_cvx.support.loss import weighted_quantile
from siqr_cvx.support.types import Array, ArrayLike, Estimator
from siqr_cvx.verification.answer import Answer, AnswerError, as_direction, as_numbers
from siqr_cvx.verification.lines import state_lines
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

    step = model.pooled_step
    if step.regularizer.has_terms:
        if (along := coef @ step.normal(origin)) <= 0:
            raise AnswerError("coef and around point in opposite directions. Reverse one of them.")
        coef = coef / along

    def label(found: dict[str, Array]) -> pd.Series:
        return pd.Series(rule(b) if rule.can_rescale(b := found["coef"]) else b, data.names)

    title = "Pooled step" if is_step else "Single-index quantile regression"
    lowered, values = step.lowered(local, origin), {"coef": coef / step.terms.stretch(origin)}
    exact = {
        "coef": step.solve(local, origin, strength_at(fitted, origin)) / step.terms.stretch(origin)
    }
    arguments = label, strength_at(fitted, origin), step.units(origin), exact
    statement = Statement.of(title, lowered, values, *arguments)
    if not step.regularizer.has_terms:  # a fixed point is one only up to scale
        statement.given = statement.given * _best_multiple(statement.rows, statement.given)
    if not is_step:
        notes.append(
            f"The mean check loss of the fit on this index is {local.loss:.6g}, with bandwidth "
            f"{local.bandwidth:.6g}. This library's own fit has {fitted.loss_:.6g}"
            + ("." if fitted.converged_ else ", and does not converge.")
        )
        if _is_flat(local) and fitted.loss_ < local.loss * (1 - 1e-3):
            objection = "The link on this index is flat, so that the index explains nothing."
    return replace(
        statement,
        notes=notes,
        optimum_of=None if is_step else "the pooled step, given the local lines on its own index",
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


def _best_multiple(rows: Callable[[], Iterable[Block]], x: Array) -> float:
    """Return the t that minimises the loss of t * x: a weighted quantile of the rows' own t."""
    ratios, scores, level = [], [], 0.0
    for design, target, tau in rows():
        along = design @ x
        target, tau, along = (
            np.broadcast_to(v, along.shape)[along != 0] for v in (target, tau, along)
        )
        ratios.append(target / along)
        scores.append(np.abs(along))
        level += float(scores[-1] @ np.where(along > 0, tau, 1 - tau))
    weights = np.concatenate(scores)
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
