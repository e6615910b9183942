"""The solutions of a linear quantile regression for all tau at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from siqr_cvx.exceptions import TooLargeError
from siqr_cvx.solvers.parametric import Vertex, decorrelated
from siqr_cvx.support.checks import check_choice, check_level, is_number
from siqr_cvx.support.parallel import progress, single_blas_thread
from siqr_cvx.support.types import Array, Matrix

EDGE = 1e-9  # the process runs from this tau to 1 minus it
MAX_WORK = 2e10  # rows squared times columns

Trim = float | tuple[float, float] | None
# Antiderivatives and variances. With q the normal quantile, the scores are: q; 1/2 outside the
# quartiles and -1/2 inside; 1 - q^2; 1/2 - max(q, 0)^2; and 1 + log(1 - t) (Koenker, 2010).
FIXED_SCORES: dict[str, tuple[Callable[[Array], Array], float]] = {
    "normal": (lambda t: -_height(t), 1.0),
    "interquartile": (lambda t: t / 2 - np.clip(t - 0.25, 0, 0.5), 0.25),
    "normalscale": (lambda t: ndtri(t) * _height(t), 2.0),
    "halfnormalscale": (lambda t: np.maximum(ndtri(t), 0) * _height(t) - np.abs(t - 0.5) / 2, 1.25),
    "lehmann": (lambda t: (t - 1) * np.log1p(-t), 1.0),
}
SCORES = ("wilcoxon", "sign", "tau", *FIXED_SCORES)


@dataclass(frozen=True)
class Pivots:
    """Between `levels` k and k + 1, ``x[k]`` is optimal and the duals of ``rows[k]`` move.

    They move at ``rates[k]`` per unit of tau. All duals start from `first_duals`.
    """

    levels: Array
    x: Array
    rows: Array
    rates: Array
    first_duals: Array

    def integrate(self, antiderivative: Callable[[Array], Array]) -> Array:
        """Return each row's integral of f(tau) against its dual, given the antiderivative of f."""
        changes = self.rates * np.diff(antiderivative(self.levels))[:, None]
        return np.bincount(self.rows.ravel(), changes.ravel(), len(self.first_duals))


def score_function(
    score: str, tau: float, trim: Trim = None
) -> tuple[Callable[[Array], Array], float]:
    """Return the antiderivative and the variance of a centred score function on (0, 1)."""
    if check_choice("score", score, SCORES) == "wilcoxon":
        return _wilcoxon(trim)
    if trim is not None:
        raise ValueError(f"trim= is for score='wilcoxon'; got score={score!r}.")
    if score in FIXED_SCORES:
        return FIXED_SCORES[score]
    tau = 0.5 if score == "sign" else check_level(tau)
    return lambda t: tau * t - np.minimum(t, tau), tau * (1 - tau)


def _wilcoxon(trim: Trim) -> tuple[Callable[[Array], Array], float]:
    """The score is t, held constant below and above the ends that `trim` gives."""
    ends = [0.0] if trim is None else np.ravel(trim).tolist()
    if len(ends) == 1 and is_number(ends[0]):
        ends.append(1 - ends[0])
    if len(ends) != 2 or not all(map(is_number, ends)) or not 0 <= ends[0] < ends[1] <= 1:
        raise ValueError(
            f"trim must be a share below 0.5, or two levels such as (0.1, 0.7); got {trim!r}."
        )
    low, high = ends
    mean = high + (low**2 - high**2) / 2

    def antiderivative(t: Array) -> Array:
        held = np.clip(t, low, high)
        return held * (t - held / 2) + low**2 / 2 - mean * t

    return antiderivative, high**2 + 2 * (low**3 - high**3) / 3 - mean**2


def _height(t: Array) -> Array:
    """Return the normal density at its t-quantile."""
    return np.exp(-(ndtri(t) ** 2) / 2) / np.sqrt(2 * np.pi)


def check_process_size(n_rows: int, n_coef: int, advice: str) -> None:
    """Refuse a process that would take hours: there are about as many pivots as rows."""
    limit = int(min(np.sqrt(MAX_WORK / n_coef), MAX_WORK / n_coef**3))
    if n_rows > limit:
        raise TooLargeError(
            f"The whole quantile process is limited to {limit:,} rows for {n_coef:,} "
            f"coefficients; got {n_rows:,}. {advice}"
        )


def pivot_through(design: Matrix, target: Array) -> Pivots:
    """Return the process by parametric programming, each piece certified by its duals."""
    design, back = decorrelated(design)
    total, span = design.sum(axis=0), 1 - 2 * EDGE
    with single_blas_thread():
        vertex = Vertex(design, target, np.zeros(len(total)), (1 - EDGE) * total)
        first_duals = vertex.duals.copy()
        pieces = progress(vertex.follow(EDGE * total), "breakpoints")
        starts, _, x, rows, rates = map(np.array, zip(*pieces, strict=True))
    return Pivots(EDGE + span * np.append(starts, 1.0), x @ back.T, rows, rates / span, first_duals)


def bisect_through(
    design: Matrix, target: Array, solve: Callable[[float], Array]
) -> tuple[Array, Array]:
    """Return the levels and solutions by calling ``solve(tau)`` about twice per breakpoint.

    The loss of a fixed x is a line in tau, and the least loss is the lower envelope of these lines.
    Where the lines of two solutions meet, either a third is lower or there is a breakpoint
    (Eisner and Severance, 1976).
    """

    def line(tau: float) -> tuple[Array, float, float]:
        residuals = target - design @ (x := solve(tau))
        return x, -residuals[residuals < 0].sum(), residuals.sum()

    edge = min(1e-6, 1e-3 / len(target))  # nearer to 0 or 1, the solvers lose their accuracy
    levels, done, waiting = [0.0], [line(edge)], [line(1 - edge)]
    while waiting:
        (_, height, slope), (_, next_height, next_slope) = done[-1], waiting[-1]
        size = height + next_height + abs(slope) + abs(next_slope)
        if slope - next_slope <= 1e-11 * size:
            waiting.pop()
            continue
        tau = float(np.clip((next_height - height) / (slope - next_slope), edge, 1 - edge))
        between = line(tau)
        if between[1] + tau * between[2] < height + tau * slope - 1e-13 * size:
            waiting.append(between)
        else:
            levels.append(tau)
            done.append(waiting.pop())
    return np.append(levels, 1.0), np.array([x for x, _, _ in done])


def distinct_pieces(levels: Array, x: Array) -> tuple[Array, Array]:
    """Return the breakpoints and solutions, without empty pieces and pivots that change nothing."""
    is_long = np.diff(levels) > 1e-11
    starts, x = levels[:-1][is_long], x[is_long]
    is_new = np.abs(np.diff(x, axis=0)).max(axis=1) > 1e-10 * (1 + np.abs(x[1:]).max(axis=1))
    return starts[1:][is_new], x[np.append(True, is_new)]
