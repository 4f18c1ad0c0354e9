"""What the failure model believes of one requirement: its failing regions as rules, and what a rule is worth."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.stats import mannwhitneyu

from orchestrator.model.errors import ErrorModel
from orchestrator.model.evidence import Evidence, Lookup, Results
from orchestrator.model.failure import FailureModel
from orchestrator.model.gp import squared_distances
from orchestrator.model.luck import LUCK
from orchestrator.model.settings import FOR_A_REPORT
from orchestrator.modes.columns import Column, thin_out
from orchestrator.modes.covering import LIKELY, Covering, Region
from orchestrator.modes.modes import Mode
from orchestrator.modes.rules import MAX_NAMES, Among, Rule
from orchestrator.modes.scenarios import Scenarios
from orchestrator.rate.interval import Rate
from orchestrator.scenarios.domain import Bools, Floats, Ints, Points
from orchestrator.scenarios.signals import feature_of

# A rule's chance of failure, with an interval.


_MODEL_WORTH = 40  # however sure the model is, its word counts as no more than this many random runs
_RUNS_WEIGHT, _LEAST_RUNS = 0.25, 3


def chance_from(
    shares: Floats, scenarios: int, failures: int, passes: int, tail: float, rng: np.random.Generator
) -> Rate:
    """`shares` holds, for each target drawn from the posterior, how much of a sample of `scenarios` fails.

    A smooth model blurs a sharp edge. So a quarter of the weight goes to the plain count of the runs that meet
    the rule, less the failure that it was built around.
    """
    worth = min(scenarios, _MODEL_WORTH)
    draws = rng.beta(worth * shares + 0.5, worth * (1 - shares) + 0.5)
    centres = shares.copy()
    if failures + passes >= _LEAST_RUNS:
        count = int(_RUNS_WEIGHT * len(draws))
        replaced = rng.choice(len(draws), count, replace=False)
        draws[replaced] = centres[replaced] = rng.beta(max(failures - 1, 0) + 0.5, passes + 0.5, count)
    low, high = np.quantile(draws, [tail, 1 - tail])
    estimate = round(float(centres.mean()), 2)
    return Rate(
        estimate, min(math.floor(100 * low) / 100, estimate), max(math.ceil(100 * high) / 100, estimate)
    )


_POSTERIOR_DRAWS, _SCENARIOS_DRAWN_AT = 400, 128


class FailurePosterior:
    """The search's own model. A member of a finite domain that the target has run counts as it came out.

    An error is no failure, so the chance of failure is low where runs end in errors.
    """

    def __init__(self, evidence: Evidence, errors: ErrorModel, tail: float, *, exact: bool) -> None:
        """Unless the target is `exact`, such results bound no interval."""
        target, self._errors, self._exact, self._tail = evidence.target, errors, exact, tail
        self.model = FailureModel(evidence, FOR_A_REPORT)
        members = target.points.member >= 0
        self._seen = Lookup(Results(target.points[members], evidence.fails(target.y[members]).astype(float)))

    def chances(self, points: Points) -> Floats:
        """Of failure at each scenario (m,)."""
        chances, seen = self.model.probability(points), self._seen(points)
        assert chances is not None
        return np.where(np.isnan(seen), chances * (1 - self._errors.chances(points)), seen)

    def chance_among(self, points: Points, failures: int, passes: int, *, complete: bool) -> Rate:
        """From a fair sample of a rule's scenarios, which is `complete` if it has them all, and from its runs."""
        seen = self._seen(points)
        untested = np.flatnonzero(np.isnan(seen))
        known, unknown = float(np.nansum(seen)) / len(points), len(untested) / len(points)
        rng, shares = np.random.default_rng(0), np.full(_POSTERIOR_DRAWS, known)
        if len(untested):
            some = points[thin_out(untested, _SCENARIOS_DRAWN_AT)]
            verdicts = self.model.sample_verdicts(some, _POSTERIOR_DRAWS, rng)
            shares += unknown * (verdicts * (1 - self._errors.chances(some))).mean(1)
        chance = chance_from(shares.clip(0, 1), len(points), failures, passes, self._tail, rng)
        return chance.within(known, known + unknown) if complete and self._exact else chance

    def rate(self, points: Points, shares: Floats, chances: Floats) -> Rate:
        """From a sample of all scenarios, with their shares and `chances`. Targets are drawn where it is in doubt."""
        estimate, doubt = float(shares @ chances), np.sqrt(chances * (1 - chances))
        if not (total := shares @ doubt):
            return Rate(estimate, estimate, estimate)
        rng = np.random.default_rng(0)
        places = rng.choice(len(points), 2 * _SCENARIOS_DRAWN_AT, p=shares * doubt / total)
        verdicts = self.model.sample_verdicts(points[places], _POSTERIOR_DRAWS, rng)
        surprises = verdicts * (1 - self._errors.chances(points[places])) - chances[places]
        low, high = np.quantile(
            estimate + total * (surprises / doubt[places]).mean(1), [self._tail, 1 - self._tail]
        )
        return Rate(estimate, min(float(low), estimate), max(float(high), estimate)).within(0, 1)


