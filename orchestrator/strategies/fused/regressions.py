"""The hunt for regressions: scenarios that this build fails, where the latest earlier build passed.

Each run goes where the regions that a regression could still have disagree most. That sweeps all that passed until
a run does worse than the earlier build would have, and then finds the new region's parameters and limits.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from orchestrator.model.change import ChangeModel
from orchestrator.model.evidence import Evidence
from orchestrator.model.failure import FailureModel
from orchestrator.scenarios.domain import Bools, Floats, Points
from orchestrator.strategies.fused import acquisition, candidates
from orchestrator.strategies.fused.acquisition import Aim
from orchestrator.strategies.fused.batch import greedy
from orchestrator.strategies.fused.candidates import Candidates

# The hunt's share of the picks. With no proxy, only target runs can show where the build still fails.
_SHARE, _SHARE_WITH_NO_PROXY = 0.8, 1 / 3
_FOLLOW_UP = 0.75  # of the hunt's picks, once the runs point to a change
_FRESH = 1600


class Disagreement:
    """Between p regions, given which candidates (p, m) and which pending runs (p, n) each holds."""

    def __init__(self, inside: Bools, pending: Bools) -> None:
        self._inside = inside.astype(np.float32)
        self._groups = np.unique(pending, axis=0, return_inverse=True)[1].ravel()

    def add(self, place: int) -> None:
        """A run there will tell the regions that hold it from those that don't."""
        self._groups = np.unique(2 * self._groups + self._inside[:, place], return_inverse=True)[1]

    @property
    def doubt(self) -> Floats:
        """(m,): the variance of lying inside that is expected to remain, once the runs that were added are known."""
        sizes, count = np.bincount(self._groups), len(self._groups)
        members = csr_array((np.ones(count, np.float32), (self._groups, np.arange(count))))
        shares = members @ self._inside / sizes[:, None]
        return np.asarray(sizes @ (shares * (1 - shares)) / count)


class RegressionSearch:
    def __init__(
        self,
        evidence: Evidence,
        model: FailureModel,
        appraised: Callable[[Points], Candidates],
        rng: np.random.Generator,
    ) -> None:
        self._evidence, self._model, self._appraised, self._rng = evidence, model, appraised, rng
        *older, latest = evidence.earlier
        self._old = FailureModel(replace(evidence, target=latest, earlier=tuple(older)))
        self._change = ChangeModel(evidence.domain, evidence.threshold, evidence.target, self._old, latest.y)
        failed = evidence.fails(latest.y)
        passes = latest.points[~failed].without(latest.points[failed])
        self._old_passes = passes[evidence.domain.contains(passes)]

    def choose(self, batch: int, excluded: Points) -> tuple[Points, list[Aim]]:
        """Its share of a batch, and what each scenario is for."""
        evidence, change = self._evidence, self._change
        count = self._rounded(batch * (_SHARE if any(map(len, evidence.proxies)) else _SHARE_WITH_NO_PROXY))
        points = self._candidates(count).without(excluded)
        if not (count and len(points)):
            return points[:0], []
        unseen, *found = parts = [
            Disagreement(change.inside(regions, points), change.inside(regions, evidence.pending))
            for regions in (change.unseen, *change.found)
        ]
        old_chance, paired = self._old.search_probability(points), points.places_in(self._old_passes) >= 0

        def sweep() -> Floats:
            return acquisition.hunt(unseen.doubt, old_chance, paired)

        def follow_up() -> Floats:
            """The change whose region is least known counts most."""
            doubts = np.array([part.doubt for part in found])
            return acquisition.hunt(doubts.mean(1) @ doubts, old_chance, paired)

        following = self._rounded(_FOLLOW_UP * count) if found else 0
        values = [follow_up] * following + [sweep] * (count - following)
        places = greedy(self._appraised(points), values, *(part.add for part in parts))
        return points[places], ([Aim.FOLLOW_UP] * following + [Aim.SWEEP] * count)[: len(places)]

    def _rounded(self, count: float) -> int:
        """At random, so that any batch size has its share."""
        return int(count + self._rng.random())

    def _candidates(self, count: int) -> Points:
        """Some are steps from the runs in a changed region, which may be too small to draw from."""
        evidence, runs = self._evidence, self._evidence.target.points
        parts = [candidates.fresh(evidence, max(_FRESH, 2 * count), self._rng), self._old_passes]
        if evidence.domain.members is None and len(inside := runs.x[self._change.chances(runs) > 0.5]):
            parts.append(candidates.steps_within(evidence.domain, inside, self._model.relevance, self._rng))
        return Points.join(parts)
