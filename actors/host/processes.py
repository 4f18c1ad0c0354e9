"""Finding and ending the processes of a system."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterable

# Every process of a host inherits this variable, so it can be found even after its supervisor was killed.
MARK = "WEAKSPOT_HOST"
SLOT = "WEAKSPOT_WORKER"
KILLING_SECONDS = 10
THREADS_FIELD = 15  # of /proc/PID/stat, counted after the parent
EMPTY_SCANS = 5  # in a row, which stand in for the kernel's word where the supervisor was killed


def ending(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    name = signal.Signals(-status).name if -status in set(signal.Signals) else f"signal {-status}"
    return f"was killed by {name}" + (" (often for lack of memory)" if name == "SIGKILL" else "")


def parents(*, zombies: bool = False) -> dict[int, int]:
    """The parent of each living process. It is no snapshot, and may miss those that start or move meanwhile."""
    found = {}
    if os.path.exists("/proc/self/stat"):
        for name in filter(str.isdigit, os.listdir("/proc")):
            with contextlib.suppress(OSError, ValueError), open(f"/proc/{name}/stat", "rb") as file:
                state, parent, *rest = file.read().rpartition(b")")[2].split()
                # A process whose first thread has ended looks like a zombie while its other threads go on.
                if zombies or state != b"Z" or int(rest[THREADS_FIELD]) > 1:
                    found[int(name)] = int(parent)
    else:
        with subprocess.Popen(["ps", "-axo", "pid=,ppid=,stat="], stdout=subprocess.PIPE) as listing:
            for process, parent, state in map(bytes.split, listing.communicate()[0].splitlines()):
                if int(process) != listing.pid and not state.startswith(b"Z"):
                    found[int(process)] = int(parent)
    return found


def descendants(roots: Iterable[int], *, zombies: bool = False) -> list[int]:
    children: dict[int, list[int]] = {}
    for process, parent in parents(zombies=zombies).items():
        children.setdefault(parent, []).append(process)
    found = [child for root in roots for child in children.pop(root, [])]
    for process in found:
        found += children.pop(process, [])
    return found


def marked(wanted: Callable[[str], bool]) -> list[int]:
    """The living processes whose mark is wanted, and those below them. Only Linux shows the marks."""
    prefix, found = f"{MARK}=".encode(), []
    for process in parents():
        with contextlib.suppress(OSError), open(f"/proc/{process}/environ", "rb") as file:
            marks = [item[len(prefix) :] for item in file.read().split(b"\0") if item.startswith(prefix)]
            if marks and wanted(marks[0].decode("utf-8", "replace")):
                found.append(process)
    return sorted({*found, *descendants(found)} - {os.getpid()})


def no_child_is_left() -> bool:
    """The kernel's word, after reaping those that have ended. A subreaper without children has no descendants."""
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return True
    return False


def end_all(find: Callable[[], list[int]], grace: float, gone: Callable[[], bool] | None = None) -> list[int]:
    """Sends SIGTERM, and SIGKILL after `grace` seconds. Returns the processes that outlived even that.

    `gone` is the proof that none is left. Until it is given, the result is never empty.
    """
    living: list[int] = []
    warned_at, empty_scans = None, 0
    until = time.monotonic() + grace + KILLING_SECONDS
    while time.monotonic() < until:
        found = find()
        living, empty_scans = found or living, 0 if found else empty_scans + 1
        # What starts during the grace period may be a system's clean-up, and is left to finish.
        if warned_at is None and found:
            _send(signal.SIGTERM, found)
            warned_at = time.monotonic()
            until = warned_at + grace + KILLING_SECONDS
        elif warned_at is not None and time.monotonic() > warned_at + grace:
            _send(signal.SIGKILL, found)
        if gone() if gone else empty_scans >= EMPTY_SCANS:
            return []
        time.sleep(0.02)
    return living or ([os.getpid()] if gone else [])


def _send(number: int, processes: list[int]) -> None:
    for process in processes:
        with contextlib.suppress(OSError):
            # A group is killed at one stroke, so that not even a process that keeps forking and exiting escapes.
            if number == signal.SIGKILL and (group := os.getpgid(process)) != os.getpgid(0):
                os.killpg(group, number)
            else:
                os.kill(process, number)
