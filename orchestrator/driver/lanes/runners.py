"""What runs a lane's jobs: a hosted system, or a column or callable in this process."""

import contextlib
import functools
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from actors.system_host import HERE, PythonSystem, attempt, describe, find, with_seed
from orchestrator import plugins
from orchestrator.campaign.load import Loaded
from orchestrator.campaign.model import TARGET
from orchestrator.campaign.space import Space
from orchestrator.driver.lanes.lane import Job, Lane, Outcome, Work

Reply = dict[str, Any]
GRACE = {True: 3.0, False: 1.0}  # seconds from SIGTERM to SIGKILL, for a target and for a proxy
PROXY_NICENESS = 10


class WorkerLost(Exception):
    """The worker or its node is gone."""


class Runner(Protocol):
    """`actors.system_runner.SystemRunner` gives the meaning of the replies."""

    def run(self, jobs: list[Job], allowance: float) -> Reply: ...

    def finish(self) -> Reply: ...


def hosted_spec(loaded: Loaded, name: str, folder: Path | None = None, token: str = "") -> dict[str, Any]:
    """All that a `SystemRunner` needs, as plain data."""
    system, source = loaded.campaign.systems[name], loaded.source
    task = None
    if source.task:
        task = {
            "folder": str(plugins.task_file(source.task).parent),
            "package": plugins.task_package(source.task),
        }
    python = system.python
    if python and python.startswith(plugins.TASK_CODE):
        place, package, python = plugins.task_code(python)
        task = {"folder": str(place), "package": package}
    keys = ("command", "options", "interpreter", "timeout", "runtime_env")
    return {key: getattr(system, key) for key in keys} | {
        "python": python,
        "devices": bool(system.gpus or system.resources),
        "folder": str(folder.resolve()) if folder else None,
        "token": token,
        "home": str(source.working_folder),
        "task": task,
        "host": Path(HERE).read_text(),
        "metric": loaded.campaign.failure.metric,
        "grace": GRACE[name == TARGET],
        "nice": 0 if name == TARGET else PROXY_NICENESS,
        "environment": None,
    }


def load_in_process(
    loaded: Loaded, key: str, reference: str, options: dict[str, Any]
) -> Callable[[Any, Any], Any]:
    """What `file.py:name` names, as a function of a scenario and one more argument."""
    home = plugins.task_file(loaded.source.task).parent if loaded.source.task else loaded.source.home
    private = bool(loaded.source.task)
    working_folder: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
    if reference.startswith(plugins.TASK_CODE):
        working_folder = contextlib.chdir(home)  # its options name files beside the campaign's
        (home, _, reference), private = plugins.task_code(reference), True
    source, _, name = reference.rpartition(":")
    place = str(home / os.path.expanduser(source)) if source.endswith(".py") else source
    try:
        with working_folder:
            return PythonSystem(find(f"{place}:{name}", private), options).call
    except Exception as error:
        raise loaded.source.error(key, describe(error)) from None


class InProcess:
    def __init__(self, outcome: Callable[[Job], Outcome]) -> None:
        self._outcome = outcome

    @staticmethod
    def calling(function: Callable[..., Any], metric: str) -> "InProcess":
        call = with_seed(function, {})

        def outcome(job: Job) -> Outcome:
            result = attempt(functools.partial(call, job["scenario"], job["seed"]), metric)
            result.pop("trace", None)
            return result

        return InProcess(outcome)

    @staticmethod
    def reading(loaded: Loaded, column: str) -> "InProcess":
        assert not isinstance(loaded.domain, Space)
        scores = loaded.domain.results(column)

        def outcome(job: Job) -> Outcome:
            score = None if job["row"] is None else scores[job["row"]]
            if score is None or not math.isfinite(score):
                return {"error": f"the pool has no finite number in the column {column!r} for this scenario"}
            return {"score": float(score), "seconds": 0.0}

        return InProcess(outcome)

    def run(self, jobs: list[Job], allowance: float) -> Reply:
        deadline, outcomes = time.monotonic() + allowance, list[Outcome]()
        for job in jobs:
            if outcomes and time.monotonic() >= deadline:
                break
            outcomes.append(self._outcome(job))
        return {"outcomes": outcomes}

    def finish(self) -> Reply:
        return {"outcomes": []}


def carry_out(lane: Lane, work: Work, runner: Runner) -> Reply:
    """Runs the work, and settles it with the lane whatever happens."""
    try:
        reply = runner.run(work.jobs, work.allowance)
        if reply.get("refused"):
            raise WorkerLost("another process had claimed the attempt")
        while True:
            if reply.get("aborted"):
                raise WorkerLost("it was cut off")
            lane.deliver(work, reply.get("outcomes", []), reply.get("busy", False))
            if not reply.get("busy"):
                break
            reply = runner.finish()
    except BaseException as error:
        lane.lose(
            work, str(error) if isinstance(error, WorkerLost) else "the driver was interrupted while it ran"
        )
        raise
    return reply
