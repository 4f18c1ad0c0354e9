"""A proxy's lane: requests first, then the fill, in chunks sized from the measured time of a run."""

import math
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from orchestrator.driver.lanes.lane import Lane, Outcome, Work
from orchestrator.driver.planning.proxy_plan import ProxyPlan
from orchestrator.driver.planning.streams import run_seeds
from orchestrator.ledger.proxy_log import proxy_files, proxy_run_id
from orchestrator.ledger.state import Request

CHUNK_SECONDS = 1.5
MAX_CHUNK = 2000
MAX_COLUMN_CHUNK = 100_000
MAX_FIRST_ERRORS = 10  # before any run has worked
MAX_ERRORS_IN_A_ROW = 50
MAX_LOSSES = 5  # of the worker, on one run
TURN_SECONDS = 30


class ProxyLane(Lane):
    def __init__(self, plan: ProxyPlan, halt: Callable[[str], None], closed: Callable[[], bool]) -> None:
        """Once `closed` says that no request will follow, the fill goes on to the end of the budget."""
        super().__init__(plan.folder, plan.name, halt)
        self.plan, self._closed = plan, closed
        self.keeps_files &= bool(self.system.keep_files or self.system.command)
        self.workers = 1
        self._flying: set[tuple[str, int]] = set()
        self._cursor = plan.series.after + 1  # every fill run before it is recorded or flying
        self._losses: Counter[tuple[str, int]] = Counter()
        self._errors_in_a_row = 0
        self._has_worked = False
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
            return max(len(self.held), left * self.open)

    def _next(self, count: int) -> list[tuple[str, int] | Request]:
        plan = self.plan
        if asked := [request for request in plan.unanswered if request.key not in self._flying]:
            alike = [r for r in asked if (r.kind, r.batch) == (asked[0].kind, asked[0].batch)]
            return [*alike[: min(count, math.ceil(len(asked) / self.workers))]]
        end = plan.series.after + plan.capacity if self._closed() else plan.fill_end
        count = min(count, math.ceil((end - self._cursor + 1) / self.workers))
        keys: list[tuple[str, int] | Request] = []
        while len(keys) < count and self._cursor <= end:
            key = ("p", self._cursor)
            if not plan.recorded(*key) and key not in self._flying:
                keys.append(key)
            self._cursor += 1
        return keys

    def _chunk_size(self) -> int:
        if self.system.column:
            return MAX_COLUMN_CHUNK
        if not self.pace or self._losses or not self._has_worked or self._errors_in_a_row > 1:
            return 1
        return max(1, min(MAX_CHUNK, int(CHUNK_SECONDS / self.pace)))

    def claim(self, shared: bool) -> Work | None:
        plan = self.plan
        with self.folder.ledger.reading():
            allowance = min(
                CHUNK_SECONDS * 1.3, plan.seconds_left - sum(work.allowance for work in self.held)
            )
            count = min(self._chunk_size(), plan.capacity - plan.used - len(self._flying))
            if not self.open or count <= 0 or allowance <= 0 or not (chosen := self._next(count)):
                return None
            keys = [item.key if isinstance(item, Request) else item for item in chosen]
            allowance = min(allowance, plan.seconds_left / self.workers)
            work = Work([], math.inf if self.system.column else allowance)
            self._flying.update(keys)
            self.held.add(work)
        try:
            work.items = [item for item in chosen if isinstance(item, Request)] or self._from_fill(keys)
        except BaseException:
            self.held.discard(work)  # or the driver would wait for it for ever
            raise
        seeds = run_seeds(
            self.folder.campaign.seed, f"{self.name} {keys[0][0]}", [number for _, number in keys]
        )
        for request, seed in zip(work.items, seeds, strict=True):
            job: dict[str, Any] = {"id": proxy_run_id(self.name, *request.key), "seed": seed}
            job |= {"row": request.row} if self.system.column else {"scenario": self.folder.scenario(request)}
            work.jobs.append(
                job | {"files": proxy_files(self.name, *request.key)} if self.keeps_files else job
            )
        return work

    def _from_fill(self, keys: list[tuple[str, int]]) -> list[Request]:
        points = self.plan.stream.at([number - self.plan.series.after - 1 for _, number in keys])
        placed = self.folder.place(points)
        return [Request("p", number, 0, *where) for (_, number), where in zip(keys, placed, strict=True)]

    def deliver(self, work: Work, outcomes: list[Outcome], busy: bool = False) -> None:
        count = len(outcomes)
        record = self._record(work, outcomes) if outcomes else None
        for job, outcome in zip(work.jobs, outcomes, strict=False):
            self.keep_shipped(job, outcome)
        with self.folder.ledger.reading():
            if work not in self.held:
                return
            try:
                if record:
                    with self.folder.ledger.transaction():
                        self.folder.ledger.proxy(self.name).append(record)
            finally:
                for request in work.items[:count] + work.items[count + busy :]:
                    self._flying.discard(request.key)
                    if self._losses and self.plan.recorded(*request.key):
                        del self._losses[request.key]
                unstarted = [request.number for request in work.items[count + busy :] if request.kind == "p"]
                self._cursor = min([self._cursor, *unstarted])
                work.jobs, work.items = work.jobs[count : count + busy], work.items[count : count + busy]
                if not busy:
                    self.held.discard(work)
                self.last_active = time.monotonic()
            if outcomes and not self.system.column:
                self._learn(outcomes)

    def _record(self, work: Work, outcomes: list[Outcome]) -> dict[str, Any]:
        runs: list[Request] = work.items[: len(outcomes)]
        record = {
            "kind": runs[0].kind,
            "version": self.system.version,
            "series": self.plan.series.index,
            "batch": runs[0].batch,
            "numbers": [run.number for run in runs],
            "seeds": [job["seed"] for job in work.jobs[: len(runs)]],
            "scores": [outcome.get("score") for outcome in outcomes],
            "seconds": [outcome.get("seconds", 0.0) for outcome in outcomes],
            "errors": {
                str(index): outcome["error"] for index, outcome in enumerate(outcomes) if "error" in outcome
            },
            "reasons": {str(index): run.reason for index, run in enumerate(runs) if run.reason},
            "kept": self.keeps_files,
        }
        if runs[0].row is not None:
            return record | {"rows": [run.row for run in runs]}
        return record | {"x": {name: [run.scenario[name] for run in runs] for name in runs[0].scenario}}

    def _learn(self, outcomes: list[Outcome]) -> None:
        seconds = sum(outcome.get("seconds", 0.0) for outcome in outcomes)
        pace = max(seconds / len(outcomes), 1e-6)
        self.pace = math.sqrt(pace * (self.pace or pace))  # one slow run must not shrink the chunks for long
        self._seconds += seconds
        for outcome in outcomes:
            self._errors_in_a_row = self._errors_in_a_row + 1 if "error" in outcome else 0
            self._has_worked |= "error" not in outcome
        if (
            self._errors_in_a_row >= (MAX_ERRORS_IN_A_ROW if self._has_worked else MAX_FIRST_ERRORS)
            and self.open
        ):
            self.halt(
                f"{self._errors_in_a_row} runs of the {self.folder.campaign.key_of(self.name)} in a row ended in an "
                f"error, the last with: {outcomes[-1]['error']}\nFix the cause and give the same command again."
            )

    def lose(self, work: Work, cause: str) -> None:
        with self.folder.ledger.reading():
            if work not in self.held or not work.items:
                self.held.discard(work)
                return
            key = work.items[0].key
            self._losses[key] += self.open  # being cut off by the driver is no fault of the run
            hopeless = len(work.items) == 1 and self._losses[key] >= MAX_LOSSES
            self.deliver(work, [{"error": f"{cause}, {MAX_LOSSES} times over"}] if hopeless else [])
