"""What a replay shows of each scenario, for each requirement."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from orchestrator.campaign.requirement import Requirement
from orchestrator.findings.builds.pairs import Direction
from orchestrator.findings.replays.cases import Case
from orchestrator.findings.replays.history import History
from orchestrator.findings.scores import Result
from orchestrator.formatting import counted
from orchestrator.ledger.purpose import Purpose
from orchestrator.ledger.run import OPEN, Run
from orchestrator.snapshot.snapshot import Snapshot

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
