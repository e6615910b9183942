"""Silverman's (1986, section 5.3) adaptive Gaussian kernel estimate of a density."""

import numpy as np
import pandas as pd
from scipy.special import softmax

from siqr_cvx.data.arrays import as_vector
from siqr_cvx.support.checks import check_positive
from siqr_cvx.support.loss import weighted_quantile
from siqr_cvx.support.types import Array


def adaptive_density(
    atoms: Array, masses: Array, values: Array, bandwidth: float | None = None
) -> Array:
    """Return Silverman's adaptive kernel density at `values`, for atoms whose masses sum to one.

    Each atom's window is `bandwidth` times (pilot density / its geometric mean) ** -0.5. The
    default is ``0.9 * min(sd, IQR / 1.34) * len(atoms) ** -0.2``.

    Parameters
    ----------
    atoms, masses
        The points of a discrete distribution, and their probabilities.
    values
        Where to evaluate the density.
    bandwidth
        The width of a typical window, in the units of the atoms.

    Returns
    -------
    array
        One density per value.

    Examples
    --------
    >>> adaptive_density(np.zeros(1), np.ones(1), np.array([0.0, 1.0]), bandwidth=1.0).round(3)
    array([0.399, 0.242])
    """
    return mixture_density(*_mixture(atoms, masses, values, bandwidth))


def adaptive_scores(
    atoms: Array, masses: Array, values: Array, bandwidth: float | None = None
) -> pd.DataFrame:
    """Return the adaptive density f with its score function, as adaptive estimates need them.

    Parameters
    ----------
    atoms, masses, values, bandwidth
        As for `adaptive_density`.

    Returns
    -------
    DataFrame
        By value: `density`, ``psi = -f' / f``, and its derivative `psi_slope`.

    Examples
    --------
    >>> adaptive_scores(np.zeros(1), np.ones(1), np.array([3.0]), bandwidth=1.0).psi.tolist()
    [3.0]
    """
    atoms, masses, values, widths = _mixture(atoms, masses, values, bandwidth)
    table = pd.DataFrame({"density": mixture_density(atoms, masses, values, widths)}, values)
    logs = np.log(masses / widths, out=np.full(len(atoms), -np.inf), where=masses > 0)
    scores = []
    for value in values:  # each atom's share of f does not underflow, even where f does
        slopes = (value - atoms) / widths**2
        weights = softmax(logs - (value - atoms) * slopes / 2)
        psi = weights @ slopes
        scores.append((psi, weights @ (widths**-2.0 - (slopes - psi) ** 2)))
    table[["psi", "psi_slope"]] = scores
    return table


def _mixture(
    atoms: Array, masses: Array, values: Array, bandwidth: float | None
) -> tuple[Array, Array, Array, Array]:
    """Return the checked arguments, with each atom's window in place of the bandwidth."""
    atoms, values = as_vector("atoms", atoms), as_vector("values", values)
    masses = as_vector("masses", masses, len(atoms))
    if bandwidth is None:
        sd = np.sqrt(masses @ (atoms - masses @ atoms) ** 2)
        iqr = weighted_quantile(atoms, 0.75, masses) - weighted_quantile(atoms, 0.25, masses)
        spread = min(sd, iqr / 1.34) if iqr > 1e-9 * sd else sd
        if spread <= 1e-13 * np.abs(atoms).max():
            raise ValueError(
                f"All quantiles of a row are {atoms[0]:g}, so it has no density. Give a bandwidth."
            )
        bandwidth = 0.9 * spread * len(atoms) ** -0.2
    widths = adaptive_widths(atoms, masses, check_positive("bandwidth", bandwidth))
    return atoms, masses, values, widths


def step_cdf(atoms: Array, masses: Array, values: Array) -> Array:
    """Return the share of the masses whose atom is at most each value."""
    order = np.argsort(atoms)
    weights = np.append(0.0, np.cumsum(masses[order]))
    # A fit through a row meets its response only up to rounding.
    reach = values + 1e-13 * np.abs(values) + 1e-12 * np.median(np.abs(atoms))
    return weights[np.searchsorted(atoms[order], reach, "right")] / weights[-1]


def adaptive_widths(atoms: Array, masses: Array, bandwidth: float) -> Array:
    """Return each atom's window: wider where a pilot estimate finds the data thin."""
    pilot = np.log(mixture_density(atoms, masses, atoms, bandwidth))
    return bandwidth * np.exp((masses @ pilot - pilot) / 2)


def mixture_density(atoms: Array, masses: Array, values: Array, widths: Array | float) -> Array:
    """Return the density at `values` of a mixture of normal laws about the atoms."""
    blocks = np.array_split(values[:, None], len(values) * len(atoms) // 2**20 + 1)
    heights = masses / widths / np.sqrt(2 * np.pi)
    return np.concatenate([np.exp(-(((b - atoms) / widths) ** 2) / 2) @ heights for b in blocks])
