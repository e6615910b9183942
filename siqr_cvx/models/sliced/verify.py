"""The problem of a sliced fit: its last convex step, given the loadings."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from siqr_cvx.models.sliced.model import SlicedModel
from siqr_cvx.problem.minimize import CheckLossStep
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.types import Array, Estimator
from siqr_cvx.verification.answer import Answer, as_direction, as_numbers
from siqr_cvx.verification.statement import Block, Statement, strength_at


def state_sliced(fitted: Estimator, answer: Answer) -> Statement:
    """State the last step of a `SlicedInverseQuantileRegressor`; `coef` has a column per direction."""
    model = fitted.bind(fitted.data_.for_index())
    given = _directions(answer, model.data.names, model.n_directions)
    given = model.search.rescaled(model.normalization(given))
    strength = strength_at(fitted, given.T)
    free = _state(model, given, strength, is_constrained=False)
    if not model.search.constraints:
        return free
    # As in the fit, an answer that meets the constraints may also solve the step without them.
    bound = _state(model, given, strength, is_constrained=True)
    options = [bound, free] if bound.infeasibility <= 1e-6 else [bound]
    return min(options, key=lambda statement: statement.gap(statement.objective(statement.exact)))


def _directions(answer: Answer, names: list[str], count: int) -> Array:
    coef = answer.coef
    if isinstance(coef, Mapping | pd.DataFrame):
        frame = pd.DataFrame(coef, range(count)).T if isinstance(coef, Mapping) else coef
        as_numbers("coef", frame, (len(frame), count))
        columns = [column for _, column in frame.items()]
    else:
        columns = [coef] if count == 1 else list(as_numbers("coef", coef, (len(names), count)).T)
    return np.column_stack([as_direction(Answer(c, answer.intercept), names) for c in columns])


def _state(model: SlicedModel, given: Array, strength: Strength, is_constrained: bool) -> Statement:
    slices, is_shrunk = model.slices, model.penalty is not None and strength.alpha > 0
    step, loadings, around, on_sphere = model.last_step(given, strength, is_constrained)
    exact = step.solve(loadings, around, strength, on_sphere)

    regularizer, count = step.regularizer, given.shape[1]
    if regularizer.is_plain:
        size = np.linalg.norm(slices.standardized(given)) / np.sqrt(count)
        regularizer = Regularizer(size / slices.scales, n_blocks=count)
    units = regularizer.units[:, None]
    design = step.design(loadings) * np.tile(units[:, 0] * slices.scales, count)
    target = slices.means.ravel()
    if regularizer.is_plain:  # only the span is identified: take its best basis
        basis = np.kron(np.eye(count), given / units)
        rotation = CheckLossStep(Regularizer(np.ones(count**2)))
        mixing = rotation.solve(design @ basis, target, step.tau, step.weights)
        given = given @ mixing.reshape(count, count).T
    elif not on_sphere:  # the scale is free: take the exact solution's length along `around`
        normals = around / units**2
        lengths = np.sum(normals * given, axis=0)
        factors = np.sum(normals * exact, axis=0) / np.where(lengths == 0, 1.0, lengths)
        given = given * (np.abs(factors) if model.search.constraints else factors)
    design = np.pad(design, [(0, 0), (regularizer.n_free, 0)]) * step.weights[:, None]
    block = Block(design, step.weights * target, step.tau)

    def encode(directions: Array) -> Array:
        # Shrinking several directions has one more unknown per column: its row's signed length.
        lengths = np.linalg.norm(around / units, axis=1)
        rows = np.sum(directions * around / units**2, axis=1) / np.where(lengths > 0, lengths, 1.0)
        return np.append(rows[: regularizer.n_free], (directions / units).T)

    def decode(x: Array) -> pd.Series:
        directions = x[regularizer.n_free :].reshape(count, -1) * units.T
        rule = model.normalization
        directions = np.array([rule(b) if rule.can_rescale(b) else b for b in directions])
        labels = [name + f"[{k}]" * (count > 1) for k in range(count) for name in slices.names]
        return pd.Series(directions.ravel(), labels)

    source = "the unpenalised directions" if is_shrunk else "its own directions"
    problem = ("Sliced inverse quantile regression", lambda: [block], regularizer, strength, 1.0)
    optimum_of = f"the {step.name}, given the loadings of {source}"
    return Statement(*problem, encode(given), encode(exact), decode, optimum_of=optimum_of)
