"""A campaign in a folder on a disk, which several hosts may share. Nothing is written through a link."""

import contextlib
import errno
import fcntl
import json
import os
import shlex
import shutil
import threading
import time
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

from orchestrator.errors import InputError, WeakspotError
from orchestrator.files import LEDGER_FILE, POOL_FILE, link_in_campaign, link_refusal, require_no_link
from orchestrator.store.storage import (
    FILES,
    PROXIES,
    RECEIPTS,
    TRACES,
    Damaged,
    Files,
    Heartbeat,
    Journal,
    Lease,
    Record,
    Unwritable,
)

SEAL_LENGTH = len(b',"crc":"00000000"}')
HEAD = 256  # bytes at a ledger's start, which hold its time of creation and its uid
WRITE_LOCK, DRIVER_LOCK, HEARTBEAT = "write.lock", "driver.lock", "driver.json"
WRITER_PATIENCE = 120.0
BEAT = 2.0
SILENCE = 20.0  # seconds without a beat, after which a driver on another host counts as dead


class DiskStorage:
    durable = True

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lease: Lease = DiskLease(path)
        self.files: Files = DiskFiles(path)

    def journal(self, name: str) -> Journal:
        return DiskJournal(self.path / name)

    def prepare(self) -> None:
        path = self.path
        for name in (LEDGER_FILE, PROXIES, RECEIPTS, FILES, TRACES):
            require_no_link(path / name)
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{path} can't be made a folder: {error.strerror}. Choose another place."
            ) from None
        for name in () if (path / LEDGER_FILE).is_file() else (PROXIES, RECEIPTS, POOL_FILE):
            if (path / name).exists():
                raise InputError(
                    f"{path} holds {name}, a name that a campaign's folder uses, but no {LEDGER_FILE}. "
                    "Restore that file if it was lost, or choose another folder."
                )

    def for_workers(self) -> dict[str, str]:
        return {"folder": str(self.path.resolve()), "heartbeat": HEARTBEAT}


def seal(record: Record) -> bytes:
    body = json.dumps(record, separators=(",", ":"), allow_nan=False).encode()[:-1]
    return b'%s,"crc":"%08x"}' % (body, zlib.crc32(body))


def unseal(line: bytes) -> Record | None:
    line = line.rstrip(b"\r\n")
    body = line[:-SEAL_LENGTH]
    if line[-SEAL_LENGTH:] != b',"crc":"%08x"}' % zlib.crc32(body):
        return None
    try:
        record: Record = json.loads(body + b"}")
    except (ValueError, RecursionError):  # the checksum fits, but we never wrote this
        return None
    return record


