"""The kernels of local lines: the built-in ones, and a user's function as a table."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.integrate import trapezoid

from siqr_cvx.solvers.windows import GAUSSIAN, TABLE, Kernel
from siqr_cvx.support.checks import check_choice
from siqr_cvx.support.types import Array

KernelLike: TypeAlias = str | Callable[[Array], Any]

NEGLIGIBLE = 1e-12  # of its peak: below this a kernel counts as zero, as the Gaussian does
TABLE_STEPS = 2**16  # straight lines between so many values follow a smooth kernel to about 1e-8
LONGEST_TAIL = (
    100.0  # times the distance at which the kernel halves; a longer one starves the table
)
ROUNDING = 1e-9  # of the peak: what a function may miss of being symmetric, and of falling


def _ratio(roughness: float, variance: float) -> float:
    """Return a kernel's canonical bandwidth over the Gaussian's, from the integrals of K² and z²K."""
    return float((2 * np.sqrt(np.pi) * roughness / variance**2) ** 0.2)


KERNELS = {
    "gaussian": GAUSSIAN,
    "epanechnikov": Kernel("epanechnikov", 1, 1.0, _ratio(3 / 5, 1 / 5)),
    "biweight": Kernel("biweight", 2, 1.0, _ratio(5 / 7, 1 / 7)),
    "uniform": Kernel("uniform", 0, 1.0, _ratio(1 / 2, 1 / 3)),
}


def as_kernel(kernel: Any) -> Kernel:
    """Return a kernel's name, or a function of the distance in bandwidths, as a `Kernel`.

    Examples
    --------
    >>> round(as_kernel("epanechnikov").ratio, 3), round(as_kernel(lambda z: abs(z) <= 1).ratio, 3)
    (2.214, 1.74)
    """
    if isinstance(kernel, Kernel):
        return kernel
    if callable(kernel):
        return _tabulate(kernel)
    return KERNELS[check_choice("kernel", kernel, KERNELS, "a function of the distance")]


def _tabulate(function: Callable[[Array], Any]) -> Kernel:
    peak = _evaluate(function, np.zeros(1))[0]
    if not peak > 0:
        raise ValueError(f"The kernel must be above zero at distance 0; got {peak:g}.")
    limit = LONGEST_TAIL * _last_above(function, peak / 2, 2.0**40)
    support = _last_above(function, NEGLIGIBLE * peak, limit)
    if not 0 < support < limit:
        raise ValueError(
            f"The kernel must fall to zero, and within {LONGEST_TAIL:g} times the distance at which "
            "it halves. Cut it off, as in `lambda z: K(z) * (abs(z) <= 10)`."
        )
    z = np.linspace(0, support, TABLE_STEPS + 1)
    table, mirrored = _evaluate(function, z) / peak, _evaluate(function, -z) / peak
    if np.abs(table - mirrored)[:-1].max() > ROUNDING or np.diff(table).max() > ROUNDING:
        raise ValueError("The kernel must be symmetric, and must not rise away from distance 0.")
    if _evaluate(function, support * np.linspace(1.001, 3, 200)).min() < -ROUNDING * peak:
        raise ValueError(
            f"The kernel is negative beyond distance {support:g}, and a negative weight makes the "
            "problem non-convex. Cut it off, as in `lambda z: np.maximum(1 - z**2, 0)`."
        )
    mass, roughness, variance = (2 * trapezoid(v, z) for v in (table, table**2, z**2 * table))
    name = getattr(function, "__name__", "function")
    return Kernel(name, TABLE, support, _ratio(roughness / mass**2, variance / mass), table)


def _last_above(function: Callable[[Array], Any], level: float, limit: float) -> float:
    """Return the largest distance, up to `limit`, at which a falling function exceeds `level`."""
    low, high = 0.0, min(1.0, limit)
    while _evaluate(function, np.array([high]))[0] > level:
        if high == limit:
            return limit
        low, high = high, min(2 * high, limit)
    for _ in range(12):  # each pass gains five bits
        z = np.linspace(low, high, 33)
        first_below = max(int(np.argmax(_evaluate(function, z) <= level)), 1)
        low, high = z[first_below - 1], z[first_below]
    return float(low)


def _evaluate(function: Callable[[Array], Any], z: Array) -> Array:
    advice = "The kernel must take a NumPy array of distances, and return a finite weight for each"
    try:
        with np.errstate(over="ignore", under="ignore"):
            values = np.asarray(function(z), dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{advice} (np.vectorize can see to that); it raised: {error}") from error
    if values.shape != z.shape or not np.isfinite(values).all():
        raise ValueError(f"{advice}; at distance {z[0]:g} and on, it returned {values!r}.")
    return values
