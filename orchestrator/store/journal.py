"""An append-only file of records: a line of JSON each, numbered, with a checksum, synced to disk."""

import contextlib
import json
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

from orchestrator.errors import WeakspotError
from orchestrator.files import require_no_link

Record = dict[str, Any]
SEAL_LENGTH = len(b',"crc":"00000000"}')


class Damaged(WeakspotError):
    exit_status = 2


class Unwritable(WeakspotError):
    pass


class Journal(Protocol):
    def read_new(self) -> Iterator[Record]:
        """The records that this object has neither read nor written."""

    def append(self, record: Record) -> None:
        """The caller holds the folder's lock, and has read all records."""

    def last(self) -> Record | None: ...


class MemoryJournal:
    """For a campaign that is only played, as in a benchmark."""

    def read_new(self) -> Iterator[Record]:
        return iter(())

    def append(self, record: Record) -> None:
        pass

    def last(self) -> Record | None:
        return None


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


def sync_folder(path: Path) -> None:
    folder = os.open(path, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # some network file systems can't
            os.fsync(folder)
    finally:
        os.close(folder)


class FileJournal:
    """The file is opened anew for each use, which is what makes a network file system show others' writes."""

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
                sync_folder(self.path.parent)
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
