"""The child process that runs a user's system. It needs only the standard library of Python 3.8 or later.

It forks twice. The *supervisor* watches a lifeline pipe, and ends the whole process tree when that
closes, whatever became of the actor. The *worker* builds the system once and answers requests, one
line of JSON each way.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib
import importlib.util
import inspect
import json
import math
import os
import re
import select
import shlex
import shutil
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

MAX_OUTPUT = 100 * 2**20  # bytes that one run of a command may print
MAX_LINE = 2**20
MAX_METRICS = 200
PLACEHOLDER = re.compile(r"\{\{([^{}]+)\}\}|(?<!\$)\{([^{}]+)\}")
NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|nan|inf|infinity)", re.IGNORECASE)
PR_SET_CHILD_SUBREAPER = 36


class Fault(Exception):
    """A problem that needs no traceback to be understood."""


def as_float(value: Any) -> float | None:
    """Numbers and booleans of any library; never a text, which `float` would accept."""
    if isinstance(value, (str, bytes)) or "complex" in type(value).__name__:
        return None
    if type(value).__module__.startswith("numpy.ma") and value.mask.any():
        return math.nan  # `item` would give 0
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        return None


def as_text(text: str) -> str:
    """A file's name may hold bytes that are no letters."""
    return text.encode("utf-8", "replace").decode()


def read_score(value: Any, metric: str) -> dict[str, Any]:
    """The score in what a system returned, and its other numbers."""
    others = {}
    if hasattr(value, "keys"):
        if metric not in value:
            keys = ", ".join(repr(key) for key in list(value.keys())[:20]) or "none"
            raise Fault(
                f"the result has no {metric!r}; its keys are {keys}. Set failure.metric to one of them"
            )
        numbers = (
            (as_text(str(key)), as_float(value[key]))
            for key in list(value.keys())[:MAX_METRICS]
            if key != metric
        )
        others = {key: number for key, number in numbers if number is not None and math.isfinite(number)}
        value = value[metric]
    score = as_float(value)
    if score is None:
        raise Fault(f"the result is {value!r:.80}; return a number, a bool or a dict of them")
    if not math.isfinite(score):
        raise Fault(f"the score is {'NaN' if math.isnan(score) else score}; return a finite number")
    return {"score": score, "metrics": others} if others else {"score": score}


def describe(error: BaseException) -> str:
    if isinstance(error, Fault):
        return str(error)
    text = f"{type(error).__name__}: {error}"[:1000]
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename not in (HERE, "")]
    own = [f for f in frames if not re.search(r"^<|[/\\]lib[/\\]python", f.filename)]
    return f"{text} ({os.path.basename(own[-1].filename)}, line {own[-1].lineno})" if own else text


HERE = describe.__code__.co_filename


def attempt(call: Callable[[], Any], metric: str) -> dict[str, Any]:
    """One run's outcome: a score or an error, and the time it took."""
    began = time.perf_counter()
    try:
        outcome = read_score(call(), metric)
    except (Exception, SystemExit) as error:
        outcome = {"error": as_text(describe(error))}
        if not isinstance(error, Fault):
            outcome["trace"] = as_text(traceback.format_exc()[-4000:])
    outcome["seconds"] = round(time.perf_counter() - began, 6)
    return outcome


