"""A proxy's lane: its queue's runs, in chunks sized from the measured time of a run."""

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from orchestrator.driver.lanes.lane import Job, Lane, RawOutcome, Work, batch_for_worker, scenario_for_worker
from orchestrator.planning.proxy_plan import ProxyPlan
from orchestrator.planning.proxy_queue import MAX_PRECOMPUTED_CHUNK, ProxyQueue, Reserved
from orchestrator.store.events import Numbering, Purpose
from orchestrator.store.proxy_columns import Answers, ProxyBatch, packed_chunk
from orchestrator.store.proxy_log import ProxyJob
from orchestrator.store.proxy_runs import proxy_run_id
from orchestrator.store.storage import proxy_files, proxy_trace

CHUNK_SECONDS = 1.5
MAX_CHUNK = 2000
MAX_FIRST_ERRORS = 10  # before any run has worked
MAX_ERRORS_IN_A_ROW = 50
MAX_LOSSES = 5  # of the worker, on one run
TURN_SECONDS = 30


class ProxyLane(Lane):
    def __init__(self, plan: ProxyPlan, halt: Callable[[str], None], closed: Callable[[], bool]) -> None:
        """Once `closed` says that no request will follow, the fill goes on to the end of the budget."""
        super().__init__(plan.folder, plan.name, halt)
        self.plan, self._closed = plan, closed
        self._precomputed = self.system.kind.precomputed
        self.keeps_files &= bool(self.system.keep_files or self.system.kind.keeps_proxy_files)
        self.workers = 1
        self._queue = ProxyQueue(plan)
        self._losses: Counter[tuple[str, int]] = Counter()
        self._errors_in_a_row = 0
        with self.folder.ledger.reading():
            self._has_worked = any(part.counted.any() for part in plan.log.parts())
        self._seconds = 0.0

    @property
    def finished(self) -> bool:
        with self.folder.ledger.reading():
            return self.plan.spent

    @property
    def turn(self) -> int:
        return int(self._seconds // TURN_SECONDS)

    @property
    def ready(self) -> int:
        with self.folder.ledger.reading():
            plan = self.plan
            left = plan.capacity - plan.used
            if not self._closed():
                left = min(left, max(left - plan.spare, len(plan.unanswered), not plan.ready))
            return max(len(self.held), math.ceil(left / self.call_size) * self.open)

    def note_workers(self, granted: int, loaded: int) -> None:
        self.workers = max(1, granted)

    def _chunk_size(self) -> int:
        if self._precomputed:
            return MAX_PRECOMPUTED_CHUNK
        if not self.pace or self._losses or not self._has_worked or self._errors_in_a_row > 1:
            return 1
        return max(1, min(MAX_CHUNK, int(CHUNK_SECONDS / self.pace)))

    def claim(self, shared: bool) -> Work | None:
        plan = self.plan
        with self.folder.ledger.reading():
            allowance = min(
                CHUNK_SECONDS * 1.3, plan.seconds_left - sum(work.allowance for work in self.held)
            )
            if not self.open or allowance <= 0:
                return None
            reserved = self._queue.reserve(self._chunk_size(), self.workers, to_the_end=self._closed())
            if not reserved:
                return None
            allowance = min(allowance, plan.seconds_left / self.workers)
            work = Work([], math.inf if self._precomputed else allowance)
            self.held.add(work)
        try:
            self._fill_in(work, reserved)
        except BaseException:
            self.held.discard(work)  # or the driver would wait for it for ever
            raise
        return work

    def _fill_in(self, work: Work, reserved: Reserved) -> None:
        work.items = self._queue.jobs(reserved)
        work.jobs = list(map(self._for_worker, work.items))

    def _for_worker(self, job: ProxyJob) -> Job:
        if self._precomputed:
            return {"row": job.row}
        scenario = scenario_for_worker(self.plan.domain, self.system, (job.scenario, job.row))
        sent = {"id": proxy_run_id(self.name, *job.key), "seed": job.seed, **scenario}
        # For the report's plots. The fill's traces would be too many.
        if self.folder.storage.durable and (job.purpose != Purpose.INITIAL or self.system.keep_files):
            sent["trace"] = proxy_trace(self.name, *job.key)
        return sent | {"files": proxy_files(self.name, *job.key)} if self.keeps_files else sent

    def deliver(self, work: Work, outcomes: list[RawOutcome], busy: bool = False) -> None:
        count = len(outcomes)
        finished, unstarted = work.items[:count], work.items[count + busy :]
        chunk = self._queue.chunk(finished, outcomes, self.keeps_files) if outcomes else None
        for job, outcome in zip(work.jobs, outcomes, strict=False):
            self.keep_shipped_trace(job, outcome)
            self.keep_shipped(job, outcome)
        with self.folder.ledger.reading():
            if work not in self.held or not work.items:
                self.held.discard(work)
                return
            try:
                if chunk:
                    self.folder.ledger.record_proxy_runs(self.name, chunk)
            finally:
                numbers = (np.array([job.number for job in jobs], np.int64) for jobs in (finished, unstarted))
                self._queue.release(work.items[0].numbering, *numbers)
                for item in finished if self._losses else ():
                    del self._losses[item.key]
                work.jobs, work.items = work.jobs[count : count + busy], work.items[count : count + busy]
                if not busy:
                    self.held.discard(work)
                self.last_active = time.monotonic()
            if outcomes and not self._precomputed:
                self._learn(outcomes)

    def _learn(self, outcomes: list[RawOutcome]) -> None:
        self._learn_pace(sum(outcome.get("seconds", 0.0) for outcome in outcomes), len(outcomes))
        last_error = ""
        for outcome in outcomes:
            if "error" not in outcome:
                self._errors_in_a_row, self._has_worked = 0, True
            elif not outcome.get("invalid"):
                self._errors_in_a_row += 1
                last_error = outcome["error"]
        self._halt_if_broken(last_error)

    def _learn_pace(self, seconds: float, calls: int) -> None:
        pace = max(seconds / calls, 1e-6)
        self.pace = math.sqrt(pace * (self.pace or pace))  # one slow run must not shrink the chunks for long
        self._seconds += seconds

    def _halt_if_broken(self, last_error: str) -> None:
        if (
            self._errors_in_a_row >= (MAX_ERRORS_IN_A_ROW if self._has_worked else MAX_FIRST_ERRORS)
            and self.open
        ):
            self.halt(
                f"{self._errors_in_a_row} runs of the {self.folder.campaign.key_of(self.name)} in a row ended in an "
                f"error, the last with: {last_error}\nFix the cause and give the same command again."
            )

    def lose(self, work: Work, cause: str) -> None:
        with self.folder.ledger.reading():
            if work not in self.held or not work.items:
                self.held.discard(work)
                return
            key = work.items[0].key
            self._losses[key] += self.open  # being cut off by the driver is no fault of the run
            hopeless = len(work.items) == 1 and self._losses[key] >= MAX_LOSSES
            self.deliver(
                work, [{"error": f"{cause}, {MAX_LOSSES} times over", "lost": True}] if hopeless else []
            )


# A vectorized proxy's lane. Its runs are arrays from the draw to the disk, and a chunk holds one call or several.


MAX_CHUNK_VALUES = 2**18  # of its scenarios, unless one call has more; `status` reads a whole chunk


class VectorizedProxyLane(ProxyLane):
    def _chunk_size(self) -> int:
        size = self.call_size
        if self._losses:  # so that a scenario which takes its whole worker down is found
            return max(1, size >> 4 * max(self._losses.values()))
        if not self._has_worked or self._errors_in_a_row > 1:  # a broken proxy must not spend whole calls
            return min(size, MAX_FIRST_ERRORS - self._errors_in_a_row % MAX_FIRST_ERRORS)
        if not self.pace:
            return size
        calls = min(CHUNK_SECONDS / self.pace, MAX_CHUNK_VALUES / (size * (self.plan.domain.dims + 2)))
        return size * max(1, int(calls))

    def _fill_in(self, work: Work, reserved: Reserved) -> None:
        batch = self._queue.batch(reserved)
        work.batch = batch_for_worker(
            self.plan.domain, batch.columns, batch.seeds, self.call_size, MAX_FIRST_ERRORS
        )
        work.items = [batch]

    def deliver(self, work: Work, outcomes: Sequence[RawOutcome], busy: bool = False) -> None:
        """The `outcomes` are tables."""
        batch: ProxyBatch = work.items[0]
        answers = Answers(outcomes, self.folder.state.requirements.needs)
        chunk = self._record_of(batch, answers) if answers.count else None
        finished, unstarted = np.split(batch.numbers, [answers.count])
        with self.folder.ledger.reading():
            if work not in self.held:
                return
            try:
                if chunk:
                    self.folder.ledger.record_proxy_runs(self.name, chunk)
            finally:
                self._queue.release(batch.numbering, finished, unstarted)
                for key in [k for k in self._losses if k[0] == batch.numbering and k[1] in finished]:
                    del self._losses[key]
                self.let_go(work)
            if chunk:
                faulty = answers.erred & ~answers.invalid
                self._learn_pace(answers.seconds, math.ceil(answers.count / self.call_size))
                if not answers.erred.all():  # one call's NaNs are no errors in a row
                    self._errors_in_a_row, self._has_worked = 0, True
                elif faulty.any():
                    self._errors_in_a_row += int(faulty.sum())
                    self._halt_if_broken(answers.problems[faulty][-1])

    def _record_of(self, batch: ProxyBatch, answers: Answers) -> dict[str, object]:
        plan = self.plan
        chunk = {"version": self.system.version, "period": plan.period.index}
        if batch.numbering == Numbering.FILL and not plan.domain.is_finite:
            chunk["after"] = plan.period.after
        return chunk | packed_chunk(plan.domain, batch, answers)

    def lose(self, work: Work, cause: str) -> None:
        with self.folder.ledger.reading():
            if work not in self.held or not work.items:
                self.held.discard(work)
                return
            batch: ProxyBatch = work.items[0]
            key = (batch.numbering, int(batch.numbers[0]))
            self._losses[key] += self.open
            error = {"error": f"{cause}, {MAX_LOSSES} times over"}
            hopeless = len(batch) == 1 and self._losses[key] >= MAX_LOSSES
            self.deliver(
                work, [{"count": 1, "seconds": 0.0, "outcomes": [error], "lost": True}] if hopeless else []
            )
