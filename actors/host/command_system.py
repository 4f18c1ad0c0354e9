"""Running a `command` system, and reading the result from its output."""

from __future__ import annotations

import contextlib
import errno
import json
import os
import re
import select
import shlex
import shutil
import subprocess
import threading
from typing import IO, Any

from .messages import Job
from .outcomes import INVALID, Fault, NotStarted, preparing
from .processes import SLOT, ending

MAX_OUTPUT = 100 * 2**20  # bytes that one run of a command may print
MAX_LINE = 2**20
PLACEHOLDER = re.compile(r"\{\{([^{}]+)\}\}|(?<!\$)\{([^{}]+)\}")
NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|nan|inf|infinity)", re.IGNORECASE)
OUT_OF_RESOURCES = (errno.EAGAIN, errno.ENOMEM, errno.EMFILE, errno.ENFILE)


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


def parse_line(line: str) -> Any:
    if NUMBER.fullmatch(line):
        return float(line)
    if INVALID.fullmatch(line):
        return line
    with contextlib.suppress(ValueError, RecursionError):
        value = json.loads(line.lower() if line.isalpha() else line)
        if isinstance(value, (dict, bool)):
            return value
    found = f"ends with {line[:200]!r}" if line else "is empty"
    raise Fault(f"the output {found}; its last line must be a number, such as 0.5, or a JSON object")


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


class Output:
    """One stream of a command. It is copied to a file, and its end is kept in memory.

    The result is read from memory, so a full disk costs the log and never the score.
    """

    def __init__(self, pipe: IO[bytes] | None, file: IO[bytes]) -> None:
        assert pipe
        self._pipe, self._file = pipe, file
        self._end = bytearray()
        self.size = 0
        self.closed = self._shortened = False

    def fileno(self) -> int:
        return self._pipe.fileno()

    def copy_some(self) -> None:
        data = os.read(self.fileno(), 2**16)
        self.closed = not data
        self.size += len(data)
        self._end += data
        del self._end[:-MAX_LINE]
        if self.size <= MAX_OUTPUT and not self._shortened:
            with contextlib.suppress(OSError):
                self._file.write(data)

    def tail(self, size: int) -> str:
        return self._end[-size:].decode("utf-8", "replace")

    def shorten_file(self) -> None:
        self._shortened = True
        with contextlib.suppress(OSError):
            self._file.truncate(min(self.size, MAX_LINE))

    def let_go(self) -> None:
        """A process that the command left behind may still write, and must neither block nor be cut off."""
        if self.closed:
            self._copy_rest()
        else:
            threading.Thread(target=self._copy_rest, daemon=True).start()

    def _copy_rest(self) -> None:
        with self._pipe, self._file:
            while not self.closed:
                self.copy_some()


class CommandSystem:
    def __init__(self, command: list[str], conditional: list[str], result_needed: bool) -> None:
        """No result is needed where the requirements judge only the trace.

        The placeholder of a `conditional` parameter that is absent becomes an empty text.
        """
        self.stale = False  # a run was given up, so the host must end all its processes
        self._absent = dict.fromkeys(conditional, "")
        self.command, self._result_needed = command, result_needed
        program = os.path.expanduser(self.command[0])
        if not chosen_by_scenario(program) and (problem := program_problem(program, ".")):
            raise Fault(f"on {os.uname().nodename}, {problem}")
        self.command[0] = program

    def run(self, job: Job) -> Any:
        process, out, err = self._start(job, job["folder"])
        try:
            status = _wait(process, [out, err])
            if status is None:
                self.stale = True
                out.shorten_file()
                err.shorten_file()
                raise Fault(
                    f"the command printed over {MAX_OUTPUT >> 20} MB; write large data to files in {{run_dir}}"
                )
            if status != 0:
                said = err.tail(500).strip() or out.tail(500).strip()
                raise Fault(f"the command {ending(status)}" + (f": {said}" if said else ""))
            lines = re.split(r"[\r\n]", out.tail(MAX_LINE).rstrip())
            if len(lines) == 1 and out.size > MAX_LINE:
                raise Fault("the last line of the output is longer than 1 MB; end with a short one")
            try:
                return parse_line(re.sub(r"\x1b\[[0-9;]*m", "", lines[-1]).strip().lstrip("\ufeff"))
            except Fault:
                if self._result_needed:
                    raise
                return None
        finally:
            out.let_go()
            err.let_go()

    def _start(self, job: Job, folder: str) -> tuple[subprocess.Popen[bytes], Output, Output]:
        os.environ["WEAKSPOT_RUN_DIR"] = folder
        values = {
            "id": job["id"],
            "seed": job["seed"],
            "run_dir": folder,
            "worker": os.environ.get(SLOT, "0"),
        }
        values.update({**self._absent, **job["scenario"], **job.get("spellings", {})})
        files = {
            name: os.path.join(folder, f"input-{n}.csv") for n, name in enumerate(job.get("signals", ()), 1)
        }
        values.update(files)
        arguments = [fill_in(argument, values) for argument in self.command]
        given, *logs = (os.path.join(folder, name) for name in ("input.json", "stdout.txt", "stderr.txt"))
        with contextlib.ExitStack() as on_failure:
            with preparing(folder):
                os.makedirs(folder, exist_ok=True)
                for name, path in files.items():
                    signal = job["scenario"][name]
                    with open(path, "w") as file:
                        rows = zip(signal["time"], signal["value"])  # noqa: B905  (the host may be Python 3.9)
                        file.write("time,value\n" + "".join(f"{time!r},{value!r}\n" for time, value in rows))
                with open(given, "w") as file:
                    print(
                        json.dumps({"id": job["id"], "seed": job["seed"], "scenario": job["scenario"]}),
                        file=file,
                    )
                out, err = (on_failure.enter_context(open(log, "wb", buffering=0)) for log in logs)
            try:
                with open(given) as stdin:
                    process = subprocess.Popen(
                        arguments,
                        stdin=stdin,
                        stdout=subprocess.PIPE,
                        stderr=subprocess.PIPE,
                        start_new_session=True,
                    )
            except OSError as error:
                problem = f"{arguments[0]!r} did not start: {error.strerror}"
                if error.errno in OUT_OF_RESOURCES:
                    raise NotStarted(f"on {os.uname().nodename}, {problem}") from None
                raise Fault(f"{problem}; check its path and #! line") from None
            on_failure.pop_all()
        return process, Output(process.stdout, out), Output(process.stderr, err)

    def close(self) -> None:
        pass


def _wait(process: subprocess.Popen[bytes], outputs: list[Output]) -> int | None:
    """Copies the outputs until the command has ended, and returns its exit status. None if it prints too much."""
    while unclosed := [output for output in outputs if not output.closed]:
        ended = process.poll() is not None
        for output in select.select(unclosed, [], [], 0 if ended else 0.01)[0]:
            output.copy_some()
        if sum(output.size for output in outputs) > MAX_OUTPUT:
            return None
        if ended and not select.select([output for output in outputs if not output.closed], [], [], 0)[0]:
            break
    return process.wait()
