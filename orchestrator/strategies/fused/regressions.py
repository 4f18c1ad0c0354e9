"""The hunt for regressions: scenarios that this build fails, where the latest earlier build passed.

It sweeps all that passed. Once a run does worse than the earlier build would have, it follows that up too.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from orchestrator.model.evidence import Evidence
from orchestrator.model.failure import FailureModel
from orchestrator.model.gp import squared_distances
from orchestrator.scenarios.domain import Bools, Domain, Floats, Points
from orchestrator.strategies.fused import acquisition, candidates
from orchestrator.strategies.fused.acquisition import Aim
from orchestrator.strategies.fused.batch import Nearest, greedy
from orchestrator.strategies.fused.candidates import Candidates

_REACH = 0.3  # the squared distance that a run speaks for, where that of two random scenarios is 2
_MAX_PAIRS, _REMEMBERED = 64, 500


# How well runs cover each pair of parameters. Most faults turn on one or two, and nothing says which.
class PairCoverage:
    """For m candidates x (m, d), given the runs (n, d) so far."""

    def __init__(self, domain: Domain, x: Floats, runs: Floats, rng: np.random.Generator) -> None:
        varying = [f.columns for f in domain.features if x[:, f.columns].var(0).sum() > 1e-12]
        scales = [np.sqrt(2 * x[:, columns].var(0).sum()) for columns in varying]
        self._parts = list(zip(varying, scales, strict=True))
        pairs = list(combinations(range(len(varying)), 2))
        self._pairs = rng.permutation(pairs or [(0, 0)] * len(varying))[:_MAX_PAIRS].tolist()
        self._x, self._nearest = x, np.full((len(self._pairs), len(x)), _REACH)
        self.add(runs[-_REMEMBERED:])

    def add(self, runs: Floats) -> None:
        apart = {}
        for feature in {feature for pair in self._pairs for feature in pair}:
            columns, scale = self._parts[feature]
            apart[feature] = squared_distances(self._x[:, columns] / scale, runs[:, columns] / scale)
        for nearest, (a, b) in zip(self._nearest, self._pairs, strict=True):
            np.minimum(nearest, (apart[a] + apart[b]).min(1, initial=_REACH), out=nearest)

    @property
    def untested(self) -> Floats:
        """(m,): from 0 for a scenario that was run, to 1 where no run is near in any pair of parameters."""
        return self._nearest.mean(0) / _REACH if self._pairs else np.ones(len(self._x))


# The hunt's share of the picks. With no proxy, only target runs can show where the build still fails.
_SHARE, _SHARE_WITH_NO_PROXY = 0.8, 1 / 3
_FOLLOW_UP = 0.5  # of the hunt's picks, while some run is suspect
_SUSPECT = 0.01  # the earlier build's chance of scoring as badly, under which a run is suspect
_FRESH = 800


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
        self._old_model = FailureModel(replace(evidence, target=latest, earlier=tuple(older)))
        failed = evidence.fails(latest.y)
        passes = latest.points[~failed].without(latest.points[failed])
        self._old_passes = passes[evidence.domain.contains(passes)]

    def choose(self, batch: int, excluded: Points) -> tuple[Points, list[Aim]]:
        """Its share of a batch, and what each scenario is for."""
        share = _SHARE if any(map(len, self._evidence.proxies)) else _SHARE_WITH_NO_PROXY
        count, suspect = self._rounded(share * batch), self._suspects()
        fresh = candidates.fresh(self._evidence, max(_FRESH, 2 * count), self._rng)
        points = Points.join([fresh, self._old_passes]).without(excluded)
        followed = self._follow_up(points, suspect, self._rounded(_FOLLOW_UP * count), excluded)
        swept = self._sweep(points.without(followed), count - len(followed), followed)
        return Points.join([followed, swept]), [Aim.FOLLOW_UP] * len(followed) + [Aim.SWEEP] * len(swept)

    def _rounded(self, count: float) -> int:
        """At random, so that any batch size has its share."""
        return int(count + self._rng.random())

    def _suspects(self) -> Bools:
        """Which of this build's runs (n,) did worse than the earlier build would have, where that build passed."""
        target = self._evidence.target
        if not len(target):
            return np.zeros(0, dtype=bool)
        old_chance = self._old_model.search_probability(target.points)
        as_bad = self._old_model.chance_as_bad(target.points, target.y)
        return (as_bad < _SUSPECT) & (old_chance < 0.5)

    def _follow_up(self, points: Points, suspect: Bools, count: int, excluded: Points) -> Points:
        """Among the scenarios whose nearest run is suspect."""
        evidence, runs = self._evidence, self._evidence.target.points.x
        if not (count and suspect.any()):
            return points[:0]
        if evidence.domain.members is None:
            near = candidates.steps_within(evidence.domain, runs[suspect], self._model.relevance, self._rng)
            points = Points.join([points, near]).without(excluded)
        weights = (self._model.relevance + self._model.even_relevance) / 2
        to_suspect, to_other = (Nearest(points.x, runs[some], weights) for some in (suspect, ~suspect))
        points = points[to_suspect.distances < to_other.distances]
        if not len(points):
            return points
        found, old_chance = self._appraised(points), self._old_model.search_probability(points)
        to_run = Nearest(points.x, evidence.taken.x, weights)
        values = [lambda: acquisition.follow_up(found.chance, old_chance, to_run.distances)] * count
        return points[greedy(found, values, to_run.add)]

    def _sweep(self, points: Points, count: int, chosen: Points) -> Points:
        if not (count and len(points)):
            return points[:0]
        evidence, found = self._evidence, self._appraised(points)
        old_chance, paired = (
            self._old_model.search_probability(points),
            points.places_in(self._old_passes) >= 0,
        )
        # A run that the earlier build would have failed too says nothing of the parameters that it shares with others.
        ran = Points.join([evidence.taken, chosen])
        ran = ran[self._old_model.search_probability(ran) < 0.5] if len(ran) else ran
        coverage = PairCoverage(evidence.domain, points.x, ran.x, self._rng)
        values = [lambda: acquisition.sweep(old_chance, paired, coverage.untested)] * count
        return points[greedy(found, values, lambda place: coverage.add(points.x[[place]]))]
