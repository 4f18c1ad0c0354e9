"""One search for a batch: find a first failure, then map the failing regions and look elsewhere."""

from dataclasses import dataclass, replace

import numpy as np

from orchestrator.kinds import split_kinds
from orchestrator.model.errors import ErrorModel
from orchestrator.model.evidence import Evidence, Lookup, Results, highest
from orchestrator.model.failure import SURPRISING, FailureModel
from orchestrator.model.gp import squared_distances, subsample_keeping_worst
from orchestrator.scenarios.domain import Bools, Floats, Points
from orchestrator.strategies.baselines import worst_on_proxies
from orchestrator.strategies.fused import acquisition, candidates
from orchestrator.strategies.fused.acquisition import Aim, SearchConstants
from orchestrator.strategies.fused.batch import Nearest, Rig, pick, untried_peaks
from orchestrator.strategies.fused.candidates import Candidates
from orchestrator.strategies.fused.regressions import RegressionSearch

_EXAMPLES = 600  # of each system's runs with a kind
_NEIGHBOURS = 3


# How new a failure at each scenario would be in its kind.
class KindNovelty:
    """A failure of a kind that was found n times is worth 1 / (1 + n).

    The kind to expect is a proxy's where it has run the scenario and names one. Elsewhere it is that of the
    nearest failures, of the target or of a proxy.
    """

    def __init__(self, evidence: Evidence, relevance: Floats) -> None:
        self._stretch = np.sqrt(relevance)
        target = evidence.target
        failed = [] if target.kinds is None else target.kinds[evidence.fails(target.y)].tolist()
        self._found = [kind for text in failed for kind in split_kinds(text)]
        self._proxies = [self._named(results) for results in evidence.hints if results.kinds is not None]
        examples = [
            self._named(r, evidence.fails(r.y)) for r in (target, *evidence.hints) if r.kinds is not None
        ]
        thinned = [(points, worth, subsample_keeping_worst(worth, _EXAMPLES)) for points, worth in examples]
        self._x = np.concatenate([target.points.x[:0], *(points.x[rows] for points, _, rows in thinned)])
        self._worth = np.concatenate([[], *(worth[rows] for _, worth, rows in thinned)])

    def _named(self, results: Results, among: np.ndarray | bool = True) -> tuple[Points, Floats]:
        """The runs that name a kind, and what a failure of their rarest one is worth."""
        assert results.kinds is not None
        named = (results.kinds != "") & among
        texts = results.kinds[named].tolist()
        worth = {text: max(1 / (1 + self._found.count(k)) for k in split_kinds(text)) for text in set(texts)}
        return results.points[named], np.array([worth[text] for text in texts], dtype=np.float64)

    def __call__(self, points: Points) -> Floats:
        """(m,) from 0 to 1. It is 1 everywhere while no two kinds differ in worth."""
        if not len(points) or not len(self._worth) or not np.ptp(self._worth):
            return np.ones(len(points))
        apart = squared_distances(points.x * self._stretch, self._x * self._stretch)
        count = min(_NEIGHBOURS, len(self._worth))
        nearest = np.argpartition(apart, count - 1, axis=1)[:, :count]
        # The geometric mean, so that one rare neighbour among common ones counts for little.
        worth = np.exp(np.log(self._worth[nearest]).mean(axis=1))
        for ran, named in self._proxies:
            places = points.places_in(ran)
            worth[places >= 0] = named[places[places >= 0]]
        return np.minimum(worth / self._worth.max(), 1)


_ELSEWHERE_FOR_PROXY = 1 / 2  # the share of a proxy's picks that look for a new mode
_FRESH_TO_FIND, _FRESH_TO_MAP = 256, 800
_PARENTS = 24
_LARGE_POOL = 10_000  # rows, beyond which a rough model makes the shortlist
_UNUSUAL = 0.25  # what mapping is worth outside the distribution, where the user has given one
_RANDOM_CAMPAIGNS = 8  # imagined, to see how varied their failures would be


@dataclass(frozen=True)
class Request:
    count: int
    excluded: Points
    variety: float
    constants: SearchConstants
    for_proxy: bool = False
    optimism: float = 0.0


