"""The one loop behind every alternation: it damps, notices cycles and stalls, and compares starts.

A family supplies two functions, which are its paper's algorithm box. ``evaluate(coef, near)`` fits
everything else to given coefficients, and ``update(state)`` finds new coefficients from that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from siqr_cvx.data.scaling import unit
from siqr_cvx.support.parallel import progress
from siqr_cvx.support.types import Array

PATH_TOL, PATH_ITER = 1e-5, 8  # along a path of alphas; the chosen one is then run to the end
STALLED = 100.0  # times tol: a full step that stays this long goes back and forth over a jump
SETTLED = 1e-14  # a squared change below this is rounding error
RETURNED = 1e-4  # times tol: this near to an earlier iterate is a cycle, not slow progress
LONGEST_CYCLE = 19  # longer ones run into max_iter
GAIN = 5e-6  # what one more step may save, relatively, at tol=1e-8: half of what verify allows
HOPELESS = 10  # a run gives up when its rival leads by more than this many of its last steps
CLEARLY = 1e-6  # a later start must win by this share, so that rounding does not choose

Outcome = Literal["converged", "cycle", "max_iter"]


class State(NamedTuple):
    """Coefficients, and what was fitted to them.

    Attributes
    ----------
    coef : array
    loss, objective : float
        The mean loss, and that plus the penalty.
    fitted : any
        Whatever the next update needs, such as the local lines.
    """

    coef: Array
    loss: float
    objective: float
    fitted: Any = None


class Iterate(NamedTuple):
    """One point of an iteration, and the squared change that led to it."""

    coef: Array
    loss: float
    objective: float
    change: float


@dataclass(frozen=True)
class Run:
    """How an iteration went.

    Attributes
    ----------
    state : State
        The result: the last iterate, or the best of a cycle.
    history : list of Iterate
        The start, and then every iterate.
    outcome : {"converged", "cycle", "max_iter"}
        Why it stopped.
    """

    state: State
    history: list[Iterate]
    outcome: Outcome = "converged"

    @property
    def n_iter(self) -> int:
        """The number of updates."""
        return len(self.history) - 1

    def followed_by(self, later: "Run") -> "Run":
        """Return one run made of this and a `later` one that went on from its result.

        Parameters
        ----------
        later
            A run that started at this one's last iterate.
        """
        return replace(later, history=self.history + later.history[1:])

    def table(self, names: Sequence[str]) -> pd.DataFrame:
        """Return a row per iteration: loss, objective, squared change, and the named coefficients.

        Parameters
        ----------
        names
            The names of the columns.
        """
        steps = self.history[1:]
        rows = [
            (s.loss, s.objective, s.change, *np.ravel(s.coef, "F")[: len(names)]) for s in steps
        ]
        columns = ["loss", "objective", "change", *(f"coef[{name}]" for name in names)]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(steps) + 1, name="iteration"), columns)


def alternate(
    evaluate: Callable[[Array, State | None], State],
    update: Callable[[State], Array],
    start: Array,
    scales: Array | None = None,
    *,
    tol: float = 1e-8,
    max_iter: int = 100,
    is_final: bool = True,
    damps: bool | Callable[[State], bool] = True,
    distance: Callable[[Array, Array], float] | None = None,
    gain: Callable[[State], float] | None = None,
    rival: float = np.inf,
    max_columns: float = np.inf,
    verbose: int = 0,
) -> Run:
    """Repeat ``state = evaluate(update(state), state)`` until the coefficients settle.

    Parameters
    ----------
    evaluate : function of (coef, near)
        Returns the `State` at `coef`, which it may rescale. `near` is the last state, for a warm
        start, or None.
    update : function of a State
        Returns the next coefficients.
    start : array
        The first coefficients.
    scales : array, optional
        The columns' standard deviations, so that changes are measured alike in any units.
    tol : float
        Stop when the squared change of the scaled coefficients, at unit norm, is below this.
    max_iter : int
        Stop after this many updates.
    is_final : bool
        False stops early, which is enough along a path of alphas.
    damps : bool, or function of the first State
        Whether to shorten steps that go back and forth.
    distance : function of two sets of coefficients, optional
        Another measure of the squared change.
    gain : function of a State, optional
        The share of a step's objective that one more update would save. At a kink of the loss,
        this can be large when the change is small; the loop then goes on.
    rival : float
        The objective of another run. This one stops once it clearly cannot beat that.
    max_columns : float
        Unless the run `is_final`, stop once more coefficients than this are nonzero.
    verbose : int
        Print each iteration.

    Examples
    --------
    >>> matrix = np.diag([3.0, 1.0])
    >>> def evaluate(coef, near):
    ...     return State(coef / np.linalg.norm(coef), loss=0.0, objective=0.0)
    >>> alternate(evaluate, lambda state: matrix @ state.coef, np.ones(2)).state.coef.round(3)
    array([1., 0.])
    """
    scales = np.ones(np.shape(start)) if scales is None else scales
    distance = distance or partial(_squared_change, scales)
    allowed_gain = GAIN * np.sqrt(max(tol / 1e-8, 1.0))
    if not is_final:
        tol, max_iter, gain = max(tol, PATH_TOL), min(max_iter, PATH_ITER), None

    state = evaluate(start, None)
    damper = _Damper(scales) if (damps(state) if callable(damps) else damps) else None
    history = [Iterate(state.coef, state.loss, state.objective, 0.0)]
    for count in progress(range(1, max_iter + 1), "iterations"):
        if not is_final and np.count_nonzero(state.coef) > max_columns:
            break
        previous, proposal = state, update(state)
        state = evaluate(damper.shorten(previous.coef, proposal) if damper else proposal, previous)
        change = distance(state.coef, previous.coef)
        history.append(Iterate(state.coef, state.loss, state.objective, change))
        if verbose:
            print(f"iteration {count}: loss {state.loss:.6g}, change {change:.2e}")

        if change < tol:
            result = state
            if damper and count > 1:  # short steps prove nothing, so judge by the full ones
                steadiest = 1 + int(np.argmin(damper.full_steps[1:]))
                result = evaluate(history[steadiest].coef, state)
                if damper.full_steps[steadiest] > STALLED * tol:
                    return Run(result, history, "cycle")
            if gain is None or change < SETTLED or gain(result) <= allowed_gain:
                return Run(result, history, "converged")
            tol = max(tol / 100, SETTLED)
        if cycle := _cycle(history, distance, tol):
            best = min(cycle, key=lambda iterate: iterate.objective)
            return Run(evaluate(best.coef, state), history, "cycle")
        if state.objective - rival > HOPELESS * abs(previous.objective - state.objective):
            break
    return Run(state, history, "max_iter")


def better_run(first: Run, second: Run) -> Run:
    """Return the second run if its objective is clearly lower, and otherwise the first."""
    lead = first.state.objective - second.state.objective
    return second if lead > CLEARLY * abs(second.state.objective) else first


class _Damper:
    """Halves the steps while they go back and forth, and lets them grow again otherwise."""

    def __init__(self, scales: Array) -> None:
        self.scales, self.length, self.last = scales, 1.0, np.zeros(scales.shape)
        self.full_steps: list[float] = []  # the squared length of each step before shortening

    def shorten(self, previous: Array, proposal: Array) -> Array:
        step = unit(proposal * self.scales) - unit(previous * self.scales)
        turns_back = np.vdot(step, self.last) < 0
        self.length = self.length / 2 if turns_back else min(1.0, 1.2 * self.length)
        self.last = step
        self.full_steps.append(float(np.vdot(step, step)))
        shortened = previous + self.length * (proposal - previous)
        return np.where(proposal == 0, 0.0, shortened)  # a removed column stays removed


def _squared_change(scales: Array, coef: Array, other: Array) -> float:
    return float(np.sum((unit(coef * scales) - unit(other * scales)) ** 2))


def _cycle(
    history: list[Iterate], distance: Callable[[Array, Array], float], tol: float
) -> list[Iterate]:
    """Return the iterates since the alternation was last here, if it has been."""
    for age in range(2, min(len(history) - 1, LONGEST_CYCLE) + 1):
        if distance(history[-1].coef, history[-1 - age].coef) < RETURNED * tol:
            return history[-age:]
    return []
