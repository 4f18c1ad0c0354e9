"""Campaigns on one machine take turns at a target that is not `repeatable`, as it may be one rig.

Each target has two locked files. The workers of the campaign whose turn it is share a lock on the first. A worker
that waits holds the second, through which all must pass, so the campaign that gives way can't get back in before it.
The kernel frees both when their holders die.
"""

from __future__ import annotations

import contextlib
import fcntl
import hashlib
import os
import re
import shutil
from pathlib import Path

from actors.protocol import Spec

LOCKS = "/tmp"  # the same for every user, whatever their TMPDIR
INTERPRETER = re.compile(r"(python|pypy|sh|bash|dash|zsh|node|perl|ruby|julia|Rscript|pwsh)[\d.]*")
HASHED_BYTES = 2**24


def target_code(spec: Spec, located: str | None, search_path: str | None) -> str:
    """The file or module that is run. Arguments and options don't tell two rigs apart, so they don't count."""
    if located:
        return located.rpartition(":")[0]
    program, *arguments = spec["code"]["command"] or []
    if INTERPRETER.fullmatch(os.path.basename(program)):
        script = next((argument for argument in arguments if not argument.startswith("-")), program)
        return os.path.join(spec["home"], os.path.expanduser(script))
    if os.sep in program:
        return os.path.join(spec["home"], os.path.expanduser(program))
    return shutil.which(program, path=search_path) or program


class Turn:
    def __init__(self, code: str, resources: list[str], campaign: str) -> None:
        """A copy of the code elsewhere is the same target too. `campaign` is a text that only its workers have."""
        names = [os.fsencode(code)]
        if os.path.isfile(code):
            names = [os.fsencode(os.path.realpath(code))]
            with contextlib.suppress(OSError), open(code, "rb") as file:
                names.append(file.read(HASHED_BYTES))
        digests = (hashlib.sha256(repr(resources).encode() + name).hexdigest()[:24] for name in names)
        self._locks = [_Lock(Path(LOCKS, f"weakspot-target-{digest}"), campaign) for digest in digests]

    def take(self) -> str | None:
        """None once it is this campaign's turn. Otherwise it gets in line, and says whose turn it is."""
        return next((lock.holder for lock in self._locks if not lock.take()), None)

    @property
    def descriptors(self) -> list[int]:
        """The turn lasts until every process that has these has closed them or died."""
        return [lock.held for lock in self._locks if lock.held is not None]

    @property
    def wanted_by_another(self) -> bool:
        return any(lock.wanted_by_another for lock in self._locks)

    def leave_line(self) -> None:
        if len(self.descriptors) < len(self._locks):
            self.give_up()

    def give_up(self) -> None:
        for lock in self._locks:
            lock.give_up()

    def unlock(self) -> None:
        """Gives up the turn even where a forked child, such as a pool's worker, still has the descriptors."""
        for descriptor in self.descriptors:
            fcntl.flock(descriptor, fcntl.LOCK_UN)
        self.give_up()


class _Lock:
    def __init__(self, path: Path, campaign: str) -> None:
        self._path, self._line, self._campaign = path, path.with_suffix(".line"), os.fsencode(campaign)
        self.held: int | None = None
        self._in_line: int | None = None
        self.holder = ""

    def take(self) -> bool:
        if self.held is not None:
            return True
        descriptor = _open(self._path)
        try:
            first_in_line, holder = self._get_in_line(), _text(descriptor)
            self.holder = holder.decode(errors="replace")
            if first_in_line and (holder == self._campaign or _locked(descriptor, fcntl.LOCK_EX)):
                _write(descriptor, self._campaign)
                fcntl.flock(descriptor, fcntl.LOCK_SH)
                self.held = os.dup(descriptor)
                self._leave_line()
        finally:
            os.close(descriptor)
        return self.held is not None

    def _get_in_line(self) -> bool:
        if self._in_line is None:
            if _locked(line := _open(self._line), fcntl.LOCK_EX):
                self._in_line = line
                _write(line, self._campaign)
            else:
                os.close(line)
        return self._in_line is not None

    def _leave_line(self) -> None:
        line, self._in_line = self._in_line, None
        if line is not None:
            os.ftruncate(line, 0)
            os.close(line)

    @property
    def wanted_by_another(self) -> bool:
        if self.held is None:
            return False
        line = _open(self._line)
        try:
            return not _locked(line, fcntl.LOCK_SH) and _text(line) not in (b"", self._campaign)
        finally:
            os.close(line)

    def give_up(self) -> None:
        self._leave_line()
        held, self.held = self.held, None
        if held is not None:
            os.close(held)


def _open(path: Path) -> int:
    """Any user's campaign may have made the file."""
    with contextlib.suppress(FileExistsError):
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL)
        os.fchmod(descriptor, 0o666)
        return descriptor
    return os.open(path, os.O_RDWR | os.O_NOFOLLOW)


def _locked(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _text(descriptor: int) -> bytes:
    return os.pread(descriptor, 8192, 0)


def _write(descriptor: int, text: bytes) -> None:
    os.pwrite(descriptor, text, 0)
    os.ftruncate(descriptor, len(text))
