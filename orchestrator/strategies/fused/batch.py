"""Fills a batch greedily: each pick is the best for its aim, given the picks before it."""

from collections.abc import Sequence

import numpy as np

from orchestrator.model.evidence import Evidence, highest
from orchestrator.model.failure import FailureModel
from orchestrator.model.gp import squared_distances
from orchestrator.scenarios.domain import Bools, Floats, Ints, Points
from orchestrator.strategies.fused import acquisition
from orchestrator.strategies.fused.acquisition import Aim
from orchestrator.strategies.fused.candidates import Candidates, failures_of

# A proxy's local maxima. A mode that the proxy underrates may still show there, as a bump that passes.


_WORST_RUNS = 200  # of each proxy, among which peaks are sought
_NEIGHBOURS = 20


def at_untried_peak(evidence: Evidence, points: Points, relevance: Floats) -> Bools:
    """(m,): which points are worse on some proxy than the runs around them, with no target run as near."""
    stretch, found = np.sqrt(relevance), np.zeros(len(points), dtype=bool)
    for proxy in evidence.proxies:
        if len(proxy) <= _NEIGHBOURS:
            continue
        rows = highest(proxy.y, 10 * _WORST_RUNS)  # the worst first
        x, y, count = proxy.points.x[rows] * stretch, proxy.y[rows], min(_WORST_RUNS, len(proxy) // 2)
        apart = squared_distances(x[:count], x)
        radius = np.partition(apart, _NEIGHBOURS, axis=1)[:, _NEIGHBOURS]
        alone_on_top = ((apart <= radius[:, None]) & (y >= y[:count, None])).sum(1) == 1
        untried = squared_distances(x[:count], evidence.taken.x * stretch).min(1, initial=np.inf) > radius / 4
        peaks = proxy.points[rows[:count][alone_on_top & untried]]
        found |= np.isin(points.identities(), peaks.identities())
    return found


_REMEMBERED = 1000  # the latest runs, from which distances are taken
_EVENNESS = 0.4  # of the distance that counts all parameters alike, since an unseen mode may turn on any


class Nearest:
    """Each candidate's distance from the nearest of some points, to which picks are added."""

    def __init__(self, x: Floats, points: Floats, weights: Floats) -> None:
        stretch = np.sqrt(weights)
        self._x = x * stretch
        self._squared = squared_distances(self._x, points[-_REMEMBERED:] * stretch).min(1, initial=1.0)

    @property
    def distances(self) -> Floats:
        return np.sqrt(self._squared)

    def add(self, place: int) -> None:
        self._squared = np.minimum(self._squared, ((self._x - self._x[place]) ** 2).sum(1))


def pick(
    evidence: Evidence, model: FailureModel, candidates: Candidates, aims: Sequence[Aim], variety: float
) -> Ints:
    """A place among the candidates for each aim, while they last."""
    x, chance, novelty = candidates.points.x, candidates.chance, candidates.novelty
    weights = (1 - _EVENNESS) * model.relevance + _EVENNESS * model.even_relevance
    failures = failures_of(evidence)
    # Runs still out may be failures, and near a run that broke the next would break too.
    unanswered = evidence.taken.x[evidence.taken.new_places(evidence.target.points)]
    to_failure = Nearest(x, np.r_[failures, unanswered], model.even_relevance)
    to_run = Nearest(x, evidence.taken.x, weights)
    failing = np.r_[x[chance > 0.5], failures] if Aim.ELSEWHERE in aims else failures[:0]
    to_failing_region = Nearest(x, failing, model.relevance).distances * (chance <= 0.5)
    at_peak = np.zeros(len(x), dtype=bool)
    if Aim.ELSEWHERE in aims:
        at_peak = at_untried_peak(evidence, candidates.points, weights)

    def values(aim: Aim) -> Floats:
        if aim is Aim.WORST:
            return acquisition.worst(chance, novelty, to_failure.distances, variety)
        if aim is Aim.EDGE:
            return acquisition.edge(chance, novelty, to_run.distances) * candidates.usual
        return acquisition.elsewhere(chance, at_peak, to_failing_region, to_run.distances)

    free, places = np.ones(len(x), dtype=bool), []
    for aim in aims[: len(x)]:
        place = int(np.argmax(np.where(free, values(aim) * candidates.runnable, -1)))
        free[place] = False
        places.append(place)
        to_failure.add(place)
        to_run.add(place)
    return np.array(places, dtype=np.int64)
