"""The Ray actor: it keeps one system alive in a host process, times its runs and keeps their files.

It travels to the nodes by value and speaks in plain dicts, so a node needs Ray and nothing of ours.
"""

import contextlib
import json
import os
import re
import shutil
import sys
import time
from pathlib import Path
from typing import Any

from actors.system_process import HostProcess

Outcome = dict[str, Any]

MAX_SHIPPED = 256 * 2**20  # bytes of one reply's files, where the node can't reach the campaign folder
MIN_STARTUP = 600.0  # seconds that a system with a timeout may take to load
LATE = 0.25  # seconds past a chunk's deadline, after which its unstarted runs go back to the pool
# How Ray names a worker's accelerators, for each maker.
DEVICES = re.compile(r"(?!RAY_)\w+_(VISIBLE_[A-Z]+|DEVICES)|ZE_AFFINITY_MASK|ONEAPI_DEVICE_SELECTOR")
FROM_RAY = ("OMP_NUM_THREADS",)
FROM_RUNTIME_ENV = ("PATH", "PYTHONPATH", "VIRTUAL_ENV", "CONDA_PREFIX", "LD_LIBRARY_PATH")
DELETED = (
    "its folder was deleted or replaced. Ray does that to a job's files where nodes share a machine; "
    "if so, start one Ray node on each machine"
)


