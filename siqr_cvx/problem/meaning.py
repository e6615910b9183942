"""Warnings for penalties and constraints that do not mean what they seem to."""

from itertools import combinations
from types import FunctionType
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import stats

from siqr_cvx.constraints import as_constraints
from siqr_cvx.data.dataset import Data
from siqr_cvx.data.scaling import standardize
from siqr_cvx.penalties import Function, Reweighted, as_penalty
from siqr_cvx.problem.across_taus import spans_taus
from siqr_cvx.problem.normalization import MEANINGS, UNIT, Normalization
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.row_terms import wanted
from siqr_cvx.problem.sphere import SphereStep
from siqr_cvx.problem.standardized import Standardized
from siqr_cvx.problem.stating import state_constraints, state_penalty
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.coefficients import Coefficients
from siqr_cvx.support.loss import null_loss, sample_size
from siqr_cvx.support.sealing import held_by
from siqr_cvx.support.types import Array
from siqr_cvx.support.warning import warn

UNEVEN_SCALES = 20.0  # ratio of the columns' standard deviations, beyond which selection suffers
UNSTABLE = 1 / 3  # a divisor whose standard error is this share of it could well be zero
CANCELLED = 0.01  # a divisor this small beside the coefficients is about zero, however well known


def warn_of_repeats(name: str, terms: Any) -> None:
    """Warn of functions from one loop: all of them see its variable's last value."""
    for one, other in combinations(_functions(terms), 2):
        if one is not other and _is_same(one, other):
            warn(
                f"Two functions in {name}= state the same thing: made in one loop, they all see the "
                "last value of its variable. Bind it, as in `lambda b, c=c: ...`, or write one "
                "function that returns the whole list."
            )
            return


def warn_of_lost_labels(penalty: Any, constraints: Any, names: list[str]) -> None:
    """Warn if a Series by column, in another order, has reached one of cvxpy's functions."""
    given = [each for each in held_by([penalty, constraints]) if isinstance(each, pd.Series)]
    labelled = [each for each in given if sorted(map(str, each.index)) == sorted(names)]
    shuffled = [s for s in labelled if not np.array_equal(s, s.rename(index=str)[names])]
    if not shuffled:
        return
    variable = cp.Variable(len(names))
    b = Coefficients(variable, names=names)
    plain = [each for each in as_constraints(constraints) if not wanted(each)]
    items = [item for each in plain for _, item in state_constraints(each, b)]
    for _, part in () if penalty is None else as_penalty(penalty).parts():
        if spans_taus(part) or wanted(getattr(part, "function", None)):
            continue
        terms, conditions = state_penalty(part, b, variable)
        items += [terms, *conditions]
    constants = [constant.value for item in items for constant in item.constants()]
    if any(np.array_equal(series, constant) for series in shuffled for constant in constants):
        warn(
            "A penalty or constraint gives cvxpy a Series whose labels are the columns in another "
            "order, and cvxpy reads it by position. Write series[b.names] to match by label."
        )


def _functions(terms: Any) -> list[FunctionType]:
    if isinstance(terms, list | tuple):
        return [function for term in terms for function in _functions(term)]
    if isinstance(terms, Function):
        return _functions(terms.function)
    if hasattr(terms, "addends"):
        return _functions([part for _, part in terms.addends])
    return [terms] if isinstance(terms, FunctionType) else []


def _is_same(one: FunctionType, other: FunctionType) -> bool:
    def bindings(function: FunctionType) -> list[int]:
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        return [id(each) for each in (function.__code__, *(function.__closure__ or ()), *defaults)]

    return bindings(one) == bindings(other)


def warn_of_penalty_on_sphere(
    penalty: Any, data: Data, coef: Array, rule: Normalization = UNIT
) -> None:
    """Warn where the normalisation takes the meaning from a penalty, given the fit `coef`."""
    names, scales = data.names, standardize(data.X, data.weights)[2]
    is_standardized = isinstance(penalty, Standardized)
    points = np.random.default_rng(0).normal(size=(len(names), 4))
    if len(names) > 1:
        points[-1, 0] = 0.0  # a penalty that counts columns is the same at all other points
    is_simplex = rule.kind == "sum" and bool(np.all(coef >= 0))
    points = (rule.standardized(penalty.scales) if is_standardized else rule)(
        np.abs(points) if is_simplex else points
    )
    for factor, part in as_penalty(penalty).parts():
        if factor > 0 and len(names) > 1 and _is_constant(part, points.T, names):
            remedy = "Use normalize='variance', or penalise only some of the columns."
            if is_simplex:
                remedy = "For few weights, use constraints.AtMost(k) or normalize='variance'."
            warn(
                f"The penalty {part!r} is the same for all {'positive ' * is_simplex}coefficients "
                f"of {MEANINGS[rule.kind]}, so it does not shrink an index. {remedy}"
            )
    varying = np.flatnonzero(np.ptp(data.X, axis=0))
    small, large = varying[np.argsort(scales[varying])[[0, -1]]]
    is_exposed = rule.kind in ("unit", "sum") and not is_standardized
    if is_exposed and scales[large] > UNEVEN_SCALES * scales[small]:
        warn(
            f"The standard deviations of the columns range from {scales[small]:.3g} "
            f"({names[small]!r}) to {scales[large]:.3g} ({names[large]!r}). At "
            f"{MEANINGS[rule.kind]}, a penalty is then cheapest when the column with the smallest "
            "values takes up the norm, whatever its weight, so noise is kept. Pass standardize=True."
        )


