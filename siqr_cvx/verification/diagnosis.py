"""Search for the conventions under which the wrong steps of an alternation would pass.

A misfit guides the search: the distance from a step's solution, plus the root of its gap. A
convention is named only if every wrong step solves the problem that it states, within the tolerance.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import combinations, pairwise

import numpy as np

from siqr_cvx.exceptions import SolverError
from siqr_cvx.verification.conventions import Changes, Convention, Range
from siqr_cvx.verification.iteration import Alternation, Transition, Trial
from siqr_cvx.verification.verdict import is_within

N_GUIDING = 2  # wrong steps, whose misfits guide the search
N_PROMISING = 3  # conventions, which are tried beside a number
NEARER = 0.25  # an explanation leaves at most this share of the misfit under the stated problem
CONCLUSIVE = 1e-3  # one that leaves this share ends the search
WEAKER = 10.0  # times the misfit of the best explanation: such a one is not named
GRID_RATIO, FINEST = 2.0, 1e-3  # the spacing of the numbers that are tried: at first, and at last
N_POINTS = 40  # beyond the grid
FAR = 100.0  # times the tolerance: such a rough gap is not worth refining
MAX_HINTS = 3
STATED = Convention("as stated", {})


def try_step(alternation: Alternation, transition: Transition, changes: Changes) -> Trial:
    """Return the trial of a convention. One whose problem has no solution is infinitely far."""
    try:
        return alternation.trial(transition, changes)
    except (SolverError, ValueError):
        return Trial(np.inf, lambda: np.inf, lambda rtol: np.inf)


def is_solved(gap: float, lines_gap: float, rtol: float) -> bool:
    """Return whether a step's result is optimal, and so are its lines if they are judged."""
    return is_within(gap, 0.0, rtol) and not lines_gap > rtol


def passes(
    alternation: Alternation, steps: list[Transition], changes: Changes, rtol: float
) -> bool:
    """Return whether all these steps solve the problem of a convention."""
    trials = (try_step(alternation, step, changes) for step in steps)
    return all(
        trial.rough_gap() <= FAR * rtol and is_solved(trial.gap(rtol), trial.lines_gap(), rtol)
        for trial in trials
    )


