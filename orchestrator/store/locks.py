"""Who may write to a folder: any one writer at a time, and one driver."""

import contextlib
import fcntl
import json
import os
import shlex
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from orchestrator.errors import InputError, WeakspotError
from orchestrator.files import require_no_link
from orchestrator.store.journal import Unwritable

WRITER_PATIENCE = 120.0
BEAT = 2.0
SILENCE = 20.0  # seconds without a beat, after which a driver on another host counts as dead


def _open_lock(path: Path) -> int:
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    except OSError as error:
        require_no_link(path)
        raise Unwritable(
            f"{path.parent} can't be written: {error.strerror}. Check its rights and free space."
        ) from None


def _lock(file: int, kind: int, patience: float, path: Path) -> bool:
    until = time.monotonic() + patience
    while True:
        try:
            fcntl.flock(file, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= until:
                return False
            time.sleep(0.002)
        except OSError as error:
            raise WeakspotError(
                f"{path.parent} is on a file system without locks ({error.strerror}). "
                "Mount it with locking (on Lustre, the flock option), or use another --out."
            ) from None
        else:
            return True


@contextlib.contextmanager
def writing(folder: Path) -> Iterator[None]:
    path = folder / "write.lock"
    file = _open_lock(path)
    try:
        if not _lock(file, fcntl.LOCK_EX, WRITER_PATIENCE, path):
            raise WeakspotError(
                f"Another process has held {path} for minutes. Resume or end it, then try again."
            )
        try:
            yield
        finally:
            fcntl.flock(file, fcntl.LOCK_UN)  # a forked child may hold a copy of the descriptor
    finally:
        os.close(file)


def _read_beat(folder: Path) -> dict[str, Any] | None:
    path = folder / "driver.json"
    try:
        beat = {**json.loads(path.read_text())} if path.is_file() else {}
    except (OSError, ValueError, TypeError, RecursionError):
        return None
    types = {"token": str, "host": str, "pid": int, "time": int | float}
    return beat if all(isinstance(beat.get(key), kind) for key, kind in types.items()) else None


def beating_elsewhere(folder: Path, patience: float | None = None) -> bool:
    """Whether a driver lives on another host. Clocks differ between hosts, so this waits for its next beat."""
    first, until = _read_beat(folder), time.monotonic() + (patience or SILENCE)
    while first and first["host"] != os.uname().nodename and time.monotonic() < until:
        time.sleep(0.2)
        if (beat := _read_beat(folder)) != first:
            return beat is not None
    return False


def _elsewhere(folder: Path, beat: dict[str, Any] | None) -> bool:
    """Whether the heartbeat is recent and comes from another host, where our lock may not reach.

    A time far in the future is no sign of life: that host's clock is wrong, or the file was copied. If a
    driver does live there, its next heartbeat shows it.
    """
    if beat is None or beat["host"] == os.uname().nodename:
        return False
    age = time.time() - beat["time"]
    return abs(age) < SILENCE or (age < 0 and beating_elsewhere(folder, patience=1.5 * BEAT))


def live_driver(folder: Path) -> dict[str, Any] | None:
    """The latest word from the folder's driver, or None if it has none."""
    beat, path = _read_beat(folder), folder / "driver.lock"
    if path.is_file():
        with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
            if not _lock(file.fileno(), fcntl.LOCK_SH, 0, path):
                return beat or {}
    return beat if _elsewhere(folder, beat) else None


class Lease:
    """The right to drive a folder: a lock that ends with the process, and a heartbeat that other hosts can see."""

    def __init__(self, folder: Path) -> None:
        self.token = os.urandom(8).hex()
        self.progress: dict[str, Any] = {}  # what `status` shows of work under way
        self._folder = folder
        self._released = threading.Event()
        self._file = _open_lock(folder / "driver.lock")
        try:
            self._acquire()
        except BaseException:
            os.close(self._file)
            raise
        self._thread = threading.Thread(target=self._keep_beating, daemon=True)
        self._beat()
        self._thread.start()

    def _acquire(self) -> None:
        locked = _lock(self._file, fcntl.LOCK_EX, 1, self._folder / "driver.lock")
        if not locked or beating_elsewhere(self._folder):
            beat = _read_beat(self._folder)
            who = f" (process {beat['pid']} on {beat['host']})" if beat else ""
            raise InputError(
                f"{self._folder} already has a driver{who}. "
                f"End it with `weakspot stop {shlex.quote(str(self._folder))}`, or use another --out."
            )

    def _beat(self) -> None:
        beat = {"token": self.token, "host": os.uname().nodename, "pid": os.getpid(), "time": time.time()}
        partial = self._folder / ".driver.json.partial"
        with contextlib.suppress(OSError):  # a full disk is reported by the ledger
            partial.unlink(missing_ok=True)  # it may be a link
            with partial.open("x") as file:
                json.dump(beat | self.progress, file)
            partial.replace(self._folder / "driver.json")

    def _keep_beating(self) -> None:
        while not self._released.wait(BEAT):
            self._beat()

    def release(self) -> None:
        if self._released.is_set():
            return
        self._released.set()
        self._thread.join()
        if (_read_beat(self._folder) or {}).get("token") == self.token:
            (self._folder / "driver.json").unlink(missing_ok=True)
        fcntl.flock(self._file, fcntl.LOCK_UN)
        os.close(self._file)
