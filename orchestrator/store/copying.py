"""Copying a campaign, whole, between folders and object stores."""

import io
import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from orchestrator.errors import InputError
from orchestrator.files import LEDGER_FILE
from orchestrator.formatting import quoted
from orchestrator.store.ledger import Ledger, storage_at
from orchestrator.store.location import Location, relative
from orchestrator.store.records import CONTINUED, seal
from orchestrator.store.storage import (
    DRIVER_LOCK,
    HEARTBEAT,
    PROXIES,
    REPLAYS,
    WRITE_LOCK,
    WRITE_WANTED,
    Storage,
    replay_path,
)

HOME = rf"({REPLAYS}/[0-9]+/)*"  # a replay is a campaign inside another
JOURNAL = re.compile(rf"{HOME}({re.escape(LEDGER_FILE)}|{PROXIES}/[^/]+\.jsonl)")
LEASES = "|".join(map(re.escape, (WRITE_LOCK, WRITE_WANTED, DRIVER_LOCK, HEARTBEAT)))
LEFT_OUT = re.compile(rf"{JOURNAL.pattern}{re.escape(CONTINUED)}/.*|{HOME}({LEASES})")
UNFINISHED = "copy.unfinished"  # holds the campaign's uid
AT_ONCE = 8


def copy_campaign(origin: Location, place: Location) -> int:
    """Returns the number of files. The ledger comes last, so a copy that breaks off is no campaign."""
    ledger, target = Ledger.open(origin), storage_at(place)
    source, uid = ledger.storage, ledger.state.uid.encode()
    _require_no_driver(source)
    _require_room(source, target, uid)
    source.flush_outbox(ledger.state.uid)
    target.files.write(UNFINISHED, io.BytesIO(uid))
    names = [name for name in source.files.sizes("") if not (LEFT_OUT.fullmatch(name) or name == UNFINISHED)]
    ledgers = {name: _lines(source, name) for name in names if _is_ledger(name)}

    def copy(name: str) -> None:
        with (
            io.BytesIO(_lines(source, name))
            if JOURNAL.fullmatch(name)
            else source.files.open(name) as content
        ):
            target.files.write(name, content)

    with ThreadPoolExecutor(AT_ONCE) as pool:
        list(pool.map(copy, [name for name in names if name not in ledgers]))
    if ledger.refresh() or ledger.driver() is not None:
        raise InputError(f"{origin} changed while it was copied. Give the same command again.")
    for name in sorted(ledgers, key=len, reverse=True):
        target.files.write(name, io.BytesIO(ledgers[name]))
    target.files.delete(UNFINISHED)
    return len(names)


def _is_ledger(name: str) -> bool:
    return bool(JOURNAL.fullmatch(name)) and os.path.basename(name) == LEDGER_FILE


def _lines(storage: Storage, name: str) -> bytes:
    return b"".join(seal(record) + b"\n" for record in storage.journal(name).read_new())


def _require_no_driver(source: Storage) -> None:
    replays = (storage_at(replay_path(source.path, name)) for name in source.files.names(REPLAYS))
    for storage in (source, *replays):
        if storage.lease.driver(patient=True) is not None:
            raise InputError(
                f"{storage.path} has a driver, and a copy of it would lack the runs to come. "
                f"First: weakspot stop {quoted(storage.path)}"
            )


def _require_room(source: Storage, target: Storage, uid: bytes) -> None:
    way = relative(target.path.resolve(), source.path.resolve())
    if way and Path(way).parts[:1] != ("..",):
        raise InputError(f"{target.path} lies inside {source.path}. Choose another place.")
    if target.files.exists(UNFINISHED) and not target.journal(LEDGER_FILE).last():
        with target.files.open(UNFINISHED) as file:
            if file.read() == uid:
                return
    if any(target.files.names("")):
        raise InputError(f"{target.path} is not empty, and nothing is overwritten. Choose another place.")
    target.prepare()
