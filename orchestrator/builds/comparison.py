"""An old build against a new one: the scenarios and the regions that changed. No count of failures is compared."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.stats import binomtest

from orchestrator.builds.crashes import Crashes
from orchestrator.builds.pairs import Direction, Pairs, model_of
from orchestrator.campaign.requirements import Requirements
from orchestrator.model.change import ChangeModel
from orchestrator.model.evidence import Results
from orchestrator.model.failure import FailureModel
from orchestrator.model.luck import beyond_luck
from orchestrator.modes.findings import Findings
from orchestrator.modes.regions import FailurePosterior, Regions
from orchestrator.modes.rules import Rule
from orchestrator.modes.scenarios import FindingsCache
from orchestrator.rate.interval import Rate
from orchestrator.scenarios.domain import Bools, Floats, Ints, Points
from orchestrator.store.events import Purpose
from orchestrator.store.other_build import in_terms_of, replays_of, runs_of_build, why_incomparable
from orchestrator.store.run import Run
from orchestrator.store.scores import Scores
from orchestrator.store.snapshot import Snapshot

_LEAST_RISE = 0.25  # in the chance of failure, for a region to be worth naming
_CLEARLY = 3 / 4  # over 1/2, since the runs were placed where the change model was most in doubt
_ENOUGH_IN_A_RULE = 64


@dataclass(frozen=True)
class RuleStatistics:
    """How a build does under a rule."""

    chance: Rate | None  # None with no model and no run there
    runs: int
    failures: int


@dataclass(frozen=True)
class WorseRegion:
    rule: Rule
    failures: Ints  # of the worse build
    better: RuleStatistics
    worse: RuleStatistics


class _WorseningPosterior(FailurePosterior):
    """The chance that the one build fails where the other passes."""

    def __init__(self, better: Findings, model: FailureModel, fails: Callable[[Points], Floats]) -> None:
        self._better, self.model, self._fails = better, model, fails

    def chances(self, points: Points) -> Floats:
        return self._fails(points) * (1 - chances(self._better, points))


def _accounts(better: Findings, worse: Findings) -> list[_WorseningPosterior]:
    """Of where the worse build fails, the most trusted first.

    The change model places a sharp edge, and the failure model a wide change in many parameters. Their mean comes
    first, unless the failure model foretold the runs clearly better.
    """
    assert worse.posterior
    domain, threshold, model = worse.scenarios.domain, worse.requirement.threshold, worse.posterior.model
    before, after = (Results(found.scenarios.points, found.severity) for found in (better, worse))
    old = better.posterior.model if better.posterior else model_of(domain, threshold, before)
    change = ChangeModel(domain, threshold, after, old, before.y, moves=32)
    plain, smooth = change.chances, worse.posterior.chances
    accounts = [lambda points: (plain(points) + smooth(points)) / 2, plain, smooth]
    # The failure model's weight in the blend that has the least squared error is Σ gap · error / Σ gap².
    gap, error = model.left_out()[0] - change.left_out, worse.failed - change.left_out
    if np.nansum(gap * error) > _CLEARLY * np.nansum(gap**2):
        accounts.reverse()
    return [_WorseningPosterior(better, model, account) for account in accounts]


def worse_regions(better: Findings, worse: Findings, confirmed: Bools) -> list[WorseRegion]:
    """Both findings share one domain. `confirmed` (n,) marks the worse build's runs at a confirmed change.

    The regions are those of the first account that places such a run, or else of the first that gives any.
    """
    if not (better.runs and worse.posterior) or worse.scenarios.embeddings:
        return []
    suspects = worse.failed & (confirmed | (chances(better, worse.scenarios.points) < 0.5))
    first: list[WorseRegion] = []
    for account in _accounts(better, worse) if suspects.any() else ():
        found = []
        for region in Regions(account, worse.scenarios, suspects).of_kind(suspects):
            before, after = (rule_statistics(build, region.rule) for build in (better, worse))
            assert after.chance
            rise = after.chance.estimate - (before.chance.estimate if before.chance else 0)
            # Where each of the better build's own runs failed, its model's word is not taken.
            if rise >= _LEAST_RISE and not before.failures == before.runs > 0:
                found.append(WorseRegion(region.rule, region.failures, before, after))
        found.sort(key=lambda region: -len(region.failures))
        if any(confirmed[region.failures].any() or not confirmed.any() for region in found):
            return found
        first = first or found
    return first


def runs_meeting(found: Findings, rule: Rule) -> Bools:
    if not rule.conditions:
        return np.ones(len(found.runs), dtype=bool)
    return rule.holds({column.name: column.values for column in found.scenarios.descriptive})


def rule_statistics(found: Findings, rule: Rule) -> RuleStatistics:
    """With no model, the chance is that among the runs which meet the rule, with an exact interval."""
    scenarios, met = found.scenarios, runs_meeting(found, rule)
    runs, failures = int(met.sum()), int(found.failed[met].sum())
    inside, complete = (
        scenarios.sample[scenarios.meeting(rule, scenarios.sample)],
        scenarios.sample_is_complete,
    )
    if len(inside) < _ENOUGH_IN_A_RULE and not complete:
        inside = scenarios.large_sample[scenarios.meeting(rule, scenarios.large_sample)]
    if not len(inside):
        inside, complete = scenarios.points[met], False
    if found.posterior and len(inside):
        chance = found.posterior.chance_among(inside, failures, runs - failures, complete=complete)
        return RuleStatistics(chance, runs, failures)
    if not runs:
        return RuleStatistics(None, 0, 0)
    low, high = binomtest(failures, runs).proportion_ci()
    return RuleStatistics(Rate(*(round(float(v), 2) for v in (failures / runs, low, high))), runs, failures)


def chances(found: Findings, points: Points) -> Floats:
    """That the build fails (m,). With no model, as when it has never failed, it is Laplace's rule of succession."""
    if found.posterior:
        return found.posterior.chances(points)
    return np.full(len(points), (found.failed.sum() + 1) / (len(found.runs) + 2))


