"""A campaign in a folder on a disk, which several hosts may share. Nothing is written through a link."""

import contextlib
import errno
import fcntl
import os
import shutil
import stat
import threading
import time
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

from orchestrator.errors import InputError, WeakspotError
from orchestrator.files import LEDGER_FILE, POOL_FILE, link_in_campaign, link_refusal, require_no_link
from orchestrator.store.location import Location
from orchestrator.store.records import CONTINUED, last_record, record_in, seal, unseal
from orchestrator.store.storage import (
    BEAT,
    DRIVER_LOCK,
    FILES,
    HEARTBEAT,
    PROXIES,
    RECEIPTS,
    SILENCE,
    TRACES,
    WRITE_LOCK,
    WRITER_PATIENCE,
    Damaged,
    Files,
    Heartbeat,
    Journal,
    Lease,
    Record,
    Unwritable,
    already_driven,
    beat_in,
    no_ledger,
)

HEAD = 256  # bytes at a ledger's start, which hold its time of creation and its uid


class DiskStorage:
    durable = True

    def __init__(self, path: Path) -> None:
        self.path: Location = path
        self._folder = path
        self.lease: Lease = DiskLease(path)
        self.files: Files = DiskFiles(path)

    def journal(self, name: str) -> Journal:
        return DiskJournal(self._folder / name)

    def prepare(self) -> None:
        path = self._folder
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
                raise no_ledger(path, name)

    def for_workers(self) -> dict[str, str]:
        return {"folder": str(self.path.resolve()), "heartbeat": HEARTBEAT}

    def flush_outbox(self, uid: str) -> None:
        pass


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
        if not self._offset and os.path.isdir(rest := f"{self.path}{CONTINUED}"):
            raise Damaged(
                f"{self.path} goes on in {rest}, so another tool has copied it from an object store. "
                "Copy the campaign with `weakspot copy ADDRESS FOLDER`."
            )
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
                try:
                    record = record_in(line, self._count + 1)
                except ValueError as problem:
                    raise self._damaged(str(problem)) from None
                if record is None and line.strip():
                    return  # torn by a crash, or still being written
                self._offset += len(line)
                self._line_ended = ended
                if record is not None:
                    self._count += 1
                    yield record

    def append(self, record: Record, *, sync: bool = True) -> None:
        """Always syncs: after a power cut, unsynced lines could be found damaged between whole ones."""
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
        with contextlib.suppress(FileNotFoundError), self.path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            return last_record(size, lambda start: os.pread(file.fileno(), size - start, start))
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
                    "Resume or end it, then try again. If its machine is gone, delete that file."
                )
            yield

    @contextlib.contextmanager
    def driving(self) -> Iterator[Heartbeat]:
        self._break_stale_locks()
        with self._locked(DRIVER_LOCK, 1) as locked:
            if not locked or self._beats_elsewhere(SILENCE):
                raise already_driven(self._folder, self._last_beat())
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

    def _is_held(self, name: str, patience: float = 0.0) -> bool:
        path = self._folder / name
        with contextlib.suppress(FileNotFoundError):
            if path.is_file():
                with path.open("rb") as file:
                    return not _lock(file.fileno(), fcntl.LOCK_SH, patience, path)
        return False

    def _break_stale_locks(self) -> None:
        """NFS 3 keeps the locks of a machine that has vanished. A new file has none."""
        beat = self._last_beat()
        if beat and not _runs_here(beat) and self._is_held(DRIVER_LOCK, 1) and not self._beats(SILENCE):
            if self._is_held(WRITE_LOCK, SILENCE):
                (self._folder / WRITE_LOCK).unlink(missing_ok=True)
            if self._last_beat() == beat:
                (self._folder / DRIVER_LOCK).unlink(missing_ok=True)
                (self._folder / HEARTBEAT).unlink(missing_ok=True)

    def driver(self, *, patient: bool = False) -> dict[str, Any] | None:
        beat, locked = self._last_beat(), self._is_held(DRIVER_LOCK)
        if locked and (beat is None or _runs_here(beat)):
            return beat or {}
        if beat is None or (beat["host"] == os.uname().nodename and not locked):
            return None
        # A time far in the future is no sign of life: that host's clock is wrong, or the file was copied.
        age = time.time() - beat["time"]
        patience = SILENCE if patient else 1.5 * BEAT if age < 0 or locked else 0
        return beat if abs(age) < SILENCE or self._beats(patience) else None

    def _beat(self, heartbeat: Heartbeat) -> None:
        partial = self._folder / f".{HEARTBEAT}.partial"
        with contextlib.suppress(OSError):  # a full disk is reported by the ledger
            partial.unlink(missing_ok=True)  # it may be a link
            with partial.open("xb") as file:
                file.write(heartbeat.beat())
            partial.replace(self._folder / HEARTBEAT)

    def _last_beat(self) -> dict[str, Any] | None:
        path = self._folder / HEARTBEAT
        with contextlib.suppress(OSError):
            return beat_in(path.read_bytes()) if path.is_file() else None
        return None

    def _beats(self, patience: float) -> bool:
        """Clocks differ between hosts, so this waits for the next beat."""
        first, until = self._last_beat(), time.monotonic() + patience
        while first and time.monotonic() < until:
            time.sleep(0.2)
            if (beat := self._last_beat()) != first:
                return beat is not None
        return False

    def _beats_elsewhere(self, patience: float) -> bool:
        beat = self._last_beat()
        return bool(beat and beat["host"] != os.uname().nodename) and self._beats(patience)


def _runs_here(beat: dict[str, Any]) -> bool:
    """Whether its process is on this machine, be it suspended."""
    if beat["host"] != os.uname().nodename:
        return False
    try:
        os.getpgid(beat["pid"])
    except (ProcessLookupError, OverflowError):
        return False
    return True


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

    def delete(self, name: str) -> None:
        if not self._link_on_way(name):
            self._path(name).unlink(missing_ok=True)

    def exists(self, name: str) -> bool:
        return os.path.lexists(self._folder / name)

    def names(self, folder: str) -> Iterator[str]:
        with contextlib.suppress(OSError):
            yield from os.listdir(self._path(folder))

    def sizes(self, folder: str) -> dict[str, int]:
        sizes = {}
        with contextlib.suppress(OSError):
            top = self._path(folder)
            for parent, _, files in () if self._link_on_way(folder) else os.walk(top):
                for path in (Path(parent, file) for file in sorted(files)):
                    with contextlib.suppress(FileNotFoundError):
                        if stat.S_ISREG((status := path.lstat()).st_mode):
                            sizes[str(path.relative_to(top))] = status.st_size
        return sizes
