"""Fills a batch greedily: each pick is the best for its aim, given the picks before it."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from orchestrator.model.evidence import Evidence, highest
from orchestrator.model.failure import FailureModel
from orchestrator.model.gp import squared_distances
from orchestrator.scenarios.changeover import changeover_seconds
from orchestrator.scenarios.domain import Floats, Ints, Points
from orchestrator.strategies.fused import acquisition
from orchestrator.strategies.fused.acquisition import Aim, SearchConstants
from orchestrator.strategies.fused.candidates import Candidates, failures_of

_WORST_RUNS = 200  # of each proxy, among which peaks are sought
_NEIGHBOURS = 20
_SPREAD_OVER = 800  # candidates, which stand for the pool


# A proxy's local maxima. A mode that the proxy underrates may still show there, as a bump that passes.
def untried_peaks(evidence: Evidence, relevance: Floats) -> Points:
    """The scenarios that are worse on some proxy than the runs around them, with no target run as near."""
    stretch, found = np.sqrt(relevance), [evidence.taken[:0]]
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
        found.append(peaks[evidence.domain.contains(peaks)])
    return Points.join(found)


_USUAL_BATCH = 5
_REMEMBERED = 1000  # the latest runs, from which distances are taken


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


class Rig:
    """What each candidate is worth beside one that needs no changeover. Each further one in a batch costs more."""

    def __init__(self, evidence: Evidence, x: Floats, batch: int, constants: SearchConstants) -> None:
        assert evidence.at_the_rig is not None
        self._domain, self._x, self._handicap = evidence.domain, x, constants.changeover
        self._unit = max(evidence.domain.changeovers.values()) * max(batch / _USUAL_BATCH, 1) ** 0.5
        self._costs, self._spent = (
            changeover_seconds(self._domain, evidence.at_the_rig.x, x).sum(0) / self._unit,
            0.0,
        )

    @property
    def worth(self) -> Floats:
        return np.asarray(
            self._handicap ** -np.minimum((self._spent + self._costs) ** 2 - self._spent**2, 100)
        )

    def add(self, place: int) -> None:
        self._spent += self._costs[place]
        self._costs = np.minimum(
            self._costs, changeover_seconds(self._domain, self._x[[place]], self._x)[0] / self._unit
        )


def pick(
    evidence: Evidence,
    model: FailureModel,
    candidates: Candidates,
    aims: Sequence[Aim],
    variety: float,
    constants: SearchConstants,
    rig: Rig | None = None,
) -> Ints:
    """A place among the candidates for each aim, while they last."""
    x, chance, novelty = candidates.points.x, candidates.chance, candidates.novelty
    failures = failures_of(evidence)
    # Runs still out may be failures, and near a run that broke the next would break too.
    unanswered = evidence.taken.x[evidence.taken.new_places(evidence.target.points)]
    to_failure = Nearest(x, np.r_[failures, unanswered], model.even_relevance)
    to_run = Nearest(x, evidence.taken.x, model.relevance)
    failing = np.r_[x[chance > 0.5], failures] if Aim.ELSEWHERE in aims else failures[:0]
    to_failing_region = Nearest(x, failing, model.relevance).distances * (chance <= 0.5)
    at_peak = np.zeros(len(x), dtype=bool)
    if Aim.ELSEWHERE in aims:
        at_peak = candidates.points.places_in(untried_peaks(evidence, model.relevance)) >= 0

    stretched = x[: len(x) * (Aim.SPREAD in aims)] * np.sqrt(model.even_relevance)
    apart = np.sqrt(squared_distances(stretched, stretched[:_SPREAD_OVER]))

    unsettled = model.unsettled(candidates.points) if Aim.IDENTIFY in aims else chance

    def values(aim: Aim) -> Floats:
        if aim is Aim.IDENTIFY:
            return acquisition.identify(chance, unsettled, to_run.distances)
        if aim is Aim.SPREAD:
            return acquisition.spread(chance, apart, to_failure.distances) * novelty
        if aim is Aim.WORST:
            return acquisition.worst(chance, novelty, to_failure.distances, constants.spacing * variety)
        if aim is Aim.EDGE:
            return acquisition.edge(chance, novelty, to_run.distances, constants.depth) * candidates.usual
        return acquisition.elsewhere(
            chance, constants.at_a_peak * at_peak, to_failing_region, to_run.distances
        )

    def at_the_rig(aim: Aim, rig: Rig) -> Floats:
        return values(aim) * rig.worth

    if rig is None:
        return greedy(candidates, [partial(values, aim) for aim in aims], to_failure.add, to_run.add)
    return greedy(
        candidates, [partial(at_the_rig, aim, rig) for aim in aims], to_failure.add, to_run.add, rig.add
    )


def greedy(
    candidates: Candidates, values: Sequence[Callable[[], Floats]], *note_pick: Callable[[int], None]
) -> Ints:
    """For each of `values` in turn, the best candidate that is left. Each pick is noted before the next."""
    free, places = np.ones(len(candidates.points), dtype=bool), []
    for value in values[: len(free)]:
        places.append(int(np.argmax(np.where(free, value() * candidates.runnable, -1))))
        free[places[-1]] = False
        for note in note_pick:
            note(places[-1])
    return np.array(places, dtype=np.int64)
