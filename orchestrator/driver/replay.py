"""Running a campaign's failures again on another build. Each replay is a folder of its own under `replays/`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from orchestrator.campaign import changes
from orchestrator.campaign.load import Loaded, load_campaign
from orchestrator.campaign.model import Campaign, Search
from orchestrator.campaign.space import Space
from orchestrator.driver.configure import holds_campaign
from orchestrator.driver.folder import Folder
from orchestrator.driver.launch import Booking, as_recorded
from orchestrator.driver.planning.streams import run_seeds
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.state import Run


@dataclass(frozen=True)
class Verdict:
    original: Run
    again: Run
    word: Literal["fixed", "still failing", "error", "skipped"]
    detail: str


def new_build(original: Folder, file: str | None, overrides: Mapping[str, Any]) -> Loaded:
    """The campaign that names the build: the given file, or else the folder's own record."""
    if file is None:
        return as_recorded(original, overrides, lambda notice: None)
    loaded = load_campaign(file, overrides)
    for key, why in changes.refusals(original.campaign, loaded.campaign):
        if key != "seed" and not key.endswith(".column"):
            raise loaded.source.error(key, f"it doesn't fit the failures in {original.path}: {why}")
    old, new = original.domain, loaded.domain
    if isinstance(old, Space) or isinstance(new, Space):
        return loaded
    if reason := changes.pool_refusal(old, new, [*original.feature_columns, old.layout.id or ""]):
        raise loaded.source.error("pool", f"it doesn't fit the failures in {original.path}: {reason}")
    return loaded


def _target_only(campaign: Campaign, runs: int) -> Campaign:
    target = campaign.target.model_copy(
        update={"runs": runs, "seconds": None, "replicates": 1, "compatible": []}
    )
    return campaign.model_copy(
        update={"target": target, "proxy": None, "proxies": {}, "search": Search(strategy="random")}
    )


def book_replay(original: Folder, build: Loaded, failures: Sequence[Run], again: bool) -> Booking:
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
        if same and (not state.judged or loaded.campaign.target.manual):
            return Booking(latest, loaded)
    return Booking(original.path / "replays" / str(number + 1), loaded)


def plan_replay(replay: Folder, failures: Sequence[Run]) -> None:
    assert replay.path
    spare_seeds = run_seeds(replay.campaign.seed, "replay", range(len(failures)))  # an imported run has none
    with replay.ledger.transaction() as events:
        if replay.state.replay:
            return
        for run, spare in zip(failures, spare_seeds, strict=True):
            events.add(
                "proposed",
                id=f"r{replay.path.name}-{run.id}",
                origin="search",
                batch=1,
                scenario=run.scenario,
                row=run.row,
                seed=spare if run.seed is None else run.seed,
                reason=f"a replay of {run.id}, which scored {run.score:.6g}",
                version=replay.campaign.target.version,
            )
        events.add("replay_planned")


def judge(replay: Folder, failures: Sequence[Run]) -> list[Verdict]:
    assert replay.path
    with replay.ledger.transaction() as events:
        state = replay.state
        if not state.affordable and not state.judged:
            events.add("judged")
    verdicts = []
    for original in failures:
        run = state.runs[f"r{replay.path.name}-{original.id}"]
        scores = f"{state.campaign.failure.metric} was {original.score:.6g}, is {run.score or 0:.6g}"
        if run.state == "done" and not run.planned:
            verdicts.append(Verdict(original, run, "still failing" if state.failed(run) else "fixed", scores))
        elif run.state == "skipped":
            verdicts.append(Verdict(original, run, "skipped", "it was not run"))
        else:
            detail = "it was run with other values" if run.planned else run.error or f"it is {run.state}"
            verdicts.append(Verdict(original, run, "error", detail))
    return verdicts
