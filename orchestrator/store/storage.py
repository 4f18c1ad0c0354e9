"""Where a campaign is kept: three small interfaces, and the names of what a campaign's folder holds.

A name is relative to the campaign's folder, with `/` between its parts. `disk.py`, `bucket` and `memory.py`
implement the interfaces, and `tests/store/test_contracts.py` says what any implementation must do.
"""

import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Protocol

from orchestrator.errors import InputError, WeakspotError
from orchestrator.files import LEDGER_FILE, POOL_FILE
from orchestrator.formatting import quoted
from orchestrator.store.location import Location

Record = dict[str, Any]


class Damaged(WeakspotError):
    exit_status = 2


class Unwritable(WeakspotError):
    pass


class Journal(Protocol):
    """An append-only list of records, numbered from 1 under `seq`. Each object has its own place in the list."""

    def read_new(self) -> Iterator[Record]:
        """The records that this object has neither read nor written. Raises `Damaged`, and never skips one."""

    def append(self, record: Record, *, sync: bool = True) -> None:
        """The record is safe once this returns. Raises `Unwritable`, also if this object has not read all.

        Without `sync` it may wait, at the latest until any journal is synced or another process may write.
        """

    def last(self) -> Record | None:
        """Takes the same time however many there are."""

    def exists(self) -> bool: ...

    def identity(self) -> object:
        """Changes when another journal takes this one's place, as from a backup."""


WRITE_LOCK, WRITE_WANTED, DRIVER_LOCK, HEARTBEAT = "write.lock", "write.wanted", "driver.lock", "driver.json"
WRITER_PATIENCE = 120.0
BEAT = 2.0
SILENCE = 20.0  # seconds without a beat, after which a process on another host counts as dead


@dataclass
class Heartbeat:
    """What a driver tells other processes while it holds the lease."""

    token: str = field(default_factory=lambda: os.urandom(8).hex())
    progress: dict[str, Any] = field(default_factory=dict)  # what `status` shows of work under way
    replaced: bool = False  # another driver has taken this one for dead
    patient: bool = True  # it waits for a store that is out of reach
    say: Callable[[str], None] = lambda message: None  # and tells the user so

    def beat(self) -> bytes:
        beat = {"token": self.token, "host": os.uname().nodename, "pid": os.getpid(), "time": time.time()}
        return json.dumps(beat | self.progress).encode()


def beat_in(content: bytes) -> dict[str, Any] | None:
    try:
        beat = {**json.loads(content)}
    except (ValueError, TypeError, RecursionError):
        return None
    types = {"token": str, "host": str, "pid": int, "time": int | float}
    return beat if all(isinstance(beat.get(key), kind) for key, kind in types.items()) else None


def already_driven(place: object, beat: dict[str, Any] | None) -> InputError:
    who = f" (process {beat['pid']} on {beat['host']})" if beat else ""
    return InputError(
        f"{place} already has a driver{who}. End it with `weakspot stop {quoted(place)}`, or use another --out."
    )


def no_ledger(place: Location, name: str) -> InputError:
    return InputError(
        f"{place} holds {name}, a name that a campaign's folder uses, but no {LEDGER_FILE}. "
        "Restore that file if it was lost, or choose another folder."
    )


class Lease(Protocol):
    """Who may write: any one writer at a time, and one driver."""

    def writing(self) -> AbstractContextManager[None]:
        """Waits for any other writer."""

    def driving(self) -> AbstractContextManager[Heartbeat]:
        """Raises `InputError` if there is a driver already. The right ends with the block, or with the process."""

    def driver(self, *, patient: bool = False) -> dict[str, Any] | None:
        """The live driver's `token` and progress. Where clocks leave a doubt, `patient` waits for a heartbeat."""


class Files(Protocol):
    """All that is no journal: receipts, traces, the runs' files, attachments and the pool's copy."""

    def open(self, name: str) -> BinaryIO:
        """For reading a receipt or the pool's copy. Raises OSError."""

    def local(self, name: str) -> Path | None:
        """A path on this machine with the content of a file or folder; None if there is no such thing.

        It may be shown to others, so it is also None for a name that leads out of the folder or through a link.
        """

    def write(self, name: str, content: BinaryIO, *, sync: bool = True) -> None:
        """Whole or not at all, and with `sync` safe once this returns. Raises `WeakspotError`."""

    def create(self, name: str, content: bytes) -> bool:
        """Only if the name is free. Of all who try, at most one gets True."""

    def delete(self, name: str) -> None: ...

    def exists(self, name: str) -> bool:
        """Whether a file or a folder has the name."""

    def names(self, folder: str) -> Iterator[str]:
        """The files and folders that the folder holds."""

    def sizes(self, folder: str) -> dict[str, int]:
        """Of the files in the folder at any depth, by their names in it. Links are left out."""


class Storage(Protocol):
    """One campaign's journals, lease and files."""

    path: Location  # as the user names it
    durable: bool  # it outlasts the process, so traces and the runs' files are worth keeping
    lease: Lease
    files: Files

    def journal(self, name: str) -> Journal: ...

    def prepare(self) -> None:
        """Before the first write. Raises `InputError` if no campaign can be kept here."""

    def for_workers(self) -> dict[str, str]:
        """The `folder` or `bucket` that a worker may write to, and the `heartbeat` that shows it to be ours."""

    def flush_outbox(self, uid: str) -> None:
        """Uploads the results that a worker on this machine kept during an outage of the storage."""


PROXIES, RECEIPTS, FILES, TRACES, ATTACHMENTS = "proxies", "receipts", "files", "traces", "attachments"
REPLAYS, EMULATORS, REPORT_FILE = "replays", "emulators", "report.html"


def proxy_journal(system: str) -> str:
    return f"{PROXIES}/{system}.jsonl"


def proxy_files(system: str, numbering: str, number: int) -> str:
    return f"{FILES}/{system}/{numbering}{number // 1000}k/{numbering}{number}"  # a thousand to a folder


def proxy_trace(system: str, numbering: str, number: int) -> str:
    return f"{TRACES}/{system}/{numbering}{number}.csv"


def target_files(run_id: str, attempt: int) -> str:
    return f"{FILES}/{run_id}" if attempt == 1 else f"{FILES}/{run_id}.{attempt}"


def target_trace(stem: str) -> str:
    """`stem` begins with the run's id."""
    return f"{TRACES}/{stem}.csv"


def attachments_of(run_id: str) -> str:
    return f"{ATTACHMENTS}/{run_id}"


def replay_path(campaign: Location, number: int | str) -> Location:
    return campaign / REPLAYS / str(number)


def replay_number(replay: Location) -> int:
    return int(replay.name)


def report_path(campaign: Location) -> Location:
    return campaign / REPORT_FILE


def is_record(campaign: Location, file: Path) -> bool:
    """Whether `file` is one of the campaign's journals, or its copy of the pool."""
    home, file = campaign.resolve(), file.resolve()
    return file.parent == home / PROXIES or file in (home / LEDGER_FILE, home / POOL_FILE)
