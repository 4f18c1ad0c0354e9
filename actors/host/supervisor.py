"""The host's first process. It forks the worker, and then watches a pipe from the actor, the *lifeline*.

When that closes, whatever became of the actor, it ends the worker and every process below it.
"""

from __future__ import annotations

import contextlib
import ctypes
import json
import os
import select
import shutil
import signal
import sys
from typing import Any

from .processes import descendants, end_all, ending
from .worker import work

PR_SET_CHILD_SUBREAPER = 36  # makes orphans our children, so that they can still be found


def supervise(worker: int, lifeline: int, replies: int, grace: float) -> None:
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    status = None
    while status is None:
        with contextlib.suppress(ChildProcessError):
            process, code = os.waitpid(-1, os.WNOHANG)
            if process == worker:
                status = -os.WTERMSIG(code) if os.WIFSIGNALED(code) else os.WEXITSTATUS(code)
            if process:
                continue
        cut = lifeline in select.select([lifeline, woken], [], [])[0]
        if cut or set(os.read(woken, 99)) - {signal.SIGCHLD}:
            status = -signal.SIGTERM
    survivors = end_all(lambda: descendants([os.getpid()]), grace)
    with contextlib.suppress(OSError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    with contextlib.suppress(OSError):
        last_word = {"ended": ending(status), "all_ended": not survivors}
        os.write(replies, b"\n" + json.dumps(last_word).encode() + b"\n")


def main(requests: Any, replies: int, lifeline: int, grace: float, scratch: str) -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, [])  # Ray blocks SIGINT in its processes
    for descriptor in (requests.fileno(), replies, lifeline):
        os.set_inheritable(descriptor, False)
    if os.fork():  # Ray kills an actor's direct children outright, which would leave no time to stop a robot
        os._exit(0)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    worker = os.fork()
    if not worker:
        os.close(lifeline)  # so that the actor sees it if the supervisor is killed
        os.setpgid(0, 0)
        del sys.argv[1:]
        work(requests, replies)
        return
    requests.close()
    supervise(worker, lifeline, replies, grace)
    if select.select([lifeline], [], [], 5)[0]:  # the actor has read the log, or is gone
        shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)