Verdict = Literal["regressed", "undecided", "untested", "no regression found"]
WORST_FIRST: tuple[Verdict, ...] = ("regressed", "untested", "undecided", "no regression found")
NO_RESULT = "no result"  # in place of a requirement's name
_UNEXPECTED = 0.1  # the old build's chance of failing a scenario, under which a failure there is news
_AT_RANDOM = (Purpose.INITIAL, Purpose.AUDIT)


@dataclass(frozen=True)
class ChangedScenario:
    """Both builds ran it. One always passed, and the other didn't. Each build's worst run comes first."""

    old: list[Run]
    new: list[Run]
    confirmed: bool  # neither luck nor drift can explain it
    breaks: dict[
        str, int
    ]  # of a fix: the other requirements that the new build breaks there, and in how many runs


@dataclass(frozen=True)
class ChangedRegion:
    rule: Rule
    old: RuleStatistics
    new: RuleStatistics
    runs: list[Run]  # the failures that it stands for, of the build that fails there
    confirmed: bool
    breaks: dict[str, int]


class _Worsening:
    """Where `worse` fails and `better` passes. The repeats on either build can confirm a scenario."""

    def __init__(self, better: Findings, worse: Findings, pairs: Pairs, mirrored: Pairs) -> None:
        """`pairs` has `better` as its old build, and `mirrored` has `worse`."""
        confirmed = _confirmed(pairs.worse) | _confirmed(mirrored.better)
        failed_when_confirmed = np.zeros(len(worse.runs), dtype=bool)
        for change in pairs.worse.changes:
            failed_when_confirmed[change.new] = change.scenario in confirmed
        self.scenarios = [(change, change.scenario in confirmed) for change in pairs.worse.changes]
        near_misses = _confirmed(pairs.near_misses)

        def is_confirmed(region: WorseRegion) -> bool:
            """Only the better build's own runs, in the region or beside it, show that it didn't fail there too."""
            assert worse.posterior
            beside = pairs.beside(worse.scenarios.points[region.failures], worse.posterior.model.relevance)
            return bool(failed_when_confirmed[region.failures].any() or near_misses & beside)

        regions = worse_regions(better, worse, failed_when_confirmed)
        self.regions = [(region, is_confirmed(region)) for region in regions]


def _confirmed(direction: Direction) -> set[int]:
    return {change.scenario for change in direction.changes if direction.confirms(change)}


