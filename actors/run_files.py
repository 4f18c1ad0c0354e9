"""What an actor writes to the campaign's folder: a target run's receipts, and each run's files."""

from __future__ import annotations

import contextlib
import errno
import json
import os
from pathlib import Path

from actors.host.messages import ReceiptFiles
from actors.infinity import with_infinity_spelled
from actors.protocol import RawOutcome
from actors.traces import suffix_of

MAX_SHIPPED = 256 * 2**20  # bytes of one reply's files, where the node can't reach the campaign folder
RESERVED_BYTES = 16 * 2**10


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
        fields = {key: value for key, value in outcome.items() if key != "trace_file"}
        _write(self._reserved, "r+", json.dumps({"run": self._run, **with_infinity_spelled(fields)}))
        self._reserved.replace(self._result)
        _sync_folder(self._result.parent)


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
        note = f"Over {MAX_SHIPPED >> 20} MB, and not kept; put the campaign folder on shared storage:"
        files["not-kept.txt"] = "\n".join([note, *left_out]).encode()
    return files
