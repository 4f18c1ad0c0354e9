"""A campaign's folder: the journal of events, the state that it folds into, and the proxies' results."""

import getpass
import os
import shlex
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from orchestrator.errors import InputError
from orchestrator.files import LEDGER_FILE
from orchestrator.ledger import locks
from orchestrator.ledger.journal import Damaged, FileJournal, Journal, MemoryJournal
from orchestrator.ledger.proxy_log import ProxyLog, ProxyRuns, Totals, joined
from orchestrator.ledger.state import State

FORMAT = 1


class Events(list[dict[str, Any]]):
    def add(self, event: str, **fields: Any) -> None:
        for key in fields.keys() & ("reason", "error", "cause", "version"):
            # An argument or a file's name may be no UTF-8, and no view could ever show the record.
            fields[key] = fields[key].encode("utf-8", "replace").decode()
        self.append({"event": event, **fields})


@cache
def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return str(os.getuid())


class Ledger:
    """With no folder, it lives in memory. Threads share one ledger; processes each open their own."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.state = State()
        self._journal = self._open_journal(LEDGER_FILE)
        self._logs: dict[str, ProxyLog] = {}
        self._logs_read_as: object = None
        self._guard = threading.RLock()
        self._writing = False
        self._catch_up()

    @staticmethod
    def open(folder: Path) -> "Ledger":
        ledger = Ledger(folder) if (folder / LEDGER_FILE).is_file() else None
        if ledger is None or not ledger.state.uid:
            nearby = [Path("runs", folder.name, LEDGER_FILE), *sorted(folder.glob(f"*/{LEDGER_FILE}"))]
            cure = next(
                (
                    f"Did you mean {path.parent}?"
                    for path in nearby
                    if path.is_file() and path.parent != folder
                ),
                f"Start one with `weakspot run CAMPAIGN --out {shlex.quote(str(folder))}`.",
            )
            raise InputError(f"{folder} holds no campaign. {cure}")
        return ledger

    def _open_journal(self, name: str) -> Journal:
        return FileJournal(self.folder / name) if self.folder else MemoryJournal()

    def _catch_up(self) -> None:
        for record in self._journal.read_new():
            try:
                if record["events"][0].get("format", FORMAT) <= FORMAT:
                    self.state.apply(record)
                    continue
            except (AttributeError, LookupError, TypeError, ValidationError):
                pass  # its checksum holds, so it is no damage, but an event, field or key that we don't know
            raise Damaged(f"{self.folder} was written by a later weakspot. Upgrade to open it.")

    @contextmanager
    def reading(self) -> Iterator[State]:
        """The state as last read, which no other thread changes meanwhile."""
        with self._guard:
            yield self.state

    def refresh(self) -> bool:
        """Reads what other processes have recorded, and says if there was any. It needs no right to write."""
        with self._guard:
            before = self.state.records
            self._catch_up()
            return self.state.records > before

    @contextmanager
    def _write_lock(self) -> Iterator[None]:
        if self.folder is None or self._writing:
            yield
            return
        with locks.writing(self.folder):
            self._writing = True
            try:
                yield
            finally:
                self._writing = False

    @contextmanager
    def transaction(self) -> Iterator[Events]:
        """The events added inside are on disk afterwards, all or none. The state is current inside."""
        with self._guard, self._write_lock():
            self._catch_up()
            events = Events()
            yield events
            if events:
                record = {
                    "at": datetime.now(UTC).isoformat(timespec="milliseconds"),
                    "by": _user(),
                    "events": events,
                }
                self._journal.append(record)
                self.state.apply(record)

    def driver(self) -> dict[str, Any] | None:
        return locks.live_driver(self.folder) if self.folder else None

    def _log(self, name: str) -> ProxyLog:
        campaign = self.state.campaign
        if self._logs_read_as is not campaign:
            self._logs, self._logs_read_as = {}, campaign
        if name not in self._logs:
            self._logs[name] = ProxyLog(name, self._open_journal(f"proxies/{name}.jsonl"), campaign)
        return self._logs[name]

    def proxy(self, name: str) -> ProxyLog:
        """A proxy's whole log, up to date."""
        with self._guard:
            log = self._log(name)
            log.catch_up()
            return log

    def proxy_runs(self, name: str) -> ProxyRuns:
        with self._guard:
            parts = self.proxy(name).parts()
        return joined(parts)

    def proxy_totals(self, name: str) -> Totals:
        """Takes the same time however long the log is."""
        with self._guard:
            return self._log(name).recorded_totals() or self.proxy(name).totals

    @property
    def proxy_names(self) -> list[str]:
        """The campaign's proxies, then those that it once had."""
        current = list(self.state.campaign.proxy_systems)
        return current + [name for name in self.state.series if name not in current]