def _chosen_blind(found: Findings, scores: Scores) -> set[int]:
    """The scenarios that this build's campaign picked without a look at another build's result."""
    guided = bool(found.campaign.search.earlier)
    firsts = ((scenario, found.runs[places[0]]) for scenario, places in scores.by_scenario.items())
    return {s for s, run in firsts if run.origin in _AT_RANDOM or not (guided or run.in_replay)}


def _random_series(found: Findings) -> Floats:
    """The severity of the runs drawn as in service, in order, less the first proxy's where it ran them all."""
    drawn = np.array([run.drawn is not None and run.original for run in found.runs], dtype=bool)
    series = found.severity[drawn]
    for scores in list(found.proxy_scores.values())[:1]:
        if np.isfinite(scores[drawn]).all():
            series = series - found.requirement.severity(scores[drawn])
    return series


class RequirementChanges:
    def __init__(self, old: Findings, new: Findings, comparison: "BuildComparison") -> None:
        self.old, self.new, self.name = old, new, new.name
        crashes = self._crashes = comparison.crashes
        same_version, self._finished = comparison.same_version, comparison.new.state.target_finished
        luck = new.campaign.search.luck
        before, after = (
            Scores(new.snapshot.domain, new.requirement, found.runs, luck) for found in (old, new)
        )
        exact = old.campaign.target.kind.precomputed and new.campaign.target.kind.precomputed
        blind = _chosen_blind(old, before) & _chosen_blind(new, after)
        pairs, mirrored = (
            Pairs(*both, exact=exact, blind=blind) for both in ((before, after), (after, before))
        )
        worse, better = _Worsening(old, new, pairs, mirrored), _Worsening(new, old, mirrored, pairs)
        self.shared = len(pairs.shared)
        self.drift = 0 if exact else pairs.drift.direction([_random_series(old), _random_series(new)])
        """1 if the scores worsen with time, -1 if they improve, and 0 if neither is shown."""
        self.too_few = [
            found
            for found, scores in ((old, before), (new, after))
            if not beyond_luck(np.ones(len(scores.by_scenario)), luck)
            and len(scores.by_scenario) < found.snapshot.domain.size
        ]
        """The builds that ran so few scenarios that, had each changed, it could be luck."""
        self.newly_failing = [
            ChangedScenario(_runs(old, change.old), _runs(new, change.new), sure, {})
            for change, sure in worse.scenarios
        ]
        self.fixed = [
            ChangedScenario(
                _runs(old, change.new),
                _runs(new, change.old),
                sure and not same_version,
                self._broken(crashes.new.by_scenario[change.scenario]),
            )
            for change, sure in better.scenarios
        ]
        self.still_failing = pairs.still_failing
        self.worse_regions = [
            ChangedRegion(r.rule, r.better, r.worse, _runs(new, r.failures), sure, {})
            for r, sure in worse.regions
        ]
        listed = [after.by_scenario[s] for s in pairs.shared] + [r.failures for r, _ in worse.regions]
        self.unexpected = _runs(new, _unexpected(old, new, listed))
        """The new build's failures that no listed region or scenario holds, and that the old would hardly have had."""
        regions = [
            ChangedRegion(
                r.rule,
                r.worse,
                r.better,
                _runs(old, r.failures),
                sure and not same_version,
                self._broken(self._new_runs_under(r.rule)),
            )
            for r, sure in better.regions
        ]
        # Where the new build has no result, or mostly errors, its model has seen no failure, and that is no fix.
        self.better_regions = [r for r in regions if r.breaks.get(NO_RESULT, 0) < r.new.runs]

    def _new_runs_under(self, rule: Rule) -> Ints:
        points, scenarios = self._crashes.new.points, self.new.scenarios
        inside = np.flatnonzero(scenarios.domain.contains(points))
        return inside[scenarios.meeting(rule, points[inside])] if len(inside) else inside

    def _broken(self, places: Ints) -> dict[str, int]:
        """How many of these runs of the new build break each other requirement, and how many gave no result."""
        answers, requirements = self._crashes.new, self.new.snapshot.state.requirements
        counts = {
            name: sum(bool(requirement.broken_by(answers.runs[place].outcome)) for place in places)
            for name, requirement in requirements.items()
            if name != self.name
        }
        counts[NO_RESULT] = int((~answers.answered[places]).sum())
        return {name: count for name, count in counts.items() if count}

    @property
    def verdict(self) -> Verdict:
        signs = [change.confirmed for change in self.newly_failing] + [
            r.confirmed for r in self.worse_regions
        ]
        if any(signs) or self._crashes.confirmed:
            return "regressed"
        if self.too_few or self._crashes.leave_a_gap or not self._finished:
            return "untested"
        return "undecided" if signs or self.unexpected or self._crashes.unpaired else "no regression found"