def _sync_folder(path: Path) -> None:
    folder = os.open(path, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # some network file systems can't
            os.fsync(folder)
    finally:
        os.close(folder)


class DiskJournal:
    """A line of JSON for each record, with a checksum.

    The file is opened anew for each use, which is what makes a network file system show others' writes.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._offset = 0
        self._count = 0
        self._line_ended = True
        self._checked_for_links = False

    def _damaged(self, problem: str) -> Damaged:
        return Damaged(
            f"{self.path}, line {self._count + 1}: {problem}. Nothing was changed. Restore the file from a "
            "backup, or undo the edit; results are corrected with `weakspot amend`. "
            "If this is the last line, and the power failed, delete the line."
        )

    def read_new(self) -> Iterator[Record]:
        try:
            file = self.path.open("rb")
        except OSError as error:
            if isinstance(error, FileNotFoundError) and not self._count:
                return
            raise Damaged(
                f"{self.path} can't be read: {error.strerror}. Put it back, or check its rights."
            ) from None
        with file:
            if os.fstat(file.fileno()).st_size < self._offset:
                raise self._damaged("the file has become shorter while in use")
            file.seek(self._offset)
            for line in file:
                ended = line.endswith(b"\n")
                record = unseal(line)
                if record is None and line.strip():
                    if ended or unseal(line[:-1]):  # or only the line's end is damaged
                        raise self._damaged("the record is damaged")
                    return  # torn by a crash, or still being written
                if record is not None and record.get("seq") != self._count + 1:
                    raise self._damaged("a record is missing, doubled or out of order")
                self._offset += len(line)
                self._line_ended = ended
                if record is not None:
                    self._count += 1
                    yield record

    def append(self, record: Record) -> None:
        start = b"" if self._line_ended else b"\n"
        data = start + seal({"seq": self._count + 1, **record}) + b"\n"
        if not self._checked_for_links:
            require_no_link(self.path)
            self._checked_for_links = True
        try:
            self.path.parent.mkdir(exist_ok=True)
            file = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            try:
                self._write(file, data)
            finally:
                os.close(file)
            if not self._count:
                _sync_folder(self.path.parent)
        except OSError as error:
            raise Unwritable(
                f"{self.path} can't be written: {error.strerror}. All that was recorded before is intact. "
                "Free some space or check the folder's rights, then give the same command again."
            ) from None
        self._offset += len(data)
        self._count += 1
        self._line_ended = True

    def _write(self, file: int, data: bytes) -> None:
        unread = os.pread(file, max(0, os.fstat(file).st_size - self._offset), self._offset)
        if any(map(unseal, unread.split(b"\n"))):
            raise Unwritable(
                f"{self.path} was written by another process in spite of the lock, so its file system doesn't share "
                "locks. Nothing was overwritten. Give the same command again, and all commands from one machine."
            )
        try:
            if unread:
                os.ftruncate(file, self._offset)  # a torn record
            written = 0
            while written < len(data):
                written += os.pwrite(file, data[written:], self._offset + written)
            os.fsync(file)
        except OSError:
            with contextlib.suppress(OSError):
                os.ftruncate(file, self._offset)
            raise

    def last(self) -> Record | None:
        """The last whole record, found without reading the rest. None if there is none, or it is damaged."""
        with contextlib.suppress(FileNotFoundError), self.path.open("rb") as file:
            size, window = os.fstat(file.fileno()).st_size, 2**16
            while True:
                file.seek(start := max(0, size - window))
                lines = file.read(size - start).split(b"\n")
                if len(lines) > 2 or not start:
                    return unseal(lines[-1]) or (unseal(lines[-2]) if len(lines) > 1 else None)
                window *= 8
        return None

    def exists(self) -> bool:
        return os.path.isfile(self.path)

    def identity(self) -> object:
        try:
            with self.path.open("rb") as file:
                return os.fstat(file.fileno()).st_ino, file.read(HEAD)
        except OSError:
            return None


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


class DiskLease:
    """Locks that end with the process, and a heartbeat for the hosts that the locks may not reach."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @contextlib.contextmanager
    def _locked(self, name: str, patience: float) -> Iterator[bool]:
        file = _open_lock(path := self._folder / name)
        try:
            locked = _lock(file, fcntl.LOCK_EX, patience, path)
            try:
                yield locked
            finally:
                fcntl.flock(file, fcntl.LOCK_UN)  # a forked child may hold a copy of the descriptor
        finally:
            os.close(file)

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        with self._locked(WRITE_LOCK, WRITER_PATIENCE) as locked:
            if not locked:
                raise WeakspotError(
                    f"Another process has held {self._folder / WRITE_LOCK} for minutes. "
                    "Resume or end it, then try again."
                )
            yield

    @contextlib.contextmanager
    def driving(self) -> Iterator[Heartbeat]:
        with self._locked(DRIVER_LOCK, 1) as locked:
            if not locked or self._beats_elsewhere(SILENCE):
                beat = self._last_beat()
                who = f" (process {beat['pid']} on {beat['host']})" if beat else ""
                raise InputError(
                    f"{self._folder} already has a driver{who}. "
                    f"End it with `weakspot stop {shlex.quote(str(self._folder))}`, or use another --out."
                )
            heartbeat, released = Heartbeat(), threading.Event()

            def keep_beating() -> None:
                while not released.wait(BEAT):
                    self._beat(heartbeat)

            self._beat(heartbeat)
            (thread := threading.Thread(target=keep_beating, daemon=True)).start()
            try:
                yield heartbeat
            finally:
                released.set()
                thread.join()
                if (self._last_beat() or {}).get("token") == heartbeat.token:
                    (self._folder / HEARTBEAT).unlink(missing_ok=True)

    def driver(self, *, patient: bool = False) -> dict[str, Any] | None:
        beat, path = self._last_beat(), self._folder / DRIVER_LOCK
        if path.is_file():
            with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
                if not _lock(file.fileno(), fcntl.LOCK_SH, 0, path):
                    return beat or {}
        if beat is None or beat["host"] == os.uname().nodename:
            return None
        # A time far in the future is no sign of life: that host's clock is wrong, or the file was copied.
        age = time.time() - beat["time"]
        patience = SILENCE if patient else 1.5 * BEAT if age < 0 else 0
        return beat if abs(age) < SILENCE or self._beats_elsewhere(patience) else None

    def _beat(self, heartbeat: Heartbeat) -> None:
        host = os.uname().nodename
        beat = {"token": heartbeat.token, "host": host, "pid": os.getpid(), "time": time.time()}
        partial = self._folder / f".{HEARTBEAT}.partial"
        with contextlib.suppress(OSError):  # a full disk is reported by the ledger
            partial.unlink(missing_ok=True)  # it may be a link
            with partial.open("x") as file:
                json.dump(beat | heartbeat.progress, file)
            partial.replace(self._folder / HEARTBEAT)

    def _last_beat(self) -> dict[str, Any] | None:
        path = self._folder / HEARTBEAT
        try:
            beat = {**json.loads(path.read_text())} if path.is_file() else {}
        except (OSError, ValueError, TypeError, RecursionError):
            return None
        types = {"token": str, "host": str, "pid": int, "time": int | float}
        return beat if all(isinstance(beat.get(key), kind) for key, kind in types.items()) else None

    def _beats_elsewhere(self, patience: float) -> bool:
        """Whether a driver lives on another host. Clocks differ between hosts, so this waits for its next beat."""
        first, until = self._last_beat(), time.monotonic() + patience
        while first and first["host"] != os.uname().nodename and time.monotonic() < until:
            time.sleep(0.2)
            if (beat := self._last_beat()) != first:
                return beat is not None
        return False


class DiskFiles:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def _path(self, name: str) -> Path:
        """A ledger may be a stranger's, and name any file."""
        if name.startswith("/") or ".." in name.split("/") or "\0" in name:
            raise OSError(errno.EINVAL, "it is no name inside the campaign's folder")
        return self._folder / name

    def _link_on_way(self, name: str) -> Path | None:
        parts = PurePosixPath(name).parts
        way = (self._folder.joinpath(*parts[: depth + 1]) for depth in range(len(parts)))
        return link_in_campaign(self._folder) or next(filter(Path.is_symlink, way), None)

    def open(self, name: str) -> BinaryIO:
        if not (path := self._path(name)).is_file():  # a pipe would never open
            raise FileNotFoundError(errno.ENOENT, "there is no such file")
        return path.open("rb")

    def local(self, name: str) -> Path | None:
        with contextlib.suppress(OSError):
            path = self._path(name)
            if not name or self._link_on_way(name):
                return None
            if path.is_file() or (path.is_dir() and not any(map(Path.is_symlink, path.rglob("*")))):
                return path
        return None

    def write(self, name: str, content: BinaryIO, *, sync: bool = True) -> None:
        try:
            path = self._path(name)
            if (link := self._link_on_way(name)) and link != path:  # the file itself is replaced, link or not
                raise link_refusal(link)
            if name == POOL_FILE and not os.path.lexists(self._folder / LEDGER_FILE):
                # So that a crash leaves a folder that can be started again.
                (self._folder / LEDGER_FILE).touch()
            changed = [path.parent, *(folder.parent for folder in path.parents if not folder.exists())]
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_name(f".{os.urandom(8).hex()}.partial")
            try:
                with partial.open("xb") as file:
                    shutil.copyfileobj(content, file)
                    if sync:
                        file.flush()
                        os.fsync(file.fileno())
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
            for folder in changed if sync else ():
                _sync_folder(folder)
        except OSError as error:
            raise Unwritable(
                f"{self._folder / name} can't be written: {error.strerror}. Check the free space and the "
                "folder's rights, then give the same command again."
            ) from None

    def create(self, name: str, content: bytes) -> bool:
        try:
            path = self._path(name)
            if self._link_on_way(name):
                return False
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch(exist_ok=False)
        except OSError:
            return False
        with contextlib.suppress(OSError):  # on a full disk the name is still taken
            path.write_bytes(content)
        return True

    def exists(self, name: str) -> bool:
        return os.path.lexists(self._folder / name)

    def names(self, folder: str, *, deep: bool = False) -> Iterator[str]:
        with contextlib.suppress(OSError):
            top = self._path(folder)
            if not deep:
                yield from os.listdir(top)
                return
            for parent, _, files in os.walk(top):
                yield from (str(Path(parent, file).relative_to(top)) for file in sorted(files))
