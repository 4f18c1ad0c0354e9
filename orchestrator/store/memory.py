"""A campaign in this process's memory: one that is only played, as in a benchmark, or a draft."""

import contextlib
import io
import tempfile
import threading
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

from orchestrator.errors import InputError
from orchestrator.store.location import Location
from orchestrator.store.storage import Files, Heartbeat, Journal, Lease, Record, Unwritable


class MemoryStorage:
    durable = False

    def __init__(self, path: Location = Path("memory")) -> None:
        """`path` is only what messages call it."""
        self.path = path
        self.lease: Lease = MemoryLease()
        self.files: Files = MemoryFiles()
        self._records: dict[str, list[Record]] = {}

    def journal(self, name: str) -> Journal:
        return MemoryJournal(self._records.setdefault(name, []))

    def prepare(self) -> None:
        pass

    def for_workers(self) -> dict[str, str]:
        return {}

    def flush_outbox(self, uid: str) -> None:
        pass


class MemoryJournal:
    def __init__(self, records: list[Record]) -> None:
        self._records, self._count = records, 0

    def read_new(self) -> Iterator[Record]:
        while self._count < len(self._records):
            self._count += 1
            yield self._records[self._count - 1]

    def append(self, record: Record, *, sync: bool = True) -> None:
        if self._count < len(self._records):
            raise Unwritable(
                "The journal was written by another in spite of the lock. Nothing was overwritten."
            )
        self._count += 1
        self._records.append({"seq": self._count, **record})

    def last(self) -> Record | None:
        return self._records[-1] if self._records else None

    def exists(self) -> bool:
        return bool(self._records)

    def identity(self) -> object:
        return id(self._records)


class MemoryLease:
    def __init__(self) -> None:
        self._writing, self._driving = threading.Lock(), threading.Lock()
        self._heartbeat: Heartbeat | None = None

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        with self._writing:
            yield

    @contextlib.contextmanager
    def driving(self) -> Iterator[Heartbeat]:
        if not self._driving.acquire(blocking=False):
            raise InputError("The campaign already has a driver.")
        self._heartbeat = Heartbeat()
        try:
            yield self._heartbeat
        finally:
            self._heartbeat = None
            self._driving.release()

    def driver(self, *, patient: bool = False) -> dict[str, Any] | None:
        heartbeat = self._heartbeat
        return {"token": heartbeat.token, **heartbeat.progress} if heartbeat else None


class MemoryFiles:
    def __init__(self) -> None:
        self._contents: dict[str, bytes] = {}
        self._guard = threading.Lock()

    @cached_property
    def _copies(self) -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory()

    def open(self, name: str) -> BinaryIO:
        if name not in self._contents:
            raise FileNotFoundError(name)
        return io.BytesIO(self._contents[name])

    def local(self, name: str) -> Path | None:
        wanted = [each for each in [*self._contents] if each == name or each.startswith(f"{name}/")]
        for each in wanted:
            (copy := Path(self._copies.name, each)).parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(self._contents[each])
        return Path(self._copies.name, name) if wanted else None

    def write(self, name: str, content: BinaryIO, *, sync: bool = True) -> None:
        if name.startswith("/") or ".." in name.split("/"):
            raise Unwritable(f"{name} is no name inside the campaign's folder.")
        self._contents[name] = content.read()

    def create(self, name: str, content: bytes) -> bool:
        with self._guard, contextlib.suppress(Unwritable):
            if name not in self._contents:
                self.write(name, io.BytesIO(content))
                return True
        return False

    def delete(self, name: str) -> None:
        self._contents.pop(name, None)

    def exists(self, name: str) -> bool:
        return name in self._contents or any(self.names(name))

    def names(self, folder: str) -> Iterator[str]:
        return iter({name.partition("/")[0] for name in self.sizes(folder)})

    def sizes(self, folder: str) -> dict[str, int]:
        start, contents = f"{folder}/" if folder else "", sorted(self._contents.items())
        return {
            name.removeprefix(start): len(content) for name, content in contents if name.startswith(start)
        }
