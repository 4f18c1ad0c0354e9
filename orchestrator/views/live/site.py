"""The campaigns that a server shows, and the slow work that is under way for each."""

import multiprocessing
import os
import re
import secrets
import shlex
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar

from orchestrator.errors import WeakspotError
from orchestrator.operations import asking
from orchestrator.operations.results import Upload
from orchestrator.store.code_names import is_blind
from orchestrator.store.folder import OpenFolder
from orchestrator.store.ledger import acting_as
from orchestrator.store.location import Location
from orchestrator.store.snapshot import Snapshot

# What the background processes do. Each keeps its folders open, and reads only what is new in them.


_opened = cache(OpenFolder)
BLIND = (
    "<p>They would tell the operator which candidate is which, so this page shows them once the comparison is over. "
    "<code>weakspot report</code> gives them now.</p>"
)


def render_findings(path: Location) -> tuple[str, int, list[str]]:
    """The report's article, the number of results that it rests on, and the parameters that matter, the most first."""
    from orchestrator.modes.campaign_findings import CampaignFindings
    from orchestrator.views.report.page import render_article

    found = CampaignFindings(_opened(path).snapshot())
    if is_blind(found.snapshot.state):
        return BLIND, len(found.runs), []
    return render_article(found), len(found.runs), found.what_matters


def choose_next_run(path: Location, operator: str, device: str) -> None:
    with acting_as(operator):
        asking.propose_and_take(_opened(path).current(), operator, device)


# Slow work, in a process of its own, so that it holds neither a lock nor the interpreter of the server.


Result = TypeVar("Result")


def _start_worker(niceness: int) -> None:
    def end_with_server() -> None:
        server = multiprocessing.parent_process()
        assert server
        server.join()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.nice(niceness)
    threading.Thread(target=end_with_server, daemon=True).start()


class Background:
    """One job at a time. The process starts with the first job, and again if it has died."""

    def __init__(self, niceness: int = 0) -> None:
        self._niceness, self._guard = niceness, threading.Lock()
        self._pool: ProcessPoolExecutor | None = None

    def submit(self, job: Callable[..., Result], *arguments: Any) -> Future[Result]:
        with self._guard:
            if self._pool:
                try:
                    return self._pool.submit(job, *arguments)
                except BrokenExecutor:
                    self._pool.shutdown(wait=False)
            context = multiprocessing.get_context("spawn")
            self._pool = ProcessPoolExecutor(1, context, _start_worker, (self._niceness,))
            return self._pool.submit(job, *arguments)


def problem_of(job: Future[Any]) -> str:
    """Why a job that has ended gave no result; otherwise empty."""
    error = job.exception()
    if isinstance(error, BrokenExecutor):
        return "Its process was ended, perhaps for lack of memory."
    return "" if error is None else str(error) if isinstance(error, WeakspotError) else repr(error)


# The logs that entries have brought. Each waits on disk until its entry is recorded, so it is sent only once.


KEPT_SECONDS = 3600
ON_DISK = "/var/tmp"


def spool_to_disk() -> None:
    """Starlette spools an upload to the temporary folder, and many systems keep /tmp in memory."""
    if not os.environ.get("TMPDIR") and os.access(ON_DISK, os.W_OK | os.X_OK):
        tempfile.tempdir = ON_DISK


class ReceivedLogs:
    """Threads share it with no lock, as each step on the dict is atomic."""

    def __init__(self) -> None:
        self._logs: dict[str, tuple[Path, float]] = {}  # by handle: the file, and when it came

    def keep(self, upload: Upload) -> str:
        """Returns its handle. The file has the sender's name, whose ending tells its format."""
        self.forget_older_than(KEPT_SECONDS)
        handle, path = secrets.token_hex(16), Path(tempfile.mkdtemp(prefix="weakspot-log-"), upload.safe_name)
        self._logs[handle] = (path, time.monotonic())
        try:
            with path.open("wb") as file:
                shutil.copyfileobj(upload.content, file)
        except OSError:
            self.forget(handle)
            raise
        return handle

    def path(self, handle: str) -> Path | None:
        """None once it is gone, as after a restart."""
        path, _ = self._logs.get(handle, (None, 0))
        return path if path and path.exists() else None

    def forget(self, handle: str) -> None:
        if kept := self._logs.pop(handle, None):
            shutil.rmtree(kept[0].parent, ignore_errors=True)

    def forget_older_than(self, seconds: float) -> None:
        for handle, (_, came) in self._logs.copy().items():
            if came <= time.monotonic() - seconds:
                self.forget(handle)


