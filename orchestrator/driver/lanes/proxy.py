"""A proxy's lane: its queue's runs, in chunks sized from the measured time of a run."""

import math
import time
from collections import Counter
from collections.abc import Callable

import numpy as np

from actors.host.messages import Job
from actors.protocol import RawOutcome, Reply
from orchestrator.driver.lanes.lane import Lane, Work, batch_for_worker, batch_of_jobs, scenario_for_worker
from orchestrator.planning.proxy_plan import ProxyPlan
from orchestrator.planning.proxy_queue import MAX_PRECOMPUTED_CHUNK, ProxyQueue, Reserved
from orchestrator.scenarios.domain import Stored
from orchestrator.store.calibration import EXPLORING
from orchestrator.store.events import Numbering
from orchestrator.store.proxy_columns import ProxyOutcomes
from orchestrator.store.proxy_runs import proxy_run_id
from orchestrator.store.storage import proxy_files, proxy_trace

CHUNK_SECONDS = 1.5  # at the least
# Seconds between the ends of two chunks. That is several times what one chunk costs the driver.
CHUNK_SPACING = 0.02
GOLDEN = 0.618034  # its multiples spread evenly between whole numbers
MAX_CHUNK = 2000
MAX_CHUNK_VALUES = 2**18  # of its scenarios, unless one call has more; `status` reads a whole chunk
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
        with self.folder.reading():
            self._has_worked = any(part.counted.any() for part in (*plan.log.parts(), *plan.log.reruns()))
        self._seconds, self._claims = 0.0, 0

    @property
    def finished(self) -> bool:
        with self.folder.reading():
            return self.plan.spent

    @property
    def turn(self) -> int:
        return int(self._seconds // TURN_SECONDS)

    @property
    def ready(self) -> int:
        with self.folder.reading():
            plan = self.plan
            left = plan.capacity - plan.used
            if not self._closed():
                left = min(left, max(left - plan.spare, len(plan.unanswered), not plan.ready))
            if plan.calibration:  # its fill waits for the posterior
                left = (
                    min(left, max(0, plan.released - plan.unbroken) + len(plan.unanswered)) + plan.reruns_left
                )
            return max(len(self.held), math.ceil(left / self.call_size) * self.open)

    def note_workers(self, granted: int, loaded: int) -> None:
        self.workers = max(1, granted)

    @property
    def _chunk_seconds(self) -> float:
        """Chunks grow with the number of workers, so that the driver handles the same number each second."""
        return max(CHUNK_SECONDS, self.workers * CHUNK_SPACING)

    @property
    def _next_seconds(self) -> float:
        """Long chunks differ in length, or workers that began together would always end together."""
        return max(CHUNK_SECONDS, self._chunk_seconds * (1 - self._claims * GOLDEN % 1 / 2))

    def _chunk_size(self) -> int:
        if self._precomputed:
            return MAX_PRECOMPUTED_CHUNK
        if not self.pace or self._losses or not self._has_worked or self._errors_in_a_row > 1:
            return 1
        return max(1, min(MAX_CHUNK, int(self._next_seconds / self.pace)))

    def claim(self, shared: bool) -> Work | None:
        plan = self.plan
        with self.folder.reading():
            promised = sum(work.allowance for work in self.held) if self.system.seconds else 0.0
            allowance = min(self._chunk_seconds * 1.3, plan.seconds_left - promised)
            if not self.open or allowance <= 0:
                return None
            reserved = self._queue.reserve(self._chunk_size(), self.workers, to_the_end=self._closed())
            if not reserved:
                return None
            allowance = min(allowance, plan.seconds_left / self.workers)
            work = Work([], math.inf if self._precomputed else allowance)
            self.held.add(work)
            self._claims += 1
        try:
            self._fill_in(work, reserved)
        except BaseException:
            self.held.discard(work)  # or the driver would wait for it for ever
            raise
        return work

    def _fill_in(self, work: Work, reserved: Reserved) -> None:
        runs_of = self._queue.reruns if reserved.numbering == Numbering.RERUN else self._queue.single_runs
        batch, stored = runs_of(reserved)
        traced = [reason != EXPLORING for reason in batch.reasons] or [bool(batch.requests)] * len(batch)
        if self._precomputed:
            work.jobs = [{"row": row} for _, row in stored]
        else:
            runs = zip(batch.numbers.tolist(), batch.seeds.tolist(), stored, traced, strict=True)
            work.jobs = [self._job(batch.numbering, *run) for run in runs]
            for name, values in batch.physics.items():
                for job, value in zip(work.jobs, values.tolist(), strict=True):
                    job["scenario"][name] = value
        work.proxy_runs = batch

    def _job(self, numbering: Numbering, number: int, seed: int, stored: Stored, traced: bool) -> Job:
        key = self.name, numbering, number
        scenario = scenario_for_worker(self.plan.domain, self.system, stored)
        job: Job = {"id": proxy_run_id(*key), "seed": seed, **scenario}
        # For the report's plots. The fill's traces would be too many.
        if self.folder.storage.durable and (traced or self.system.keep_files):
            job["trace"] = proxy_trace(*key)
        if numbering == Numbering.RERUN:
            job["summarise"] = True
        return {**job, "files": proxy_files(*key)} if self.keeps_files else job

    def deliver(self, work: Work, reply: Reply) -> None:
        outcomes, busy = reply["outcomes"], reply["status"] == "busy"
        for job, outcome in zip(work.jobs, outcomes, strict=False):
            self.keep_shipped_trace(job, outcome, sync=False)
            self.keep_shipped(job, outcome)
        self._settle(work, ProxyOutcomes.of_single_runs(outcomes), busy)

    def lose(self, work: Work, cause: str) -> None:
        with self.folder.reading():
            errors: list[RawOutcome] = []
            if work in self.held and (batch := work.proxy_runs):
                key = batch.numbering, int(batch.numbers[0])
                self._losses[key] += self.open  # being cut off by the driver is no fault of the run
                if len(batch) == 1 and self._losses[key] >= MAX_LOSSES:
                    errors.append({"error": f"{cause}, {MAX_LOSSES} times over"})
            outcomes = ProxyOutcomes.of_single_runs(errors)
            outcomes.lost = True
            self._settle(work, outcomes, busy=False)

    def _settle(self, work: Work, outcomes: ProxyOutcomes, busy: bool) -> None:
        """Records the runs that have outcomes, and frees those that have not started."""
        batch, count = work.proxy_runs, outcomes.count
        chunk = self._queue.chunk(batch, outcomes) if batch and count else None
        with self.folder.reading():
            if work not in self.held or not batch:
                self.held.discard(work)
                return
            finished, running = batch.numbers[:count], slice(count, count + busy)
            try:
                if chunk:
                    self.folder.record_proxy_runs(self.name, chunk | {"kept": self.keeps_files})
            finally:
                self._queue.release(batch.numbering, finished, batch.numbers[running.stop :])
                for key in [k for k in self._losses if k[0] == batch.numbering and k[1] in finished]:
                    del self._losses[key]
                work.jobs, work.proxy_runs = work.jobs[running], batch[running]
                if not busy:
                    self.held.discard(work)
                self.last_active = time.monotonic()
            if chunk and not self._precomputed:
                self._learn_pace(float(outcomes.seconds.sum()), math.ceil(count / self.call_size))
                self._count_errors(outcomes)

    def _count_errors(self, outcomes: ProxyOutcomes) -> None:
        faulty = outcomes.erred & ~outcomes.invalid
        if len(worked := np.flatnonzero(~outcomes.erred)):
            self._errors_in_a_row, self._has_worked = 0, True
            # One call's NaNs are no errors in a row.
            faulty[: None if self.system.vectorized else worked[-1]] = False
        self._errors_in_a_row += int(faulty.sum())
        most = MAX_ERRORS_IN_A_ROW if self._has_worked else MAX_FIRST_ERRORS
        if faulty.any() and self._errors_in_a_row >= most and self.open:
            self.halt(
                f"{self._errors_in_a_row} runs of the {self.key} in a row ended in an error, the last with: "
                f"{outcomes.problems[faulty][-1]}\nFix the cause and give the same command again."
            )

    def _learn_pace(self, seconds: float, calls: int) -> None:
        pace = max(seconds / calls, 1e-6)
        self.pace = math.sqrt(pace * (self.pace or pace))  # one slow run must not shrink the chunks for long
        self._seconds += seconds


class VectorizedProxyLane(ProxyLane):
    """Its runs are arrays from the draw to the disk, and a chunk holds one call or several."""

    def _chunk_size(self) -> int:
        size = self.call_size
        if self._losses:  # so that a scenario which takes its whole worker down is found
            return max(1, size >> 4 * max(self._losses.values()))
        if not self._has_worked or self._errors_in_a_row > 1:  # a broken proxy must not spend whole calls
            return min(size, MAX_FIRST_ERRORS - self._errors_in_a_row % MAX_FIRST_ERRORS)
        if not self.pace:
            return size
        samples = sum(len(signal.time) for signal in self.plan.domain.signals.values())
        calls = min(
            self._next_seconds / self.pace, MAX_CHUNK_VALUES / (size * (self.plan.domain.dims + samples + 2))
        )
        return size * max(1, int(calls))

    def _fill_in(self, work: Work, reserved: Reserved) -> None:
        domain, size = self.plan.domain, self.call_size
        if reserved.numbering == Numbering.RERUN:  # each has a trace of its own to summarise
            super()._fill_in(work, reserved)
            work.batch = batch_of_jobs(domain, work.jobs, MAX_FIRST_ERRORS, self.system)
        else:
            work.proxy_runs = runs = self._queue.batch(reserved)
            work.batch = batch_for_worker(
                domain, runs.columns, runs.physics, runs.seeds, size, MAX_FIRST_ERRORS
            )

    def deliver(self, work: Work, reply: Reply) -> None:
        if work.jobs:
            super().deliver(work, reply)
        else:
            outcomes = ProxyOutcomes(reply.get("tables", []), self.folder.state.requirements.needs)
            self._settle(work, outcomes, busy=False)
