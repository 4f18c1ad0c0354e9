"""Starting a host process, with its slot and priority, and the actor's end of the pipes to it."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import itertools
import json
import os
import select
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections import deque
from pathlib import Path

from actors.host.messages import Ended, HostSpec, Message, Request
from actors.host.processes import KILLING_SECONDS, MARK, end_all, marked, parents

SUPERVISOR_PATIENCE = 60  # further seconds for its last word, as the machine may be overloaded

# The host's source arrives over the pipe, so no node needs it on disk. The working folder leaves the
# import path first: a user's `select.py` or `json.py` must not stand in for the standard library.
BOOTSTRAP = """
import sys
sys.path[:] = filter(None, sys.path)
import json, types
requests = open(int(sys.argv[1]), "rb")
sys.modules["weakspot_host"] = types.ModuleType("weakspot_host")
for name, source in json.loads(requests.readline()).items():
    module = sys.modules["weakspot_host." + name] = types.ModuleType("weakspot_host." + name)
    module.__package__, module.__file__ = "weakspot_host", "<weakspot host>/" + name
    exec(compile(source, module.__file__, "exec"), vars(module))
module.main(requests, int(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4]), sys.argv[5])
"""


def claim_slot() -> tuple[int, int]:
    """The lowest number that no other live worker on this node has, of any campaign.

    The descriptor beside it holds the number until every process has closed it or died.
    """
    for number in itertools.count():
        try:
            return number, _hold(f"weakspot-worker-{number}")
        except OSError as error:
            if error.errno not in (errno.EADDRINUSE, errno.EAGAIN):
                raise
    raise AssertionError


def _hold(name: str) -> int:
    if sys.platform == "linux":
        # An abstract socket's name has the same scope as a port, across users and containers. Nothing listens.
        with socket.socket(socket.AF_UNIX) as holder:
            holder.bind(f"\0{name}")
            return holder.detach()
    descriptor = os.open(os.path.join(tempfile.gettempdir(), name), os.O_RDONLY | os.O_CREAT, 0o644)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def take_parents_priority() -> None:
    """Ray starts its workers at a low priority, and first in line to be killed for memory. No target may inherit that.

    A worker's parent is its node's Ray, which runs as the user started it.
    Any user may lower the OOM score again, but not the nice value. So Ray is also told to leave that alone.
    """
    parent = os.getppid()
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, 0, os.getpriority(os.PRIO_PROCESS, parent))
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text(Path(f"/proc/{parent}/oom_score_adj").read_text())


def end_abandoned(owner: str, grace: float) -> list[int]:
    """Ends what hosts with this owner left on this machine when their actors died. Returns any survivors."""

    def find() -> list[int]:
        living = {str(process) for process in parents()}
        return marked(lambda mark: mark.startswith(f"{owner} ") and mark.split()[1] not in living)

    until = time.monotonic() + grace + 1  # their supervisor may be ending them already
    while find() and time.monotonic() < until:
        time.sleep(0.05)
    return end_all(find, grace)


class HostProcess:
    def __init__(
        self,
        python: str,
        sources: dict[str, str],
        folder: str,
        environment: dict[str, str],
        grace: float,
        owner: str,
        held: list[int],
    ) -> None:
        """`owner` is one word that is the same for all hosts of a campaign's system.

        `held` are descriptors that stay open as long as any of the host's processes lives.
        """
        self._mark = f"{owner} {os.getpid()} {os.urandom(8).hex()}"
        self.scratch = Path(tempfile.mkdtemp(prefix="weakspot-"))
        self._grace = grace
        self._log = self.scratch / "host.log"
        self._partial = bytearray()
        self._lines: deque[bytearray] = deque()
        self._ended: Ended | None = None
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
                    env={**environment, MARK: self._mark},
                    pass_fds=(*theirs, *held),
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
        self.send(sources)

    @property
    def folder_deleted(self) -> bool:
        """Also where another has taken its name: the process still stands in the old one."""
        try:
            return self._counts_links and not os.fstat(self._folder).st_nlink
        except OSError as error:
            return error.errno in (errno.ESTALE, errno.ENOENT)  # how network file systems say it

    @property
    def supervised(self) -> bool:
        """False once the supervisor is gone, as it alone reads the lifeline."""
        if self._lifeline not in self._open:
            return False
        watch = select.poll()
        watch.register(self._lifeline, select.POLLERR)
        return not watch.poll(0)

    def send(self, message: dict[str, str] | HostSpec | Request) -> None:
        data = memoryview(json.dumps(message).encode() + b"\n")
        with contextlib.suppress(BrokenPipeError):  # `receive` reports how it ended
            while data:
                data = data[os.write(self._requests, data) :]

    def receive(self, until: float | None) -> Message | None:
        """The next message, or None if there is none by `until` on the monotonic clock."""
        while not self._ended:
            if self._lines:
                with contextlib.suppress(ValueError):  # the blank or torn line before a last word
                    message: Message = json.loads(self._lines.popleft())
                    self._ended = message if message["type"] == "ended" else None
                    return message
            elif not self._poll.poll(
                None if until is None else min(max(0, until - time.monotonic()), 1e6) * 1000
            ):
                return None
            elif data := os.read(self._replies, 2**16):
                self._partial += data
                if b"\n" in data:
                    *lines, self._partial = self._partial.split(b"\n")
                    self._lines += lines
            else:
                self._ended = {"type": "ended", "how": "ended without a word", "survivors": None}
        return self._ended

    def let_replies_gather(self, seconds: float) -> None:
        """Sleeps, so that runs of a millisecond don't each wake this process."""
        if not self._lines:
            time.sleep(seconds)

    def recent_output(self) -> str:
        with contextlib.suppress(OSError), self._log.open("rb") as log:
            log.seek(max(0, self._log.stat().st_size - 500))
            return log.read().decode("utf-8", "replace").strip()
        return ""

    @property
    def output_size(self) -> int:
        try:
            return self._log.stat().st_size
        except OSError:
            return 0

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

    def end(self, patience: float) -> list[int]:
        """Gives the system `patience` seconds to close by itself, then ends all its processes.

        Returns those that could not be ended.
        """
        if patience:
            self._close(self._requests)
            self._await_end(patience)
        killed = self._lifeline in self._open and not self.supervised
        self.cut_lifeline()
        self._await_end(0 if killed else self._grace + KILLING_SECONDS + SUPERVISOR_PATIENCE)
        survivors = self._ended["survivors"] if self._ended else None
        if survivors is None:  # the supervisor was killed
            survivors = end_all(self.processes, self._grace)
            shutil.rmtree(self.scratch, ignore_errors=True)
        self._close(*self._open)
        self._launcher.poll()
        return survivors

    def processes(self) -> list[int]:
        return marked(lambda mark: mark == self._mark)

    def _await_end(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while not self._ended and self.receive(until):
            pass
