"""Running a campaign's scenarios again on another build. Each replay is a folder of its own under `replays/`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

from orchestrator.builds.repeats import repeats_allowed, repeats_due
from orchestrator.builds.replay import Case, History, Judge
from orchestrator.campaign import changes
from orchestrator.campaign.load import ResolvedCampaign, load_campaign
from orchestrator.campaign.model import TARGET, Campaign, Search
from orchestrator.driver.launch import Launch, as_recorded
from orchestrator.driver.scheduler import RoundScheduler
from orchestrator.scenarios.changeover import quickest_order
from orchestrator.scenarios.matching import conflict
from orchestrator.scenarios.sampling import run_seeds
from orchestrator.store.configure import keeping_confirm
from orchestrator.store.events import Judged, Proposed, Purpose, ReplayPlanned, Skipped
from orchestrator.store.folder import Folder
from orchestrator.store.ledger import holds_campaign, storage_at
from orchestrator.store.other_build import replay_numbers
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.storage import replay_number, replay_path
from orchestrator.store.versions import build_changes


def new_build(original: Snapshot, file: str | None, overrides: Mapping[str, Any]) -> ResolvedCampaign:
    """The campaign that names the build: the given file, or else the folder's own record."""
    if file is None:
        return as_recorded(original.settings, overrides)
    loaded, misfit = load_campaign(file, overrides), f"it doesn't fit the failures in {original.path}"
    for key, why in changes.refusals(original.campaign, loaded.campaign, original.state.recorded_metrics):
        if key != "seed" and not key.endswith((".column", ".columns")):
            raise loaded.source.error(key, f"{misfit}: {why}")
    if reason := conflict(original.domain, loaded.domain, features_only=True):
        raise loaded.source.error(loaded.campaign.domain_key, f"{misfit}: {reason}")
    return keeping_confirm(original.state, loaded)


def _target_only(campaign: Campaign, runs: int) -> Campaign:
    target: dict[str, Any] = {"runs": runs, "seconds": None, "replicates": 1, "compatible": []}
    search = Search(strategy="random", confidence=campaign.search.confidence)
    others: dict[str, Any] = {"proxy": None, "proxies": {}, "search": search}
    return campaign.model_copy(update={"target": campaign.target.model_copy(update=target), **others})


def replay_launch(original: Snapshot, build: ResolvedCampaign, cases: Sequence[Case], again: bool) -> Launch:
    """The latest replay goes on if it is of the same build and scenarios, and has not given its verdict.

    A manual one is also reused after that, as the command is how its verdict is read.
    """
    runs = len(cases) * build.campaign.target.replicates
    loaded = replace(build, campaign=_target_only(build.campaign, runs + repeats_allowed(len(cases))))
    number = max(replay_numbers(original), default=0)
    if not again and holds_campaign(latest := replay_path(original.path, number)):
        state = (folder := Folder(storage_at(latest))).state
        firsts = [run for run in state.runs.values() if run.purpose == Purpose.REPLAY]
        same = not state.uid or (
            _target_only(state.campaign, runs).as_table() == _target_only(build.campaign, runs).as_table()
        )
        same &= not firsts or (
            len(firsts) == runs and {run.parent for run in firsts} == {case.original.id for case in cases}
        )
        same &= not (state.uid and build_changes(folder, loaded, TARGET))
        if same and (not state.judged or not loaded.campaign.target.kind.automatic):
            return Launch(latest, loaded)
    return Launch(replay_path(original.path, number + 1), loaded)


def plan_replay(replay: Folder, original: Snapshot, cases: Sequence[Case], replicates: int) -> History:
    """A scenario that breaks the new build's constraints is not run: they may be there for safety."""
    history = History(original, replay.snapshot())
    if not replay.state.replay:
        if replay.domain.changeovers:
            points = replay.snapshot().points([case.original for case in cases])
            cases = [cases[place] for place in quickest_order(replay.domain, points, points[:0])]
        proposals = list(_proposals(replay, original, history, cases, replicates))
        with replay.transaction() as transaction:
            for proposal in proposals:
                transaction.add(proposal)
                if not replay.domain.meets_constraints((proposal.scenario, proposal.row)):
                    transaction.add(Skipped(id=proposal.id))
            transaction.add(ReplayPlanned())
    return history


def _proposals(
    replay: Folder, original: Snapshot, history: History, cases: Sequence[Case], replicates: int
) -> Iterator[Proposed]:
    """A scenario's runs take the ids and seeds of its original runs. Further ones are numbered after the campaign's."""
    campaign, number = replay.campaign, replay_number(replay.path)
    spare_seeds = iter(run_seeds(campaign.seed, f"replay {number}", range(len(cases) * replicates)))
    spare_ids = (original.state.next_id(offset) for offset in count())
    # Where the seed decides the noise, passing again with the same seed would be no more evidence.
    requirements = replay.state.requirements
    passed = {(run.parent, run.seed) for run in history.same if requirements.failed(run.outcome) is False}
    for case in cases:
        seeds = [run.seed for run in case.runs if run.seed is not None]
        seeds = [seed for seed in seeds if (case.original.id, seed) not in passed]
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


def plan_repeats(replay: Folder, original: Snapshot, history: History) -> bool:
    """Adds the runs that settle whether the changed verdicts are luck, and drops those that are no longer needed.

    Returns whether any run is still to be made.
    """
    snapshot, number = replay.snapshot(), replay_number(replay.path)
    state, open_runs = snapshot.state, snapshot.state.open
    if any(run.purpose != Purpose.REPEAT or run.state == "running" for run in open_runs):
        return True
    due = repeats_due(snapshot, history.pairs(snapshot), at_once=not state.campaign.target.kind.automatic)
    wanted = {repeat.parent for repeat in due}
    first = max(state.last_number, original.state.last_number) + 1
    seeds = run_seeds(state.campaign.seed, f"replay {number} repeat", range(first, first + len(due)))
    with replay.transaction() as transaction:
        if replay.state.records == state.records:
            transaction.add(*(Skipped(id=run.id) for run in open_runs if run.parent not in wanted))
            if not any(run.parent in wanted for run in open_runs):
                for offset, (repeat, seed) in enumerate(zip(due, seeds, strict=True)):
                    run_id = f"r{number}-t{first + offset:04d}"
                    transaction.add(repeat.proposal(run_id, seed, 2, state.campaign.target.version))
    return bool(replay.state.open)


class ReplayScheduler(RoundScheduler):
    """Once the replay's runs are over, plans their repeats, until none is due."""

    def __init__(self, replay: Folder, original: Snapshot, history: History) -> None:
        super().__init__(replay)
        self._plan = partial(plan_repeats, replay, original, history)
        self._settled = False

    def step(self) -> bool:
        with self.folder.reading() as state:
            if self._settled or not state.idle:
                return False
            # Runs that a person has taken are for them to finish.
            by_hand = bool(state.open)
        self._settled = by_hand or not self._plan()
        return True

    @property
    def closed(self) -> bool:
        return self._settled

    def target_finished(self) -> bool:
        return self._settled and super().target_finished()


def judge(replay: Folder, original: Snapshot, history: History) -> Judge:
    """A replay that still has runs or repeats to make is not closed, and so is resumed."""
    if not replay.state.judged and not plan_repeats(replay, original, history):
        replay.record(Judged())
    return Judge(original, replay.snapshot(), history)
