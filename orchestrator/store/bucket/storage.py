"""The storage at an address, and its files."""

import contextlib
import errno
import io
import os
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache, cached_property
from pathlib import Path
from typing import BinaryIO

from actors.objects import Objects, is_name
from actors.run_files import Outbox
from orchestrator.errors import InputError
from orchestrator.files import LEDGER_FILE, POOL_FILE
from orchestrator.store.bucket.journal import BucketJournal, Journals
from orchestrator.store.bucket.lease import BucketLease
from orchestrator.store.location import Address, Location
from orchestrator.store.storage import (
    HEARTBEAT,
    PROXIES,
    RECEIPTS,
    Files,
    Journal,
    Lease,
    Unwritable,
    no_ledger,
)

UPLOADS = 32  # at once


class BucketStorage:
    durable = True

    def __init__(self, address: Address) -> None:
        self.path: Location = address
        self._objects, self._journals = Objects(str(address)), Journals()
        files = BucketFiles(self._objects)
        self.files: Files = files
        self.lease: Lease = BucketLease(self._objects, self._journals, files.finish_uploads)
        self._is_tried = False

    def journal(self, name: str) -> Journal:
        return BucketJournal(self._objects, name, self._journals)

    def prepare(self) -> None:
        if not self._is_tried:
            self._try_conditional_writes()
            self._is_tried = True
        if not self.journal(LEDGER_FILE).exists():
            for name in {PROXIES, RECEIPTS, POOL_FILE}.intersection(self._objects.children("")):
                raise no_ledger(self.path, name)

    def _try_conditional_writes(self) -> None:
        objects, name = self._objects, f".trial-{os.urandom(8).hex()}"
        try:
            first = objects.put_if(name, b"1", None)
            refuses_to_create = objects.put_if(name, b"2", None) is None
            swaps = first and objects.put_if(name, b"3", first)
            if refuses_to_create and swaps and objects.put_if(name, b"4", first) is None:
                return
        finally:
            objects.delete(name)
        raise InputError(
            f"The store of {self.path} ignores conditional writes, so it could lose a result or repeat a run. "
            "Use one that has them, such as S3, GCS, Azure or a MinIO of 2025, or a folder."
        )

    def for_workers(self) -> dict[str, str]:
        return {"bucket": str(self.path), "heartbeat": HEARTBEAT}

    def flush_outbox(self, uid: str) -> None:
        Outbox(self._objects, uid, os.environ).send()


@cache
def _shared_in(process: int, address: Address) -> BucketStorage:
    return BucketStorage(address)


def bucket_at(address: Address) -> BucketStorage:
    """One for each process, since its leases are the process's."""
    return _shared_in(os.getpid(), address)


class BucketFiles:
    def __init__(self, objects: Objects) -> None:
        self._objects = objects
        self._pool, self._room = ThreadPoolExecutor(UPLOADS), threading.Semaphore(2 * UPLOADS)
        self._uploads: dict[Future[None], str] = {}  # with their names
        self._tags: dict[str, str] = {}  # of the copies on this machine

    @cached_property
    def _copies(self) -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory(prefix="weakspot-")

    def finish_uploads(self, under: str = "") -> None:
        wait([upload for upload, name in self._uploads.copy().items() if name.startswith(under)])

    def open(self, name: str) -> BinaryIO:
        self.finish_uploads(name)
        if not (name and (found := self._objects.get(name))):
            raise FileNotFoundError(errno.ENOENT, "there is no such object")
        return io.BytesIO(found.content)

    def local(self, name: str) -> Path | None:
        if not is_name(name):
            return None
        self.finish_uploads(name)
        with contextlib.suppress(OSError):
            if self._download(name) or any([self._download(f"{name}/{each}") for each in self.sizes(name)]):  # noqa: C419
                return Path(self._copies.name, name)
        return None

    def _download(self, name: str) -> bool:
        known = {"if_none_match": self._tags[name]} if name in self._tags else {}
        if (found := self._objects.get(name, **known)) and found.tag != known.get("if_none_match"):
            (path := Path(self._copies.name, name)).parent.mkdir(parents=True, exist_ok=True)
            (partial := Path(self._copies.name, os.urandom(8).hex())).write_bytes(found.content)
            partial.replace(path)
            self._tags[name] = found.tag
        return bool(found)

    def write(self, name: str, content: BinaryIO, *, sync: bool = True) -> None:
        if not is_name(name):
            raise Unwritable(f"{name!r} is no name that an object in {self._objects.address} can have.")
        data = content.read()
        self.finish_uploads(name)
        if sync:
            self._objects.put(name, data)
            return
        self._room.acquire()
        self._uploads[upload := self._pool.submit(self._objects.put, name, data)] = name
        upload.add_done_callback(self._uploaded)

    def _uploaded(self, upload: Future[None]) -> None:
        del self._uploads[upload]
        self._room.release()

    def create(self, name: str, content: bytes) -> bool:
        return is_name(name) and self._objects.put_if(name, content, None) is not None

    def delete(self, name: str) -> None:
        self.finish_uploads(name)
        self._objects.delete(name)

    def exists(self, name: str) -> bool:
        self.finish_uploads(name)
        return is_name(name) and bool(self._objects.head(name) or self._objects.children(name))

    def names(self, folder: str) -> Iterator[str]:
        self.finish_uploads(folder)
        return iter(self._objects.children(folder))

    def sizes(self, folder: str) -> dict[str, int]:
        self.finish_uploads(folder)
        found = self._objects.sizes(folder)
        return {name: found[name] for name in sorted(found) if is_name(name)}
