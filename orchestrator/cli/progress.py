"""What `run` shows meanwhile: each target result as it comes, and the budgets as bars or as plain lines."""

import contextlib
import math
import sys
import time
from collections.abc import Sequence
from typing import Any, Self

from orchestrator.cli.printing import plain, say
from orchestrator.cli.status_text import describe_budget, describe_run, describe_scenario
from orchestrator.folder.folder import Folder
from orchestrator.formatting import counted, quoted
from orchestrator.views.status import status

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
                self._tasks[folder, name] = self._bars.add_task(
                    plain(f"{figures['name']} {name}"), total=1, text=""
                )
            shares = [
                part[used] / part[limit]
                for used, limit in (("used", "budget_runs"), ("seconds", "budget_seconds"))
                if part[limit]
            ]
            self._bars.update(self._tasks[folder, name], completed=max(shares, default=0), text=texts[name])
        with contextlib.suppress(OSError):
            self._bars.refresh()
