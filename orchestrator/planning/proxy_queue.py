"""The order in which a proxy's runs are made: the requests first, and then the fill."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orchestrator.campaign.systems import adapter
from orchestrator.planning.proxy_plan import ProxyPlan
from orchestrator.scenarios.domain import Ints, Points
from orchestrator.scenarios.sampling import seed_array
from orchestrator.store.events import Numbering, ProxyRequest, Purpose
from orchestrator.store.proxy_columns import ProxyBatch, columns_at
from orchestrator.store.proxy_log import ProxyJob, chunk_of
from orchestrator.store.proxy_runs import NumberSet
from orchestrator.store.storage import Record

MAX_PRECOMPUTED_CHUNK = 100_000


@dataclass(frozen=True)
class Reserved:
    """Runs that one worker is to make: `requests`, or else runs of the fill."""

    numbering: Numbering
    numbers: Ints
    requests: Sequence[ProxyRequest] = ()

    def __len__(self) -> int:
        return len(self.numbers)


class ProxyQueue:
    """A proxy's runs that are due. Call `reserve` and `release` inside `Ledger.reading` or `Ledger.transaction`."""

    def __init__(self, plan: ProxyPlan) -> None:
        self.plan = plan
        self._reserved = {numbering: NumberSet() for numbering in Numbering}
        self._cursor = plan.period.after + 1  # every fill run before it is recorded or reserved
        self._drawn_for_good = 0  # places of the fill that no worker will be given again

    def reserve(self, most: int, workers: int = 1, *, to_the_end: bool = False) -> Reserved:
        """One worker's next runs. With `to_the_end`, no request will follow, so the fill takes the whole budget."""
        plan, call = self.plan, self.plan.system.vectorized or 1
        most = max(0, min(most, plan.capacity - plan.used - sum(map(len, self._reserved.values()))))

        def share(runs: int) -> int:
            return min(most, math.ceil(runs / workers / call) * call)

        if asked := [r for r in plan.unanswered if r.number not in self._reserved[r.numbering]]:
            alike = [r for r in asked if (r.numbering, r.batch) == (asked[0].numbering, asked[0].batch)]
            requests = alike[: share(len(asked))]
            reserved = Reserved(
                asked[0].numbering, np.array([r.number for r in requests], np.int64), requests
            )
        else:
            end = plan.period.after + plan.capacity if to_the_end else plan.fill_end
            self._cursor = max(self._cursor, plan.unbroken + 1)
            reserved = Reserved(Numbering.FILL, self._next_of_fill(share(end - self._cursor + 1), end))
        self._reserved[reserved.numbering].add(reserved.numbers)
        return reserved

    def _next_of_fill(self, count: int, end: int) -> Ints:
        recorded, reserved = self.plan.log.numbers[Numbering.FILL], self._reserved[Numbering.FILL]
        found = np.empty(0, np.int64)
        while len(found) < count and self._cursor <= end:
            numbers = np.arange(self._cursor, min(self._cursor + count - len(found), end + 1))
            found = np.concatenate([found, numbers[recorded.lacks(numbers) & reserved.lacks(numbers)]])
            self._cursor += len(numbers)
        if not self.plan.domain.is_finite:
            self._drawn_for_good = self.plan.unbroken - self.plan.period.after
        return found

    # Drawing scenarios is slow, so call `jobs` and `batch` outside the lock.

    def jobs(self, reserved: Reserved) -> list[ProxyJob]:
        """The reserved runs one by one, with their scenarios and seeds."""
        seeds = self._seeds(reserved).tolist()
        if reserved.requests:
            return [ProxyJob(**dict(r), seed=seed) for r, seed in zip(reserved.requests, seeds, strict=True)]
        stored = self.plan.domain.store(self._points(reserved))
        return [
            ProxyJob(reserved.numbering, number, Purpose.INITIAL, 0, scenario, row, "", seed)
            for number, (scenario, row), seed in zip(reserved.numbers.tolist(), stored, seeds, strict=True)
        ]

    def batch(self, reserved: Reserved) -> ProxyBatch:
        """The same as arrays."""
        domain, points = self.plan.domain, self._points(reserved)
        rows = np.array([row for _, row in domain.store(points)]) if domain.rows else None
        columns, seeds = columns_at(domain, points), self._seeds(reserved)
        return ProxyBatch(reserved.numbering, reserved.numbers, seeds, columns, rows, reserved.requests)

    def _seeds(self, reserved: Reserved) -> Ints:
        plan = self.plan
        return seed_array(plan.folder.campaign.seed, f"{plan.name} {reserved.numbering}", reserved.numbers)

    def _points(self, reserved: Reserved) -> Points:
        plan = self.plan
        if reserved.requests:
            return plan.domain.encode_stored([(r.scenario, r.row) for r in reserved.requests])
        plan.stream.forget_before(self._drawn_for_good)
        return plan.stream.at(reserved.numbers - plan.period.after - 1)

    def chunk(self, jobs: Sequence[ProxyJob], outcomes: Sequence[Mapping[str, Any]], kept: bool) -> Record:
        return chunk_of(jobs, outcomes, self.plan.system.version, self.plan.period.index, kept)

    def release(self, numbering: Numbering, finished: Ints, unstarted: Ints) -> None:
        """Ends a reservation. Runs that never started are handed out again."""
        self._reserved[numbering].remove(np.concatenate([finished, unstarted]))
        if numbering == Numbering.FILL:
            self._cursor = int(unstarted.min(initial=self._cursor))

    def read_precomputed(self) -> None:
        """Records all the runs that are due of a proxy whose results exist already."""
        folder = self.plan.folder
        read = adapter(folder.loaded, self.plan.name).row_reader()
        with folder.ledger.transaction():  # another process must not record the same runs
            folder.ledger.proxy(self.plan.name)
            while reserved := self.reserve(MAX_PRECOMPUTED_CHUNK):
                jobs = self.jobs(reserved)
                chunk = self.chunk(jobs, [read(job.row) for job in jobs], kept=False)
                folder.ledger.record_proxy_runs(self.plan.name, chunk)
                self.release(reserved.numbering, reserved.numbers, reserved.numbers[:0])
