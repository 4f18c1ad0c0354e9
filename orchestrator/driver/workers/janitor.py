"""A script that clears up after an embedded Ray once its standard input closes, however the driver ended.

Left alone, Ray's agents outlive a killed driver by a minute, and its logs stay for good.
"""

import contextlib
import os
import shutil
import signal
import sys
import time
from pathlib import Path


def belongs(process: Path, home: str) -> bool:
    """Whether the process is one of Ray's, and was given this private folder or logs to it."""
    command = os.fsdecode((process / "cmdline").read_bytes())
    if not command.startswith("ray::"):
        return "/ray/" in command and f"{home}/" in command
    return any(
        os.path.realpath(file).startswith(os.path.realpath(home)) for file in (process / "fd").iterdir()
    )


def end_processes(home: str) -> bool:
    """Ends the processes that the embedded Ray left behind, and returns whether there were any."""
    found = False
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if belongs(process, home):
                os.kill(int(process.name), signal.SIGKILL)
                found = True
    return found


def main(home: str) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.stdin.read()
    for _ in range(50):
        if not end_processes(home):
            break
        time.sleep(0.1)
    shutil.rmtree(home, ignore_errors=True)


if __name__ == "__main__":
    main(sys.argv[1])
