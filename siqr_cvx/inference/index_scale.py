"""Tests of an index's coefficients where the normalisation rests on a poorly known one.

A unit norm in the data's units gives nearly all its weight to a column with small values, even one
without any effect. That coefficient then looks exact, and all the others inherit its error.
"""

import numpy as np

from siqr_cvx.support.types import Array

LOOSE = 0.25  # a larger relative error of the index's size spoils the normal approximation
NOTE = (
    "The scale of the index rests on poorly known coefficients, most of all that of {}. So the "
    "errors, intervals and tests hold the norm of the standardised coefficients at its estimate: "
    "they are unreliable for the scale that normalize= states. Pass normalize='variance'."
)


def without_scale(coef: Array, cov: Array, deviations: Array) -> tuple[Array, int] | None:
    """Return the matrix that takes an error of `coef` to one that keeps the standardised norm.

    With it comes the column that moves the scale most. Return None if the scale is known well.
    """
    size = np.linalg.norm(coef * deviations)
    if size == 0 or not np.isfinite(cov).all():
        return None
    gradient = coef * (deviations / size) ** 2  # of log(size)
    if gradient @ cov @ gradient <= LOOSE**2:
        return None
    across = np.eye(len(coef)) - np.outer(coef, gradient)
    errors = np.sqrt(np.diag(across @ cov @ across.T).clip(0))
    # Of the standardised coefficients, find the one whose error goes most with that of the scale.
    along = np.abs(across @ cov @ gradient)
    correlations = np.divide(along, errors, out=np.zeros(len(coef)), where=errors > 0)
    across[np.diag(cov) <= 0] = 0.0  # a constraint fixes these
    return across, int(correlations.argmax())
