"""The target's lane: each run is on record before it starts, and its result before anything uses it."""

import itertools
import os
import shlex
import time
from collections.abc import Callable

from orchestrator.campaign.model import TARGET
from orchestrator.campaign.outcome import Outcome
from orchestrator.driver.lanes.lane import Job, Lane, RawOutcome, Work
from orchestrator.driver.scheduler import Scheduler
from orchestrator.errors import WeakspotError
from orchestrator.folder.folder import Folder
from orchestrator.ledger import receipts
from orchestrator.ledger.events import Released, Started
from orchestrator.ledger.recovery import settle_cut_off
from orchestrator.ledger.run import Run
from orchestrator.operations.results import flags_for

MAX_TARGET_ERRORS = 3


class TargetLane(Lane):
    def __init__(self, folder: Folder, halt: Callable[[str], None], scheduler: Scheduler) -> None:
        super().__init__(folder, TARGET, halt)
        self._scheduler = scheduler
        self._errors_in_a_row = 0
        self._claims = 0
        self.recovered = False  # until then, a run under way is taken for one that a dead driver left
        self.unrecorded: list[str] = []  # results that the ledger could not take, each with its cure

    def _startable(self) -> list[Run]:
        state = self.folder.state
        runs = self._scheduler.target_runs() if self.open else []
        return [run for run in runs if not run.handed and not state.held(run)]

    @property
    def ready(self) -> int:
        with self.folder.ledger.reading():
            return len(self._startable()) + len(self.held)

    @property
    def finished(self) -> bool:
        with self.folder.ledger.reading():
            return self._scheduler.target_finished()

    @property
    def turn(self) -> int:
        return self._claims // self.folder.campaign.search.batch

    def claim(self, shared: bool) -> Work | None:
        with self.folder.ledger.reading():
            if not (self.recovered and self._startable()):
                return None
            with self.folder.ledger.transaction() as transaction:
                run = next(iter(self._startable()), None)
                if run is None or self.folder.state.stop_requested:
                    return None
                started = self._next_attempt(run, shared)
                work = Work([self._job(run, started)])
                transaction.add(started)
            self.held.add(work)
            self._claims += 1
        return work

    def _next_attempt(self, run: Run, shared: bool) -> Started:
        """Its receipts and its files get names that are still free, whatever the ledger may have forgotten."""
        path = self.folder.path
        for attempt in itertools.count(run.attempts + 1):
            receipt = f"{run.id}.{attempt}"
            files = f"files/{run.id if attempt == 1 else receipt}"
            if not path or not (receipts.exists(path, receipt) or os.path.lexists(path / files)):
                break
        return Started(
            id=run.id,
            version=self.system.version,
            receipt=receipt if shared else "",
            files=files if self.keeps_files else "",
        )

    def _job(self, run: Run, started: Started) -> Job:
        scenario = self.folder.domain.values(run.stored)
        job: Job = {
            "id": run.id,
            "seed": run.seed,
            "scenario": scenario,
            "row": run.row,
            "files": started.files,
        }
        if self.folder.path:
            job["trace"] = f"traces/{started.receipt or run.id}.csv"
        if started.receipt:
            proposal = run.proposal.model_copy(update={"version": started.version})
            attempt = receipts.Attempt(campaign=self.folder.state.uid, proposal=proposal, files=started.files)
            job["receipt"] = {"name": started.receipt, "run": attempt.model_dump(mode="json")}
        return job

    def deliver(self, work: Work, outcomes: list[RawOutcome], busy: bool = False) -> None:
        (job,) = work.jobs
        outcome = None
        for raw in outcomes:
            self.keep_shipped_trace(job, raw)
            outcome = Outcome(**{key: value for key, value in raw.items() if key in Outcome.model_fields})
        with (
            self.folder.ledger.reading() as state
        ):  # the lane must not look idle before its errors are counted
            try:
                with self.folder.ledger.transaction() as transaction:
                    run = state.runs[job["id"]]
                    if outcome and run.state != "done":
                        transaction.record_outcome(run.id, outcome)
                    elif run.state == "running":
                        transaction.add(Released(id=run.id))
            except WeakspotError:
                if outcome and not outcome.error:
                    self._note_unrecorded(job["id"], outcome)
                raise
            finally:
                self._release(work)
            if outcome and not outcome.invalid:
                self._count(run, outcome.error or None)
        for shipped in outcomes:
            self.keep_shipped(job, shipped)

    def _note_unrecorded(self, run_id: str, outcome: Outcome) -> None:
        flags = flags_for(self.folder.state.requirements, outcome.metrics, outcome.kind)
        command = f"weakspot tell {shlex.quote(str(self.folder.path))} --id {run_id} {flags}"
        self.unrecorded.append(f"A result could not be recorded. If it is missing later: {command}")

    def lose(self, work: Work, cause: str) -> None:
        with self.folder.ledger.reading() as state:
            if work not in self.held:
                return
            run_id = work.jobs[0]["id"]
            try:
                with self.folder.ledger.transaction() as transaction:
                    if state.runs[run_id].state == "running":
                        settle_cut_off(self.folder.path, state, transaction, state.runs[run_id], cause)
            finally:
                self._release(work)
            run = state.runs[run_id]
            if not run.outcome.invalid:
                self._count(run, None if run.state == "done" else run.outcome.error or cause)

    def _release(self, work: Work) -> None:
        self.held.discard(work)
        self.last_active = time.monotonic()

    def _count(self, run: Run, error: str | None) -> None:
        self._errors_in_a_row = 0 if error is None else self._errors_in_a_row + 1
        if self._errors_in_a_row >= MAX_TARGET_ERRORS and self.open:
            self.halt(
                f"{self._errors_in_a_row} target runs in a row ended in an error, the last ({run.id}) with: {error}\n"
                "Fix the cause and give the same command again. `weakspot retry` repeats a run."
            )
