"""A folder that stays open for weeks."""

import threading
from pathlib import Path

from orchestrator.files import LEDGER_FILE
from orchestrator.folder.folder import Folder
from orchestrator.ledger.history import History
from orchestrator.ledger.journal import Damaged
from orchestrator.snapshot.snapshot import Snapshot

HEAD = 256  # bytes at the ledger's start, which hold its time of creation and its uid


class OpenFolder:
    """Meanwhile it may be restored from a backup, or deleted and begun anew. It is then opened again."""

    def __init__(self, path: Path) -> None:
        self.path, self._guard = path, threading.Lock()
        self._open()

    def _identity(self) -> object:
        try:
            with (ledger := self.path / LEDGER_FILE).open("rb") as file:
                return ledger.stat().st_ino, file.read(HEAD)
        except OSError:
            return None

    def _open(self) -> None:
        identity = self._identity()
        self._folder, self.history = Folder.open(self.path), History(self.path)
        self._opened = identity

    def current(self) -> Folder:
        with self._guard:
            if self._identity() != self._opened:
                self._open()
            try:
                self._folder.ledger.refresh()
            except Damaged:
                self._opened = None
                self._open()
            return self._folder

    def snapshot(self) -> Snapshot:
        return self.current().recovered_snapshot()
