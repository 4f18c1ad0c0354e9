"""What a replay shows of each scenario, for each requirement."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from orchestrator.campaign.requirement import Requirement
from orchestrator.findings.replays.cases import Case
from orchestrator.findings.replays.history import History
from orchestrator.findings.replays.recurrence import Repeats
from orchestrator.ledger.run import Run
from orchestrator.snapshot.snapshot import Snapshot

Word = Literal[
    "newly failing", "still failing", "error", "not reproduced", "skipped", "fixed", "still passing"
]
WORST_FIRST: tuple[Word, ...] = get_args(Word)
FAILING: tuple[Word, ...] = ("newly failing", "still failing", "not reproduced")


@dataclass(frozen=True)
class RequirementVerdict:
    word: Word
    detail: str
    passes_lacking: int = 0  # to rule out luck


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
        return self.word in (*FAILING, "error")


class Judge:
    def __init__(self, original: Snapshot, replay: Snapshot, history: History) -> None:
        self._original, self._replay, self._history = original, replay, history
        self._requirements, self._version = replay.state.requirements, replay.campaign.target.version
        self._runs: dict[str | None, list[Run]] = {}
        for run in replay.state.runs.values():
            self._runs.setdefault(run.parent, []).append(run)

    def __call__(self, case: Case) -> ReplayVerdict:
        runs = self._runs[case.original.id]
        results = [run for run in runs if run.state == "done" and not run.planned]
        gaps = [self._gap(run) for run in runs if run.state != "done" or run.planned]
        if not results:
            return ReplayVerdict(case, runs, *min(gaps, key=lambda gap: WORST_FIRST.index(gap[0])), {})
        broke = {name: self._broke(name, case) for name in self._requirements}
        if case.failed and not any(broke.values()):  # what it broke is no requirement any more
            broke = {name: list(filter(self._original.state.failed, case.runs)) for name in broke}
        parts = {name: self._requirement(name, case, broke[name], results) for name in self._requirements}
        errors = [detail for word, detail in gaps if word == "error"]
        words: list[Word] = [part.word for part in parts.values()]
        word = min([*words, "error"] if errors else words, key=WORST_FIRST.index)
        details = [self._told(name, part) for name, part in parts.items() if self._is_told(part)]
        details += [f"another run gave no result: {error}" for error in errors[:1]]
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

    def _broke(self, name: str, case: Case) -> list[Run]:
        """The original runs that broke it, as it is now or as it was then."""
        forms = [self._requirements[name], self._original.state.requirements.get(name)]
        return [run for run in case.runs if any(form and form.broken_by(run.outcome) for form in forms)]

    def _requirement(self, name: str, case: Case, broke: list[Run], results: list[Run]) -> RequirementVerdict:
        requirement = self._requirements[name]
        change = (
            f"{requirement.metric} was {_worst(requirement, case.runs)}, is {_worst(requirement, results)}"
        )
        verdicts = [requirement.broken_by(run.outcome) for run in results]
        if any(verdicts):
            if len(verdicts) > 1:
                change += f", failing {verdicts.count(True)} of {len(verdicts)} runs"
            if not broke and name in self._history.flaky:
                change += ", which the old build may do too, since it is flaky"
            return RequirementVerdict("still failing" if broke else "newly failing", change)
        if None in verdicts:
            why = self._requirements.unjudged(results[verdicts.index(None)].outcome)[name]
            return RequirementVerdict("error", f"{name} can't be judged: {why}")
        before = self._history.on_this_build.get(case.original.id, [])
        same_build = [run for run in broke if run.version == self._version != ""]
        if failed := same_build + [run for run in before if requirement.broken_by(run.outcome)]:
            return RequirementVerdict(
                "not reproduced", f"{change}, but version {self._version!r} failed it in {failed[0].id}"
            )
        if not broke:
            return RequirementVerdict("still passing", change)
        if flaky := self._history.flaky.get(name):
            passes = len(verdicts) + sum(requirement.broken_by(run.outcome) is False for run in before)
            if (lacking := flaky.passes_needed(Repeats(len(broke), len(case.runs))) - passes) > 0:
                more = "1 more pass" if lacking == 1 else f"{lacking} more passes"
                return RequirementVerdict(
                    "not reproduced", f"{change}, but it takes {more} to rule out luck", lacking
                )
        return RequirementVerdict("fixed", change)

    def _is_told(self, part: RequirementVerdict) -> bool:
        return len(self._requirements) == 1 or part.word != "still passing"

    def _told(self, name: str, part: RequirementVerdict) -> str:
        if len(self._requirements) == 1 or part.word == "error":
            return part.detail
        return f"{name}: {part.word} ({part.detail})"


def _worst(requirement: Requirement, runs: Sequence[Run]) -> str:
    values = [value for run in runs if (value := requirement.value(run.outcome)) is not None]
    return f"{max(values, key=requirement.severity):.6g}" if values else "unknown"
