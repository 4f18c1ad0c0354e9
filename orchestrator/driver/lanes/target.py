"""The target's lane: each run is on record before it starts, and its result before anything uses it."""

import shlex
import time
from collections.abc import Callable

from orchestrator.campaign.model import TARGET
from orchestrator.driver.folder import Folder
from orchestrator.driver.lanes.lane import Lane, Outcome, Work
from orchestrator.errors import WeakspotError
from orchestrator.ledger.recovery import receipt_name, settle_cut_off
from orchestrator.ledger.state import Run

MAX_TARGET_ERRORS = 3


class TargetLane(Lane):
    def __init__(self, folder: Folder, halt: Callable[[str], None]) -> None:
        super().__init__(folder, TARGET, halt)
        self._errors_in_a_row = 0
        self._claims = 0
        self.recovered = False  # until then, a run under way is taken for one that a dead driver left
        self.unrecorded: list[str] = []  # results that the ledger could not take, each with its cure

    def _startable(self) -> list[Run]:
        state = self.folder.state
        return (
            [run for run in state.affordable if not run.handed and not state.held(run)] if self.open else []
        )

    @property
    def ready(self) -> int:
        with self.folder.ledger.reading():
            return len(self._startable()) + len(self.held)

    @property
    def finished(self) -> bool:
        with self.folder.ledger.reading() as state:
            return state.target_finished

    @property
    def turn(self) -> int:
        return self._claims // self.folder.campaign.search.batch

    def claim(self, shared: bool) -> Work | None:
        with self.folder.ledger.reading():
            if not (self.recovered and self._startable()):
                return None
            with self.folder.ledger.transaction() as events:
                run = next(iter(self._startable()), None)
                if run is None or self.folder.state.stop_requested:
                    return None
                attempt = run.attempts + 1
                files = f"files/{run.id}{f'.{attempt}' * (attempt > 1)}" if self.keeps_files else ""
                job = {"id": run.id, "seed": run.seed, "scenario": self.folder.scenario(run), "files": files}
                job |= {"row": run.row, "receipt": receipt_name(run.id, attempt) if shared else ""}
                work = Work([job], items=[run])
                events.add("started", id=run.id, version=self.system.version, shared=shared, files=files)
            self.held.add(work)
            self._claims += 1
        return work

    def deliver(self, work: Work, outcomes: list[Outcome], busy: bool = False) -> None:
        run: Run = work.items[0]
        fields = {key: value for outcome in outcomes for key, value in outcome.items() if key != "shipped"}
        with self.folder.ledger.reading():  # the lane must not look idle before its errors are counted
            try:
                with self.folder.ledger.transaction() as events:
                    if outcomes and run.state != "done":
                        events.add("finished", id=run.id, **fields)
                    elif run.state == "running":
                        events.add("released", id=run.id)
            except WeakspotError:
                if "score" in fields:
                    command = f"weakspot tell {shlex.quote(str(self.folder.path))} --id {run.id}"
                    self.unrecorded.append(
                        f"A result could not be recorded. If it is missing later: {command} --score={fields['score']!r}"
                    )
                raise
            finally:
                self._release(work)
            if outcomes:
                self._count(run, fields.get("error"))
        for outcome in outcomes:
            self.keep_shipped(work.jobs[0], outcome)

    def lose(self, work: Work, cause: str) -> None:
        with self.folder.ledger.reading():
            if work not in self.held:
                return
            run: Run = work.items[0]
            try:
                with self.folder.ledger.transaction() as events:
                    if run.state == "running":
                        settle_cut_off(self.folder.ledger, events, run, cause)
            finally:
                self._release(work)
            self._count(run, None if run.state == "done" else run.error or cause)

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