def _unexpected(old: Findings, new: Findings, listed: Iterable[Ints]) -> Ints:
    unlisted = new.failed.copy()
    for places in listed:
        unlisted[places] = False
    places = np.flatnonzero(unlisted)
    return places[chances(old, new.scenarios.points[places]) < _UNEXPECTED] if len(places) else places


def _runs(found: Findings, places: Ints) -> list[Run]:
    return [found.runs[place] for place in places[np.argsort(-found.severity[places], kind="stable")]]


@dataclass(frozen=True)
class Crash:
    """A scenario at which a run on the new build gave no result."""

    old: list[Run]  # empty where the old build never ran it
    new: list[Run]
    errors: list[str]  # one for each of those that gave none


class BuildComparison:
    """Both builds are judged by the new campaign's requirements, and by any that it has dropped."""

    def __init__(self, old: Snapshot, new: Snapshot) -> None:
        self.old, self.new = old, new
        self.why_incomparable = why_incomparable(old, new.settings.loaded)
        """Why the two can't be compared, if so."""
        versions = old.campaign.target.version, new.campaign.target.version
        self.same_version = versions[0] == versions[1] != ""
        kept = {(r.key, r.higher_is_worse) for r in new.state.requirements.values()}
        self.dropped = {
            name: requirement
            for name, requirement in old.state.requirements.items()
            if name not in new.state.requirements
            and (requirement.key, requirement.higher_is_worse) not in kept
        }
        self.requirements = Requirements({**new.state.requirements, **self.dropped})

    @cached_property
    def _runs(self) -> tuple[list[Run], list[Run]]:
        builds, replays = (self.old, self.new), list[Snapshot]()
        # Only its version says which build a replay ran.
        if all(one.campaign.target.version for one in builds) and not any(
            one.campaign.target.counts(other.campaign.target.version) for one, other in (builds, builds[::-1])
        ):
            replays = [replay for build in builds for replay in replays_of(build).values()]
        old, new = (runs_of_build(b, self.new.settings.loaded, self.requirements, replays) for b in builds)
        return old, new

    @cached_property
    def crashes(self) -> Crashes:
        return Crashes(self.new.domain, self.requirements, *self._runs, self.new.campaign.search.luck)

    @cached_property
    def crashed(self) -> list[Crash]:
        """Those that the old build ran come first."""
        if self.why_incomparable:
            return []
        crashes, (old, new) = self.crashes, self._runs

        def crash(scenario: int) -> Crash:
            places = crashes.new.by_scenario[scenario]
            return Crash(
                [old[place] for place in crashes.old.by_scenario.get(scenario, ())],
                [new[place] for place in places],
                [self._why_none(new[place]) for place in places[~crashes.new.answered[places]]],
            )

        return sorted(map(crash, crashes.erred), key=lambda each: not each.old)

    def _why_none(self, run: Run) -> str:
        return run.outcome.error or next(iter(self.requirements.unjudged(run.outcome).values()))

    @cached_property
    def by_requirement(self) -> dict[str, RequirementChanges]:
        if self.why_incomparable:
            return {}
        builds: Sequence[Snapshot] = (self.old, self.new)
        old, new = (
            FindingsCache(in_terms_of(build, self.new, self.requirements, runs))
            for build, runs in zip(builds, self._runs, strict=True)
        )
        return {
            name: RequirementChanges(Findings(old, name), Findings(new, name), self)
            for name in self.requirements
        }

    @property
    def verdict(self) -> Verdict:
        return min(
            (part.verdict for part in self.by_requirement.values()), key=WORST_FIRST.index, default="untested"
        )
