"""Somebody's directions and linear coefficients, as a fit whose direction step can be stated."""

from dataclasses import replace

import numpy as np

from siqr_cvx.base.contract import Fit
from siqr_cvx.penalties import reweights_from
from siqr_cvx.support.types import Estimator
from siqr_cvx.verification.answer import Answer, AnswerError, as_numbers


def read_answer(fitted: Estimator, answer: Answer) -> Fit:
    """Return the estimator's fit with the answer's coefficients, which are like its `coef_`.

    A matrix like `directions_` serves too, and gets the best linear part. A direction may have any
    length, and either sign.
    """
    model, own = fitted.model_.bind(fitted.data_), fitted.solution_
    units, point = model.units, own.state.point
    if not units.names:
        raise AnswerError(
            "This model has smooth terms only, and so no coefficients to verify. Compare its "
            "objective_ with problem().solve() instead."
        )
    is_matrix = bool(units.indices) and np.shape(answer.coef) == fitted.directions_.shape
    coef, intercept = own.coef.copy(), answer.intercept
    if is_matrix:
        for part, given in zip(units.indices, as_numbers("coef", answer.coef).T, strict=True):
            if np.delete(given, part.columns).any():
                raise AnswerError(f"coef must be zero for the columns that are not in {part.name}.")
            coef[part.place] = given[part.columns]
    else:
        coef, intercept = answer.line(units.names, has_intercept=True)
    if empty := [part.name for part in units.indices if not coef[part.place].any()]:
        raise AnswerError(f"coef must not be all zeros for {empty[0]}: it gives its direction.")

    coef, signs = units.normalized(coef), point.signs.copy()
    for k, part in enumerate(units.indices):  # the knots stay where they are; the report turns
        indices = [model.data.X[:, part.columns] @ each[part.place] for each in (coef, own.coef)]
        signs[k] *= -1 if np.cov(indices)[0, 1] < 0 else 1
    point, strength = point._replace(signs=signs), own.strength
    if reweights_from(model.penalty, "fit"):  # a concave penalty is linearised at the answer
        strength = replace(strength, estimate=coef)
    if is_matrix:
        coef = model.fit_curves(strength, coef, point).coef
    state = own.state._replace(point=point)
    return replace(own, coef=coef, intercept=intercept, strength=strength, state=state)
