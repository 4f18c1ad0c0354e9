"""The actor's end of the pipes to one host process."""

import contextlib
import errno
import json
import os
import select
import subprocess
import tempfile
import time
from collections import deque
from pathlib import Path
from typing import Any

# The host's source arrives over the pipe, so no node needs it on disk. The working folder leaves the
# import path first: a user's `select.py` or `json.py` must not stand in for the standard library.
BOOTSTRAP = (
    "import sys; sys.path[:] = filter(None, sys.path); import json; a = sys.argv; "
    "r = open(int(a[1]), 'rb'); n = {'__name__': 'weakspot_host'}; "
    "exec(compile(json.loads(r.readline()), '<weakspot host>', 'exec'), n); "
    "n['main'](r, int(a[2]), int(a[3]), float(a[4]), a[5])"
)


class HostProcess:
    def __init__(
        self, python: str, source: str, folder: str, environment: dict[str, str], grace: float
    ) -> None:
        self.scratch = Path(tempfile.mkdtemp(prefix="weakspot-"))
        self._grace = grace
        self._log = self.scratch / "host.log"
        self._partial = b""
        self._lines: deque[bytes] = deque()
        self.ended: str | None = None
        requests, self._requests = os.pipe()
        self._replies, replies = os.pipe()
        lifeline, self._lifeline = os.pipe()
        self._open = {self._requests, self._replies, self._lifeline}
        self._poll = select.poll()
        self._poll.register(self._replies, select.POLLIN)
        theirs = (requests, replies, lifeline)
        try:
            self._folder = os.open(folder, os.O_RDONLY)
            self._open.add(self._folder)
            self._counts_links = os.fstat(self._folder).st_nlink > 0  # not every file system does
            with self._log.open("ab") as log:
                launcher = subprocess.Popen(
                    [python, "-u", "-c", BOOTSTRAP, *map(str, (*theirs, grace, self.scratch))],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    cwd=folder,
                    env=environment,
                    pass_fds=theirs,
                    start_new_session=True,
                )
        except OSError:
            self._close(*self._open)
            self._log.unlink()
            self.scratch.rmdir()
            raise
        finally:
            for descriptor in theirs:
                os.close(descriptor)
        self._launcher = launcher
        self.send(source)

    @property
    def folder_deleted(self) -> bool:
        """Also where another has taken its name: the process still stands in the old one."""
        try:
            return self._counts_links and not os.fstat(self._folder).st_nlink
        except OSError as error:
            return error.errno in (errno.ESTALE, errno.ENOENT)  # how network file systems say it

    def send(self, message: Any) -> None:
        data = memoryview(json.dumps(message).encode() + b"\n")
        with contextlib.suppress(BrokenPipeError):  # `receive` reports how it ended
            while data:
                data = data[os.write(self._requests, data) :]

    def receive(self, until: float | None) -> dict[str, Any] | None:
        """The next message, or None if there is none by `until` on the monotonic clock."""
        while not self.ended:
            if self._lines:
                with contextlib.suppress(ValueError):  # the blank or torn line before a last word
                    message: dict[str, Any] = json.loads(self._lines.popleft())
                    self.ended = message.get("ended")
                    return message
            elif not self._poll.poll(
                None if until is None else min(max(0, until - time.monotonic()), 1e6) * 1000
            ):
                return None
            elif data := os.read(self._replies, 2**16):
                *lines, self._partial = (self._partial + data).split(b"\n")
                self._lines += lines
            else:
                self.ended = "ended without a word"
        return {"ended": self.ended}

    def doze(self, seconds: float) -> None:
        """Lets replies gather, so that runs of a millisecond don't each wake this process."""
        if not self._lines:
            time.sleep(seconds)

    def recent_output(self) -> str:
        with contextlib.suppress(OSError), self._log.open("rb") as log:
            log.seek(max(0, self._log.stat().st_size - 500))
            return log.read().decode("utf-8", "replace").strip()
        return ""

    def forget_output(self) -> None:
        with contextlib.suppress(OSError):
            os.truncate(self._log, 0)

    def _close(self, *descriptors: int) -> None:
        for descriptor in descriptors:
            with contextlib.suppress(KeyError):
                self._open.remove(descriptor)
                os.close(descriptor)

    def cut_lifeline(self) -> None:
        self._close(self._lifeline)

    def end(self, patience: float) -> None:
        """Gives the system `patience` seconds to close by itself, then ends its whole process tree."""
        for descriptor, wait in ((self._requests, patience), (self._lifeline, self._grace + 12)):
            if patience or descriptor == self._lifeline:
                self._close(descriptor)
            until = time.monotonic() + wait
            while not self.ended and self.receive(until):
                pass
        self._close(*self._open)
        self._launcher.poll()