SECONDS_AFTER_A_FAULT = 30.0  # before the findings are tried again with nothing new on record


@dataclass(frozen=True)
class RenderedFindings:
    html: str = ""
    results: int = 0
    matters: Sequence[str] = ()
    problem: str = ""
    renewing: bool = False


class LiveFindings:
    """The latest findings. They are worked out again only while someone looks, and something is new."""

    def __init__(self, path: Location, worker: Background) -> None:
        self._path, self._worker, self._guard = path, worker, threading.RLock()
        self._found = RenderedFindings()
        self._version: object = None
        self._busy, self._began, self._rest_until = False, 0.0, 0.0

    def latest(self, snapshot: Snapshot) -> RenderedFindings:
        state, now = snapshot.state, time.monotonic()
        totals = [snapshot.proxy_totals(name) for name in snapshot.campaign.proxy_systems]
        version = (state.uid, state.records, state.updated_at, len(state.results), totals)
        with self._guard:
            try_again = self._found.problem and now > self._rest_until + SECONDS_AFTER_A_FAULT
            if (version != self._version or try_again) and not self._busy and now >= self._rest_until:
                job = self._worker.submit(render_findings, self._path)
                self._version, self._busy, self._began = version, True, now
                job.add_done_callback(self._finish)
            return replace(self._found, renewing=self._busy or version != self._version)

    def _finish(self, job: Future[tuple[str, int, list[str]]]) -> None:
        with self._guard:
            problem = problem_of(job)
            self._found = (
                replace(self._found, problem=problem) if problem else RenderedFindings(*job.result())
            )
            # A rest of half the time taken keeps an open page from holding a core while the proxies run.
            now = time.monotonic()
            self._busy, self._rest_until = False, now + (now - self._began) / 2


class ServedCampaign:
    def __init__(self, path: Location, address: str, analysis: Background, planning: Background) -> None:
        self.as_given, self.address = shlex.quote(str(path)), address
        self.path = path.absolute()  # the working folder changes while a task's scorer is loaded
        self.folder = OpenFolder(self.path)
        self.findings = LiveFindings(self.path, analysis)
        self._planning = planning
        self._choices: dict[tuple[str, str], Future[None]] = {}  # by operator and device

    @cached_property
    def folder_for_status(self) -> OpenFolder:
        """After a limit has changed, the status reads a proxy's whole log. No entry must wait for that."""
        return OpenFolder(self.path)

    def choose_for(self, operator: str, device: str) -> None:
        """Has the next batch proposed, and a run of it given to the operator."""
        if not self.is_choosing_for(operator, device):
            self._choices[operator, device] = self._planning.submit(
                choose_next_run, self.path, operator, device
            )

    def is_choosing_for(self, operator: str, device: str) -> bool:
        job = self._choices.get((operator, device))
        return bool(job and not job.done())

    def problem_in_choosing(self, operator: str, device: str) -> str:
        job = self._choices.get((operator, device))
        return problem_of(job) if job and job.done() else ""


class Site:
    def __init__(
        self, paths: Sequence[Location], *, read_only: bool = False, run_scorer: bool = False, root: str = ""
    ) -> None:
        """`root` is the path that a reverse proxy puts before every address."""
        self.read_only, self.run_scorer, self.root = read_only, run_scorer, root
        self.logs = ReceivedLogs()
        analysis, planning = Background(niceness=10), Background()
        self.campaigns: dict[str, ServedCampaign] = {}
        for resolved, path in {path.resolve(): path for path in paths}.items():
            key = name = re.sub(r"[^A-Za-z0-9_-]+", "-", resolved.name).strip("-") or "campaign"
            copies = 1
            while key in self.campaigns:
                key = f"{name}-{(copies := copies + 1)}"
            self.campaigns[key] = ServedCampaign(path, f"{root}/c/{key}/", analysis, planning)

    def close(self) -> None:
        self.logs.forget_older_than(0)
        for process in multiprocessing.active_children():
            process.kill()  # a record is whole or dropped, so a job may be cut off anywhere
