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
from .gpus import why_no_gpu
from .outcomes import Fault, NotStarted, attempt, describe
from .python_system import PythonSystem, find
from .secrets import hide_secrets_in_files
from .vectorized import Batch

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


def _note_folder(spec: dict[str, Any], folder: str, ended: float) -> None:
    with contextlib.suppress(OSError), open(os.path.join(spec["scratch"], RUN_FOLDERS), "a") as file:
        print(json.dumps([folder, ended]), file=file)


def hide_late_secrets(scratch: str) -> None:
    """In the files that the actor has not seen: of a run that was cut off, or written after a run had ended."""
    with contextlib.suppress(OSError, ValueError), open(os.path.join(scratch, RUN_FOLDERS)) as file:
        secrets = [os.environ[name] for name in json.loads(os.environ[SECRET_NAMES])]
        *_, last = notes = [json.loads(line) for line in file if line.endswith("\n")]
        for folder, ended in {**dict(notes), last[0]: 0.0}.items():
            hide_secrets_in_files(folder, secrets, changed_since=ended - 1)  # a file's clock is coarse


def _answer(system: Any, job: dict[str, Any], spec: dict[str, Any]) -> dict[str, Any]:
    with_trace = bool(spec["formulas"] or job.get("trace"))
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


def _load(spec: dict[str, Any]) -> Any:
    if not spec["python"]:
        return CommandSystem(spec["command"], spec["conditional"], result_needed=bool(spec["metrics"]))
    if spec["vectorized"] and not importlib.util.find_spec("numpy"):
        raise Fault(f"a vectorized system is given NumPy's arrays; install NumPy for {sys.executable}")
    return PythonSystem(find(spec["python"], spec["private"]), spec["options"], bool(spec["vectorized"]))


def _answers(system: Any, request: dict[str, Any], spec: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """An outcome for each job that is started, and then the `end`."""
    end: dict[str, Any] = {"end": True}
    try:
        for index, job in enumerate(request["jobs"]):
            if system.stale or (index and time.monotonic() >= request["deadline"]):
                break
            yield {"id": job["id"], **_answer(system, job, spec)}
    except NotStarted as problem:
        end["failed"] = str(problem)
    yield {**end, "stale": system.stale}


def _renewed(system: PythonSystem) -> dict[str, Any]:
    try:
        system.renew()
    except (Exception, SystemExit) as error:
        return {"failed": f"it raised an exception, and then could not be built anew: {describe(error)}"}
    return {"ready": True}


def work(requests: Any, replies: int) -> None:
    """The reply to a job holds the job's `id`, by which the actor knows whose outcome it is."""
    terminated = []

    def terminate(*_: Any) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one must not cut the clean-up short
        terminated.append(True)
        raise SystemExit(1)

    def reply(message: dict[str, Any]) -> None:
        if terminated:  # what a system returns after being told to stop is no result
            raise SystemExit(1)
        data = json.dumps(message).encode() + b"\n"
        while data:
            data = data[os.write(replies, data) :]

    signal.signal(signal.SIGTERM, terminate)
    os.register_at_fork(after_in_child=functools.partial(_cut_off, [requests.fileno(), replies]))
    sys.stdout, sys.stderr = _forgiving(sys.stdout), _forgiving(sys.stderr)
    spec = json.loads(requests.readline())
    os.nice(spec["nice"])
    with contextlib.suppress(OSError), open("/proc/self/autogroup", "w") as group:
        group.write(str(spec["nice"]))  # Linux may weigh sessions, not processes
    try:
        system = _load(spec)
    except (Exception, SystemExit) as error:
        reply({"failed": describe(error)})
        return
    try:
        reply({"ready": True, "no_gpu": why_no_gpu() if spec["gpus"] else None})
        for line in requests:
            request = json.loads(line)
            if "batch" in request:  # it serves all the calls that follow
                batch = Batch(request["batch"])
            if "span" in request:
                start, stop = request["span"]
                table = batch.answer(system.call, start, stop, spec["metrics"], request["with_trace"])
                reply({**table, "span": request["span"], "stale": system.stale})
            elif "renew" in request:
                reply(_renewed(system))
            else:
                for message in _answers(system, request, spec):
                    reply(message)
    finally:
        system.close()