POSSIBLE = 0.3  # in place of LIKELY for a kind whose likely region holds too few of its failures
_FAINT = 0.1
MAX_COLUMNS = 12
_ENOUGH_FAILING = 300  # scenarios of the sample; with fewer, more are drawn near the failures
_NEAR = 2048
_ENOUGH_IN_A_RULE = 64
_WITHOUT_A_SHARED_CHOICE = 0.75  # of the chance with it
_FAILURES = 300  # from which distances are taken


class Regions:
    """`failed` (n,) is by the runs of `scenarios`."""

    def __init__(self, posterior: FailurePosterior, scenarios: Scenarios, failed: Bools) -> None:
        self._posterior, self._scenarios, self._failed = posterior, scenarios, failed
        self._failures, self._stretch = np.flatnonzero(failed), np.sqrt(posterior.model.relevance)
        self.points, self.weights = scenarios.sample, np.ones(len(scenarios.sample))
        self.chance = posterior.chances(self.points)
        if (self.chance > LIKELY).sum() < _ENOUGH_FAILING and not scenarios.sample_is_complete:
            self._look_closer()

    def _look_closer(self) -> None:
        """Replaces the part of the sample that lies nearest to the failures by a denser one, of less weight."""
        many = self._scenarios.large_sample
        if len(many) <= 2 * _NEAR:
            return
        apart = self._to_failures(many, thin_out(self._failures, _FAILURES)).min(1)
        reach = np.partition(apart, _NEAR)[_NEAR]
        near = many[apart < reach]
        far = self._to_failures(self.points, thin_out(self._failures, _FAILURES)).min(1) >= reach
        self.weights = np.r_[self.weights[far], np.full(len(near), len(self.points) / len(many))]
        self.chance = np.r_[self.chance[far], self._posterior.chances(near)]
        self.points = Points.join([self.points[far], near])

    def _to_failures(self, points: Points, runs: Ints) -> Floats:
        ends = points.x, self._scenarios.points.x[runs]
        return squared_distances(*((x * self._stretch).astype(np.float32) for x in ends))

    @cached_property
    def relevance(self) -> dict[str, float]:
        """Each feature's share in the model's distances, highest first."""
        shares = 2 * self._posterior.model.relevance * self._scenarios.sample.x.var(0)
        by_name = {f.name: float(shares[f.columns].sum()) for f in self._scenarios.domain.features}
        return dict(sorted(by_name.items(), key=lambda item: -item[1]))

    @cached_property
    def _covering(self) -> Covering | None:
        scenarios, relevant = self._scenarios, list(self.relevance)[:MAX_COLUMNS]
        columns = [
            column
            for column in scenarios.columns_at(self.points, self.chance)
            if feature_of(column.name) in relevant and column.varies
        ]
        sharing = Counter(feature_of(column.name) for column in columns)
        relevance = np.array([self.relevance[f] / sharing[f] for f in (feature_of(c.name) for c in columns)])
        return Covering(columns, self.chance, self.weights, relevance) if columns else None

    @property
    def columns(self) -> Sequence[Column]:
        """Those that its rules may name."""
        return self._covering.columns if self._covering else ()

    def _share_of_kind(self, marked: Bools) -> Floats:
        """How likely a failure at each of `points` is of the kind of the `marked` runs, by the failures near it."""
        if marked[self._failures].all():
            return np.ones(len(self.points))
        runs = thin_out(self._failures, _FAILURES)
        closeness = (self._to_failures(self.points, runs).astype(np.float64) + 1e-6) ** -3.0
        return np.asarray(closeness @ marked[runs] / closeness.sum(1))

    def of_kind(self, marked: Bools, too_few: float = 0.0) -> list[Region]:
        """`marked` (n,) are the failures of one kind. Rules that hold `too_few` of them, as a share, are widened."""
        if self._covering is None:
            return []
        share, failures = self._share_of_kind(marked), np.flatnonzero(marked)
        regions = self._covering.regions(failures, share, LIKELY)
        # Where a short rule can't be so sure, one that holds most of the failures says more than a sliver.
        if self._held(regions) <= len(failures) * too_few:
            wider = self._covering.regions(failures, share, POSSIBLE)
            regions = wider if self._held(wider) > self._held(regions) else regions
        return [self._with_shared_choices(region) for region in regions]

    def _held(self, regions: list[Region]) -> int:
        values = {column.name: column.values for column in self._scenarios.parameters}
        return sum(int(region.rule.holds(values)[region.failures].sum()) for region in regions)

    @cached_property
    def beats_chance(self) -> bool:
        """Whether the model, with each run left out in turn, ranks the failures above the passes beyond luck.

        With one or two failures no ranking of verdicts can, and that of the scores decides.
        """
        chances = self._posterior.model.left_out()[0]
        failed, passed = (some[~np.isnan(some)] for some in (chances[self._failed], chances[~self._failed]))
        if not (len(failed) and len(passed)) or self._posterior.model.foretells_scores:
            return True
        return bool(mannwhitneyu(failed, passed, alternative="greater").pvalue <= LUCK)

    def _mean_chance(self, inside: Bools) -> float:
        return float(self.weights[inside] @ self.chance[inside] / max(self.weights[inside].sum(), 1e-300))

    def stands_out(self, rule: Rule) -> bool:
        """Whether failure is much likelier under the rule than anywhere; or likely, if the rule is `anywhere`."""
        anywhere = self._mean_chance(np.ones(len(self.points), dtype=bool))
        wanted = anywhere + POSSIBLE * (1 - anywhere) if rule.conditions else LIKELY
        return self._mean_chance(self._scenarios.meeting(rule, self.points)) >= wanted

    def _with_shared_choices(self, region: Region) -> Region:
        """Adds a choice that all its failures share, if the model too finds failure less likely without it."""
        scenarios, rule = self._scenarios, region.rule
        for column in scenarios.parameters:
            shared = set(column.values[region.failures].tolist()) if column.is_category else set()
            if len(shared) == 1 and column.name not in rule.names and len(rule.names) < MAX_NAMES:
                narrower = Rule((*rule.conditions, Among(column.name, tuple(shared))))
                inside, kept = (scenarios.meeting(each, self.points) for each in (rule, narrower))
                without = self._mean_chance(inside & ~kept)
                if (inside & ~kept).any() and without < _WITHOUT_A_SHARED_CHOICE * self._mean_chance(kept):
                    rule = narrower
        return Region(rule, region.failures)

    def chance_under(self, mode: Mode, columns: Sequence[Column]) -> Rate:
        """`columns` hold all that the mode's rule names."""
        scenarios, rule = self._scenarios, mode.rule
        inside = scenarios.sample[rule.holds({column.name: column.everywhere for column in columns})]
        complete = scenarios.sample_is_complete
        if len(inside) < _ENOUGH_IN_A_RULE and not (complete or scenarios.embeddings):
            inside = scenarios.large_sample[scenarios.meeting(rule, scenarios.large_sample)]
        if not len(inside):  # too small to draw from, so one of its runs stands for it
            inside, complete = scenarios.points[mode.matching[:1]], False
        passes = len(mode.matching) - mode.failing
        return self._posterior.chance_among(inside, mode.failing, passes, complete=complete)

    @cached_property
    def _expected(self) -> Floats:
        """The failures that each of `points` stands for, less the faint chance everywhere of a cause not yet seen."""
        return np.asarray(self.weights * self.chance * (self.chance >= _FAINT))

    def shares_of(self, rules: Sequence[Rule], marked: Bools) -> list[float]:
        """Of all the failures that the model expects, those of one kind under each rule. Overlaps are split evenly."""
        expected = self._expected
        inside = np.array([self._scenarios.meeting(rule, self.points) for rule in rules], dtype=float)
        of_kind = expected * self._share_of_kind(marked) / np.maximum(inside.sum(0), 1)
        return [round(float(row @ of_kind / max(expected.sum(), 1e-300)), 3) for row in inside]

    def rate(self) -> Rate:
        """The failing share of all scenarios, with the model's own interval."""
        return self._posterior.rate(self.points, self.weights / self.weights.sum(), self.chance)

    def share_outside(self, rules: Sequence[Rule]) -> float:
        """Of all the failures that the model expects, the share that meets none of the rules."""
        expected, outside = self._expected, np.ones(len(self.points), dtype=bool)
        for rule in rules:
            outside &= ~self._scenarios.meeting(rule, self.points)
        return float(expected[outside].sum() / max(expected.sum(), 1e-300))
