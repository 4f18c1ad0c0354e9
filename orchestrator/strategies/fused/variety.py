"""Batches that weigh a scenario's chance of failing against how new that failure would be."""

from dataclasses import dataclass

import numpy as np

from orchestrator.domain import Bools, Floats, Ints
from orchestrator.strategies.base import Evidence
from orchestrator.strategies.candidates import highest
from orchestrator.surrogates.kernels import squared_distances

_SAMPLE = 120
_REMEMBERED = 1000
_ALIKE = 1 / 20  # the share of pairs of likely failures that count as alike
_MODE_WIDTH = 0.4  # as a share of the distance between random scenarios
_FOUND_BEFORE_EXPLORING = 5
_LEFT_FOR_EXPLORING = 10  # with fewer runs, a new mode could not be followed up
_DISCOURAGEMENT = 1.2  # the chance that exploring must offer, for each share of the budget that it has wasted


@dataclass(frozen=True)
class Picks:
    places: Ints
    exploring: Bools  # whether each looks for a mode not yet found


def failures_of(evidence: Evidence) -> Floats:
    return evidence.target.points.x[evidence.fails(evidence.target.y)][-_REMEMBERED:]


def likeness_scale(x: Floats, chance: Floats) -> tuple[float, float]:
    """The squared distance within which failures are alike, and how sharply that ends.

    Both come from the distances among the likely failures, so they mean the same in 2 dimensions as in 384.
    """
    rows = highest(chance, _SAMPLE)
    i, j = np.tril_indices(len(rows), -1)
    if not len(i):
        return 1.0, 1.0
    squared = squared_distances(x[rows], x[rows])[i, j]
    weights = (chance[rows] / chance.max(initial=1e-300)) ** 2 + 1e-12
    order = np.argsort(squared)
    mass = np.cumsum((weights[i] * weights[j])[order])
    near, far = np.interp([_ALIKE / 2, _ALIKE * 2], mass / mass[-1], squared[order]) + 1e-12
    return float(np.sqrt(near * far)), float(np.clip(np.log(4) / np.log(far / near + 1e-9), 1, 8))


def _far(squared: Floats) -> Floats:
    """From 0 to 1 (m,): how far outside every failure's mode, by squared distances (m, f) in mode widths."""
    return (-np.expm1(-2 * squared)).prod(1)


class Variety:
    """Built from the first candidates x (m, d) and their chances (m,); `weight` 0 goes by the chance alone.

    A small pool's modes run dry, which moves the search on. Where failures are *plentiful*, as in any space,
    one mode could take the whole budget. There a crowded mode is discounted, and some picks explore.
    """

    def __init__(
        self, evidence: Evidence, relevance: Floats, x: Floats, chance: Floats, weight: float
    ) -> None:
        self.failures = failures_of(evidence)
        # Runs still out may be failures, and near a run that broke the next would break too.
        unanswered = evidence.taken[evidence.taken.new_places(evidence.target.points)]
        self._avoided = np.r_[self.failures, unanswered.x[-_REMEMBERED:]]
        self._tested = evidence.taken.x[-_REMEMBERED:]
        self._reach, self._sharpness = likeness_scale(
            np.r_[x, self.failures], np.r_[chance, np.ones(len(self.failures))]
        )
        self._to_modes = np.sqrt(relevance) / _MODE_WIDTH
        budget = len(evidence.taken) + evidence.runs_left
        plentiful = evidence.domain.members is None or (chance > 0.5).sum() > min(2 * budget, 300)
        self._spacing = weight * (0.2 if plentiful else 0.1)
        self._crowding = weight * (0.35 if plentiful else 0.0)
        self._weight = weight
        ready = len(self.failures) >= _FOUND_BEFORE_EXPLORING and evidence.runs_left >= _LEFT_FOR_EXPLORING
        self._explores = bool(plentiful and ready and weight)
        self._turn = len(evidence.taken)
        self._least_lead = (
            _DISCOURAGEMENT * self._fruitless(evidence) / budget / weight if self._explores else 0
        )

    def _fruitless(self, evidence: Evidence) -> float:
        """How many runs have passed far from the failures, since exploring began."""
        failed = evidence.fails(evidence.target.y)
        late = evidence.target.points.x[~failed & (np.cumsum(failed) >= _FOUND_BEFORE_EXPLORING)]
        return float(_far(squared_distances(late * self._to_modes, self.failures * self._to_modes)).sum())

    def _likeness(self, apart: Floats) -> Floats:
        return np.exp(-(np.minimum(apart, 50 ** (1 / self._sharpness)) ** self._sharpness))

    def pick(self, x: Floats, chance: Floats, count: int, cheap: bool) -> Picks:
        """Greedily, `count` places in x (m, d). Turns to explore carry over from batch to batch.

        Of `cheap` runs, which are a proxy's, half explore. Of the target's a fifth do, while that has promise.
        """
        explore_every = 2 if cheap else 5
        apart = squared_distances(x, self._avoided) / self._reach
        nearest, novelty = apart.min(1, initial=400), (1 - self._likeness(apart)).prod(1)
        modes = x * self._to_modes
        from_failures = squared_distances(modes, self.failures * self._to_modes)
        merit = (chance + 1e-300) * (1 + np.exp(-from_failures).sum(1)) ** -self._crowding
        uncharted = chance * _far(from_failures)
        if self._explores:
            uncharted *= -np.expm1(-4 * squared_distances(modes, self._tested * self._to_modes).min(1))

        free = np.ones(len(x), dtype=bool)
        turns = self._turn + np.arange(min(count, len(x)))
        exploring = self._explores & (turns % explore_every == explore_every - 1)
        least_lead = 0 if cheap else self._least_lead
        places = np.empty(len(turns), dtype=np.int64)
        for index in range(len(turns)):
            explores = exploring[index] = exploring[index] and uncharted[free].max() >= least_lead
            value = merit * (nearest + 1e-4) ** self._spacing * (0.8 + 0.2 * novelty) ** self._weight
            place = places[index] = np.argmax(np.where(free, uncharted if explores else value, -1))
            free[place] = False
            step = (x - x[place]) ** 2
            from_pick = step.sum(1) / self._reach
            nearest, novelty = np.minimum(nearest, from_pick), novelty * (1 - 0.8 * self._likeness(from_pick))
            uncharted *= -np.expm1(-2 * step @ self._to_modes**2)
        return Picks(places, exploring)
