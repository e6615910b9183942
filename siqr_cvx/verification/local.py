"""The problem of local lines: one weighted regression per point, judged together."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from siqr_cvx._typing import Array
from siqr_cvx.loss import weighted_quantile
from siqr_cvx.presolve.windows import Windows
from siqr_cvx.steps.anchors import window_widths
from siqr_cvx.steps.local import LocalLinearStep
from siqr_cvx.steps.regularizer import Regularizer, Strength
from siqr_cvx.steps.scaling import location_scale
from siqr_cvx.tuning.link import fit_link
from siqr_cvx.tuning.smoothing import count_anchors
from siqr_cvx.verification.answer import Answer, as_numbers
from siqr_cvx.verification.statement import Block, Statement

BLOCK_PAIRS = 200_000


def pairs(windows: Windows) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the rows i, the anchors j and the kernel weights of all pairs, whole windows at a time."""
    n_rows, n_anchors = len(windows.index), len(windows.centres)
    step = max(1, BLOCK_PAIRS // n_rows)
    for low in range(0, n_anchors, step):
        anchors = np.arange(low, min(low + step, n_anchors))
        weights = windows.weight(np.arange(n_rows), anchors[:, None])
        j, i = np.nonzero(weights)
        yield i, low + j, weights[j, i]


def state_lines(
    windows: Windows, y: Array, tau: float, given: tuple[Array, Array], exact: tuple[Array, Array]
) -> Statement:
    """State the mean of the windows' weighted mean check losses. Lines are (values, slopes)."""
    (location, scale), count = location_scale(y), len(windows.centres)
    labels = [f"{kind} at {at:.6g}" for kind in ("value", "slope") for at in windows.centres]

    def rows() -> Iterator[Block]:
        for i, j, weights in pairs(windows):
            weights = weights / (count * np.bincount(j, weights)[j])
            distance = (windows.index[i] - windows.centres[j]) / windows.widths[j]
            entries = np.column_stack([weights, weights * distance]).ravel()
            layout = (np.column_stack([j, count + j]).ravel(), 2 * np.arange(len(i) + 1))
            design = sparse.csr_array((entries, *layout), shape=(len(i), 2 * count))
            yield Block(design, weights * (y[i] - location) / scale, tau)

    def encode(values: Array, slopes: Array) -> Array:
        return np.append(values - location, slopes * windows.widths) / scale

    def decode(x: Array) -> pd.Series:
        values, slopes = scale * x.reshape(2, count)
        return pd.Series(np.append(location + values, slopes / windows.widths), labels)

    regularizer, title = Regularizer(np.ones(2 * count)), "Local linear quantile regression"
    points = encode(*given), encode(*exact)
    return Statement(title, rows, regularizer, Strength(), scale, *points, decode)


def state_local_linear(fitted: Any, answer: Answer, at: Any = None) -> Statement:
    """State the problem of a `LocalLinearQuantileRegressor`, at the rows of X or the points `at`."""
    data, smoothing, notes = fitted.data_, fitted.smoothing_, []
    if answer.coef is None and answer.intercept is None:
        raise ValueError(
            "Pass the fitted values as intercept=, the local slopes as coef=, or both."
        )
    merged = data.for_index()
    n_anchors = count_anchors(fitted.n_anchors, len(merged.y))
    lines = fit_link(merged.X[:, 0], merged, fitted.tau, smoothing, n_anchors).lines
    if at is None:
        length, chosen = data.n_given, np.isin(data.X[:, 0], lines.anchors)
        centres, rows = data.X[chosen, 0], data.rows[chosen]
        if not chosen.all():
            notes.append(f"Only the {len(lines.anchors)} anchors are judged; see n_anchors.")
    else:
        centres = as_numbers("at", at).ravel()
        length, rows = len(centres), np.arange(len(centres))
    widths = window_widths(lines.windows.index, centres, lines.bandwidth, smoothing.n_neighbors)
    windows = replace(lines.windows, centres=centres, widths=widths)
    if (empty := windows.first == windows.stop).any():
        raise ValueError(
            f"No row is within reach of at={centres[empty][0]:g}. Leave that point out."
        )
    values, slopes = (
        None if given is None else as_numbers(name, given, (length,))[rows]
        for name, given in (("intercept", answer.intercept), ("coef", answer.coef))
    )
    if values is None or slopes is None:
        missing = "values" if values is None else "slopes"
        notes.append(f"No {missing} were given, so the best ones for the given lines are used.")
        values, slopes = _complete(windows, lines.y, fitted.tau, values, slopes)
    exact = LocalLinearStep(lines.y, fitted.tau).fit(windows, lines.y, lines.at(centres))[:2]
    return replace(state_lines(windows, lines.y, fitted.tau, (values, slopes), exact), notes=notes)


def _complete(
    windows: Windows, y: Array, tau: float, values: Any, slopes: Any
) -> tuple[Array, Array]:
    """Return the lines with the best values for given slopes, or the best slopes for given values."""
    found = np.zeros(len(windows.centres))
    for j, centre in enumerate(windows.centres):
        weights, distance = windows.weight(np.arange(len(y)), j), windows.index - centre
        if values is None:
            found[j] = weighted_quantile(y - slopes[j] * distance, tau, weights)
        elif (pull := weights * np.abs(distance)).any():
            # Each row pulls towards the slope that meets it, at level tau or 1 - tau by its side.
            level, used = np.average(np.where(distance > 0, tau, 1 - tau), weights=pull), pull > 0
            found[j] = weighted_quantile((y - values[j])[used] / distance[used], level, pull[used])
    return (found, slopes) if values is None else (values, found)
