"""A lane hands one system's runs to its workers, and records what comes back."""

import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from actors.run_files import keep_trace
from orchestrator.campaign.model import System
from orchestrator.files import link_in_campaign
from orchestrator.folder.folder import Folder

Job = dict[str, Any]
RawOutcome = dict[str, Any]  # the fields of an `Outcome` as a worker sends them, and any files it ships


@dataclass(eq=False)
class Work:
    """Jobs that one worker holds. None but the first starts after `allowance` seconds."""

    jobs: list[Job]
    allowance: float = 0.0
    items: list[Any] = field(default_factory=list)  # what the lane knows of each job


class Lane(ABC):
    def __init__(self, folder: Folder, name: str, halt: Callable[[str], None]) -> None:
        self.folder, self.name, self.halt = folder, name, halt
        self.system: System = folder.campaign.systems[name]
        self.keeps_files = bool(
            folder.path and self.system.kind.hosted and self.system.keep_files is not False
        )
        self.open = True  # hands out work
        self.held: set[Work] = set()
        self.last_active = time.monotonic()
        self.pace: float | None = None  # seconds for one run

    @abstractmethod
    def claim(self, shared: bool) -> Work | None:
        """Takes a worker's next jobs, if any. `shared` says whether the worker can reach the campaign folder."""

    @abstractmethod
    def deliver(self, work: Work, outcomes: list[RawOutcome], busy: bool = False) -> None:
        """Records the outcomes of the first jobs, and frees the others. With `busy`, the next job is still running."""

    @abstractmethod
    def lose(self, work: Work, cause: str) -> None:
        """Settles the work of a worker that was lost, whose runs may or may not have started."""

    @property
    @abstractmethod
    def ready(self) -> int:
        """The runs that could be under way now."""

    @property
    @abstractmethod
    def finished(self) -> bool:
        """Whether its budget is spent."""

    @property
    @abstractmethod
    def turn(self) -> int:
        """How many turns the lane has had. Where workers are scarce, the lane with the fewest goes first."""

    def keep_shipped_trace(self, job: Job, outcome: RawOutcome) -> None:
        """Saves a trace that came with the outcome, from a callable or a worker that can't reach the folder."""
        if "trace_csv" in outcome and self.folder.path:
            keep_trace(self.folder.path, job["trace"], outcome)

    def keep_shipped(self, job: Job, outcome: RawOutcome) -> None:
        for name, content in outcome.pop("shipped", {}).items():
            assert self.folder.path
            path = self.folder.path / job["files"] / name
            if link_in_campaign(path):
                continue
            with contextlib.suppress(OSError):  # the result matters more than its files
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
