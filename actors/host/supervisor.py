"""The host's first process. It forks the worker, and then watches a pipe from the actor, the *lifeline*.

When that closes, whatever became of the actor, it ends the worker and every process below it. As their
subreaper it inherits their orphans, so `waitpid` proves that none is left.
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

from .command_system import MAX_OUTPUT
from .messages import Ended
from .processes import descendants, end_all, ending, no_child_is_left
from .worker import hide_late_secrets, work

PR_SET_CHILD_SUBREAPER = 36  # makes orphans our children, so that they can still be found


def supervise(worker: int, lifeline: int, replies: int, grace: float, scratch: str) -> None:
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
        ready = select.select([lifeline, woken], [], [], 1)[0]
        if lifeline in ready or (ready and set(os.read(woken, 99)) - {signal.SIGCHLD}):
            status = -signal.SIGTERM
        with contextlib.suppress(OSError):
            if os.fstat(1).st_size > 2 * MAX_OUTPUT:  # printed between runs, when the actor doesn't watch it
                os.ftruncate(1, 0)
    survivors = end_all(lambda: descendants([os.getpid()], zombies=True), grace, no_child_is_left)
    hide_late_secrets(scratch)
    with contextlib.suppress(OSError):
        last_word: Ended = {"type": "ended", "how": ending(status), "survivors": survivors}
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
    supervise(worker, lifeline, replies, grace, scratch)
    if select.select([lifeline], [], [], 5)[0]:  # the actor has read the log, or is gone
        shutil.rmtree(scratch, ignore_errors=True)
    with contextlib.suppress(ChildProcessError):
        while True:  # while a process that can't be ended lives, this one keeps other campaigns off the rig
            os.wait()
    os._exit(0)
