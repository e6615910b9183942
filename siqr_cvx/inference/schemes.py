"""The bootstrap's schemes. Each is a function of a `Resampler`.

A new scheme is one entry of `SCHEMES`, or of a family's `Resampler.schemes`. An option of its own
is one more line in `SchemeOptions`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from siqr_cvx.inference.dependence import (
    cluster_ways,
    clusters_per_column,
    serial_span,
    telling_clusters,
    times_of,
    warn_of_few,
)
from siqr_cvx.inference.draws import (
    Replicates,
    draw_blocks,
    draw_clusters,
    draw_exponential,
    draw_pairs,
    draw_two_ways,
    draw_wild,
    weigh_clusters,
)


@dataclass(frozen=True)
class Scheme:
    """A way to make replicates: a function of the `Resampler`, and the options that it takes.

    Most hand a draw to `Resampler.replicate`. One that solves the model in a way of its own is
    `direct`, and so cannot serve a subclass that overrides `fit`.
    """

    run: Callable[[Any], Replicates]
    takes: tuple[str, ...] = ()
    direct: bool = False


def _pairs(resampler: Any) -> Replicates:
    return resampler.replicate(partial(draw_pairs, resampler.source))


def _exponential(resampler: Any) -> Replicates:
    return resampler.replicate(partial(draw_exponential, resampler.source))


def _clusters(resampler: Any) -> Replicates:
    """Draw whole clusters; or weigh them, if most draws would lose a column, as a unit's dummy."""
    source, data = resampler.source, resampler.data
    draws = []
    for numbers in cluster_ways(resampler.options.get("clusters"), source):
        warn_of_few(telling_clusters(numbers, source))
        counts = clusters_per_column(data, numbers) if len(data.y) == len(numbers) else np.empty(0)
        keeps_all = np.prod(1 - np.exp(-counts[counts > 0])) > 0.5  # one is left out 1 time in e
        draws.append(partial(draw_clusters if keeps_all else weigh_clusters, source, numbers))
    if len(draws) == 1:
        return resampler.replicate(draws[0])
    return resampler.replicate(partial(draw_two_ways, source, draws[0], draws[1]))


def _blocks(resampler: Any) -> Replicates:
    source = resampler.source
    length = serial_span(source, "block_length", resampler.options.get("block_length"), 1)[0]
    return resampler.replicate(partial(draw_blocks, source, times_of(source), length))


def _wild(resampler: Any) -> Replicates:
    model, call = resampler.model, resampler.call
    if call is not None and not call.keeps_response(model.data_):
        raise ValueError(
            "scheme='wild' redraws the response, which is not a column that "
            f"{type(model).__name__}.fit was given. Use scheme='pairs'."
        )
    fitted, residuals = resampler.residuals()
    source = replace(resampler.source, y=fitted + residuals)
    return resampler.replicate(partial(draw_wild, source, model.tau, fitted), redraws_y=True)


SCHEMES = {
    "pairs": Scheme(_pairs),
    "wild": Scheme(_wild),
    "exponential": Scheme(_exponential),
    "cluster": Scheme(_clusters, takes=("clusters",)),
    "block": Scheme(_blocks, takes=("block_length",)),
}
