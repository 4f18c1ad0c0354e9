"""The order in which a proxy's runs are made: the requests first, and then the fill."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from orchestrator.ledger.events import ProxyRequest
from orchestrator.ledger.journal import Record
from orchestrator.ledger.proxy_log import ProxyJob, chunk_of
from orchestrator.ledger.purpose import Numbering, Purpose
from orchestrator.planning.proxy_plan import ProxyPlan
from orchestrator.planning.streams import run_seeds

MAX_PRECOMPUTED_CHUNK = 100_000
Reserved = Sequence[ProxyRequest] | Sequence[int]  # requests, or numbers in the fill


class ProxyQueue:
    """A proxy's runs that are due. Call `reserve` and `release` inside `Ledger.reading` or `Ledger.transaction`."""

    def __init__(self, plan: ProxyPlan) -> None:
        self.plan = plan
        self._reserved: set[tuple[Numbering, int]] = set()
        self._cursor = plan.period.after + 1  # every fill run before it is recorded or reserved

    def reserve(self, most: int, workers: int = 1, *, to_the_end: bool = False) -> Reserved:
        """One worker's next runs. With `to_the_end`, no request will follow, so the fill takes the whole budget."""
        plan = self.plan
        most = max(0, min(most, plan.capacity - plan.used - len(self._reserved)))
        if asked := [request for request in plan.unanswered if request.key not in self._reserved]:
            alike = [r for r in asked if (r.numbering, r.batch) == (asked[0].numbering, asked[0].batch)]
            requests = alike[: min(most, math.ceil(len(asked) / workers))]
            self._reserved.update(request.key for request in requests)
            return requests
        end = plan.period.after + plan.capacity if to_the_end else plan.fill_end
        most, numbers = min(most, math.ceil((end - self._cursor + 1) / workers)), list[int]()
        while len(numbers) < most and self._cursor <= end:
            key = (Numbering.FILL, self._cursor)
            if not plan.recorded(*key) and key not in self._reserved:
                self._reserved.add(key)
                numbers.append(self._cursor)
            self._cursor += 1
        return numbers

    def jobs(self, reserved: Reserved) -> list[ProxyJob]:
        """The reserved runs, with their scenarios and seeds. Drawing them is slow, so call this outside the lock."""
        plan, requests = self.plan, [item for item in reserved if isinstance(item, ProxyRequest)]
        numbering = requests[0].numbering if requests else Numbering.FILL
        numbers = [item.number if isinstance(item, ProxyRequest) else item for item in reserved]
        seeds = run_seeds(plan.folder.campaign.seed, f"{plan.name} {numbering}", numbers)
        if requests:
            return [
                ProxyJob(**dict(request), seed=seed) for request, seed in zip(requests, seeds, strict=True)
            ]
        stored = plan.domain.store(plan.stream.at([number - plan.period.after - 1 for number in numbers]))
        return [
            ProxyJob(numbering, number, Purpose.INITIAL, 0, scenario, row, "", seed)
            for number, (scenario, row), seed in zip(numbers, stored, seeds, strict=True)
        ]

    def chunk(self, jobs: Sequence[ProxyJob], outcomes: Sequence[Mapping[str, Any]], kept: bool) -> Record:
        return chunk_of(jobs, outcomes, self.plan.system.version, self.plan.period.index, kept)

    def release(self, finished: Sequence[ProxyJob], unstarted: Sequence[ProxyJob] = ()) -> None:
        """Ends a reservation. Runs that never started are handed out again."""
        self._reserved.difference_update(job.key for job in [*finished, *unstarted])
        self._cursor = min([self._cursor, *(j.number for j in unstarted if j.numbering == Numbering.FILL)])

    def read_precomputed(self) -> None:
        """Records all the runs that are due of a proxy whose results exist already."""
        folder = self.plan.folder
        read = self.plan.system.kind.row_reader(folder.loaded)
        with folder.ledger.transaction():  # another process must not record the same runs
            folder.ledger.proxy(self.plan.name)
            while reserved := self.reserve(MAX_PRECOMPUTED_CHUNK):
                jobs = self.jobs(reserved)
                chunk = self.chunk(jobs, [read(job.row) for job in jobs], kept=False)
                folder.ledger.record_proxy_runs(self.plan.name, chunk)
                self.release(jobs)
