"""A replay: the scenarios that it runs, what is on record about them, and its verdicts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Literal, get_args

import numpy as np

from orchestrator.builds.pairs import Direction, Pairs
from orchestrator.campaign.build import build_of
from orchestrator.campaign.model import TARGET
from orchestrator.campaign.requirements import Requirement
from orchestrator.formatting import counted
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.store.events import Purpose
from orchestrator.store.other_build import replays_of, translated, why_incomparable
from orchestrator.store.run import OPEN, Run
from orchestrator.store.scores import Result, Scores
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.storage import replay_number

# The scenarios that a replay runs: the failures, and the passes that are most at risk.


@dataclass(frozen=True)
class Case:
    """One scenario, with the campaign's results for it. Its failures come first."""

    runs: list[Run]
    failed: bool

    @property
    def original(self) -> Run:
        return self.runs[0]


def by_scenario(snapshot: Snapshot, runs: Iterable[Run]) -> list[list[Run]]:
    results, groups = [run for run in runs if run.state == "done"], dict[int, list[Run]]()
    for run, identity in zip(results, snapshot.points(results).identities().tolist(), strict=True):
        groups.setdefault(identity, []).append(run)
    return list(groups.values())


def choose_cases(found: CampaignFindings, per_mode: int | None, passes: int) -> list[Case]:
    """A result of any version is worth replaying; modes are known only for the version in use."""
    state, failures, passed = found.snapshot.state, [], []
    for runs in by_scenario(found.snapshot, state.runs.values()):
        verdicts = [state.failed(run) for run in runs]
        if any(verdicts):
            failures.append(Case(sorted(runs, key=lambda run: not state.failed(run)), failed=True))
        elif None not in verdicts:
            passed.append(Case(runs, failed=False))
    if per_mode and state.failures:
        case_of = {run.id: case.original.id for case in failures for run in case.runs}
        chosen = set()
        groups = [[mode.worst, mode.typical, *mode.runs] for mode in found.modes]
        for part in found.by_requirement.values():  # a failure that no mode has may be a cause of its own
            groups += map(part.ids, part.unexplained_by_kind.values())
            groups += [[run.id] for run in part.surprises if run.id in part.unexplained.runs]
        for group in groups:
            chosen |= set(list(dict.fromkeys(case_of[run_id] for run_id in group))[:per_mode])
        failures = [case for case in failures if case.original.id in chosen]
    return failures + (_most_at_risk(found, passed)[:passes] if passes and passed else [])


def _most_at_risk(found: CampaignFindings, cases: list[Case]) -> list[Case]:
    """The requirements take turns to name the pass nearest to their limit. The failure model breaks ties.

    A requirement that tells no two passes apart has no turn.
    """
    points, rankings = found.snapshot.points([case.original for case in cases]), []
    for part in found.by_requirement.values():
        margins = [max(part.requirement.margin(run.outcome) or 0.0 for run in case.runs) for case in cases]
        tied = len(set(margins)) < len(margins)
        chances = (
            part.posterior.model.search_probability(points)
            if tied and part.posterior
            else np.zeros(len(cases))
        )
        if len(set(margins)) > 1 or chances.any():
            rankings.append(np.lexsort((-chances, -np.array(margins))).tolist())
    in_turns = chain(*zip(*rankings, strict=True), range(len(cases)))
    return [cases[place] for place in dict.fromkeys(in_turns)]


# What a campaign and its replays have on record about the build that is replayed, and about those before it.


def _is_same_build(other: Snapshot, replay: Snapshot) -> bool:
    """A name decides. Replays with no `version` are of one build, unless the target's settings or files differ."""
    theirs, ours = other.campaign.target, replay.campaign.target
    if theirs.version or ours.version:
        return theirs.version == ours.version
    build = other.state.builds.get((TARGET, "")) or build_of(theirs, other.source)
    same_columns = (theirs.column, theirs.columns) == (ours.column, ours.columns)
    return same_columns and not build.differences(build_of(ours, replay.source))


class History:
    """The results from before `replay`, in its terms."""

    def __init__(self, original: Snapshot, replay: Snapshot) -> None:
        self._exact = original.campaign.target.kind.precomputed and replay.campaign.target.kind.precomputed
        self.old: list[Run] = []
        """Of other builds: the campaign's, and those of replays on a named version that the campaign ran."""
        self.same: list[Run] = []
        """Of this build. The campaign's own count only under a version's name."""
        version, loaded = replay.campaign.target.version, replay.settings.loaded

        def results(folder: Snapshot) -> list[Run]:
            done = [run for run in folder.state.runs.values() if run.state == "done"]
            return translated(folder, done, loaded, replay.state.requirements)

        for run in results(original):
            (self.same if run.version == version != "" else self.old).append(run)
        old_versions = {run.version for run in self.old} - {""}
        for number, other in replays_of(original).items():
            if number != replay_number(replay.path) and not why_incomparable(other, loaded):
                if _is_same_build(other, replay):
                    self.same += results(other)
                elif other.campaign.target.version in old_versions:
                    self.old += results(other)

    def pairs(self, replay: Snapshot) -> dict[str, Pairs]:
        """By requirement: the old builds against this one, with all that `replay` has run so far."""
        new = self.same + [run for run in replay.state.runs.values() if run.state == "done"]
        luck = replay.campaign.search.luck
        return {
            name: Pairs(
                *(Scores(replay.domain, r, runs, luck) for runs in (self.old, new)), exact=self._exact
            )
            for name, r in replay.state.requirements.items()
        }


# What a replay shows of each scenario, for each requirement.


