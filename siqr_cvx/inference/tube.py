"""Critical values for bands that hold at all points at once."""

import numpy as np
from scipy import optimize, stats

from siqr_cvx.support.checks import check_level, check_positive
from siqr_cvx.support.types import Array

N_DRAWS = 4000  # leave about 1% of error in a simulated critical value
BATCH = 200  # draws in memory at once


def tube_critical_value(length: float, level: float = 0.95, df: float | None = None) -> float:
    """Return the multiple of the standard error for a band along a curve (Hotelling, 1939).

    It is the c with ``length / pi * exp(-c**2 / 2) + 2 Phi(-c) = 1 - level``.

    Parameters
    ----------
    length : float
        Of the path that the standardised errors trace on the unit sphere.
    level : float
        The probability with which the whole band should cover.
    df : float, optional
        The degrees of freedom of Student's t, in place of the normal law (Sun and Loader, 1994).

    Examples
    --------
    >>> round(tube_critical_value(10), 6), round(tube_critical_value(0), 2)
    (2.908281, 1.96)
    """
    length, level = check_positive("length", length, allow_zero=True), check_level(level, "level")
    law = stats.norm() if df is None else stats.t(check_positive("df", df))

    def excess(c: float) -> float:
        crossings = np.exp(-(c**2) / 2) if df is None else (1 + c**2 / df) ** (-df / 2)
        return float(length / np.pi * crossings + 2 * law.sf(c) - (1 - level))

    high = 4.0
    while excess(high) > 0:
        high *= 2
    return float(optimize.brentq(excess, 0, high))


def simultaneous_factor(
    factor: Array, level: float, is_curve: bool, df: float | None = None
) -> float:
    """Return the critical value for points whose errors are ``normal draws @ factor``.

    The points of a curve are in order, and may have Student's errors with `df` degrees of freedom.
    For any others, the largest error is simulated.
    """
    lengths = np.linalg.norm(factor, axis=0)
    units = factor[:, lengths > 0] / lengths[lengths > 0]
    if is_curve or not units.size:
        # An error and its negative are as large, so the path may take the shorter way.
        cosines = np.abs((units[:, 1:] * units[:, :-1]).sum(axis=0))
        return tube_critical_value(np.arccos(np.minimum(cosines, 1)).sum(), level, df)
    rng = np.random.default_rng(0)
    batches = (rng.standard_normal((BATCH, len(units))) for _ in range(N_DRAWS // BATCH))
    largest = np.concatenate([np.abs(draws @ units).max(axis=1) for draws in batches])
    return float(np.quantile(largest, level))
