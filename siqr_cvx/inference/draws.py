"""How replicates are drawn, run in parallel and counted. It knows rows, and no model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from siqr_cvx.data.dataset import Data
from siqr_cvx.exceptions import SolverError
from siqr_cvx.support.checks import check_count
from siqr_cvx.support.loss import sample_size
from siqr_cvx.support.parallel import parallel_map, single_blas_thread, spawn_seeds
from siqr_cvx.support.types import Array
from siqr_cvx.support.warning import warn

BATCH = 10  # replicates that share one set of compiled steps; fixed, so workers do not matter

Draw = Callable[[np.random.Generator], tuple[Any, ...]]


@dataclass(frozen=True)
class Replicates:
    """One row of `values` per replicate that succeeded, and the errors of those that did not.

    `numbers` holds the place of each row among all that were drawn.
    """

    values: Array
    failures: list[str]
    numbers: Array | None = None

    @property
    def cov(self) -> Array:
        """The covariance of the values."""
        return np.atleast_2d(np.cov(self.values, rowvar=False))

    def describe(self) -> str:
        """Return the number of replicates, and of failures, as a summary shows them."""
        return f"{len(self.values)} replicates, {len(self.failures)} failed"


def replicate(
    prepare: Callable[[], Callable[..., Array]],
    draw: Draw,
    n_boot: int,
    random_state: Any = None,
    n_jobs: int | None = None,
    allows_gaps: bool = False,
) -> Replicates:
    """Return ``refit(*draw(rng))`` for `n_boot` independent generators, where ``refit = prepare()``.

    `prepare` runs once per batch, in the worker: build steps there, and re-solve them in `refit`.
    A result with NaN in it is a failure, unless it `allows_gaps`.
    """
    seeds = spawn_seeds(random_state, check_count("n_boot", n_boot, 2))
    batches = [seeds[first : first + BATCH] for first in range(0, n_boot, BATCH)]
    done = parallel_map(partial(_run, prepare, draw, allows_gaps), batches, n_jobs, "bootstrap")
    results = [result for batch in done for result in batch]
    failures = [result for result in results if isinstance(result, str)]
    values = [result for result in results if not isinstance(result, str)]
    if failures:
        message = f"{len(failures)} of {n_boot} replicates failed; the first: {failures[0]}"
        if len(values) < max(2, n_boot / 2):
            raise ValueError(message)
        warn(message)
    numbers = np.flatnonzero([not isinstance(result, str) for result in results])
    return Replicates(np.array(values), failures, numbers)


def _run(
    prepare: Callable[[], Callable[..., Array]], draw: Draw, allows_gaps: bool, seeds: Sequence[Any]
) -> list[Array | str]:
    results: list[Array | str] = []
    with single_blas_thread():
        refit = prepare()
        for seed in seeds:
            try:
                value = np.asarray(refit(*draw(np.random.default_rng(seed))), dtype=float)
                is_usable = np.isfinite(value) | (allows_gaps & np.isnan(value))
                results.append(value if is_usable.all() else "The result is not finite.")
            except (SolverError, ValueError) as error:
                results.append(str(error))
    return results


def draw_pairs(data: Data, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the response, and how often each row is drawn; a row of weight w stands for w rows."""
    size, weights = sample_size(data.weights), data.weights / data.weights.sum()
    return data.y, rng.multinomial(round(size), weights).astype(float)


def draw_exponential(data: Data, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the response, and the sum of an exponential weight for each observation in a row."""
    size, weights = sample_size(data.weights), data.weights / data.weights.sum()
    return data.y, rng.gamma(size * weights)


def draw_clusters(data: Data, numbers: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the response, and each row's weight times how often its cluster is drawn."""
    count = numbers.max() + 1
    times = np.bincount(rng.integers(count, size=count), minlength=count)
    return data.y, data.weights * times[numbers]


def weigh_clusters(data: Data, numbers: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the response, and each row's weight times an exponential one for its cluster."""
    return data.y, data.weights * rng.exponential(size=numbers.max() + 1)[numbers]


def draw_two_ways(
    data: Data, first: Draw, second: Draw, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the response, and the weights after a draw of each way of clusters (Owen, 2007)."""
    return data.y, first(rng)[1] * second(rng)[1] / data.weights


def draw_blocks(
    data: Data, times: Array, length: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the response, and each row's weight times how often it lies in a drawn block.

    The blocks wrap round the end, so that every row is as likely (Politis and Romano, 1992).
    """
    count = times.max() + 1
    starts = rng.integers(count, size=-(-count // length))
    drawn = (starts[:, None] + np.arange(length)).ravel()[:count] % count
    return data.y, data.weights * np.bincount(drawn, minlength=count)[times]


def draw_wild(
    data: Data, tau: float, fitted: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return a response by the two-point law of Feng, He and Hu (2011), and the weights."""
    factors = np.where(rng.random(len(fitted)) < tau, -2 * tau, 2 * (1 - tau))
    return fitted + factors * np.abs(data.y - fitted), data.weights


def sampler(scheme: str, data: Data, tau: float | None = None) -> Draw:
    """Return the draw of the "pairs" or the "exponential" scheme, which ignore `tau`."""
    return partial({"pairs": draw_pairs, "exponential": draw_exponential}[scheme], data)


def on_all_rows(data: Data, resample: Data) -> tuple[Array, Array]:
    """Return a resample's response and weights for all rows of `data`; those left out weigh 0.

    So a step that was compiled for `data` can solve each replicate.
    """
    y, weights = data.y.copy(), np.zeros(len(data.y))
    places = np.searchsorted(data.rows, resample.rows)
    y[places], weights[places] = resample.y, resample.weights
    return y, weights