Word = Literal[
    "newly failing", "still failing", "error", "not reproduced", "skipped", "fixed", "still passing"
]
WORST_FIRST: tuple[Word, ...] = get_args(Word)
FAILING: tuple[Word, ...] = ("newly failing", "still failing", "not reproduced")
Doubt = Literal["same build", "drift", "luck"]


@dataclass(frozen=True)
class RequirementVerdict:
    word: Word
    detail: str
    doubt: Doubt | None = None  # why a changed result may be no change


@dataclass(frozen=True)
class ReplayVerdict:
    """`word` is the worst of the requirements' words. A scenario with no result has none of those."""

    case: Case
    runs: list[Run]
    word: Word
    detail: str
    by_requirement: dict[str, RequirementVerdict]

    @property
    def blocks(self) -> bool:
        return self.word not in ("fixed", "still passing")


class Judge:
    def __init__(self, original: Snapshot, replay: Snapshot, history: History) -> None:
        self._original, self._replay = original, replay
        self._requirements, self._version = replay.state.requirements, replay.campaign.target.version
        self.pairs = history.pairs(replay)
        self._runs: dict[str | None, list[Run]] = {}
        for run in replay.state.runs.values():
            if run.purpose != Purpose.REPEAT or run.state not in (*OPEN, "skipped"):
                self._runs.setdefault(run.parent, []).append(run)

    @property
    def drift(self) -> dict[str, int]:
        """The requirements whose scores worsen (1) or improve (-1) with time."""
        return {name: sign for name, p in self.pairs.items() if not p.exact and (sign := p.drift.direction())}

    def __call__(self, case: Case) -> ReplayVerdict:
        runs = self._runs[case.original.id]
        results = [run for run in runs if run.state == "done" and not run.planned]
        gaps = [self._gap(run) for run in runs if run.state != "done" or run.planned]
        if not results:
            return ReplayVerdict(case, runs, *min(gaps, key=lambda gap: WORST_FIRST.index(gap[0])), {})
        parts = {name: self._requirement(name, case, results) for name in self._requirements}
        errors = [detail for word, detail in gaps if word == "error"]
        words: list[Word] = [part.word for part in parts.values()]
        word = min([*words, "error"] if errors else words, key=WORST_FIRST.index)
        details = [self._told(name, part) for name, part in parts.items() if self._is_told(part)]
        details += [f"another run gave no result: {error}" for error in errors[:1]]
        if case.failed and word == "still passing":
            details.append("what it broke is no longer required")
        return ReplayVerdict(case, runs, word, "; ".join(details) or "it breaks no requirement", parts)

    def _gap(self, run: Run) -> tuple[Word, str]:
        if run.state == "skipped" and not self._replay.domain.meets_constraints(run.stored):
            return "error", "it breaks a constraint, so it was not run"
        if run.state == "skipped":
            return "skipped", "it was not run"
        return (
            "error",
            "it was run with other values" if run.planned else run.outcome.error or f"it is {run.state}",
        )

    def _requirement(self, name: str, case: Case, results: list[Run]) -> RequirementVerdict:
        requirement, pairs = self._requirements[name], self.pairs[name]
        scenario = int(self._replay.points(results[:1]).identities()[0])
        old, new = (
            [scores.runs[place] for place in scores.by_scenario.get(scenario, ())]
            for scores in (pairs.old, pairs.new)
        )
        text = f"{requirement.metric} was {_worst(requirement, old or case.runs)}, is {_worst(requirement, results)}"
        verdicts = [requirement.broken_by(run.outcome) for run in results]
        broke = any(requirement.broken_by(run.outcome) for run in (*old, *case.runs))
        if any(verdicts):
            if len(verdicts) > 1:
                text += f", failing {verdicts.count(True)} of {len(verdicts)} runs"
            if broke:
                return RequirementVerdict("still failing", text)
            doubt = _doubt(pairs.worse, scenario)
            return RequirementVerdict(
                "newly failing", f"{text}, which may be {doubt}" if doubt else text, doubt
            )
        if None in verdicts:
            why = self._requirements.unjudged(results[verdicts.index(None)].outcome)[name]
            return RequirementVerdict("error", f"{name} can't be judged: {why}")
        if failed := [run for run in new if requirement.broken_by(run.outcome)]:
            build = f"version {self._version!r}" if self._version else "this build"
            return RequirementVerdict(
                "not reproduced", f"{text}, but {build} failed it in {failed[0].id}", "same build"
            )
        if not broke:
            return RequirementVerdict("still passing", text)
        if doubt := _doubt(pairs.better, scenario):
            return RequirementVerdict(
                "not reproduced", f"{text}, but after {counted(len(new), 'run')} that may be {doubt}", doubt
            )
        return RequirementVerdict("fixed", text)

    def _is_told(self, part: RequirementVerdict) -> bool:
        return len(self._requirements) == 1 or part.word != "still passing"

    def _told(self, name: str, part: RequirementVerdict) -> str:
        if len(self._requirements) == 1 or part.word == "error":
            return part.detail
        return f"{name}: {part.word} ({part.detail})"


def _doubt(direction: Direction, scenario: int) -> Doubt | None:
    change = direction.by_scenario.get(scenario)
    if change and direction.confirms(change):
        return None
    return "drift" if change and len(change.held) and direction.may_be_drift(change) else "luck"


def _worst(requirement: Requirement, runs: Sequence[Result]) -> str:
    values = [value for run in runs if (value := requirement.value(run.outcome)) is not None]
    return f"{max(values, key=requirement.severity):.6g}" if values else "unknown"
