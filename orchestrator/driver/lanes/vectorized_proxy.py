"""A vectorized proxy's lane. Its runs are arrays from the draw to the disk, and a chunk holds one call or several."""

import math
from collections.abc import Sequence

import numpy as np

from orchestrator.driver.lanes.lane import RawOutcome, Work, batch_for_worker
from orchestrator.driver.lanes.proxy import CHUNK_SECONDS, MAX_FIRST_ERRORS, MAX_LOSSES, ProxyLane
from orchestrator.ledger.proxy_columns import Answers, ProxyBatch, packed_chunk
from orchestrator.ledger.purpose import Numbering
from orchestrator.planning.proxy_queue import Reserved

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
            self.deliver(work, [{"count": 1, "seconds": 0.0, "outcomes": [error], "lost": True}] * hopeless)