class SystemRunner:
    def __init__(self, spec: dict[str, Any]) -> None:
        self._spec = spec
        self._host: HostProcess | None = None
        self._folder: Path | None = None
        self._jobs: list[dict[str, Any]] = []  # sent to the host, and not yet answered
        self._began = 0.0
        self._aborted = False
        self._pace = 1.0  # seconds of the latest run

    def node(self) -> str:
        import ray

        return str(ray.get_runtime_context().get_node_id())

    def start(self) -> dict[str, Any]:
        """Loads the system unless it is loaded. `shared` says whether the campaign folder is in reach."""
        spec = self._spec
        self._folder = None
        with contextlib.suppress(OSError, ValueError, KeyError):
            if (
                spec["folder"]
                and json.loads(Path(spec["folder"], "driver.json").read_text())["token"] == spec["token"]
            ):
                self._folder = Path(spec["folder"]) if os.access(spec["folder"], os.W_OK) else None
        if self._host and self._host.folder_deleted:
            return {"failed": DELETED}
        if self._host and self._host.receive(0):  # it died while idle
            self._end(0)
        if not self._host and (problem := self._launch()):
            self._end(0)
            return {"failed": problem}
        return {"shared": self._folder is not None}

    def _launch(self) -> str | None:
        spec = self._spec
        try:
            home = os.path.abspath(spec["home"])
        except FileNotFoundError:
            return DELETED
        if not os.path.isdir(home):
            return (
                f"the campaign's folder {home} is not on {os.uname().nodename}; "
                "put it inside the job's --working-dir, or on shared storage"
            )
        python = self._expand(spec["interpreter"] or sys.executable)
        python = os.path.join(home, python) if os.sep in python else python
        try:
            host = self._host = HostProcess(python, spec["host"], home, self._environment(), spec["grace"])
        except OSError as error:
            return f"the interpreter {python} did not start: {error.strerror}"
        system = {key: spec[key] for key in ("command", "options", "metric", "nice")}
        host.send(
            {
                **system,
                "python": self._locate(home),
                "private": bool(spec["task"]),
                "scratch": str(host.scratch),
            }
        )
        patience = spec["timeout"] and max(spec["timeout"], MIN_STARTUP)
        answer = host.receive(patience and time.monotonic() + patience)
        if answer is None:
            return f"it did not load within {patience:g} s"
        if "ended" in answer:
            return f"its process {answer['ended']} while loading. {host.recent_output()}".strip()
        return answer.get("failed")

    def _expand(self, path: str) -> str:
        """`~` is the user's home, which the embedded Ray's is not."""
        home = self._environment().get("HOME")
        return home + path[1:] if home and path.startswith("~/") else os.path.expanduser(path)

    def _locate(self, home: str) -> str | None:
        if not self._spec["python"]:
            return None
        source, _, name = self._spec["python"].rpartition(":")
        if task := self._spec["task"]:  # each node has its own installation
            folders = [task["folder"], *(os.path.join(root, task["package"]) for root in sys.path)]
            home = next((f for f in folders if os.path.isfile(os.path.join(f, source))), folders[0])
        return f"{os.path.join(home, self._expand(source)) if source.endswith('.py') else source}:{name}"

    def _environment(self) -> dict[str, str]:
        spec = self._spec
        if spec["environment"] is None:
            return dict(os.environ)
        # The embedded Ray runs with another HOME and settings of its own, which systems must not see.
        given = {name: os.environ[name] for name in FROM_RAY if name in os.environ}
        names = list(spec["runtime_env"].get("env_vars", ()))
        names += filter(DEVICES.fullmatch, os.environ) if spec["devices"] else ()
        names += FROM_RUNTIME_ENV if set(spec["runtime_env"]) - {"env_vars"} else ()
        return {
            **given,
            **spec["environment"],
            **{name: os.environ[name] for name in names if name in os.environ},
        }

    def run(self, jobs: list[dict[str, Any]], allowance: float) -> dict[str, Any]:
        """Runs jobs in order; none but the first starts after `allowance` seconds.

        `outcomes` answers the first jobs. With `busy`, the next one is under way, and `finish` answers it.
        The others were not started. `failed` says that the system could not be loaded, and nothing ran.
        """
        unready = not self._host or self._host.folder_deleted or self._host.receive(0)
        if unready and "failed" in (answer := self.start()):
            return answer
        assert self._host
        self._host.forget_output()
        for job in jobs:
            if job.get("files"):
                job["folder"] = str((self._folder or self._host.scratch) / job["files"])
        if jobs[0].get("receipt"):  # the ledger relies on it: with none, the run is taken as never started
            try:
                _create(Path(self._spec["folder"], f"{jobs[0]['receipt']}.start"), "")
            except FileExistsError:
                return {"outcomes": [], "refused": True}
            except OSError as error:
                return {"failed": f"{os.uname().nodename} can't write to the campaign's folder: {error}"}
        self._jobs, self._began = list(jobs), time.monotonic()
        self._host.send({"jobs": jobs, "deadline": self._began + allowance})
        return self._collect(self._began + allowance + LATE if len(jobs) > 1 else None)

    def finish(self) -> dict[str, Any]:
        return self._collect(None)

    def _collect(self, report_at: float | None) -> dict[str, Any]:
        host, timeout = self._host, self._spec["timeout"]
        assert host
        outcomes: list[Outcome] = []
        while True:
            if self._pace < 0.01 and len(self._jobs) * self._pace > 0.005:
                host.doze(min(0.05, len(self._jobs) * self._pace / 2))
            limits = [limit for limit in (report_at, timeout and self._began + timeout) if limit]
            message = host.receive(min(limits) if self._jobs and limits else None)
            seconds = time.monotonic() - self._began
            if message is None and not (timeout and seconds >= timeout):
                if report_at:
                    return {"outcomes": outcomes, "busy": True}
            elif message and "end" in message:
                return {"outcomes": outcomes}
            elif message and "ended" not in message:
                self._began, self._pace = time.monotonic(), message["seconds"]
                outcomes.append(self._settle(self._jobs.pop(0), message))
            elif self._aborted:
                self._end(0)
                return {"outcomes": outcomes, "aborted": True}
            else:
                problem = f"it was stopped at its timeout of {timeout:g} s" if timeout else ""
                if message:
                    problem = f"its process {message['ended']}. {host.recent_output()}".strip()
                if self._jobs:
                    outcome = {"error": problem, "seconds": round(seconds, 6)}
                    outcomes.append(self._settle(self._jobs[0], outcome))
                self._end(0)
                return {"outcomes": outcomes, "restart": True}

    def _settle(self, job: dict[str, Any], outcome: Outcome) -> Outcome:
        trace = outcome.pop("trace", None)
        if job.get("receipt"):
            with contextlib.suppress(OSError):  # the reply still carries the result
                _create(Path(self._spec["folder"], f"{job['receipt']}.json"), json.dumps(outcome))
        if job.get("folder"):
            folder = Path(job["folder"])
            with contextlib.suppress(OSError):
                if trace:
                    (folder / "traceback.txt").write_text(trace)
                if not self._folder:
                    outcome["shipped"] = _pack(folder)
                    shutil.rmtree(folder)
        return outcome

    def _end(self, patience: float) -> None:
        host, self._host = self._host, None
        if host:
            host.end(patience)

    def close(self) -> None:
        self._end(10)

    def abort(self) -> None:
        """Ends the system from another thread. Under Ray, killing the actor does the same."""
        self._aborted = True
        if host := self._host:
            host.cut_lifeline()


def _create(path: Path, text: str) -> None:
    """Makes a file that must not exist yet, durably."""
    path.parent.mkdir(exist_ok=True)
    with path.open("x") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # some network file systems can't sync a folder
            os.fsync(folder)
    finally:
        os.close(folder)


def _pack(folder: Path) -> dict[str, bytes]:
    files, left_out, room = {}, [], MAX_SHIPPED
    for path in sorted((p for p in folder.rglob("*") if p.is_file()), key=lambda p: p.stat().st_size):
        name = str(path.relative_to(folder))
        if (room := room - path.stat().st_size) >= 0:
            files[name] = path.read_bytes()
        else:
            left_out.append(name)
    if left_out:
        note = f"Over {MAX_SHIPPED >> 20} MB, and not kept; put the campaign folder on shared storage:"
        files["not-kept.txt"] = "\n".join([note, *left_out]).encode()
    return files
