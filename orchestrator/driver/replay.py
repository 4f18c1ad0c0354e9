"""Running a campaign's failures again on another build. Each replay is a folder of its own under `replays/`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from orchestrator.campaign import changes
from orchestrator.campaign.load import Loaded, load_campaign
from orchestrator.campaign.model import Campaign, Search
from orchestrator.campaign.requirements import Requirements
from orchestrator.driver.launch import Launch, as_recorded
from orchestrator.folder.configure import holds_campaign
from orchestrator.folder.folder import Folder
from orchestrator.ledger.events import Judged, Proposed, ReplayPlanned, Skipped
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.purpose import Purpose
from orchestrator.ledger.run import Run
from orchestrator.planning.streams import run_seeds
from orchestrator.snapshot.snapshot import Snapshot

Word = Literal["fixed", "still failing", "error", "skipped"]


@dataclass(frozen=True)
class ReplayVerdict:
    original: Run
    again: Run
    word: Word
    detail: str


def new_build(original: Snapshot, file: str | None, overrides: Mapping[str, Any]) -> Loaded:
    """The campaign that names the build: the given file, or else the folder's own record."""
    if file is None:
        return as_recorded(original.settings, overrides)
    loaded = load_campaign(file, overrides)
    for key, why in changes.refusals(original.campaign, loaded.campaign, original.state.recorded_metrics):
        if key != "seed" and not key.endswith((".column", ".columns")):
            raise loaded.source.error(key, f"it doesn't fit the failures in {original.path}: {why}")
    if reason := loaded.domain.conflict_with(original.domain, features_only=True):
        raise loaded.source.error(
            loaded.domain.noun, f"it doesn't fit the failures in {original.path}: {reason}"
        )
    return loaded


def _target_only(campaign: Campaign, runs: int) -> Campaign:
    target = campaign.target.model_copy(
        update={"runs": runs, "seconds": None, "replicates": 1, "compatible": []}
    )
    return campaign.model_copy(
        update={"target": target, "proxy": None, "proxies": {}, "search": Search(strategy="random")}
    )


def replay_launch(original: Snapshot, build: Loaded, failures: Sequence[Run], again: bool) -> Launch:
    """The latest replay goes on if it is of the same build and failures, and has not given its verdict.

    A manual one is also reused after that, as the command is how its verdict is read.
    """
    assert original.path
    loaded = replace(build, campaign=_target_only(build.campaign, len(failures)))
    numbers = [int(path.name) for path in (original.path / "replays").glob("*") if path.name.isdecimal()]
    number = max(numbers, default=0)
    if not again and holds_campaign(latest := original.path / "replays" / str(number)):
        state = Ledger(latest).state
        same = not state.uid or state.campaign.as_table() == loaded.campaign.as_table()
        same &= not state.runs or all(f"r{number}-{run.id}" in state.runs for run in failures)
        if same and (not state.judged or not loaded.campaign.target.kind.automatic):
            return Launch(latest, loaded)
    return Launch(original.path / "replays" / str(number + 1), loaded)


def plan_replay(replay: Folder, failures: Sequence[Run]) -> None:
    """A failure that breaks the new build's constraints is not run: they may be there for safety."""
    assert replay.path
    spare_seeds = run_seeds(replay.campaign.seed, "replay", range(len(failures)))  # an imported run has none
    with replay.ledger.transaction() as transaction:
        if replay.state.replay:
            return
        for run, spare in zip(failures, spare_seeds, strict=True):
            again = Proposed(
                id=f"r{replay.path.name}-{run.id}",
                purpose=Purpose.REPLAY,
                parent=run.id,
                batch=1,
                scenario=run.scenario,
                row=run.row,
                seed=spare if run.seed is None else run.seed,
                reason=f"a replay of {run.id}",
                version=replay.campaign.target.version,
            )
            transaction.add(again)
            if not replay.domain.meets_constraints(run.stored):
                transaction.add(Skipped(id=again.id))
        transaction.add(ReplayPlanned())


def judge(replay: Folder, failures: Sequence[Run]) -> list[ReplayVerdict]:
    with replay.ledger.transaction() as transaction:
        state = replay.state
        if not state.affordable and not state.judged:
            transaction.add(Judged())
    replays = {run.parent: run for run in state.runs.values()}
    return [_verdict(replay, original, replays[original.id]) for original in failures]


def _verdict(replay: Folder, original: Run, run: Run) -> ReplayVerdict:
    state = replay.state
    if run.state == "done" and not run.planned:
        requirements, failed = state.requirements, state.failed(run)
        details = [
            _comparison(name, requirements, original, run)
            for name, requirement in requirements.items()
            if len(requirements) == 1
            or requirement.broken_by(original.outcome)
            or requirement.broken_by(run.outcome)
        ]
        details += [
            f"{name} can't be judged: {why}" for name, why in requirements.unjudged(run.outcome).items()
        ]
        word: Word = "error" if failed is None else "still failing" if failed else "fixed"
        return ReplayVerdict(original, run, word, "; ".join(details) or "it breaks no requirement")
    if run.state == "skipped" and not replay.domain.meets_constraints(run.stored):
        return ReplayVerdict(original, run, "error", "it breaks a constraint, so it was not run")
    if run.state == "skipped":
        return ReplayVerdict(original, run, "skipped", "it was not run")
    detail = "it was run with other values" if run.planned else run.outcome.error or f"it is {run.state}"
    return ReplayVerdict(original, run, "error", detail)


def _comparison(name: str, requirements: Requirements, original: Run, again: Run) -> str:
    requirement = requirements[name]
    values = [requirement.value(run.outcome) for run in (original, again)]
    was, now = ("unknown" if value is None else f"{value:.6g}" for value in values)
    change = f"{requirement.metric} was {was}, is {now}"
    if len(requirements) == 1:
        return change
    verb = {True: "breaks", False: "no longer breaks", None: "broke"}[requirement.broken_by(again.outcome)]
    return f"{verb} {name} ({change})"
