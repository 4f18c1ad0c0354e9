"""The logs that entries have brought. Each waits on disk until its entry is recorded, so it is sent only once."""

import os
import secrets
import shutil
import tempfile
import threading
import time
from pathlib import Path

from orchestrator.operations.attaching import Upload

KEPT_SECONDS = 3600
ON_DISK = "/var/tmp"


def spool_to_disk() -> None:
    """Starlette spools an upload to the temporary folder, and many systems keep /tmp in memory."""
    if not os.environ.get("TMPDIR") and os.access(ON_DISK, os.W_OK | os.X_OK):
        tempfile.tempdir = ON_DISK


class ReceivedLogs:
    def __init__(self) -> None:
        self._guard = threading.Lock()
        self._logs: dict[str, tuple[Path, float]] = {}  # by handle: the file, and when it came

    def keep(self, upload: Upload) -> str:
        """Returns its handle. The file has the sender's name, whose ending tells its format."""
        self._forget_older_than(KEPT_SECONDS)
        handle, path = secrets.token_hex(16), Path(tempfile.mkdtemp(prefix="weakspot-log-"), upload.safe_name)
        with self._guard:
            self._logs[handle] = (path, time.monotonic())
        try:
            with path.open("wb") as file:
                upload.copy_to(file)
        except OSError:
            self.forget(handle)
            raise
        return handle

    def path(self, handle: str) -> Path | None:
        """None once it is gone, as after a restart."""
        with self._guard:
            path, _ = self._logs.get(handle, (None, 0))
        return path if path and path.exists() else None

    def forget(self, handle: str) -> None:
        with self._guard:
            path, _ = self._logs.pop(handle, (None, 0))
        if path:
            shutil.rmtree(path.parent, ignore_errors=True)

    def _forget_older_than(self, seconds: float) -> None:
        with self._guard:
            old = [handle for handle, (_, came) in self._logs.items() if came <= time.monotonic() - seconds]
        for handle in old:
            self.forget(handle)

    def close(self) -> None:
        self._forget_older_than(0)
