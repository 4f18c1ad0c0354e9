"""The target's lane: each run is on record before it starts, and its result before anything uses it."""

import math
import shlex
from collections.abc import Callable

from actors.host.messages import Job
from actors.protocol import Reply
from orchestrator.campaign.model import TARGET
from orchestrator.campaign.outcome import Outcome
from orchestrator.driver.lanes.lane import Lane, Work, batch_of_jobs, scenario_for_worker
from orchestrator.driver.scheduler import Scheduler
from orchestrator.errors import WeakspotError
from orchestrator.operations.results import flags_for
from orchestrator.store.events import Purpose, Released, Started
from orchestrator.store.folder import Folder
from orchestrator.store.receipts import Receipt, next_attempt
from orchestrator.store.recovery import settle_cut_off
from orchestrator.store.run import Run
from orchestrator.store.storage import target_trace

MAX_TARGET_ERRORS = 3


class TargetLane(Lane):
    def __init__(self, folder: Folder, halt: Callable[[str], None], scheduler: Scheduler) -> None:
        super().__init__(folder, TARGET, halt)
        self._scheduler = scheduler
        self._errors_in_a_row = 0
        self._claims = 0
        self.recovered = False  # until then, a run under way is taken for one that a dead driver left
        self.may_start: Callable[[], bool] = lambda: True  # asked just before each run
        self.unrecorded: list[str] = []  # results that the ledger could not take, each with its cure

    def _startable(self) -> list[Run]:
        state = self.folder.state
        runs = self._scheduler.target_runs() if self.open else []
        return [run for run in runs if not run.handed and not state.held(run)]

    @property
    def ready(self) -> int:
        with self.folder.reading():
            return math.ceil(len(self._startable()) / self.call_size) + len(self.held)

    @property
    def demand(self) -> int:
        with self.folder.reading():
            # A rig is not held for runs that may never be approved.
            to_come = 0 if self.folder.campaign.target.confirm else self._scheduler.runs_to_come
            return self.ready + math.ceil(to_come / self.call_size)

    def note_workers(self, granted: int, loaded: int) -> None:
        self._scheduler.target_places = max(1, loaded) * self.call_size

    @property
    def finished(self) -> bool:
        with self.folder.reading():
            return self._scheduler.target_finished()

    @property
    def turn(self) -> int:
        return self._claims // self.folder.campaign.search.batch

    def claim(self, shared: bool) -> Work | None:
        with self.folder.reading():
            if not (self.recovered and self._startable() and self.may_start()):
                return None
            with self.folder.transaction() as transaction:
                runs = self._startable()[: self.call_size]
                if not runs or self.folder.state.stop_requested:
                    return None
                # A vectorized target is repeatable, so its runs need no receipts, which cost a sync each.
                attempts = [self._next_attempt(run, shared and not self.system.vectorized) for run in runs]
                work = Work(list(map(self._job, runs, attempts)), math.inf if self.system.vectorized else 0.0)
                if self.system.vectorized:
                    work.batch = batch_of_jobs(self.folder.domain, work.jobs, MAX_TARGET_ERRORS, self.system)
                transaction.add(*attempts)
            self.held.add(work)
            self._claims += len(runs)
        return work

    def _next_attempt(self, run: Run, shared: bool) -> Started:
        receipt, files = next_attempt(self.folder.storage.files, run, self.folder.state)
        name, files = receipt.name if shared else "", files if self.keeps_files else ""
        return Started(id=run.id, version=self.system.version, receipt=name, files=files)

    def _job(self, run: Run, started: Started) -> Job:
        scenario = scenario_for_worker(self.folder.domain, self.system, run.stored)
        job: Job = {"id": run.id, "seed": run.seed, **scenario, "row": run.row, "files": started.files}
        if self.folder.storage.durable or self.folder.campaign.learns_from_traces:
            job["trace"] = target_trace(started.receipt or run.id)
        if started.receipt:
            receipt = Receipt(self.folder.storage.files, started.receipt, self.folder.state)
            job["receipt"] = receipt.for_worker(run, started)
        return job

    def deliver(self, work: Work, reply: Reply) -> None:
        outcomes = reply["outcomes"]
        answered: dict[str, Outcome] = {}
        for job, raw in zip(work.jobs, outcomes, strict=False):
            self.keep_shipped_trace(job, raw)
            answered[job["id"]] = Outcome.of(raw)
        # The lane must not look idle before its errors are counted.
        with self.folder.reading() as state:
            try:
                with self.folder.transaction() as transaction:
                    for run in (state.runs[job["id"]] for job in work.jobs):
                        if run.id in answered and run.state != "done":
                            transaction.record_outcome(run.id, answered[run.id])
                        elif run.state == "running":
                            transaction.add(Released(id=run.id))
            except WeakspotError:
                for run_id, outcome in answered.items():
                    if not outcome.error:
                        self._note_unrecorded(run_id, outcome)
                raise
            finally:
                self.let_go(work)
            self._count({run_id: each.error for run_id, each in answered.items() if not each.invalid})
        for job, shipped in zip(work.jobs, outcomes, strict=False):
            self.keep_shipped(job, shipped)

    def _note_unrecorded(self, run_id: str, outcome: Outcome) -> None:
        flags = flags_for(self.folder.state.requirements, outcome.metrics, outcome.kind)
        command = f"weakspot tell {shlex.quote(str(self.folder.path))} --id {run_id} {flags}"
        self.unrecorded.append(f"A result could not be recorded. If it is missing later: {command}")

    def lose(self, work: Work, cause: str) -> None:
        with self.folder.reading() as state:
            if work not in self.held:
                return
            try:
                with self.folder.transaction() as transaction:
                    for run in (state.runs[job["id"]] for job in work.jobs):
                        if run.state == "running":
                            settle_cut_off(self.folder.storage.files, state, transaction, run, cause)
            finally:
                self.let_go(work)
            run = state.runs[work.jobs[0]["id"]]  # one loss counts once
            if not run.outcome.invalid:
                self._count({run.id: "" if run.state == "done" else run.outcome.error or cause})

    def _repeats_an_error(self, run_id: str) -> bool:
        run = self.folder.state.runs[run_id]
        first = self.folder.state.runs.get(run.parent or "")
        return run.purpose == Purpose.REPEAT and first is not None and first.state == "error"

    def _count(self, errors: dict[str, str]) -> None:
        """`errors` has a text for each run of one call, which is empty for a result. One result ends the row."""
        # A repeat of an error is made to see that error again, and is no sign of a broken rig.
        errors = {run: text for run, text in errors.items() if not (text and self._repeats_an_error(run))}
        if not errors:
            return
        self._errors_in_a_row = self._errors_in_a_row + len(errors) if all(errors.values()) else 0
        run_id, error = next(reversed(errors.items()))
        if self._errors_in_a_row >= MAX_TARGET_ERRORS and self.open:
            self.halt(
                f"{self._errors_in_a_row} target runs in a row ended in an error, the last ({run_id}) with: {error}\n"
                "Fix the cause and give the same command again. `weakspot retry` repeats a run."
            )