class Search:
    def __init__(self, evidence: Evidence, request: Request, rng: np.random.Generator) -> None:
        self._evidence, self._domain, self._request, self._rng = evidence, evidence.domain, request, rng
        self.model, self._errors = FailureModel(evidence, request.constants.model), ErrorModel(evidence)
        self._novelty = KindNovelty(evidence, self.model.relevance)
        self._failures = candidates.failures_of(evidence)
        by_part = request.constants.alternatives and all(
            2 * len(r) > len(evidence.target) for r in evidence.alternatives
        )
        self._parts = [
            FailureModel(replace(evidence, target=results, threshold=0.0), request.constants.model)
            for results in (evidence.alternatives if by_part else ())
        ]

    def choose(self) -> tuple[Points, list[Aim]]:
        """Up to `request.count` scenarios, and what each is for."""
        evidence, request = self._evidence, self._request
        if not evidence.earlier or evidence.goal != "modes" or request.for_proxy:
            return self._find_or_map(hunting=False)
        hunt = RegressionSearch(evidence, self.model, self._appraised, self._rng)
        hunted, hunt_aims = hunt.choose(request.count, request.excluded)
        if len(hunted) == request.count:
            return hunted, hunt_aims
        excluded = Points.join([request.excluded, hunted])
        self._request = replace(request, count=request.count - len(hunted), excluded=excluded)
        points, aims = self._find_or_map(hunting=True)
        return Points.join([points, hunted]), aims + hunt_aims

    def _find_or_map(self, *, hunting: bool) -> tuple[Points, list[Aim]]:
        request = self._request
        mapping = self._evidence.goal == "modes" and len(self._failures) > 0 and request.variety > 0
        variety = request.variety
        if self._domain.is_finite:
            found, aims, variety = self._among_members(mapping)
        elif mapping:
            found, aims = self._spread_out(), self._mapping_aims(request.count)
        else:
            found, aims = self._evolved(), [Aim.WORST] * request.count
        if hunting:  # the hunt's sweep looks elsewhere
            aims = [Aim.EDGE if aim is Aim.ELSEWHERE else aim for aim in aims]
        found = found[found.points.new_places(request.excluded)]
        aims = self._identifying(found, aims)
        places = pick(self._evidence, self.model, found, aims, variety, request.constants)
        if self._evidence.at_the_rig is not None and len(places) and not request.for_proxy:
            set_ups = Points.join([self._evidence.at_the_rig, found.points[places]])
            found = found.join(
                self._appraised(candidates.with_set_ups(self._domain, found.points, set_ups, self._rng))
            )
            found = found[found.points.new_places(request.excluded)]
            rig = Rig(self._evidence, found.points.x, request.count, request.constants)
            places = pick(self._evidence, self.model, found, aims, variety, request.constants, rig)
        return found.points[places], aims[: len(places)]

    def _identifying(self, found: Candidates, aims: list[Aim]) -> list[Aim]:
        """Picks at the edge serve a proxy's calibration, in the share that its values have in the doubt there."""
        request, doubt = self._request, found.chance * (1 - found.chance)
        if request.for_proxy or not doubt.any() or not any(proxy.physics for proxy in self._evidence.proxies):
            return aims
        share = np.average(self.model.unsettled(found.points), weights=doubt)
        count = round(min(share, request.constants.identify) * len(aims))
        places = [place for place, aim in enumerate(aims) if aim in (Aim.EDGE, Aim.WORST)][:count]
        return [Aim.IDENTIFY if place in places else aim for place, aim in enumerate(aims)]

    def _appraised(self, points: Points, *, usual: float = 1.0) -> Candidates:
        models = self._parts or [self.model]
        chance = np.prod(
            [model.search_probability(points, self._request.optimism) for model in models], axis=0
        )
        runnable = acquisition.runnable(self._errors.chances(points))
        return Candidates(points, chance, self._novelty(points), runnable, np.full(len(points), usual))

    def _to_map(self, others: Points) -> Candidates:
        """Fresh scenarios as they occur in service; and, so that unlikely parts are reached too, even ones."""
        even = Points.join([self._fresh(_FRESH_TO_MAP), others])
        if not self._domain.has_distribution:
            return self._appraised(even)
        return self._appraised(self._domain.sample(_FRESH_TO_MAP, self._rng)).join(
            self._appraised(even, usual=_UNUSUAL)
        )

    def _fresh(self, count: int) -> Points:
        return candidates.fresh(self._evidence, max(count, 2 * self._request.count), self._rng)

    def _mapping_aims(self, count: int) -> list[Aim]:
        """The turns to look elsewhere are evenly spaced, from a random start, so that any batch size has its share."""
        request = self._request
        share = (
            _ELSEWHERE_FOR_PROXY
            if request.for_proxy
            else request.constants.elsewhere * min(request.variety, 2)
        )
        turns = np.diff(np.floor(self._rng.random() + share * np.arange(count + 1)))
        return [Aim.ELSEWHERE if turn else Aim.EDGE for turn in turns]

    def _evolved(self) -> Candidates:
        """A few generations of search for the worst scenarios of a space."""
        evidence, rng = self._evidence, self._rng
        start = Points.join([self._fresh(_FRESH_TO_FIND), candidates.from_proxies(evidence, rng)])
        found, nearest = self._appraised(start.without(evidence.taken)), evidence.target.points[:0]
        if self._request.constants.from_runs and not any(
            map(len, evidence.hints)
        ):  # nothing else knows where to start
            nearest = evidence.target.points[
                highest(self._appraised(evidence.target.points).chance, _PARENTS // 3)
            ]
        for _ in range(self._request.constants.generations if len(found.points) else 0):
            best = pick(
                evidence,
                self.model,
                found,
                [Aim.WORST] * _PARENTS,
                self._request.variety,
                self._request.constants,
            )
            parents = np.r_[found.points.x[best], nearest.x, rng.permutation(self._failures)[: _PARENTS // 3]]
            found = found.join(self._appraised(candidates.steps_outward(self._domain, parents, rng)))
        return found

    def _spread_out(self) -> Candidates:
        """Scenarios of a space as they come, and more near the failures, whose regions may be too small to draw."""
        # A run that the model did not foresee may be the tip of a mode, so steps start from it more often.
        target, (chance, as_bad) = self._evidence.target, np.nan_to_num(self.model.left_out(), nan=1)
        failed, follows = self._evidence.fails(target.y), self._request.constants.surprises
        odds = np.where(failed, 1.05 - follows * chance, follows & (as_bad < SURPRISING))
        parents = self._rng.choice(target.points.x, _FRESH_TO_FIND, p=odds / odds.sum())
        near = candidates.steps_within(self._domain, parents, self.model.relevance, self._rng)
        peaks = untried_peaks(self._evidence, self.model.relevance)
        return self._to_map(Points.join([peaks, near]) if self._request.constants.steps else peaks)

    def _among_members(self, mapping: bool) -> tuple[Candidates, list[Aim], float]:
        """The candidates, aims and variety for a finite domain.

        Its failures must be as varied as those of random runs. Then it is mapped if it has more failures than the
        runs left could try one by one. Otherwise its regions run dry by themselves.
        """
        evidence, request = self._evidence, self._request

        model = self.model.rough() if self._domain.size > _LARGE_POOL else self.model

        def worth(points: Points) -> Floats:
            runnable = acquisition.runnable(self._errors.chances(points))
            return model.search_probability(points, request.optimism) * self._novelty(points) * runnable

        found = self._appraised(
            candidates.best_members(evidence, request.excluded, request.count, worth, self._rng)
        )
        worst, unspaced = [Aim.WORST] * request.count, max(request.variety - 1, 0)
        if len(self._failures):
            drawn = self._to_map(evidence.taken[:0])
            # As far as the model has failed to foretell its own runs, no row counts as safer than the average.
            floor = (1 - self.model.skill) * drawn.chance.sum() / max(len(drawn.chance), 1)
            humble = replace(drawn, chance=np.maximum(drawn.chance, floor))
            if request.variety and not request.for_proxy and self._is_less_varied_than_random(humble):
                return humble, [Aim.SPREAD] * request.count, unspaced
            spare = min(self._affordable(), request.count) if mapping else 0
            if spare > 0 and self._outlast_the_budget(drawn.chance > 0.5):
                return found.join(drawn), worst[spare:] + self._mapping_aims(spare), unspaced
        return found, worst, unspaced

    def _is_less_varied_than_random(self, drawn: Candidates) -> bool:
        """Whether the failures still to find lie farther from those found than from those of as many random runs."""
        if not (self._request.constants.keeps_varied and len(drawn.points)):
            return False
        x, runs = drawn.points.x, len(self._evidence.target) + self._request.count

        def remoteness(found: Floats) -> float:
            return float(Nearest(x, found, self.model.even_relevance).distances @ drawn.chance)

        imagined = self._rng.integers(len(x), size=(_RANDOM_CAMPAIGNS, runs))
        failed = self._rng.random(imagined.shape) < drawn.chance[imagined]
        of_random_runs = [remoteness(x[rows[fails]]) for rows, fails in zip(imagined, failed, strict=True)]
        return bool(remoteness(self._failures) > np.mean(of_random_runs))

    def _outlast_the_budget(self, wanted: Bools) -> bool:
        """Whether a finite domain has more wanted members than there are runs left, judged by some draws."""
        return bool(wanted.sum() / max(len(wanted), 1) * self._domain.size > self._evidence.runs_left)

    def _affordable(self) -> int:
        """How many picks may go to mapping a pool, without falling behind an engineer who runs the proxy's worst rows.

        It is twice the lead in failures over those rows, since about every other such pick fails.
        """
        evidence = self._evidence
        if self._request.for_proxy or not (self._domain.rows and self._request.constants.keeps_up):
            return self._request.count
        nothing_taken = evidence.with_runs(evidence.taken[:0], evidence.pending[:0], evidence.runs_left)
        rows, _ = worst_on_proxies(nothing_taken, len(evidence.target), self._rng)
        scores = Lookup(evidence.target)(rows)
        expected = np.where(
            np.isnan(scores), self.model.search_probability(rows), evidence.fails(scores)
        ).sum()
        return int(2 * (len(self._failures) - expected))
