"""The process that builds a system once and then answers requests, one line of JSON each way."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import io
import json
import os
import shutil
import signal
import sys
import time
import uuid
from collections.abc import Iterator
from typing import Any

from .command_system import CommandSystem
from .messages import Call, HostSpec, Job, Message, Request, Result, RunJobs
from .outcomes import Fault, NotStarted, attempt, describe
from .python_system import PythonSystem, find, why_no_gpu
from .secrets import hide_secrets_in_files
from .vectorized import Arrays

RUN_FOLDERS = "run-folders.jsonl"  # in the scratch folder, where a system has secrets
SECRET_NAMES = "WEAKSPOT_SECRETS"


class _ForgivingOutput(io.FileIO):
    """Drops what can't be written. We send a system's prints to a file, so a full disk must not fail its run."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError:
            return len(data)


def _forgiving(stream: Any) -> io.TextIOWrapper:
    raw: Any = _ForgivingOutput(stream.fileno(), "w", closefd=False)
    return io.TextIOWrapper(raw, stream.encoding, stream.errors, write_through=True)


def _cut_off(descriptors: list[int]) -> None:
    """In a forked child: it must neither take a request nor keep the pipes open."""
    nothing = os.open(os.devnull, os.O_RDWR)
    for descriptor in descriptors:
        os.dup2(nothing, descriptor, inheritable=False)
    os.close(nothing)
    descriptors.clear()  # the child may use these numbers for its own files, and fork again


def _note_folder(spec: HostSpec, folder: str, ended: float) -> None:
    with contextlib.suppress(OSError), open(os.path.join(spec["scratch"], RUN_FOLDERS), "a") as file:
        print(json.dumps([folder, ended]), file=file)


def hide_late_secrets(scratch: str) -> None:
    """In the files that the actor has not seen: of a run that was cut off, or written after a run had ended."""
    with contextlib.suppress(OSError, ValueError), open(os.path.join(scratch, RUN_FOLDERS)) as file:
        secrets = [os.environ[name] for name in json.loads(os.environ[SECRET_NAMES])]
        *_, last = notes = [json.loads(line) for line in file if line.endswith("\n")]
        for folder, ended in {**dict(notes), last[0]: 0.0}.items():
            hide_secrets_in_files(folder, secrets, changed_since=ended - 1)  # a file's clock is coarse


def _answer(system: Any, job: Job, spec: HostSpec) -> Result:
    with_trace = bool(spec["formulas"] or job.get("trace") or job.get("summarise"))
    temporary = not job.get("folder") and bool(spec["command"] or spec["formulas"])
    if temporary:
        job["folder"] = os.path.join(spec["scratch"], "run")
        # A system must not read the last run's files as its own.
        shutil.rmtree(job["folder"], ignore_errors=True)
    may_leak = SECRET_NAMES in os.environ and job.get("folder") and not temporary
    if may_leak:
        _note_folder(spec, job["folder"], 0.0)
    outcome = attempt(functools.partial(system.run, job), spec["metrics"], with_trace)
    if may_leak:
        _note_folder(spec, job["folder"], time.time())
    if with_trace and outcome.get("trace") is None and os.path.isdir(job.get("folder") or ""):
        outcome["folder"] = job["folder"]  # it may hold a log
        if temporary:  # the actor may read it only after the next run has begun
            outcome["folder"] = shutil.move(
                job["folder"], os.path.join(spec["scratch"], f"run-{uuid.uuid4().hex}")
            )
    return outcome


def _load(spec: HostSpec) -> Any:
    if not spec["python"]:
        return CommandSystem(spec["command"] or [], spec["conditional"], result_needed=bool(spec["metrics"]))
    if spec["vectorized"] and not importlib.util.find_spec("numpy"):
        raise Fault(f"a vectorized system is given NumPy's arrays; install NumPy for {sys.executable}")
    return PythonSystem(find(spec["python"], spec["private"]), spec["options"], spec["vectorized"])


def _answers(system: Any, request: RunJobs, spec: HostSpec) -> Iterator[Message]:
    try:
        for index, job in enumerate(request["jobs"]):
            if system.stale or (index and time.monotonic() >= request["deadline"]):
                break
            yield {"type": "job done", "id": job["id"], "result": _answer(system, job, spec)}
    except NotStarted as problem:
        yield {"type": "failed", "cause": str(problem)}
    else:
        yield {"type": "jobs ended", "stale": system.stale}


def _called(system: PythonSystem, arrays: Arrays, call: Call, spec: HostSpec) -> Message:
    try:
        table = arrays.answer(system.call, call["start"], call["stop"], spec["metrics"], call["with_trace"])
    except Fault as fault:
        return {"type": "failed", "cause": str(fault)}
    return {"type": "call done", "start": call["start"], "table": table, "stale": system.stale}


def _renewed(system: PythonSystem) -> Message:
    try:
        system.renew()
    except (Exception, SystemExit) as error:
        cause = f"it raised an exception, and then could not be built anew: {describe(error)}"
        return {"type": "failed", "cause": cause}
    return {"type": "loaded", "no_gpu": None}


def work(requests: Any, replies: int) -> None:
    terminated = []

    def terminate(*_: Any) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one must not cut the clean-up short
        terminated.append(True)
        raise SystemExit(1)

    def reply(message: Message) -> None:
        if terminated:  # what a system returns after being told to stop is no result
            raise SystemExit(1)
        data = json.dumps(message).encode() + b"\n"
        while data:
            data = data[os.write(replies, data) :]

    signal.signal(signal.SIGTERM, terminate)
    os.register_at_fork(after_in_child=functools.partial(_cut_off, [requests.fileno(), replies]))
    sys.stdout, sys.stderr = _forgiving(sys.stdout), _forgiving(sys.stderr)
    spec: HostSpec = json.loads(requests.readline())
    os.nice(spec["nice"])
    with contextlib.suppress(OSError), open("/proc/self/autogroup", "w") as group:
        group.write(str(spec["nice"]))  # Linux may weigh sessions, not processes
    try:
        system = _load(spec)
    except (Exception, SystemExit) as error:
        reply({"type": "failed", "cause": describe(error)})
        return
    try:
        reply({"type": "loaded", "no_gpu": why_no_gpu() if spec["gpus"] else None})
        for line in requests:
            request: Request = json.loads(line)
            if request["type"] == "call":
                if request["batch"]:  # it serves all the calls that follow
                    arrays = Arrays(request["batch"])
                reply(_called(system, arrays, request, spec))
            elif request["type"] == "renew":
                reply(_renewed(system))
            else:
                for message in _answers(system, request, spec):
                    reply(message)
    finally:
        system.close()
