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

from actors.batches import Interrupted, run_batch
from actors.host.messages import Batch, Job, Result, Table
from actors.host.outcomes import Fault, attempt, describe
from actors.host.python_system import PythonSystem
from actors.host.secrets import hide_secrets, hide_secrets_in
from actors.host.vectorized import Arrays
from actors.judging import judged_for
from actors.protocol import Needs, RawOutcome, Reply, failed_reply
from actors.turns import Turn
from orchestrator.campaign.systems import RowReader
from orchestrator.campaign.used_code import outline_of_object
from orchestrator.errors import WeakspotError

IN_USE = "The target is in use by the campaign in {!r}. The two take turns."
IF_A_SIMULATION = "If it is a simulation that may run side by side, set `repeatable = true`."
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
    """A target that is given from Python may drive a rig too, so each of its runs waits for the target's turn."""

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
            warnings.warn(f"{IN_USE.format(holder.partition(' ')[2])} {IF_A_SIMULATION}", stacklevel=1)
        return False

    def end(self) -> None:
        self._waiting_since = None
        self._turn.unlock()


class InProcess:
    """A `Runner`."""

    def _failure_to_start(self) -> Reply | None:
        return None

    def _outcome(self, job: Job) -> RawOutcome:
        raise NotImplementedError

    def run(self, jobs: list[Job], allowance: float) -> Reply:
        deadline, outcomes = time.monotonic() + allowance, list[RawOutcome]()
        for job in jobs:
            if outcomes and time.monotonic() >= deadline:
                break
            if failure := self._failure_to_start():
                return {**failure, "outcomes": outcomes}
            outcomes.append(self._outcome(job))
        return {"status": "idle", "outcomes": outcomes}

    def run_batch(self, batch: Batch, jobs: list[Job], allowance: float) -> Reply:
        raise NotImplementedError

    def finish(self) -> Reply:
        return {"status": "idle", "outcomes": []}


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

    def _failure_to_start(self) -> Reply | None:
        if self._system.stale or self._runs >= self._restart_every:
            try:
                self._system.renew()
            except Exception as error:
                problem = f"it could not be built anew: {describe(error)}"
                return failed_reply(hide_secrets(problem, self._secrets))
            self._runs = 0
        return None

    def _outcome(self, job: Job) -> RawOutcome:
        self._runs += 1
        run = functools.partial(self._system.call, job["scenario"], job["seed"])
        with_trace = bool(job.get("trace") or job.get("summarise") or self._needs["formulas"])
        return self._judged(job, attempt(run, self._needs["metrics"], with_trace))

    def _judged(self, job: Job, result: Result) -> RawOutcome:
        result = hide_secrets_in(result, self._secrets)
        return hide_secrets_in(judged_for(job, result, self._needs), self._secrets)

    def run_batch(self, batch: Batch, jobs: list[Job], allowance: float) -> Reply:
        arrays, with_trace = Arrays(batch), bool(jobs or self._needs["formulas"])

        def call(start: int, stop: int) -> Table:
            if failure := self._failure_to_start():
                raise Interrupted(failure)
            self._runs += stop - start
            try:
                return arrays.answer(self._system.call, start, stop, self._needs["metrics"], with_trace)
            except Fault as fault:
                raise Interrupted(failed_reply(hide_secrets(str(fault), self._secrets))) from None

        return run_batch(batch, jobs, allowance, call, self._judged, self._needs, self._secrets)
