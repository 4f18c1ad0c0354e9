"""The order in which a proxy's runs are made: the reruns and the requests first, and then the fill."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.campaign.systems import row_reader
from orchestrator.planning.proxy_plan import ProxyPlan
from orchestrator.scenarios.domain import Ints, Points, Stored, encode_stored
from orchestrator.scenarios.sampling import seed_array
from orchestrator.store.events import Numbering, ProxyRequest
from orchestrator.store.proxy_columns import ProxyBatch, ProxyOutcomes, chunk_of, columns_at, stored_columns
from orchestrator.store.proxy_runs import NumberSet
from orchestrator.store.storage import Record

MAX_PRECOMPUTED_CHUNK = 100_000
MAX_RERUN_CHUNK = 512  # each has a trace, which is in memory until it is summarised


@dataclass(frozen=True)
class Reserved:
    """Runs that one worker is to make: `requests`, or else reruns or runs of the fill."""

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
        held = {numbering: len(numbers) for numbering, numbers in self._reserved.items()}

        def share(runs: int) -> int:
            return min(most, math.ceil(runs / workers / call) * call)

        if (reruns := plan.reruns_left - held.pop(Numbering.RERUN)) > 0:
            numbers = self._next_reruns(min(share(reruns), reruns, MAX_RERUN_CHUNK))
            self._reserved[Numbering.RERUN].add(numbers)
            return Reserved(Numbering.RERUN, numbers)
        most = max(0, min(most, plan.capacity - plan.used - sum(held.values())))
        if asked := [r for r in plan.unanswered if r.number not in self._reserved[r.numbering]]:
            alike = [r for r in asked if (r.numbering, r.batch) == (asked[0].numbering, asked[0].batch)]
            requests = alike[: share(len(asked))]
            reserved = Reserved(
                asked[0].numbering, np.array([r.number for r in requests], np.int64), requests
            )
        else:
            end = min(plan.period.after + plan.capacity if to_the_end else plan.fill_end, plan.released)
            self._cursor = max(self._cursor, plan.unbroken + 1)
            reserved = Reserved(Numbering.FILL, self._next_of_fill(share(end - self._cursor + 1), end))
        self._reserved[reserved.numbering].add(reserved.numbers)
        return reserved

    def _next_reruns(self, count: int) -> Ints:
        """Of one stage."""
        assert self.plan.calibration
        recorded, reserved = self.plan.log.numbers[Numbering.RERUN], self._reserved[Numbering.RERUN]
        for stage in self.plan.calibration.stages:
            numbers = np.arange(recorded.unbroken_after(stage.after), stage.end) + 1
            if len(free := numbers[recorded.lacks(numbers) & reserved.lacks(numbers)]):
                return free[:count]
        return np.empty(0, np.int64)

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

    # Drawing scenarios is slow, so call `single_runs` and `batch` outside the lock.

    def single_runs(self, reserved: Reserved) -> tuple[ProxyBatch, list[Stored]]:
        """The reserved runs, and their scenarios one by one."""
        domain, requests = self.plan.domain, reserved.requests
        stored = [(r.scenario, r.row) for r in requests] or domain.store(self._points(reserved))
        return self._batch(reserved, *stored_columns(domain, stored)), stored

    def reruns(self, reserved: Reserved) -> tuple[ProxyBatch, list[Stored]]:
        """Likewise. A scenario's reruns share a seed, so that their results differ by the setting alone."""
        plan = self.plan
        assert plan.calibration
        stored, settings, reasons = plan.calibration.reruns_at(reserved.numbers)
        scenarios = encode_stored(plan.domain, stored).identities().view(np.int64) & (2**63 - 1)
        seeds = seed_array(plan.folder.campaign.seed, f"{plan.name} {reserved.numbering}", scenarios)
        columns, rows = stored_columns(plan.domain, stored)
        batch = plan.calibration.stage_of(int(reserved.numbers[0])).batch
        runs = ProxyBatch(
            reserved.numbering, reserved.numbers, seeds, columns, rows, (), settings, batch, reasons
        )
        return runs, stored

    def batch(self, reserved: Reserved) -> ProxyBatch:
        """The reserved runs, with all the columns that a vectorized system is given."""
        domain, points = self.plan.domain, self._points(reserved)
        rows = np.array([row for _, row in domain.store(points)]) if domain.rows else None
        return self._batch(reserved, columns_at(domain, points), rows)

    def _batch(self, reserved: Reserved, columns: dict[str, np.ndarray], rows: Ints | None) -> ProxyBatch:
        plan, requests, numbers, settings = self.plan, reserved.requests, reserved.numbers, {}
        seeds = seed_array(plan.folder.campaign.seed, f"{plan.name} {reserved.numbering}", numbers)
        if plan.calibration and requests:
            physics = plan.calibration.physics
            asked = {name: [r.setting.get(name, np.nan) for r in requests] for name in physics.axes}
            settings = physics.decode(physics.encode(asked))
        elif plan.calibration:
            settings = plan.calibration.fill_settings(numbers)
        batch = requests[0].batch if requests else 0
        return ProxyBatch(reserved.numbering, numbers, seeds, columns, rows, requests, settings, batch)

    def _points(self, reserved: Reserved) -> Points:
        plan = self.plan
        if reserved.requests:
            return encode_stored(plan.domain, [(r.scenario, r.row) for r in reserved.requests])
        plan.stream.forget_before(self._drawn_for_good)
        return plan.stream.at(reserved.numbers - plan.period.after - 1)

    def chunk(self, batch: ProxyBatch, outcomes: ProxyOutcomes) -> Record:
        plan = self.plan
        chunk = chunk_of(plan.domain, batch, outcomes, plan.system.version, plan.period.index)
        if plan.system.vectorized and batch.numbering == Numbering.FILL and not plan.domain.is_finite:
            chunk["after"] = plan.period.after  # so that only a digest of the fill stays in memory
        return chunk

    def release(self, numbering: Numbering, finished: Ints, unstarted: Ints) -> None:
        """Ends a reservation. Runs that never started are handed out again."""
        self._reserved[numbering].remove(np.concatenate([finished, unstarted]))
        if numbering == Numbering.FILL:
            self._cursor = int(unstarted.min(initial=self._cursor))

    def read_precomputed(self) -> None:
        """Records all the runs that are due of a proxy whose results exist already."""
        folder = self.plan.folder
        read = row_reader(folder.loaded, self.plan.name)
        with folder.transaction():  # another process must not record the same runs
            folder.proxy(self.plan.name)
            while reserved := self.reserve(MAX_PRECOMPUTED_CHUNK):
                batch, stored = self.single_runs(reserved)
                chunk = self.chunk(batch, ProxyOutcomes.of_single_runs([read(row) for _, row in stored]))
                folder.record_proxy_runs(self.plan.name, chunk)
                self.release(reserved.numbering, reserved.numbers, reserved.numbers[:0])