def with_seed(function: Callable[..., Any], options: dict[str, Any]) -> Callable[[Any, int], Any]:
    """`function` as one of (scenario, seed), whether it takes the seed or not."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return lambda scenario, seed: function(scenario, **options)
    rest = [p for p in list(signature.parameters.values())[1:] if p.name not in options]
    call: Callable[[Callable[..., Any], Any, int], Any]
    if any(p.name == "seed" and p.kind != p.POSITIONAL_ONLY for p in rest):
        call = lambda f, scenario, seed: f(scenario, seed=seed, **options)  # noqa: E731
    elif rest and rest[0].kind <= rest[0].POSITIONAL_OR_KEYWORD and rest[0].default is rest[0].empty:
        call = lambda f, scenario, seed: f(scenario, seed, **options)  # noqa: E731
    else:
        call = lambda f, scenario, seed: f(scenario, **options)  # noqa: E731
    try:
        call(signature.bind, {}, 0)
    except TypeError as error:
        raise Fault(f"it must take (scenario) or (scenario, seed), and its options: {error}") from None
    return lambda scenario, seed: call(function, scenario, seed)


def import_file(path: str, private: bool) -> Any:
    """A file inside a package is imported as part of it, so that relative imports work."""
    if not os.path.isfile(path):
        raise Fault(f"there is no file {path} on {os.uname().nodename}")
    top, parts = path, [os.path.splitext(os.path.basename(path))[0]]
    folder = os.path.dirname(path)
    while os.path.isfile(os.path.join(folder, "__init__.py")) and os.path.basename(folder).isidentifier():
        top = os.path.join(folder, "__init__.py")
        folder, package = os.path.split(folder)
        parts.insert(0, package)
    if not private:
        sys.path[:0] = [os.path.dirname(path), folder]
    if private or parts[0] in sys.modules:
        parts[0] = f"_weakspot_{parts[0]}"
    spec = importlib.util.spec_from_file_location(parts[0], top)
    assert spec is not None and spec.loader is not None
    sys.modules[parts[0]] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return importlib.import_module(".".join(parts)) if parts[1:] else module


def find(reference: str, private: bool) -> Any:
    """What `file.py:name` or `module:name` names. A `private` file stays off the import path."""
    source, _, name = reference.rpartition(":")
    if not private:
        sys.path.insert(0, os.getcwd())
    found = import_file(source, private) if source.endswith(".py") else importlib.import_module(source)
    for part in name.split("."):
        if not hasattr(found, part):
            raise Fault(f"{os.path.basename(source)} defines no {name!r}")
        found = getattr(found, part)
    return found


class PythonSystem:
    def __init__(self, found: Any, options: dict[str, Any]) -> None:
        self.instance = found(**options) if inspect.isclass(found) else None
        if self.instance is not None:
            found, options = self.instance, {}
        if not callable(found):
            raise Fault("it can't be called; name a function, or a class with __call__")
        self.call = with_seed(found, options)

    def run(self, job: dict[str, Any]) -> Any:
        if not job.get("folder"):
            return self.call(job["scenario"], job["seed"])
        with files_kept_in(job["folder"]):
            return self.call(job["scenario"], job["seed"])

    def close(self) -> None:
        close = getattr(self.instance, "close", None)
        if callable(close):
            close()


def fill_in(argument: str, values: dict[str, Any]) -> str:
    """Replaces `{name}` once, so that a value is never read again. `{{name}}` gives `{name}`."""

    def replace(found: re.Match[str]) -> str:
        if found[1] is not None and (found[1] in values or found[1].isidentifier()):
            return f"{{{found[1]}}}"
        if found[2] not in values:
            return found[0]
        value = values[found[2]]
        return value if isinstance(value, str) else json.dumps(value)

    return PLACEHOLDER.sub(replace, argument)


def tail(path: str, size: int) -> str:
    with open(path, "rb") as file:
        file.seek(max(0, os.path.getsize(path) - size))
        return file.read(size).decode("utf-8", "replace")


def parse_line(line: str) -> Any:
    if NUMBER.fullmatch(line):
        return float(line)
    with contextlib.suppress(ValueError, RecursionError):
        value = json.loads(line.lower() if line.isalpha() else line)
        if isinstance(value, (dict, bool)):
            return value
    found = f"ends with {line[:200]!r}" if line else "is empty"
    raise Fault(f"the output {found}; its last line must be a number, such as 0.5, or a JSON object")


def ending(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    name = signal.Signals(-status).name if -status in set(signal.Signals) else f"signal {-status}"
    return f"was killed by {name}" + (" (often for lack of memory)" if name == "SIGKILL" else "")


def chosen_by_scenario(program: str) -> bool:
    """`sims/{town}.sh` is; `sim.sh {speed}` is a whole command line, written as one item."""
    return bool(PLACEHOLDER.search(program)) and not re.search(r"\s\S*\{", program)


def program_problem(program: str, home: str) -> str | None:
    """Why the first item of a command can't be run from the folder `home`."""
    path = os.path.join(home, os.path.expanduser(program))
    if found := shutil.which(path if os.sep in program else program):
        with contextlib.suppress(OSError), open(found, "rb") as file:
            if re.match(rb"#![^\n]*\r\n", file.read(256)):
                return f"{program} has Windows line ends (CRLF), which spoil its #! line; save it with LF"
        return None
    if os.path.isfile(path):
        runnable = os.access(path, os.X_OK)
        return f"write ./{program}" if runnable else f"{program} may not be run; chmod +x {shlex.quote(path)}"
    if " " in program:
        items = json.dumps(program.split())
        return f"there is no program {program!r}; give each argument as an item of its own: {items}"
    return f"there is no program {program!r}; a path is relative to the campaign file"


