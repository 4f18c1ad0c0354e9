"""What an actor writes to the campaign's folder: a target run's receipts, and each run's files."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import json
import os
import time
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote, unquote

from actors.host.messages import ReceiptFiles
from actors.infinity import with_infinity_spelled
from actors.objects import Objects
from actors.protocol import RawOutcome
from actors.traces import suffix_of
from orchestrator.errors import WeakspotError

MAX_SHIPPED = 256 * 2**20  # bytes of one reply's files, where the node can't reach the campaign folder
RESERVED_BYTES = 16 * 2**10
CLAIM_PATIENCE = 600.0  # seconds that a run waits for an object store that the driver had just reached


def _require_no_link(campaign: Path, relative: str) -> None:
    folder = campaign
    for part in Path(relative).parts:
        if (folder := folder / part).is_symlink():
            raise OSError(errno.ELOOP, "it is a link, and weakspot writes through none", str(folder))


def clear_way(campaign: Path, relative: str) -> Path:
    """A folder inside the campaign's, in which nothing can be written through a link.

    Raises OSError if the way there holds a link. Links inside it, from whoever made it before, are removed.
    """
    _require_no_link(campaign, relative)
    folder = campaign / relative
    for parent, folders, files in os.walk(folder):
        for name in folders + files:
            if Path(parent, name).is_symlink():
                Path(parent, name).unlink()
    return folder


def keep_trace(campaign: Path, relative: str, outcome: RawOutcome) -> None:
    """Moves the outcome's `trace_file` into the folder, where its `trace` then names it. If that fails, it stays.

    The suffix of `relative` gives way to that of the file's format.
    """
    if not (relative and "trace_file" in outcome):
        return
    relative = os.path.splitext(relative)[0] + suffix_of(outcome["trace_file"])
    path = campaign / relative
    with contextlib.suppress(OSError):
        _require_no_link(campaign, str(Path(relative).parent))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # it may be a link
        _write(path, "x", outcome["trace_file"])
        del outcome["trace_file"]
        outcome["trace"] = relative


class ReceiptWriter:
    """Writes the receipt of one attempt at a target run, under the names that the driver's store gives."""

    def __init__(self, campaign: Path, files: ReceiptFiles) -> None:
        self._run = files["run"]
        self._start, self._result = campaign / files["start"], campaign / files["result"]
        self._reserved = campaign / files["reserved"]

    def claim(self) -> None:
        """Notes that the attempt starts. Raises FileExistsError if another process did so first.

        Room for the result is reserved now, so that a disk which fills up during the run still takes it.
        """
        self._start.parent.mkdir(exist_ok=True)
        text = json.dumps({"run": self._run})
        self._start.touch(exist_ok=False)
        try:
            self._reserved.unlink(missing_ok=True)
            _write(self._reserved, "x", " " * (len(text) + RESERVED_BYTES))
            _write(self._start, "r+", text)
            _sync_folder(self._start.parent)
        except OSError:
            self.withdraw()
            raise

    def withdraw(self) -> None:
        """The system was never called."""
        for path in (self._reserved, self._start):
            with contextlib.suppress(OSError):
                path.unlink()

    def keep(self, outcome: RawOutcome) -> None:
        _write(self._reserved, "r+", _result(self._run, outcome))
        self._reserved.replace(self._result)
        _sync_folder(self._result.parent)


def _result(run: dict[str, object], outcome: RawOutcome) -> bytes:
    fields = {key: value for key, value in outcome.items() if key != "trace_file"}
    return json.dumps({"run": run, **with_infinity_spelled(fields)}).encode()


def state_folder(environment: Mapping[str, str]) -> Path:
    """Where weakspot keeps the user's own state, outside every campaign."""
    home = environment.get("HOME") or os.path.expanduser("~")
    return Path(environment.get("XDG_STATE_HOME") or os.path.join(home, ".local/state"), "weakspot")


class Outbox:
    """Keeps a result on this machine's disk until it is uploaded, so that a crash in an outage loses nothing."""

    def __init__(self, objects: Objects, uid: str, environment: Mapping[str, str]) -> None:
        campaign = hashlib.sha256(f"{objects.address} {uid}".encode()).hexdigest()[:32]
        self.objects, self._folder = objects, state_folder(environment) / "outbox" / campaign

    def deliver(self, files: Mapping[str, bytes]) -> None:
        """Saves the files, and then uploads them in order. Raises `WeakspotError` if an upload fails."""
        with contextlib.suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            for name, content in files.items():
                _write(partial := self._folder / f".{os.urandom(8).hex()}", "x", content)
                partial.replace(self._folder / quote(name, safe=""))
            _sync_folder(self._folder)
        for name, content in files.items():
            self._send(name, content)

    def send(self) -> None:
        """Uploads the files that are left over. Reverse order sends traces/ before the receipts/ that name them."""
        with contextlib.suppress(OSError):
            for path in sorted(self._folder.glob("[!.]*"), reverse=True):
                self._send(unquote(path.name), path.read_bytes())

    def _send(self, name: str, content: bytes) -> None:
        self.objects.put(name, content)
        with contextlib.suppress(OSError):
            (self._folder / quote(name, safe="")).unlink()


class BucketReceiptWriter:
    """A `ReceiptWriter` for a campaign in an object store."""

    def __init__(self, outbox: Outbox, files: ReceiptFiles, trace: str) -> None:
        self._outbox, self._objects, self._files, self._trace = outbox, outbox.objects, files, trace

    def claim(self) -> None:
        content, until = json.dumps({"run": self._files["run"]}).encode(), time.monotonic() + CLAIM_PATIENCE
        self._objects.keep_waiting = lambda problem: time.monotonic() < until
        try:
            if not self._objects.put_if(self._files["start"], content, None):
                raise FileExistsError
        finally:
            until = 0.0

    def withdraw(self) -> None:
        with contextlib.suppress(WeakspotError):
            self._objects.delete(self._files["start"])

    def keep(self, outcome: RawOutcome) -> None:
        """The trace stays in the outcome unless the store has it."""
        files, named = {}, outcome.copy()
        if self._trace and "trace_file" in outcome:
            named["trace"] = os.path.splitext(self._trace)[0] + suffix_of(outcome["trace_file"])
            files[named["trace"]] = outcome["trace_file"]
        with contextlib.suppress(WeakspotError):
            self._outbox.deliver(files | {self._files["result"]: _result(self._files["run"], named)})
            if files:
                del outcome["trace_file"]
                outcome["trace"] = named["trace"]


def _write(path: Path, mode: str, content: str | bytes) -> None:
    with path.open(f"{mode}b") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.truncate()
        os.fsync(file.fileno())


def _sync_folder(path: Path) -> None:
    folder = os.open(path, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # some network file systems can't sync a folder
            os.fsync(folder)
    finally:
        os.close(folder)


def pack(folder: Path) -> dict[str, bytes]:
    """A run's files, the smallest first, to send to the driver."""
    files, left_out, room = {}, [], MAX_SHIPPED
    for path in sorted((p for p in folder.rglob("*") if p.is_file()), key=lambda p: p.stat().st_size):
        name = str(path.relative_to(folder))
        if (room := room - path.stat().st_size) >= 0:
            files[name] = path.read_bytes()
        else:
            left_out.append(name)
    if left_out:
        note = f"Over {MAX_SHIPPED >> 20} MB, and not kept; only a shared disk takes more:"
        files["not-kept.txt"] = "\n".join([note, *left_out]).encode()
    return files
