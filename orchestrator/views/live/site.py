"""The campaigns that a server shows, and the slow work that is under way for each."""

import re
import shlex
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from orchestrator.store.folder import OpenFolder
from orchestrator.store.snapshot import Snapshot
from orchestrator.views.live import background
from orchestrator.views.live.background import Background, end_all_workers, problem_of
from orchestrator.views.live.received_logs import ReceivedLogs

SECONDS_AFTER_A_FAULT = 30.0  # before the findings are tried again with nothing new on record


@dataclass(frozen=True)
class RenderedFindings:
    html: str = ""
    results: int = 0
    problem: str = ""
    renewing: bool = False


class LiveFindings:
    """The latest findings. They are worked out again only while someone looks, and something is new."""

    def __init__(self, path: Path, worker: Background) -> None:
        self._path, self._worker, self._guard = path, worker, threading.RLock()
        self._html, self._results, self._problem = "", 0, ""
        self._version: object = None
        self._busy, self._began, self._rest_until = False, 0.0, 0.0

    def latest(self, snapshot: Snapshot) -> RenderedFindings:
        state, now = snapshot.state, time.monotonic()
        totals = [snapshot.proxy_totals(name) for name in snapshot.campaign.proxy_systems]
        version = (state.uid, state.records, state.updated_at, len(state.results), totals)
        with self._guard:
            due = version != self._version or (
                self._problem and now > self._rest_until + SECONDS_AFTER_A_FAULT
            )
            if due and not self._busy and now >= self._rest_until:
                job = self._worker.submit(background.render_findings, self._path)
                self._version, self._busy, self._began = version, True, now
                job.add_done_callback(self._finish)
            return RenderedFindings(
                self._html, self._results, self._problem, self._busy or version != self._version
            )

    def _finish(self, job: Future[tuple[str, int]]) -> None:
        with self._guard:
            self._problem = problem_of(job)
            if not self._problem:
                self._html, self._results = job.result()
            # A rest of half the time taken keeps an open page from holding a core while the proxies run.
            now = time.monotonic()
            self._busy, self._rest_until = False, now + (now - self._began) / 2


class ServedCampaign:
    def __init__(self, path: Path, key: str, analysis: Background, planning: Background) -> None:
        self.as_given, self.address = shlex.quote(str(path)), f"/c/{key}/"
        self.path = path.absolute()  # the working folder changes while a task's scorer is loaded
        self.folder = OpenFolder(self.path)
        self.findings = LiveFindings(self.path, analysis)
        self._planning = planning
        self._choices: dict[str, Future[None]] = {}  # by operator

    @cached_property
    def folder_for_status(self) -> OpenFolder:
        """After a limit has changed, the status reads a proxy's whole log. No entry must wait for that."""
        return OpenFolder(self.path)

    def choose_for(self, operator: str) -> None:
        """Has the next batch proposed, and a run of it given to the operator."""
        if not self.is_choosing_for(operator):
            self._choices[operator] = self._planning.submit(background.choose_next_run, self.path, operator)

    def is_choosing_for(self, operator: str) -> bool:
        return operator in self._choices and not self._choices[operator].done()

    def problem_in_choosing(self, operator: str) -> str:
        job = self._choices.get(operator)
        return problem_of(job) if job and job.done() else ""


class Site:
    def __init__(self, paths: Sequence[Path], *, read_only: bool = False, run_scorer: bool = False) -> None:
        self.read_only, self.run_scorer = read_only, run_scorer
        self.logs = ReceivedLogs()
        analysis, planning = Background(niceness=10), Background()
        self.campaigns: dict[str, ServedCampaign] = {}
        for resolved, path in {path.resolve(): path for path in paths}.items():
            key = name = re.sub(r"[^A-Za-z0-9_-]+", "-", resolved.name).strip("-") or "campaign"
            copies = 1
            while key in self.campaigns:
                key = f"{name}-{(copies := copies + 1)}"
            self.campaigns[key] = ServedCampaign(path, key, analysis, planning)

    def close(self) -> None:
        self.logs.close()
        end_all_workers()