class CommandSystem:
    def __init__(self, command: list[str], scratch: str) -> None:
        self.command, self.scratch = command, os.path.join(scratch, "run")
        program = os.path.expanduser(self.command[0])
        if not chosen_by_scenario(program) and (problem := program_problem(program, ".")):
            raise Fault(f"on {os.uname().nodename}, {problem}")
        self.command[0] = program

    def run(self, job: dict[str, Any]) -> Any:
        shutil.rmtree(
            self.scratch, ignore_errors=True
        )  # a script must not read the last run's files as its own
        folder = os.environ["WEAKSPOT_RUN_DIR"] = job.get("folder") or self.scratch
        os.makedirs(folder, exist_ok=True)
        values = {"id": job["id"], "seed": job["seed"], "run_dir": folder, **job["scenario"]}
        given, out, err = (os.path.join(folder, name) for name in ("input.json", "stdout.txt", "stderr.txt"))
        with open(given, "w") as file:
            print(json.dumps({key: job[key] for key in ("id", "seed", "scenario")}), file=file)
        with open(given) as stdin, open(out, "w") as stdout, open(err, "w") as stderr:
            arguments = [fill_in(argument, values) for argument in self.command]
            try:
                process = subprocess.Popen(
                    arguments, stdin=stdin, stdout=stdout, stderr=stderr, start_new_session=True
                )
            except OSError as error:
                raise Fault(
                    f"{arguments[0]!r} did not start: {error.strerror}; check its path and #! line"
                ) from None
            status = self._wait(process, [stdout.fileno(), stderr.fileno()])
        if status != 0:
            said = tail(err, 500).strip() or tail(out, 500).strip()
            raise Fault(f"the command {ending(status)}" + (f": {said}" if said else ""))
        text = tail(out, MAX_LINE).rstrip()
        lines = re.split(r"[\r\n]", text)
        if len(lines) == 1 and os.path.getsize(out) > MAX_LINE:
            raise Fault("the last line of the output is longer than 1 MB; end with a short one")
        return parse_line(re.sub(r"\x1b\[[0-9;]*m", "", lines[-1]).strip().lstrip("\ufeff"))

    def _wait(self, process: subprocess.Popen[bytes], outputs: list[int]) -> int:
        def too_much() -> bool:
            return sum(os.fstat(output).st_size for output in outputs) > MAX_OUTPUT

        def watch(*_: Any) -> None:
            if too_much():
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

        signal.signal(signal.SIGALRM, watch)
        signal.setitimer(signal.ITIMER_REAL, 0.1, 0.1)
        try:
            status = process.wait()
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
        if too_much():
            for output in outputs:
                os.ftruncate(output, min(os.fstat(output).st_size, MAX_LINE))
            raise Fault(
                f"the command printed over {MAX_OUTPUT >> 20} MB; write large data to files in {{run_dir}}"
            )
        return status

    def close(self) -> None:
        pass


