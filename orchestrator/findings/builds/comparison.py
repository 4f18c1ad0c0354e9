"""An old build against a new one, for each of the new campaign's requirements. No count of failures is compared."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from orchestrator.analysis.rules import Rule
from orchestrator.findings.builds.pairs import LUCK, Pair, beyond_luck, chances, pairs_of
from orchestrator.findings.builds.worse import Standing, WorseRegion, runs_meeting, worse_regions
from orchestrator.findings.findings import Findings
from orchestrator.findings.shared import Shared
from orchestrator.ledger.run import Run
from orchestrator.snapshot.other_build import in_terms_of, misfit, replays_of
from orchestrator.snapshot.snapshot import Snapshot

Verdict = Literal["regressed", "undecided", "untested", "no regression found"]
WORST_FIRST: tuple[Verdict, ...] = ("regressed", "untested", "undecided", "no regression found")
_UNEXPECTED = 0.1  # the old build's chance of failing a scenario, under which a failure there is news


@dataclass(frozen=True)
class ChangedScenario:
    """Both builds ran it. One always passed, and the other didn't. Each build's worst run comes first."""

    old: list[Run]
    new: list[Run]
    confirmed: bool  # luck can't explain it


@dataclass(frozen=True)
class ChangedRegion:
    rule: Rule
    old: Standing
    new: Standing
    runs: list[Run]  # the failures that it stands for, of the build that fails there
    confirmed: bool


class _Direction:
    """Where `worse` fails and `better` passes."""

    def __init__(self, better: Findings, worse: Findings, pairs: list[Pair]) -> None:
        passed = [pair for pair in pairs if not better.failed[pair.first].any()]
        changed = [
            (pair, sure)
            for pair, sure in zip(passed, beyond_luck(passed, better, worse), strict=True)
            if worse.failed[pair.second].any()
        ]
        # A confirmed scenario confirms the region that it lies in, and a confirmed region its scenarios.
        self.regions: list[tuple[WorseRegion, bool]] = []
        in_confirmed = np.zeros(len(worse.runs), dtype=bool)
        for region in worse_regions(better, worse, pairs):
            inside = runs_meeting(worse, region.rule)
            confirmed = region.luck <= LUCK or any(sure and inside[p.second].any() for p, sure in changed)
            self.regions.append((region, confirmed))
            in_confirmed |= inside & confirmed
        self.pairs = [(pair, bool(sure or in_confirmed[pair.second].any())) for pair, sure in changed]


class RequirementChanges:
    """`same_version` says that both builds have one name, so that nothing can have been fixed or broken."""

    def __init__(self, old: Findings, new: Findings, same_version: bool) -> None:
        self.old, self.new, self.name = old, new, new.name
        pairs, differ = pairs_of(old, new), not same_version
        worse = _Direction(old, new, pairs)
        better = _Direction(new, old, [Pair(pair.second, pair.first, pair.exact) for pair in pairs])
        self.shared = len(pairs)
        self.newly_failing = [
            ChangedScenario(_runs(old, pair.first), _runs(new, pair.second), sure)
            for pair, sure in worse.pairs
        ]
        self.fixed = [
            ChangedScenario(_runs(old, pair.second), _runs(new, pair.first), sure and differ)
            for pair, sure in better.pairs
        ]
        self.still_failing = sum(
            bool(old.failed[p.first].any() and new.failed[p.second].any()) for p in pairs
        )
        self.worse_regions = [
            ChangedRegion(r.rule, r.better, r.worse, _runs(new, r.failures), sure)
            for r, sure in worse.regions
        ]
        self.unexpected = _runs(new, _unexpected(old, new, pairs, [region for region, _ in worse.regions]))
        """The new build's failures that no listed region or scenario holds, and that the old would hardly have had."""
        # A region that the new build never ran is not fixed, whatever its model expects.
        self.better_regions = [
            ChangedRegion(
                r.rule,
                r.worse,
                r.better,
                _runs(old, r.failures),
                differ and sure and r.better.runs > 0,
            )
            for r, sure in better.regions
        ]

    @property
    def verdict(self) -> Verdict:
        signs = [change.confirmed for change in self.newly_failing] + [
            r.confirmed for r in self.worse_regions
        ]
        if any(signs):
            return "regressed"
        if not (self.old.runs and self.new.runs):
            return "untested"
        return "undecided" if signs or self.unexpected else "no regression found"


def _unexpected(old: Findings, new: Findings, pairs: list[Pair], regions: list[WorseRegion]) -> np.ndarray:
    unlisted = new.failed.copy()
    for places in [pair.second for pair in pairs] + [region.failures for region in regions]:
        unlisted[places] = False
    places = np.flatnonzero(unlisted)
    return places[chances(old, new.scenarios.points[places]) < _UNEXPECTED] if len(places) else places


def _runs(found: Findings, places: np.ndarray) -> list[Run]:
    return [found.runs[place] for place in places[np.argsort(-found.severity[places], kind="stable")]]


class BuildComparison:
    """The old results are judged by the new campaign's requirements."""

    def __init__(self, old: Snapshot, new: Snapshot) -> None:
        self.old, self.new = old, new
        self.misfit = misfit(old, new.settings.loaded)
        """Why the two can't be compared, if so."""
        versions = old.campaign.target.version, new.campaign.target.version
        self.same_version = versions[0] == versions[1] != ""
        # Only its version says which build a replay ran.
        told_apart = all(versions) and not any(
            one.campaign.target.counts(other.campaign.target.version)
            for one, other in ((old, new), (new, old))
        )
        self._replays = [*replays_of(old).values(), *replays_of(new).values()] if told_apart else []

    @cached_property
    def by_requirement(self) -> dict[str, RequirementChanges]:
        if self.misfit:
            return {}
        old, new = (Shared(in_terms_of(build, self.new, self._replays)) for build in (self.old, self.new))
        return {
            name: RequirementChanges(Findings(old, name), Findings(new, name), self.same_version)
            for name in self.new.state.requirements
        }

    @property
    def verdict(self) -> Verdict:
        return min(
            (part.verdict for part in self.by_requirement.values()), key=WORST_FIRST.index, default="untested"
        )
