"""Ray starts its workers at a low priority, and first in line to be killed for memory. No target may inherit that."""

import contextlib
import os
from pathlib import Path


def take_parents_priority() -> None:
    """A worker's parent is its node's Ray, which runs as the user started it.

    Any user may lower the OOM score again, but not the nice value. So Ray is also told to leave that alone.
    """
    parent = os.getppid()
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, 0, os.getpriority(os.PRIO_PROCESS, parent))
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text(Path(f"/proc/{parent}/oom_score_adj").read_text())