@contextlib.contextmanager
def files_kept_in(folder: str) -> Iterator[None]:
    os.makedirs(folder, exist_ok=True)
    saved = [os.dup(1), os.dup(2)]
    os.environ["WEAKSPOT_RUN_DIR"] = folder
    with open(os.path.join(folder, "output.txt"), "ab") as output:
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    try:
        yield
    finally:
        for number, stream in enumerate((sys.stdout, sys.stderr), 1):
            with contextlib.suppress(OSError, ValueError):
                stream.flush()
            os.dup2(saved[number - 1], number)
            os.close(saved[number - 1])
        with contextlib.suppress(OSError):
            if not os.path.getsize(output.name):
                os.remove(output.name)
        os.environ.pop("WEAKSPOT_RUN_DIR", None)


def work(requests: Any, replies: int) -> None:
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
    spec = json.loads(requests.readline())
    os.nice(spec["nice"])
    with contextlib.suppress(OSError), open("/proc/self/autogroup", "w") as group:
        group.write(str(spec["nice"]))  # Linux may weigh sessions, not processes
    try:
        system = (
            PythonSystem(find(spec["python"], spec["private"]), spec["options"])
            if spec["python"]
            else CommandSystem(spec["command"], spec["scratch"])
        )
    except (Exception, SystemExit) as error:
        reply({"failed": describe(error)})
        return
    try:
        reply({"ready": True})
        for line in requests:
            request = json.loads(line)
            for index, job in enumerate(request["jobs"]):
                if index and time.monotonic() >= request["deadline"]:
                    break
                reply(attempt(functools.partial(system.run, job), spec["metric"]))
            reply({"end": True})
    finally:
        system.close()


def descendants() -> list[int]:
    """Every living process below this one. On Linux that includes orphans, which the supervisor adopts."""
    children: dict[int, list[int]] = {}
    if os.path.exists("/proc/self/stat"):
        for name in filter(str.isdigit, os.listdir("/proc")):
            with contextlib.suppress(OSError, ValueError), open(f"/proc/{name}/stat", "rb") as file:
                state, parent = file.read().rpartition(b")")[2].split()[:2]
                if state != b"Z":
                    children.setdefault(int(parent), []).append(int(name))
    else:
        with subprocess.Popen(["ps", "-axo", "pid=,ppid=,stat="], stdout=subprocess.PIPE) as listing:
            for pid, parent, state in map(bytes.split, listing.communicate()[0].splitlines()):
                if int(pid) != listing.pid and not state.startswith(b"Z"):
                    children.setdefault(int(parent), []).append(int(pid))
    found = [os.getpid()]
    for process in found:
        found += children.get(process, [])
    return found[1:]


def end_tree(grace: float) -> None:
    told: set[int] = set()
    began = time.monotonic()
    while time.monotonic() < began + grace + 10:
        living = descendants()
        if not living:
            return
        late = time.monotonic() > began + grace
        # What starts during the grace period may be a system's clean-up, and is left to finish.
        for process in living if late or not told else []:
            with contextlib.suppress(OSError):
                os.kill(process, signal.SIGKILL if late else signal.SIGTERM)
        told.update(living)
        time.sleep(0.02)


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
        if lifeline in select.select([lifeline, woken], [], [])[0] or set(os.read(woken, 99)) - {
            signal.SIGCHLD
        }:
            status = -signal.SIGTERM
    end_tree(grace)
    with contextlib.suppress(OSError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    with contextlib.suppress(OSError):
        os.write(replies, b"\n" + json.dumps({"ended": ending(status)}).encode() + b"\n")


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
        os.setpgid(0, 0)
        del sys.argv[1:]
        work(requests, replies)
        return
    requests.close()
    supervise(worker, lifeline, replies, grace)
    if select.select([lifeline], [], [], 5)[0]:  # the actor has read the log, or is gone
        shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)
