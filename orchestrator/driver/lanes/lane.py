"""A lane hands one system's runs to its workers, and records what comes back."""

import contextlib
import io
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from actors.host.messages import Batch, Job
from actors.host.packed import pack_numbers
from actors.host.secrets import hide_secrets
from actors.protocol import RawOutcome, Reply
from orchestrator.campaign.model import System
from orchestrator.errors import WeakspotError
from orchestrator.scenarios.domain import Domain, Ints, Stored
from orchestrator.scenarios.signals import with_points, with_signals
from orchestrator.store.folder import Folder
from orchestrator.store.proxy_columns import ProxyBatch, as_column, packed_columns


@dataclass(eq=False)
class Work:
    """Jobs that one worker holds. None but the first starts after `allowance` seconds."""

    jobs: list[Job]
    allowance: float = 0.0
    proxy_runs: ProxyBatch | None = None  # for a proxy: the same runs, as they will be recorded
    batch: Batch | None = None  # for a vectorized system. Only a target's runs and reruns have `jobs` too.


def secrets_of(*systems: System) -> dict[str, str]:
    """The values of their secrets, from the driver's environment. They never reach the disk."""
    return {name: os.environ[name] for system in systems for name in system.secrets if name in os.environ}


def scenario_for_worker(domain: Domain, system: System, stored: Stored) -> Job:
    job: Job = {"scenario": domain.values(stored)}
    if domain.signals:
        job["scenario"] = with_signals(domain.signals, job["scenario"])
        job["signals"] = [name for name in domain.signals if name in job["scenario"]]
    row = stored[1]
    if system.command and domain.rows and row is not None and (spellings := domain.rows.spellings(row)):
        job["spellings"] = spellings
    return job


def batch_for_worker(
    domain: Domain,
    columns: dict[str, np.ndarray],
    physics: dict[str, np.ndarray],
    seeds: Ints,
    call_size: int,
    max_culprits: int,
) -> Batch:
    points = {point for signal in domain.signals.values() for point in signal.names}
    others = {name: values for name, values in columns.items() if name not in points}
    numbers = physics | {name: each.values(each.points_of(columns)) for name, each in domain.signals.items()}
    return {
        "count": len(seeds),
        "size": call_size,
        "max_culprits": max_culprits,
        "columns": packed_columns(domain, others, len(seeds))
        | {name: pack_numbers(v) for name, v in numbers.items()},
        "times": {name: signal.time.tolist() for name, signal in domain.signals.items()},
        "seeds": pack_numbers(seeds, "int32" if seeds.max() < 2**31 else ""),
    }


def batch_of_jobs(domain: Domain, jobs: list[Job], max_culprits: int, system: System) -> Batch:
    """For one call, or as many as the jobs take."""
    scenarios = [with_points(domain.signals, job["scenario"]) for job in jobs]
    columns = {name: as_column(domain, name, [each.get(name) for each in scenarios]) for name in domain.names}
    seeds = np.array([job["seed"] or 0 for job in jobs], np.int64)
    physics = {name: np.array([job["scenario"][name] for job in jobs]) for name in system.calibrate or ()}
    return batch_for_worker(domain, columns, physics, seeds, system.vectorized or 1, max_culprits)


