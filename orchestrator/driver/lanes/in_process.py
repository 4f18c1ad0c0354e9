"""Running a lane's jobs in the driver's own process: a column of the pool, or a callable given from Python."""

import functools
import inspect
import math
import os
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Any

from actors.batches import Table, for_a_proxy, in_calls, single_results
from actors.host.outcomes import attempt, describe
from actors.host.python_system import PythonSystem
from actors.host.secrets import hide_secrets, hide_secrets_in
from actors.host.vectorized import Batch
from actors.judging import Needs, judged
from actors.turns import Turn
from orchestrator.campaign.systems import RowReader
from orchestrator.campaign.used_code import outline_of_object
from orchestrator.driver.lanes.lane import Job, RawOutcome
from orchestrator.driver.lanes.runners import Reply
from orchestrator.errors import WeakspotError

# A target that is given from Python may drive a rig too, so each of its runs waits for the target's turn.


SILENT_SECONDS = 10  # of waiting, after which the user is told why


def _code(given: Any) -> str:
    """Its file, as for a target that is named by text. In a notebook, its source."""
    while isinstance(given, functools.partial):
        given = given.func
    given = inspect.unwrap(given if inspect.isroutine(given) or inspect.isclass(given) else type(given))
    try:
        if os.path.isfile(file := inspect.getfile(given)):
            return file
    except (TypeError, OSError):
        pass
    return outline_of_object(given) or str(given.__qualname__)


class CallableTurn:
    def __init__(self, given: Callable[..., Any], resources: Iterable[str]) -> None:
        # Campaigns in one thread share the turn: one that a target starts would otherwise wait for that target.
        holder = f"{threading.get_ident()} Python process {os.getpid()}"
        self._turn = Turn(_code(given), sorted(resources), holder)
        self._waiting_since: float | None = None
        self._told = False

    @property
    def waiting(self) -> bool:
        return self._waiting_since is not None

    def take(self) -> bool:
        try:
            holder = self._turn.take()
        except OSError as error:
            raise WeakspotError(
                f"The target can't take its turn: {error.filename}: {error.strerror}"
            ) from None
        if holder is None:
            return True
        self._waiting_since = self._waiting_since or time.monotonic()
        if not self._told and time.monotonic() > self._waiting_since + SILENT_SECONDS:
            self._told = True
            warnings.warn(
                f"The target is in use by the campaign in {holder.partition(' ')[2]!r}. The two take turns. "
                "If it is a simulation that may run side by side, set `repeatable = true`.",
                stacklevel=1,
            )
        return False

    def end(self) -> None:
        self._waiting_since = None
        self._turn.unlock()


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
