"""A journal's records as they are stored: a line of JSON for each, with a checksum."""

import json
import zlib
from collections.abc import Callable

from orchestrator.store.storage import Record

SEAL_LENGTH = len(b',"crc":"00000000"}')
CONTINUED = ".d"  # in an object store, a journal goes on in the folder of its name with this ending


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


def record_in(line: bytes, number: int) -> Record | None:
    """The record that must have this number. None for an empty line, or a last one that a crash has torn.

    Raises ValueError with what is wrong.
    """
    record = unseal(line)
    if record is None and line.strip() and (line.endswith(b"\n") or unseal(line[:-1])):  # or only its end is
        raise ValueError("the record is damaged")
    if record is not None and record.get("seq") != number:
        raise ValueError("a record is missing, doubled or out of order")
    return record


def last_record(size: int, read_from: Callable[[int], bytes], window: int = 2**16) -> Record | None:
    """The last whole record, found without reading the rest. None if there is none, or it is damaged."""
    while True:
        lines = read_from(start := max(0, size - window)).split(b"\n")
        if len(lines) > 2 or not start:
            return unseal(lines[-1]) or (unseal(lines[-2]) if len(lines) > 1 else None)
        window *= 8
