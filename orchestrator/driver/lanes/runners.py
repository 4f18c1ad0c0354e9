"""What runs a lane's jobs: a hosted system, or a column or callable in this process."""

import functools
import os
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, Protocol

from actors.host import sources
from actors.host.outcomes import attempt
from actors.host.python_system import with_seed
from actors.judging import Needs, judged
from actors.secrets import hide_secrets_in
from orchestrator.campaign.load import Loaded
from orchestrator.campaign.model import TARGET, System
from orchestrator.campaign.systems.base import RowReader
from orchestrator.driver.lanes.lane import Job, Lane, RawOutcome, Work

Reply = dict[str, Any]
GRACE = {True: 3.0, False: 1.0}  # seconds from SIGTERM to SIGKILL, for a target and for a proxy
PROXY_NICENESS = 10


class WorkerLost(Exception):
    """The worker or its node is gone."""


class Runner(Protocol):
    """`actors.system_runner.SystemRunner` gives the meaning of the replies."""

    def run(self, jobs: list[Job], allowance: float) -> Reply: ...

    def finish(self) -> Reply: ...


def secrets_of(system: System) -> dict[str, str]:
    """The values of the system's secrets, from the driver's environment. They never reach the disk."""
    return {name: os.environ[name] for name in system.secrets if name in os.environ}


def hosted_spec(
    loaded: Loaded, name: str, folder: Path | None = None, token: str = "", uid: str = ""
) -> dict[str, Any]:
    """All that a `SystemRunner` needs, as plain data. `token` is the driver's, and `uid` the folder's."""
    system, source = loaded.campaign.systems[name], loaded.source
    keys = ("options", "interpreter", "timeout", "runtime_env")
    return {key: getattr(system, key) for key in keys} | {
        **system.kind.host_settings(loaded),
        "devices": bool(system.gpus or system.resources),
        "folder": str(folder.resolve()) if folder else None,
        "token": token,
        "home": str(source.working_folder),
        "host": sources(),
        "owner": f"{uid}/{name}",
        "exclusive": name == TARGET,
        "secrets": secrets_of(system),
        "needs": loaded.campaign.all_requirements.needs,
        "grace": GRACE[name == TARGET],
        "nice": 0 if name == TARGET else PROXY_NICENESS,
        "environment": None,
    }


class InProcess:
    def __init__(self, outcome: Callable[[Job], RawOutcome]) -> None:
        self._outcome = outcome

    @staticmethod
    def calling(function: Callable[..., Any], needs: Needs, secrets: Collection[str]) -> "InProcess":
        call = with_seed(function, {})

        def outcome(job: Job) -> RawOutcome:
            keep_trace = bool(job.get("trace"))
            run = functools.partial(call, job["scenario"], job["seed"])
            result = attempt(run, needs["metrics"], keep_trace or bool(needs["formulas"]))
            return hide_secrets_in(judged(result, needs, keep_trace=keep_trace), secrets)

        return InProcess(outcome)

    @staticmethod
    def reading(read: RowReader) -> "InProcess":
        return InProcess(lambda job: read(job["row"]))

    def run(self, jobs: list[Job], allowance: float) -> Reply:
        deadline, outcomes = time.monotonic() + allowance, list[RawOutcome]()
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