@dataclass
class Diagnosis:
    """The search among conventions, for the `wrong` steps of an alternation."""

    alternation: Alternation
    wrong: list[Transition]
    rtol: float
    _misfits: dict[tuple[str, int], float] = field(default_factory=dict)
    # Where the first range fits best, from 0 to 1. Another kernel's range dips there too.
    _best_places: list[float] = field(default_factory=list)

    def explanations(self) -> list[Convention]:
        """Return the conventions that explain every wrong step, the strongest evidence first."""
        found: dict[str, Convention] = {}
        for candidates in self._stages():
            simpler = [each.changes.keys() for each in found.values()]
            for each in candidates:
                is_near = self._share(each) <= NEARER
                if any(names < each.changes.keys() for names in simpler):
                    is_near = self._share(each) * WEAKER < min(map(self._share, found.values()))
                if is_near and passes(self.alternation, self.wrong, each.changes, self.rtol):
                    found.setdefault(_key(each), each)
            # A final answer sits at a kink, where unrelated conventions can fit it exactly.
            is_conclusive = any(self._share(each) <= CONCLUSIVE for each in found.values())
            if is_conclusive and self.alternation.kind != "answer":
                break

        def misfit(convention: Convention) -> float:
            return max(self._share(convention), CONCLUSIVE)

        ranked = sorted(found.values(), key=misfit)  # on a tie, the simpler stays first
        return [each for each in ranked if misfit(each) <= WEAKER * misfit(ranked[0])][:MAX_HINTS]

    def _stages(self) -> Iterator[list[Convention]]:
        """Yield candidates, the simplest first: named conventions, numbers, and then pairs."""
        named = self.alternation.conventions()
        yield named
        # With one free coefficient in all the wrong steps, some number would fit by chance.
        n_free = sum(np.count_nonzero(step.result) - 1 for step in self.wrong)
        ranges = self.alternation.ranges() if n_free > 1 else []
        common = [each for each in ranges if each.is_common]
        yield (numbers := self._search(common, N_POINTS))
        if self.alternation.kind == "answer":
            return
        yield self._search(ranges, 3 * N_POINTS)
        pairs = [a & b for a, b in combinations(named, 2) if a.combines_with(b)]
        yield [each for each in pairs if self._misfit(each, 1) <= NEARER * self._misfit(STATED, 1)]
        if n_free > 2:
            both = zip(common, numbers, strict=True)
            beside = [
                each.beside(c) for each, number in both for c in self._partners(named, number)
            ]
            yield self._search(beside, 2 * N_POINTS)

    def _partners(self, named: list[Convention], number: Convention) -> list[Convention]:
        """Return the conventions that fit best with a number that was found, or without it."""
        others = [other for other in named if other.combines_with(number)]
        beside = sorted(others, key=lambda other: self._misfit(other & number))[:N_PROMISING]
        alone = sorted(others, key=self._misfit)[:N_PROMISING]
        return beside + [other for other in alone if other not in beside]

    def _misfit(self, convention: Convention, n_steps: int = N_GUIDING) -> float:
        total = 0.0
        for step in self.wrong[:n_steps]:
            if (key := (_key(convention), step.position)) not in self._misfits:
                trial = try_step(self.alternation, step, convention.changes)
                self._misfits[key] = trial.distance + min(abs(trial.rough_gap()), 1.0) ** 0.5
            total += self._misfits[key]
        return total

    def _share(self, convention: Convention) -> float:
        """Return the share of the stated problem's misfit that a convention leaves."""
        return self._misfit(convention) / max(self._misfit(STATED), 1e-12)

    def _search(self, ranges: list[Range], n_points: int) -> list[Convention]:
        """Return the convention that fits best in each range, after `n_points` beyond their grids.

        The solution jumps from vertex to vertex as a number changes, so the misfit is rough, with
        a narrow dip to zero. Of all ranges' intervals, that is halved next whose misfits a and b at
        the ends are lowest for its width w: the least ``(a * b)**2 / w``.
        """
        tried: list[dict[float, float]] = [{} for _ in ranges]
        queue: list[tuple[float, int, float, float]] = []

        def add(k: int, values: list[float]) -> None:
            tried[k] |= {value: self._share(ranges[k].at(value)) for value in values}
            for low, high in pairwise(values):
                if (width := np.log(high / low)) > FINEST:
                    heappush(queue, ((tried[k][low] * tried[k][high]) ** 2 / width, k, low, high))

        for k, each in enumerate(ranges):
            count = int(np.log(each.high / each.low) / np.log(GRID_RATIO)) + 2
            places = np.union1d(np.linspace(0, 1, count), self._best_places)
            add(k, (each.low * (each.high / each.low) ** places).tolist())
        for _ in range(n_points):
            if not queue or any(min(shares.values()) <= CONCLUSIVE for shares in tried):
                break
            _, k, low, high = heappop(queue)
            add(k, [low, (low * high) ** 0.5, high])
        bests = [min(shares, key=shares.__getitem__) for shares in tried]
        if ranges and not self._best_places:
            place = np.log(bests[0] / ranges[0].low) / np.log(ranges[0].high / ranges[0].low)
            self._best_places = [place - 0.03, place, place + 0.03]
        return [self._rounded(each, best) for each, best in zip(ranges, bests, strict=True)]

    def _rounded(self, numbers: Range, best: float) -> Convention:
        """Return the convention at a number, with as few of its digits as fit as well."""
        least = self._share(numbers.at(best))
        for digits in (1, 2, 3, 4) if least <= NEARER else ():
            rounded = numbers.at(float(f"{best:.{digits}g}"))
            if self._share(rounded) <= max(1.01 * least, CONCLUSIVE):
                return rounded
        return numbers.at(best)


def _key(convention: Convention) -> str:
    return str(sorted(convention.changes.items()))
