"""A lane hands one system's runs to its workers, and records what comes back."""

import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from orchestrator.campaign.model import TARGET, System
from orchestrator.driver.folder import Folder
from orchestrator.errors import WeakspotError
from orchestrator.ledger.journal import Unwritable
from orchestrator.ledger.recovery import receipt_name, settle_cut_off
from orchestrator.ledger.state import Run

Job = dict[str, Any]
Outcome = dict[str, Any]
MAX_TARGET_ERRORS = 3


@dataclass(eq=False)
class Work:
    """Jobs that one worker holds. None but the first starts after `allowance` seconds."""

    jobs: list[Job]
    allowance: float = 0.0
    items: list[Any] = field(default_factory=list)  # what the lane knows of each job


class Lane(ABC):
    def __init__(self, folder: Folder, name: str, halt: Callable[[str], None]) -> None:
        self.folder, self.name, self.halt = folder, name, halt
        self.system: System = folder.campaign.systems[name]
        self.keeps_files = bool(folder.path and self.system.hosted and self.system.keep_files is not False)
        self.open = True  # hands out work
        self.held: set[Work] = set()
        self.last_active = time.monotonic()
        self.pace: float | None = None  # seconds for one run

    @abstractmethod
    def claim(self, shared: bool) -> Work | None:
        """`shared` says whether the worker can reach the campaign folder."""

    @abstractmethod
    def deliver(self, work: Work, outcomes: list[Outcome], busy: bool = False) -> None:
        """The outcomes answer the first jobs. With `busy` the next stays in `work`. The rest never started."""

    @abstractmethod
    def lose(self, work: Work, cause: str) -> None:
        """The worker is gone, and nobody knows how far it came."""

    @property
    @abstractmethod
    def ready(self) -> int:
        """The runs that could be under way now."""

    @property
    @abstractmethod
    def finished(self) -> bool:
        """Whether its budget is spent."""

    @property
    @abstractmethod
    def turn(self) -> int:
        """Grows with use. Where there is no room for all, the lane with the lowest goes first."""

    def keep_shipped(self, job: Job, outcome: Outcome) -> None:
        for name, content in outcome.pop("shipped", {}).items():
            assert self.folder.path
            path = self.folder.path / job["files"] / name
            with contextlib.suppress(OSError):  # the result matters more than its files
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)


class TargetLane(Lane):
    def __init__(self, folder: Folder, halt: Callable[[str], None]) -> None:
        super().__init__(folder, TARGET, halt)
        self._errors_in_a_row = 0
        self._claims = 0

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
            if not self._startable():
                return None
            with self.folder.ledger.transaction() as events:
                run = next(iter(self._startable()), None)
                if run is None or self.folder.state.stop_requested:
                    return None
                attempt = run.attempts + 1
                files = f"files/{run.id}{f'.{attempt}' * (attempt > 1)}" if self.keeps_files else ""
                job = {"id": run.id, "seed": run.seed, "scenario": self.folder.scenario(run), "files": files}
                work = Work([{**job, "row": run.row, "receipt": receipt_name(run.id, attempt)}], items=[run])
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
                    if not outcomes:
                        events.add("released", id=run.id)
                    elif run.state != "done":
                        events.add("finished", id=run.id, **fields)
            except Unwritable as error:
                if "score" not in fields:
                    raise
                command = f"weakspot tell {self.folder.path} --id {run.id} --score={fields['score']!r}"
                raise WeakspotError(
                    f"{error}\nA result could not be recorded. If it is missing later: {command}"
                ) from None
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
