"""One narrow design solved for many responses, each solution with a certificate.

Multipliers m in [0, 1] with ``design.T @ m == linear`` prove a point optimal if m is 1 wherever the
residual is positive and 0 wherever it is negative. They do not involve the response, so one set
often certifies a whole run of neighbouring responses.
"""

from collections.abc import Callable

import numpy as np

from siqr_cvx.solvers.rows import TIED
from siqr_cvx.solvers.warm import certified_walk
from siqr_cvx.support.ledger import COMPILED, record
from siqr_cvx.support.types import Array


def sweep(
    design: Array,
    targets: Array,
    weights: Array,
    tau: float,
    start: Array,
    fallback: Callable[[int], Array],
) -> Array:
    """Return the minimiser of ``weights @ rho(target - design @ x)`` for each row of `targets`.

    Weights are positive. Whatever cannot be certified is handed over: ``fallback(k)`` must solve
    for row k exactly.
    """
    normalized_weights, sizes = weights / weights.sum(), np.abs(design)
    solutions, done, reach = np.empty((len(targets), design.shape[1])), 0, 8

    def count_certified(points: Array, multipliers: Array) -> int:
        ahead = targets[done : done + len(points)]
        residuals = ahead - points @ design.T
        gaps = np.maximum(residuals, 0.0) - multipliers * residuals
        # Row by row, so that the small responses are exact too when others are huge.
        allowed = TIED * (np.abs(ahead) + np.abs(points) @ sizes.T) + 1e-15
        return int(np.argmin(np.append((gaps <= allowed).all(axis=1), False)))

    while done < len(targets):
        found, count = certified_walk(design, targets[done], tau, normalized_weights, start), 0
        if found is not None:
            points = found.x[None]
            multipliers = found.scores / normalized_weights + (1 - tau)
            basis = np.flatnonzero(multipliers * (1 - multipliers) > 1e-14)
            if len(basis) == design.shape[1]:
                ahead = targets[done : done + reach, basis]
                points = np.linalg.solve(design[basis], ahead.T).T
            if count := count_certified(points, multipliers):
                record("regression step", COMPILED, found.gap, count)
        solutions[done : done + max(count, 1)] = points[:count] if count else fallback(done)
        done, reach = done + max(count, 1), 2 * count + 1
        start = solutions[done - 1]
    return solutions
