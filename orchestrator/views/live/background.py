"""Slow work on folders that stay open, in processes of its own."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from orchestrator.errors import WeakspotError
from orchestrator.operations import asking
from orchestrator.store.folder import OpenFolder
from orchestrator.store.ledger import acting_as

# What the background processes do. Each keeps its folders open, and reads only what is new in them.


_opened = cache(OpenFolder)


def render_findings(path: Path) -> tuple[str, int]:
    """The report's article, and the number of results that it rests on."""
    from orchestrator.modes.campaign_findings import CampaignFindings
    from orchestrator.views.report.page import render_article

    found = CampaignFindings(_opened(path).snapshot())
    return render_article(found), len(found.runs)


def choose_next_run(path: Path, operator: str) -> None:
    with acting_as(operator):
        asking.propose_and_take(_opened(path).current(), operator)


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


def end_all_workers() -> None:
    """At once. A record is whole or dropped, so a job may be cut off anywhere."""
    for process in multiprocessing.active_children():
        process.kill()


def problem_of(job: Future[Any]) -> str:
    """Why a job that has ended gave no result; otherwise empty."""
    error = job.exception()
    if isinstance(error, BrokenExecutor):
        return "Its process was ended, perhaps for lack of memory."
    return "" if error is None else str(error) if isinstance(error, WeakspotError) else repr(error)