def warn_of_wide_sum(penalty: Any, data: Data, normalize: str) -> None:
    """Warn, before the long fit begins, that coefficients which add to one stay dense."""
    if penalty is not None and normalize == "sum" and len(data.names) > len(data.y):
        warn(
            "With normalize='sum', a lasso is the same for all positive coefficients. It cannot "
            "select among more columns than rows, and the fit may take very long. Select with "
            "normalize='variance', and divide coef_ by its sum."
        )


def _is_constant(part: Any, points: Array, names: list[str]) -> bool:
    if isinstance(part, Reweighted):
        return False
    regularizer = Regularizer(np.abs(points).max(axis=0), part, names=names)
    values = [regularizer.penalty_value(point, Strength(1.0)) for point in points]
    return bool(np.isfinite(values).all() and np.ptp(values) <= 1e-12 * abs(values[0]))


def warn_of_unstable_scale(
    rule: Normalization, coef: Array, data: Data, tau: float, loss: float, least_noise: float = 0.0
) -> None:
    """Warn where "sum" or "first" divides by about zero. `loss` is the fit's mean check loss.

    The divisor's standard error is roughly that of a linear fit with as much noise. A less
    efficient method gives its own ratio of noise to signal, in variance, as `least_noise`.
    """
    used = np.flatnonzero(coef)
    if not rule.is_linear or len(used) == 1 or (rule.kind == "sum" and np.all(coef >= 0)):
        return
    X, _, scales = standardize(data.X[:, used], data.weights)
    correlations = (X.T * (data.weights / data.weights.sum())) @ X
    normal, direction = rule.normal(coef)[used] / scales, coef[used] * scales
    explained = max(null_loss(data.y, tau, data.weights) ** 2 - loss**2, 1e-300)
    noise = tau * (1 - tau) / stats.norm.pdf(stats.norm.ppf(tau)) ** 2 * loss**2 / explained
    # Only a turn of the index matters, so what a stretch would add is taken off.
    spread = normal @ np.linalg.pinv(correlations) @ normal * (direction @ correlations @ direction)
    error = np.sqrt(max(noise, least_noise) * max(spread - 1, 0) / sample_size(data.weights))
    if error > UNSTABLE or np.linalg.norm(normal) * np.linalg.norm(direction) > 1 / CANCELLED:
        what, remedy = "the sum of the coefficients", "Use normalize='unit' or 'variance'."
        if rule.kind == "first":
            what = f"the coefficient of {data.names[0]!r}"
            remedy = "Put a column first that surely matters, or use normalize='unit'."
        warn(
            f"normalize={rule.kind!r} is unstable: {what} is about zero beside the index, or within "
            f"its noise, so the size and the sign of coef_ are arbitrary. {remedy}"
        )


def warn_of_constraints_on_sphere(sphere: SphereStep, coef: Array) -> None:
    """Warn where constraints that were meant to set the scale restrict the direction instead."""
    meaning = MEANINGS[sphere.normalization.kind]
    if sphere.is_pinned(coef):
        warn(
            f"The constraints meet the sphere of {meaning} only at this point and others like it, so "
            "they chose the index, not the data: b >= 0 with sum(b) == 1, say, leaves one column. "
            "Leave out the constraint on the scale, and use normalize='sum' or 'first'."
        )
    elif (
        len(coef) > 1
        and not sphere.normalization.is_linear
        and _fixes_the_sum(sphere.regularizer, coef)
    ):
        warn(
            f"The coefficients have {meaning}, so a constraint on their sum restricts the direction "
            "of the index instead of its scale. Leave it out, and use normalize='sum'."
        )


def _fixes_the_sum(regularizer: Regularizer, coef: Array) -> bool:
    """Return whether one equality holds for all coefficients with this sum, unless that is zero."""
    other = np.random.default_rng(0).normal(size=len(coef))
    other += (coef.sum() - other.sum()) / len(coef)
    for _, item in regularizer.stated:
        if isinstance(item, cp.constraints.Equality) and not regularizer.is_lifted(item):
            misses = []
            for point in (other, 2 * other):
                regularizer.variable.value = regularizer.embed(point)
                misses.append(np.abs(np.ravel(item.expr.value)))
            if np.any(misses[0] < 1e-6 * misses[1]) and abs(coef.sum()) > 1e-6:
                return True
    return False
