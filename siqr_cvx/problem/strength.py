"""The weight of a penalty, as one value that paths and steps pass around."""

from dataclasses import dataclass

import numpy as np

from siqr_cvx.penalties import Penalty, Reweighted
from siqr_cvx.support.types import Array


@dataclass(frozen=True)
class Strength:
    """The strength of the penalty: alpha, and the estimates that reweighted penalties look at.

    Parameters
    ----------
    alpha
        The weight of the penalty.
    pilot
        The slopes of a first fit, for a penalty such as the adaptive lasso.
    estimate
        The slopes of the latest fit, for a penalty such as SCAD.
    """

    alpha: float = 0.0
    pilot: Array | None = None
    estimate: Array | float | None = None

    def weights(self, penalty: Penalty, block: int, n_columns: int, n_terms: int) -> Array:
        """Return the weight of each of a penalty's terms, without alpha.

        Parameters
        ----------
        penalty : Penalty
            One that is not a sum.
        block : int
            Which vector of slopes the terms are of, where there are several.
        n_columns, n_terms : int
            How many slopes there are, and how many terms the penalty has.
        """
        if not isinstance(penalty, Reweighted) or self.alpha == 0:
            return np.ones(n_terms)
        estimate = self.pilot if penalty.source == "pilot" else self.estimate
        if estimate is None and penalty.source == "pilot":
            raise ValueError(f"{penalty!r} needs a pilot: pass Strength(alpha, pilot=coef).")
        rows = np.atleast_2d(np.zeros(n_columns) + (0 if estimate is None else estimate))
        weights = np.ravel(penalty.weights(rows[min(block, len(rows) - 1)], self.alpha)).astype(
            float
        )
        if len(weights) != n_terms or not np.all(weights >= 0):
            raise ValueError(
                f"{penalty!r} must return {n_terms} weights of at least 0; it returned {weights!r}."
            )
        return weights
