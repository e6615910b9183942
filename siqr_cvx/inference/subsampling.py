"""Replicates of fewer rows, rescaled to the spread of an estimate that settles like 1 / sqrt(n)."""

from dataclasses import replace
from functools import partial

import numpy as np

from siqr_cvx.data.dataset import Data
from siqr_cvx.inference.draws import Draw, Replicates
from siqr_cvx.inference.resampler import Resampler
from siqr_cvx.inference.schemes import Scheme
from siqr_cvx.support.checks import check_count
from siqr_cvx.support.loss import sample_size
from siqr_cvx.support.types import Array


def _m_out_of_n(resampler: Resampler) -> Replicates:
    """Draw m of the n rows, with replacement (Bickel, Gotze and van Zwet, 1997)."""
    count = round(sample_size(resampler.source.weights))
    size = _size(resampler, count, round(count**0.75))
    return _rescaled(resampler, partial(_draw_some, resampler.source, size), size / count)


def _jackknife(resampler: Resampler) -> Replicates:
    """Leave out d of the n rows. For a quantile, d must be at least of order sqrt(n)."""
    source = resampler.source
    if (source.weights % 1).any():
        raise ValueError(
            "scheme='jackknife' leaves out whole observations, and some weights are fractions. "
            "Use scheme='exponential'."
        )
    count = int(source.weights.sum())
    size = _size(resampler, count, max(count - round(2 * np.sqrt(count)), count // 2))
    return _rescaled(resampler, partial(_keep_some, source, size), size / (count - size))


def _size(resampler: Resampler, count: int, default: int) -> int:
    given = resampler.options.get("subsample")
    least = len(resampler.data.names) + resampler.data.has_intercept + 1
    size = max(default, least) if given is None else check_count("subsample", given, least)
    if size >= count:
        raise ValueError(f"subsample must be below the {count:,} rows of the fit; got {size:,}.")
    return size


def _rescaled(resampler: Resampler, draw: Draw, variance_ratio: float) -> Replicates:
    if resampler.fit.strength.alpha > 0:
        raise ValueError(
            "The spread of a penalised fit does not scale with the number of rows, as a scheme of "
            "fewer rows needs. Use scheme='pairs'."
        )
    found = resampler.replicate(draw)
    centre = resampler.recorder(resampler.problem, resampler.data, resampler.fit)
    return replace(found, values=centre + np.sqrt(variance_ratio) * (found.values - centre))


def _draw_some(data: Data, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    return data.y, rng.multinomial(size, data.weights / data.weights.sum()).astype(float)


def _keep_some(data: Data, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    return data.y, rng.multivariate_hypergeometric(data.weights.astype(int), size).astype(float)


SUBSAMPLES = {
    "m_out_of_n": Scheme(_m_out_of_n, takes=("subsample",)),
    "jackknife": Scheme(_jackknife, takes=("subsample",)),
}
