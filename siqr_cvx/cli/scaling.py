"""``--standardize`` for the models that are then reported per standard deviation."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from siqr_cvx.data.dataset import Data
from siqr_cvx.data.scaling import standardize
from siqr_cvx.support.types import Array


@dataclass(frozen=True)
class Scaling:
    """The weighted means and standard deviations of a design's columns."""

    means: pd.Series
    scales: pd.Series

    @classmethod
    def of(cls, data: Data, centres: bool) -> Self:
        """Return the scaling of these rows. A constant column is not scaled."""
        _, means, scales = standardize(data.X, data.weights)
        return cls(pd.Series(means * centres, data.names), pd.Series(scales, data.names))

    def apply(self, design: Array) -> Array:
        """Return a standardised design."""
        return (design - self.means.to_numpy()) / self.scales.to_numpy()

    def original(self, model: Any) -> tuple[pd.Series, float | None]:
        """Return a fit's slopes and intercept in the file's units; an index keeps its normalisation."""
        coef = model.coef_ / self.scales
        if hasattr(model, "intercept_"):
            return coef, model.intercept_ - coef @ self.means
        sizes = {"unit": np.linalg.norm(coef), "sum": coef.sum(), "first": coef.iloc[0]}
        return coef / sizes.get(model.get_params().get("normalize", "unit"), 1.0), None