class Lane(ABC):
    def __init__(self, folder: Folder, name: str, halt: Callable[[str], None]) -> None:
        self.folder, self.name, self.halt = folder, name, halt
        self.key = folder.campaign.key_of(name)  # as the campaign file has it
        self.system = system = folder.campaign.systems[name]
        has_files = system.kind.hosted and system.keep_files is not False and not system.vectorized
        self.keeps_files = folder.storage.durable and has_files
        self.call_size = self.system.vectorized or 1  # runs
        self.open = True  # hands out work
        self.held: set[Work] = set()
        self.last_active = time.monotonic()
        self.pace: float | None = None  # seconds for one call

    @abstractmethod
    def claim(self, shared: bool) -> Work | None:
        """Takes a worker's next jobs, if any. `shared` says whether the worker can reach the campaign folder."""

    @abstractmethod
    def deliver(self, work: Work, reply: Reply) -> None:
        """Records the outcomes of the first jobs, and frees those that were not started."""

    @abstractmethod
    def lose(self, work: Work, cause: str) -> None:
        """Settles the work of a worker that was lost, whose runs may or may not have started."""

    @property
    @abstractmethod
    def ready(self) -> int:
        """The calls that could be under way now."""

    @property
    def demand(self) -> int:
        """The workers that it could keep busy."""
        return self.ready

    @abstractmethod
    def note_workers(self, granted: int, loaded: int) -> None:
        """How many workers it is to have, and how many of them can take work now."""

    @property
    @abstractmethod
    def finished(self) -> bool:
        """Whether its budget is spent."""

    @property
    @abstractmethod
    def turn(self) -> int:
        """How many turns the lane has had. Where workers are scarce, the lane with the fewest goes first."""

    def let_go(self, work: Work) -> None:
        self.held.discard(work)
        self.last_active = time.monotonic()

    def halt_for_system(self, problem: str) -> None:
        secrets = secrets_of(*self.folder.campaign.systems.values())
        problem = hide_secrets(problem, secrets.values()).rstrip(".")  # Ray's own messages may hold them too
        self.halt(f"The {self.key} can't be run: {problem}.\nFix that and give the same command again.")

    def keep_shipped_trace(self, job: Job, outcome: RawOutcome, *, sync: bool = True) -> None:
        """Saves a trace that came with the outcome, from a callable or a worker that can't reach the folder."""
        if "trace_file" in outcome and job.get("trace"):
            with contextlib.suppress(WeakspotError):  # the result matters more than its files
                outcome["trace"] = self.folder.keep_trace(job["trace"], outcome["trace_file"], sync=sync)

    def keep_shipped(self, job: Job, outcome: RawOutcome) -> None:
        for name, content in outcome.pop("shipped", {}).items():
            with contextlib.suppress(WeakspotError):
                self.folder.storage.files.write(f"{job['files']}/{name}", io.BytesIO(content), sync=False)


# What runs a lane's jobs, and how one piece of work is carried out.


class WorkerLost(Exception):
    """The worker or its node is gone."""


class Runner(Protocol):
    """Such as `actors.system_runner.SystemRunner`."""

    def run(self, jobs: list[Job], allowance: float) -> Reply: ...

    def run_batch(self, batch: Batch, jobs: list[Job], allowance: float) -> Reply: ...

    def finish(self) -> Reply: ...


@contextlib.contextmanager
def settling(lane: Lane, work: Work) -> Iterator[None]:
    """Settles the work with the lane, whatever happens inside."""
    try:
        yield
    except BaseException as error:
        interrupted = "the driver was interrupted while it ran"
        lane.lose(work, str(error) if isinstance(error, WorkerLost) else interrupted)
        raise


def first_call(work: Work) -> tuple[Any, ...]:
    """The name of the runner's method, and its arguments."""
    return (*(("run_batch", work.batch) if work.batch else ("run",)), work.jobs, work.allowance)


def goes_on(lane: Lane, work: Work, reply: Reply) -> bool:
    """Delivers the reply. True if a run is still under way, which `finish` answers."""
    if reply["status"] == "refused":
        raise WorkerLost("another process had claimed the attempt")
    if reply["status"] == "aborted":
        raise WorkerLost("it was cut off")
    lane.deliver(work, reply)
    return reply["status"] == "busy"


def carry_out(lane: Lane, work: Work, runner: Runner) -> Reply:
    """Runs the work in this thread, and settles it with the lane."""
    method, *arguments = first_call(work)
    with settling(lane, work):
        reply: Reply = getattr(runner, method)(*arguments)
        while goes_on(lane, work, reply):
            reply = runner.finish()
    return reply
