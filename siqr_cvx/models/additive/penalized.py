"""A penalty on the linear terms of an additive model, and the choice of its alpha."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from siqr_cvx.base.alpha import Path
from siqr_cvx.base.contract import Fit, Model
from siqr_cvx.models.additive.algorithm import TYPICAL_VARIATION, AdditiveModel, Tune, fit_additive
from siqr_cvx.problem.regularizer import Regularizer
from siqr_cvx.problem.strength import Strength
from siqr_cvx.support.types import Array


@dataclass
class LinearPart(Model):
    """An additive model whose smooth terms keep their alphas. `penalty` and `coef` are of the rest."""

    _: KW_ONLY
    additive: AdditiveModel

    @cached_property
    def whole(self) -> AdditiveModel:
        """The additive model on these rows, with this penalty."""
        return replace(self.additive, data=self.data, linear_penalty=self.penalty)

    def solve(self, strength: Strength, start: Fit | None = None, is_final: bool = True) -> Fit:
        self.whole.linear_strength = strength
        fit = self.whole.solve(Strength(), start)
        return replace(fit, coef=fit.state.coef, strength=strength)

    def predict(self, fit: Fit, X: Array) -> Array:
        return self.whole.predict(fit, X)

    @property
    def coef_names(self) -> list[str]:
        return self.additive.linear_data.names

    @property
    def typical_coef(self) -> Array:
        return super().typical_coef[self.additive.linear]

    @cached_property
    def null_loss(self) -> float:
        """The loss of the smooth terms alone: no slope is worth more than its column's deviation."""
        without = replace(self.whole, constraints=None, linear_penalty="lasso")
        without.linear_strength = Strength(2 * self.scales.max())
        return without.solve(Strength()).loss

    @cached_property
    def regularizer(self) -> Regularizer:
        """The penalty, on the linear columns."""
        return Regularizer(self.typical_coef, self.penalty, names=self.whole.linear_data.names)

    def penalty_value(self, coef: Array, strength: Strength) -> float:
        return self.regularizer.penalty_value(coef, strength)


def fit_with_penalty(
    model: AdditiveModel, given: Array, rule: str, alpha: Any, tune: Tune
) -> tuple[Fit, Array, dict[int, Path], Path | None, float]:
    """Return what `fit_additive` does, the path of the linear terms' `alpha`, and their penalty.

    The linear part is tuned with the smooth terms at middling alphas, then they are tuned, and then
    it is tuned again. `model` keeps its strength.
    """

    def tune_linear(alphas: Array) -> tuple[LinearPart, Fit, Path | None]:
        held = replace(model, fixed=alphas)
        part = LinearPart(model.data, model.tau, model.linear_penalty, additive=held)
        fit, path = tune(part, alpha)
        model.linear_strength, model.start = fit.strength, fit.state
        return part, fit, path

    alphas, paths = given, dict[int, Path]()
    if np.isnan(given).any():
        tune_linear(np.where(np.isnan(given), model.step.spreads / TYPICAL_VARIATION, given))
        _, alphas, paths = fit_additive(model, given, rule, tune)
    part, fit, path = tune_linear(alphas)
    variations = np.array([function.variation for function in fit.state.splines])
    cost = part.penalty_value(fit.coef, fit.strength)
    return replace(fit, coef=variations, strength=Strength()), alphas, paths, path, cost
