"""Driving campaigns from a terminal, which shows their progress and may send signals."""

import contextlib
import math
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import click

from orchestrator.cli.main import say
from orchestrator.cli.status_text import describe_budget, describe_run
from orchestrator.driver.launch import ClusterOptions, cluster_for
from orchestrator.driver.loop import Loop
from orchestrator.driver.session import Session
from orchestrator.formatting import counted, plain, quoted
from orchestrator.store.folder import Folder
from orchestrator.store.text import describe_scenario
from orchestrator.views.status import status

# What `run` shows meanwhile: each target result as it comes, and the budgets as bars or as plain lines.


BAR_SECONDS = 0.5
FIRST_LINE_SECONDS, MAX_LINE_SECONDS = 5.0, 300.0  # lines thin out, so that a log of weeks stays short


class Progress:
    def __init__(self, folders: Sequence[Folder]) -> None:
        self._folders = folders
        self._told = {folder: len(folder.state.results) for folder in folders}
        self._announced: set[tuple[Folder, str, int]] = set()
        self._lines: dict[Folder, str] = {}
        self._began, self._shown = time.monotonic(), -math.inf
        self._bars: Any = None
        self._tasks: dict[tuple[Folder, str], Any] = {}

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            from rich import console, progress

            self._bars = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(bar_width=24),
                progress.TextColumn("{task.fields[text]}", markup=False),
                console=console.Console(stderr=True, soft_wrap=True),
                transient=True,
                auto_refresh=False,
                redirect_stdout=False,
            )
            self._bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bars:
            with contextlib.suppress(OSError):
                self._bars.stop()

    def update(self) -> None:
        for folder in self._folders:
            for line in self._news(folder):
                say(f"{folder.campaign.name}: {line}" if len(self._folders) > 1 else line)
        now = time.monotonic()
        pause = min(MAX_LINE_SECONDS, max(FIRST_LINE_SECONDS, (now - self._began) / 10))
        if now - self._shown >= (BAR_SECONDS if self._bars else pause):
            self._shown = now
            for folder in self._folders:
                self._show_budgets(folder)

    def _news(self, folder: Folder) -> list[str]:
        snapshot = folder.snapshot()
        state = snapshot.state
        lines = [describe_run(snapshot, state.runs[run_id]) for run_id in state.results[self._told[folder] :]]
        self._told[folder] = len(state.results)
        for run in [*(run for run in state.unknown if not run.retried_as), *filter(state.held, state.open)]:
            if (key := (folder, run.id, run.attempts)) not in self._announced:
                self._announced.add(key)
                approve = f"weakspot approve {quoted(folder.path)} --id {run.id}"
                held = f"{run.id} waits for approval ({describe_scenario(snapshot, run)}): {approve}"
                lines.append(describe_run(snapshot, run) if run.state == "unknown" else held)
        return lines

    def _show_budgets(self, folder: Folder) -> None:
        figures = status(folder.snapshot())
        parts = {"target": figures["target"], **figures["proxies"]}
        texts = {
            name: f"{describe_budget(part)}, {counted(part['failures'], 'failure')}"
            for name, part in parts.items()
        }
        if not self._bars:
            line = f"{figures['name']}: " + "; ".join(f"{name} {text}" for name, text in texts.items())
            if line != self._lines.get(folder):
                say(line)
                self._lines[folder] = line
            return
        for name, part in parts.items():
            if (folder, name) not in self._tasks:
                title = plain(f"{figures['name']} {name}")
                self._tasks[folder, name] = self._bars.add_task(title, total=1, text="")
            budgets = [(part["used"], part["budget_runs"]), (part["seconds"], part["budget_seconds"])]
            shares = [used / budget for used, budget in budgets if budget]
            self._bars.update(self._tasks[folder, name], completed=max(shares, default=0), text=texts[name])
        with contextlib.suppress(OSError):
            self._bars.refresh()


SWITCH_SECONDS = 0.0005  # a worker's thread must get its turn quickly while a strategy computes


@contextlib.contextmanager
def on_signals(handler: Callable[..., Any]) -> Iterator[None]:
    """Handles the signals that ask a driver to stop. SIGHUP stays ignored under nohup."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


def drive(loops: Sequence[Loop], cluster_options: ClusterOptions) -> bool:
    """Runs the campaigns until they end, and returns whether a signal interrupted them."""

    sys.setswitchinterval(SWITCH_SECONDS)
    session: Session | None = None
    early = []
    for loop in loops:
        loop.heartbeat.say = say

    def interrupt(*_: Any) -> None:
        early.append(True)
        for loop in loops:
            loop.heartbeat.patient = False
        if session:
            session.interrupts += 1
        elif len(early) > 1:  # the cluster may never answer
            os._exit(1)

    # Ray sets its own handler for SIGTERM as it starts, so ours is set before and after.
    with on_signals(interrupt), cluster_for(loops, cluster_options) as cluster, on_signals(interrupt):
        if early:
            raise click.Abort
        session = Session(loops, cluster, say, cluster_options.patience)
        with Progress([loop.folder for loop in loops]) as progress:
            session.run(progress.update)
    return bool(early)
