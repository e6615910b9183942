"""Data and starts that tell the conventions of single-index programs apart, for `audit`."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from siqr_cvx.data.scaling import unit
from siqr_cvx.models.single_index.verify import IndexAlternation, is_plain
from siqr_cvx.support.parallel import spawn_seeds
from siqr_cvx.support.types import Seed
from siqr_cvx.support.warning import held_warnings
from siqr_cvx.verification.answer import Answer
from siqr_cvx.verification.cases import Case
from siqr_cvx.verification.diagnosis import try_step
from siqr_cvx.verification.iteration import Transition

N_CANDIDATES, N_PROBES = 8, 3
N_ROWS, TAU = 80, 0.25
SCALES = np.array([1.0, 0.5, 2.0, 1.5])


def probes(estimator: Any, random_state: Seed) -> list[Case]:
    """Return the candidate problems on which the nearest other convention is furthest off."""
    rng = np.random.default_rng(spawn_seeds(random_state, 1)[0])
    candidates = [_draw(rng, estimator.bandwidth) for _ in range(N_CANDIDATES)]
    with held_warnings():
        candidates.sort(key=lambda case: -separation(estimator, case))
    return [replace(case, name=f"probe {k}") for k, case in enumerate(candidates[:N_PROBES], 1)]


def _draw(rng: np.random.Generator, bandwidth: float | str) -> Case:
    """Draw skewed columns of unlike scales, a link of varying slope, skewed noise and a far start."""
    columns, truth = rng.gamma(4.0, 0.5, (N_ROWS, len(SCALES))) - 2, unit(np.array([2.0, 2, -1, 1]))
    index = columns @ truth
    y = index + np.sin(1.5 * index) + 0.5 * rng.exponential(size=N_ROWS)
    start = unit((truth + 0.3 * rng.normal(size=len(truth))) / SCALES)
    X = columns * SCALES
    if not isinstance(bandwidth, str):  # a given bandwidth should suit the index
        X *= 2 * bandwidth / np.std(X @ start)
    return Case("candidate", X, y, TAU, start)


def separation(estimator: Any, case: Case) -> float:
    """Return the least gap, under any other convention, of the stated step from a case's start."""
    try:
        fitted = clone(estimator).set_params(tau=case.tau, init=case.start, max_iter=0)
        fitted.fit(case.X, case.y)
    except ValueError:  # the audit's table will say why
        return 0.0
    if not is_plain(fitted):
        return 0.0
    model, start = fitted.model_, fitted.coef_
    result = model.pooled_step.solve(model.lines(start), start, fitted.solution_.strength)
    step = Transition(1, start, result)
    alternation = IndexAlternation(fitted, Answer(result), [step], "step")
    gaps = (try_step(alternation, step, c.changes).rough_gap() for c in alternation.neighbours())
    return min((abs(gap) for gap in gaps if abs(gap) > 1e-12), default=0.0)
