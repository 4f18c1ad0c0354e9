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


def ending(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    name = signal.Signals(-status).name if -status in set(signal.Signals) else f"signal {-status}"
    return f"was killed by {name}" + (" (often for lack of memory)" if name == "SIGKILL" else "")


def parents() -> dict[int, int]:
    """The parent of each living process."""
    found = {}
    if os.path.exists("/proc/self/stat"):
        for name in filter(str.isdigit, os.listdir("/proc")):
            with contextlib.suppress(OSError, ValueError), open(f"/proc/{name}/stat", "rb") as file:
                state, parent = file.read().rpartition(b")")[2].split()[:2]
                if state != b"Z":
                    found[int(name)] = int(parent)
    else:
        with subprocess.Popen(["ps", "-axo", "pid=,ppid=,stat="], stdout=subprocess.PIPE) as listing:
            for process, parent, state in map(bytes.split, listing.communicate()[0].splitlines()):
                if int(process) != listing.pid and not state.startswith(b"Z"):
                    found[int(process)] = int(parent)
    return found


def descendants(roots: Iterable[int]) -> list[int]:
    """Every living process below these."""
    children: dict[int, list[int]] = {}
    for process, parent in parents().items():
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


def end_all(find: Callable[[], list[int]], grace: float) -> list[int]:
    """Sends SIGTERM, and SIGKILL after `grace` seconds. Returns the processes that outlived even that."""
    began, warned = time.monotonic(), False
    while (living := find()) and time.monotonic() < began + grace + KILLING_SECONDS:
        late = time.monotonic() > began + grace
        # What starts during the grace period may be a system's clean-up, and is left to finish.
        for process in living if late or not warned else []:
            with contextlib.suppress(OSError):
                os.kill(process, signal.SIGKILL if late else signal.SIGTERM)
        warned = True
        time.sleep(0.02)
    return living
