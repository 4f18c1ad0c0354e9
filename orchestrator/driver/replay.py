"""Running a campaign's scenarios again on another build. Each replay is a folder of its own under `replays/`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

from orchestrator.campaign import changes
from orchestrator.campaign.load import Loaded, load_campaign
from orchestrator.campaign.model import TARGET, Campaign, Search
from orchestrator.driver.launch import Launch, as_recorded
from orchestrator.findings.campaign_findings import CampaignFindings
from orchestrator.findings.replays.cases import Case
from orchestrator.findings.replays.history import History
from orchestrator.findings.replays.recurrence import Flakiness
from orchestrator.findings.replays.verdicts import Judge, ReplayVerdict
from orchestrator.folder.builds import build_changes
from orchestrator.folder.configure import holds_campaign, keeping_confirm
from orchestrator.folder.folder import Folder
from orchestrator.ledger.events import Judged, Proposed, ReplayPlanned, Skipped
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.purpose import Purpose
from orchestrator.planning.streams import run_seeds
from orchestrator.snapshot.snapshot import Snapshot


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
    return keeping_confirm(original.state, loaded)


def _target_only(campaign: Campaign, runs: int) -> Campaign:
    target = campaign.target.model_copy(
        update={"runs": runs, "seconds": None, "replicates": 1, "compatible": []}
    )
    return campaign.model_copy(
        update={"target": target, "proxy": None, "proxies": {}, "search": Search(strategy="random")}
    )


def replay_launch(original: Snapshot, build: Loaded, cases: Sequence[Case], again: bool) -> Launch:
    """The latest replay goes on if it is of the same build and scenarios, and has not given its verdict.

    A manual one is also reused after that, as the command is how its verdict is read.
    """
    assert original.path
    runs = len(cases) * build.campaign.target.replicates
    loaded = replace(build, campaign=_target_only(build.campaign, runs))
    numbers = [int(path.name) for path in (original.path / "replays").glob("*") if path.name.isdecimal()]
    number = max(numbers, default=0)
    if not again and holds_campaign(latest := original.path / "replays" / str(number)):
        state = (ledger := Ledger(latest)).state
        same = not state.uid or state.campaign.as_table() == loaded.campaign.as_table()
        same &= not (state.uid and build_changes(Folder(ledger), loaded, TARGET))
        same &= not state.runs or {run.parent for run in state.runs.values()} == {
            c.original.id for c in cases
        }
        if same and (not state.judged or not loaded.campaign.target.kind.automatic):
            return Launch(latest, loaded)
    return Launch(original.path / "replays" / str(number + 1), loaded)


def plan_replay(replay: Folder, found: CampaignFindings, cases: Sequence[Case]) -> None:
    """A scenario that breaks the new build's constraints is not run: they may be there for safety."""
    assert replay.path
    if replay.state.replay:
        return
    proposals = list(_proposals(replay.campaign, int(replay.path.name), found, cases))
    with replay.ledger.transaction() as transaction:
        for proposal in proposals:
            transaction.add(proposal)
            if not replay.domain.meets_constraints((proposal.scenario, proposal.row)):
                transaction.add(Skipped(id=proposal.id))
        transaction.add(ReplayPlanned())


def _proposals(
    campaign: Campaign, number: int, found: CampaignFindings, cases: Sequence[Case]
) -> Iterator[Proposed]:
    """A scenario's runs take the ids and seeds of its original runs. Further ones are numbered after the campaign's."""
    history, replicates = History(found, campaign, number), campaign.target.runs // len(cases)
    spare_seeds = iter(run_seeds(campaign.seed, f"replay {number}", range(campaign.target.runs)))
    spare_ids = (found.snapshot.state.next_id(offset) for offset in count())
    for case in cases:
        # On a flaky system, only a seed that this build has not had adds to the evidence.
        tried = {run.seed for run in history.on_this_build.get(case.original.id, [])}
        tried = tried if tried and history.flaky else set()
        seeds = [run.seed for run in case.runs if run.seed is not None and run.seed not in tried]
        for replicate in range(replicates):
            yield Proposed(
                id=f"r{number}-{case.runs[replicate].id if replicate < len(case.runs) else next(spare_ids)}",
                purpose=Purpose.REPLAY,
                parent=case.original.id,
                batch=1,
                scenario=case.original.scenario,
                row=case.original.row,
                seed=seeds[replicate] if replicate < len(seeds) else next(spare_seeds),
                reason=f"a replay of {case.original.id}",
                version=campaign.target.version,
                replicate=replicate,
            )


def judge(
    replay: Folder, found: CampaignFindings, cases: Sequence[Case]
) -> tuple[list[ReplayVerdict], dict[str, Flakiness]]:
    """The verdicts, and the requirements whose failures don't always recur."""
    assert replay.path
    with replay.ledger.transaction() as transaction:
        if not replay.state.affordable and not replay.state.judged:
            transaction.add(Judged())
    history = History(found, replay.campaign, int(replay.path.name))
    return list(map(Judge(found.snapshot, replay.snapshot(), history), cases)), history.flaky
