"""Running a lane's jobs in the driver's own process: a column of the pool, or a callable given from Python."""

import functools
import math
import time
from collections.abc import Collection
from typing import Any

from actors.batches import Table, for_a_proxy, in_calls, single_results
from actors.host.outcomes import attempt, describe
from actors.host.python_system import PythonSystem
from actors.host.secrets import hide_secrets, hide_secrets_in
from actors.host.vectorized import Batch
from actors.judging import Needs, judged
from orchestrator.campaign.systems import RowReader
from orchestrator.driver.lanes.lane import Job, RawOutcome
from orchestrator.driver.lanes.runners import Reply


class InProcess:
    """A `Runner`."""

    def start(self) -> Reply:
        return {}

    def _outcome(self, job: Job) -> RawOutcome:
        raise NotImplementedError

    def run(self, jobs: list[Job], allowance: float) -> Reply:
        deadline, outcomes = time.monotonic() + allowance, list[RawOutcome]()
        for job in jobs:
            if outcomes and time.monotonic() >= deadline:
                break
            if failure := self.start():
                return {"outcomes": outcomes, **failure}
            outcomes.append(self._outcome(job))
        return {"outcomes": outcomes}

    def run_batch(self, batch: Job, jobs: list[Job], allowance: float) -> Reply:
        raise NotImplementedError

    def finish(self) -> Reply:
        return {"outcomes": []}


class ColumnRunner(InProcess):
    def __init__(self, read: RowReader) -> None:
        self._read = read

    def _outcome(self, job: Job) -> RawOutcome:
        return self._read(job["row"])


class CallableRunner(InProcess):
    """It has no process to start anew, so `restart_every` builds a class anew."""

    def __init__(
        self, system: PythonSystem, needs: Needs, secrets: Collection[str], restart_every: int | None
    ) -> None:
        self._system, self._needs, self._secrets = system, needs, secrets
        self._runs, self._restart_every = 0, restart_every or math.inf

    def start(self) -> Reply:
        if self._system.stale or self._runs >= self._restart_every:
            try:
                self._system.renew()
            except Exception as error:
                return {
                    "failed": hide_secrets(f"it could not be built anew: {describe(error)}", self._secrets)
                }
            self._runs = 0
        return {}

    def _outcome(self, job: Job) -> RawOutcome:
        self._runs += 1
        run = functools.partial(self._system.call, job["scenario"], job["seed"])
        with_trace = bool(job.get("trace") or self._needs["formulas"])
        return self._judged(job, attempt(run, self._needs["metrics"], with_trace))

    def _judged(self, job: Job, result: dict[str, Any]) -> RawOutcome:
        result = hide_secrets_in(result, self._secrets)
        return hide_secrets_in(judged(result, self._needs, keep_trace=bool(job.get("trace"))), self._secrets)

    def run_batch(self, batch: Job, jobs: list[Job], allowance: float) -> Reply:
        arrays, with_trace = Batch(batch), bool(jobs or self._needs["formulas"])

        def call(start: int, stop: int) -> Table:
            if failure := self.start():
                return failure
            self._runs += stop - start
            table = arrays.answer(self._system.call, start, stop, self._needs["metrics"], with_trace)
            return {"failed": hide_secrets(table["failed"], self._secrets)} if "failed" in table else table

        tables, reply = in_calls(batch, call, allowance)
        if not jobs:
            return {"outcomes": [for_a_proxy(table, self._needs, self._secrets) for table in tables], **reply}
        results = (result for table in tables for result in single_results(table))
        return {"outcomes": list(map(self._judged, jobs, results)), **reply}
