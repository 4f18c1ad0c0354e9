"""Putting the proposer's choices on the ledger, as target runs and as requests for proxy runs."""

import math
import time
from collections.abc import Sequence

from orchestrator.compare.standing import Standing
from orchestrator.envelope.tries import next_step
from orchestrator.model.emulator import Emulator, has_networks
from orchestrator.model.evidence import Evidence
from orchestrator.model.settings import FOR_A_REPORT
from orchestrator.planning.deciding import answer_of
from orchestrator.planning.proposer import Batch, Proposer
from orchestrator.planning.proxy_plan import ProxyPlan
from orchestrator.scenarios.domain import Points, encode_stored
from orchestrator.scenarios.sampling import run_seeds
from orchestrator.store.calibration import calibration_of
from orchestrator.store.events import Decided, Planned, Proposed, Purpose, Requested, Screened
from orchestrator.store.evidence import EvidenceBuilder, earlier_seed
from orchestrator.store.folder import Folder
from orchestrator.store.ledger import Transaction
from orchestrator.store.proxy_runs import ProxyRuns
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.state import State
from orchestrator.strategies.base import Choices, Screening, Strategy
from orchestrator.strategies.baselines import Uniform

PAIRING_REASON = "the target runs this scenario too"


class Planner:
    """Computes each step on a snapshot, without holding the ledger's lock.

    If another process added runs or changed the campaign meanwhile, the batch is discarded.
    """

    def __init__(self, folder: Folder, strategy: Strategy | None = None, *, first_share: float = 1.0) -> None:
        """`first_share` is the part of each proxy's fill that the search's first round reads."""
        self.folder, self.strategy = folder, strategy or folder.loaded.strategy()
        campaign = self._campaign = folder.campaign
        if campaign.search.goal == "rate" or campaign.compare:
            self.strategy = Uniform()  # all runs are drawn, so no proxy run is kept back for screening
        first_share = 1.0 if campaign.compare else first_share
        self._standing: Standing | None = None
        self.plans = [ProxyPlan(folder, name, self.strategy, first_share) for name in campaign.proxy_systems]
        self._proposer = Proposer(campaign, folder.domain, self.strategy, folder.state)
        self._evidence = EvidenceBuilder(keeps_emulators=True)

    @property
    def outdated(self) -> bool:
        """Whether another process has changed the campaign since this planner was made."""
        return self.folder.campaign != self._campaign

    def _round_proxies(self, snapshot: Snapshot) -> list[ProxyRuns]:
        """A fixed part of the proxies' runs, however far ahead their workers are."""
        if self._campaign.search.asynchronous:
            return self._all_proxies(snapshot)
        return [plan.visible_runs(snapshot) for plan in self.plans]

    def _all_proxies(self, snapshot: Snapshot) -> list[ProxyRuns]:
        return [snapshot.proxy_runs(plan.name) for plan in self.plans]

    def add_round(self, size: int) -> bool:
        """A driver's next batch, of scenarios or scenes. A seed gives the same one with any number of workers.

        False where open runs must end first.
        """
        snapshot = self.folder.snapshot()
        return self._add_batch(snapshot, self._round_proxies(snapshot), size, in_scenes=True)

    def add_batch_now(self, size: int) -> bool:
        """A batch from all that the proxies have run so far, for a person or a worker who is waiting."""
        snapshot = self.folder.snapshot()
        return self._add_batch(snapshot, self._all_proxies(snapshot), size, in_scenes=False)

    def _is_current(self, state: State) -> bool:
        return len(self.folder.state.runs) == len(state.runs) and not self.outdated

    def conclude(self) -> None:
        """Notes the answer that a budget's last runs have given."""
        if (self._campaign.compare or self._campaign.search.level) and not self.folder.state.decided:
            self._decide(self.folder.snapshot())

    def _decide(self, snapshot: Snapshot) -> bool:
        state = snapshot.state
        if self._campaign.compare:
            self._standing = self._standing or Standing(state)
            self._standing.update(state)
            self._standing.require_a_result(state)
        if answer := answer_of(snapshot, self._standing):
            with self.folder.transaction() as transaction:
                if self._is_current(state) and self.folder.state.timeline == state.timeline:
                    transaction.add(Decided(answer=answer))
        return bool(answer)

    def _add_batch(self, snapshot: Snapshot, proxies: list[ProxyRuns], size: int, *, in_scenes: bool) -> bool:
        began, state, replicates = time.perf_counter(), snapshot.state, self._campaign.target.replicates
        if self._decide(snapshot):
            return True
        evidence, batch = self._evidence(snapshot, proxies), None
        if self._standing:
            alive = self._standing.alive
            count = size if in_scenes else math.ceil(size / len(alive))
            batch = self._proposer.scenes(snapshot, evidence, proxies, alive, count)
        if not (batch := batch or self._proposer.batch(snapshot, evidence, size)):
            return False
        number = 0 if state.initial_left and state.batch <= 0 else max(state.batch, 0) + 1
        planned = Planned(
            batch=number,
            draws=batch.draws,
            seconds=0 if state.initial_left else round(time.perf_counter() - began, 3),
            redrawn=batch.redrawn + [state.next_id(place * replicates) for place in batch.repeated],
            exhausted=len(batch.points) + len(batch.repeats) == 0 < batch.wanted,
        )
        with self.folder.transaction() as transaction:
            if self._is_current(state):
                transaction.add(*([batch.frozen] if batch.frozen else []))
                self._add_runs(transaction, batch, number)
                transaction.add(*batch.sampled, *batch.scenes, planned)
                self._pair(transaction, batch.points, evidence, number)
        return True

    def _add_runs(self, transaction: Transaction, batch: Batch, number: int) -> None:
        state, target = self.folder.state, self._campaign.target
        repeats = batch.repeats[: state.unplanned]
        count = min(state.unplanned - len(repeats), len(batch.points) * target.replicates)
        numbers = range(state.last_number, state.last_number + count + len(repeats))
        seeds = run_seeds(self._campaign.seed, "target", numbers)
        stored = self.folder.domain.store(batch.points)
        if batch.scenes:  # the candidates meet the same chances in a scene
            size = len(batch.scenes[0].ids)
            seeds = [seeds[offset - offset % size] for offset in range(count)]
        plain = (Purpose.INITIAL, Purpose.AUDIT) if batch.plain else (Purpose.INITIAL,)
        for offset, seed in enumerate(seeds[:count]):
            place, replicate = divmod(offset, target.replicates)
            purpose = batch.purposes[place]
            # With the earlier build's seed, a different result is the build's doing.
            paired = (
                earlier_seed(state, stored[place]) if purpose == Purpose.SEARCH and not replicate else None
            )
            transaction.add(
                Proposed(
                    id=state.next_id(offset),
                    purpose=purpose,
                    parent=state.next_id(offset - replicate) if replicate else None,
                    batch=number,
                    scenario=stored[place][0],
                    row=stored[place][1],
                    seed=seed if paired is None else paired,
                    reason=batch.reasons[place],
                    version=target.version,
                    drawn=state.distribution if purpose in plain else None,
                    replicate=replicate,
                )
            )
        for offset, repeat in enumerate(repeats, start=count):
            transaction.add(repeat.proposal(state.next_id(offset), seeds[offset], number, target.version))

    def _pair(self, transaction: Transaction, points: Points, evidence: Evidence, batch: int) -> None:
        """A calibrated proxy makes its first reruns of these scenarios instead, while its allowance lasts."""
        choices = []
        for plan in self.plans:
            unpaired = points
            if plan.calibration:
                if due := [each for each in plan.reruns_due(plan.domain.store(points)) if each.nominal]:
                    transaction.add(plan.stage(due))
                rerun = [each for stage in plan.calibration.stages for each in stage.reruns] + due
                unpaired = points.without(encode_stored(plan.domain, [each.stored for each in rerun]))
            choices.append(Choices(unpaired, (PAIRING_REASON,) * len(unpaired)))
        self._request(transaction, choices, Purpose.PAIRING, evidence, batch)

    @property
    def calibration_due(self) -> bool:
        with self.folder.reading():
            return any(plan.calibration_due for plan in self.plans)

    def calibrate(self) -> bool:
        """Fits each proxy that has made its runs and has something new to go by. False if there is none."""
        with self.folder.reading():
            due = [plan for plan in self.plans if plan.calibration and plan.ready and plan.calibration_due]
            snapshot = self.folder.snapshot() if due else None
        for plan in due:
            assert snapshot
            began, calibration = time.perf_counter(), calibration_of(snapshot, plan.name)
            calibration.fit  # noqa: B018  (outside the lock)
            with self.folder.transaction() as transaction:
                if not self.outdated:
                    transaction.add(*plan.calibrate(calibration, snapshot.state, time.perf_counter() - began))
        return bool(due)

    def _request(
        self,
        transaction: Transaction,
        choices: Sequence[Choices],
        purpose: Purpose,
        evidence: Evidence,
        batch: int,
    ) -> None:
        """`choices` has an item for each proxy."""
        for plan, wanted, known in zip(self.plans, choices, evidence.proxies, strict=True):
            if requests := plan.request(wanted, purpose, known, batch):
                transaction.add(Requested(system=plan.name, runs=requests))

    def keep_emulators(self) -> None:
        """Trains on all the proxies' runs, so that later reports and predictions needn't."""
        if self.folder.storage.durable and self.plans and self.folder.state.target_finished:
            evidence = self._evidence(self.folder.snapshot())
            for part in evidence.by_requirement.values() or [evidence]:
                for results in part.proxies:
                    if has_networks(results, part.domain):
                        Emulator(results, part, FOR_A_REPORT)

    def pair_ahead(self) -> None:
        """Has the proxies run what the target has run, and the initial scenarios that it is still to be given."""
        snapshot = self.folder.snapshot()
        evidence = self._evidence(snapshot)
        coming = self._proposer.draw(snapshot, evidence, snapshot.state.initial_left).points
        known = self._proposer.runnable(
            Choices(evidence.taken, ("",) * len(evidence.taken)), evidence.taken[:0]
        )
        with self.folder.transaction() as transaction:
            points = Points.join([known.points, coming])
            self._pair(transaction, points, evidence, max(self.folder.state.batch, 0))

    def add_screening(self, rounds_left: int, stage: int | None = None) -> None:
        """The next stage of screening. The proxies' runs for it are shared out over the rounds that are left."""
        began, campaign = time.perf_counter(), self._campaign
        with self.folder.reading() as state:
            snapshot, stage = self.folder.snapshot(), state.stages if stage is None else stage
            size = min(campaign.search.batch, math.ceil(state.unplanned / campaign.target.replicates))
            calls_left = max(1, rounds_left * self.strategy.screening_stages - stage)
            shares = [plan.screening_share(calls_left) for plan in self.plans]
            searches = campaign.search.goal != "envelope" or next_step(state).kind == "map"
        evidence = (
            self._evidence(snapshot, self._round_proxies(snapshot)) if any(shares) and searches else None
        )
        choices = [
            self._proposer.screening(snapshot, evidence, Screening(proxy, share, stage, size))
            if share
            else Choices(evidence.taken[:0], ())
            for proxy, share in enumerate(shares)
            if evidence
        ]
        with self.folder.transaction() as transaction:
            if evidence:
                self._request(transaction, choices, Purpose.SCREENING, evidence, max(state.batch, 0) + 1)
            transaction.add(Screened(seconds=round(time.perf_counter() - began, 3)))
