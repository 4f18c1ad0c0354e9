"""The Ray actor: it keeps one system alive in a host process, times its runs and keeps their files.

It travels to the nodes by value and speaks in plain dicts, so a node needs Ray and nothing of ours.
"""

import contextlib
import importlib.util
import json
import math
import os
import re
import shutil
import sys
import time
from pathlib import Path
from typing import Any

from actors.batches import Table, for_a_proxy, in_calls, single_results
from actors.host.command_system import MAX_LINE, MAX_OUTPUT
from actors.host.processes import SLOT
from actors.host.python_system import OUTPUT_FILE
from actors.host.secrets import hide_secrets, hide_secrets_in, hide_secrets_in_files
from actors.host.worker import SECRET_NAMES
from actors.judging import dropped_parts, judged
from actors.priority import take_parents_priority
from actors.run_files import ReceiptWriter, clear_way, keep_trace, pack
from actors.slots import claim_slot
from actors.system_process import HostProcess, end_abandoned
from actors.turns import Turn, target_code

Outcome = dict[str, Any]

MIN_STARTUP = 600.0  # seconds that a system with a timeout may take to load
CLOSING = 10.0  # seconds that a system gets to close by itself
LATE = 0.25  # seconds past a chunk's deadline, after which its unstarted runs go back to the pool
OUTPUT_POLL = 0.1  # seconds between looks at how much a system has printed
TOO_MUCH_OUTPUT = f"it printed over {MAX_OUTPUT >> 20} MB; write large data to files in $WEAKSPOT_RUN_DIR"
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
        self._receipt: ReceiptWriter | None = None  # of the target run under way
        self._survivors: list[int] = []  # processes of a run that was given up, which could not be ended
        self._began = 0.0
        self._aborted = False
        self._pace = 1.0  # seconds of the latest run
        self._slot: tuple[int, int] | None = None  # its number, and the descriptor that holds it
        self._runs = 0  # since the host started
        self._stale = False  # the host's instance has raised an exception
        self._batch_sent: object = None  # the batch that the host holds
        self._no_gpu: str | None = None
        self._turn: Turn | None = None  # at a target that other campaigns may use too
        self._runs_in_turn = 0
        self._printed_before = 0  # bytes in the host's log from before the run under way
        environment = spec["environment"] or os.environ
        withheld = [environment[name] for name in spec["withheld"] if name in environment]
        self._secrets = [*spec["secrets"].values(), *withheld]  # all that it hides

    def place(self) -> tuple[str, tuple[str, ...]]:
        """The node that Ray chose, and the GPUs on it."""
        import ray

        return str(ray.get_runtime_context().get_node_id()), tuple(map(str, ray.get_gpu_ids()))

    def start(self) -> dict[str, Any]:
        """Loads the system unless it is loaded. `shared` says whether the campaign folder is in reach.

        `no_gpu` says why a system that asked for a GPU can't see one. `waiting` names the campaign whose turn it is
        at the target; nothing is loaded then, and `start` is to be called again.
        """
        if self._spec["turn_length"]:
            try:
                holder = self._take_turn()
            except OSError as error:
                return {"failed": f"it can't take its turn at the target: {error.filename}: {error.strerror}"}
            if holder is not None:
                problem = self._obstacle()  # what a dead driver of this campaign left may hold the turn
                return {"failed": problem} if problem else {"waiting": holder.partition(" ")[2]}
        return self._load()

    def _take_turn(self) -> str | None:
        spec, turn = self._spec, self._turn
        if not turn:
            code = target_code(spec, self._locate(spec["home"]), self._environment().get("PATH"))
            turn = self._turn = Turn(code, spec["resources"], f"{spec['token']} {spec['folder']}")
        if self._runs_in_turn >= spec["turn_length"]:
            self.give_way()
        return turn.take()

    def give_way(self) -> None:
        """For a worker with nothing to do: closes the system and gives up the turn, if another campaign waits."""
        if not (turn := self._turn):
            return
        with contextlib.suppress(OSError):
            turn.leave_line()
            if turn.wanted_by_another:
                self._end(CLOSING)
                turn.give_up()
                self._runs_in_turn = 0

    def _load(self) -> dict[str, Any]:
        spec = self._spec
        self._folder = None
        with contextlib.suppress(OSError, ValueError, KeyError):
            if (
                spec["folder"]
                and json.loads(Path(spec["folder"], spec["heartbeat"]).read_text())["token"] == spec["token"]
            ):
                self._folder = Path(spec["folder"]) if os.access(spec["folder"], os.W_OK) else None
        if self._host and self._host.folder_deleted:
            return {"failed": DELETED}
        if self._host and (self._host.receive(0) or not self._host.supervised):  # it died while idle
            self._end(0)
        if self._runs_left <= 0:
            self._end(CLOSING)
        if problem := self._renew() if self._host else self._obstacle() or self._launch():
            self._end(0)
            return {"failed": self._without_secrets(problem)}
        return {"shared": self._folder is not None, "no_gpu": self._no_gpu}

    @property
    def _runs_left(self) -> int:
        """Until `restart_every` ends the host."""
        return int((self._spec["restart_every"] or sys.maxsize) - self._runs)

    def _failure_to_start(self) -> dict[str, Any] | None:
        host, worn = self._host, self._stale or self._runs_left <= 0
        unready = not host or worn or host.folder_deleted or host.receive(0) or not host.supervised
        return answer if unready and "failed" in (answer := self._load()) else None

    def _obstacle(self) -> str | None:
        """Why no run may start here. Above all, no target run may start beside one that was given up."""
        for package in ("numpy", "chardet") if self._spec["needs"]["formulas"] else ():
            if not importlib.util.find_spec(package):
                return f"formulas need {package}; install it beside Ray on {os.uname().nodename}"
        if not self._spec["exclusive"]:
            return None
        if survivors := self._survivors or end_abandoned(self._spec["owner"], self._spec["grace"]):
            return (
                f"an earlier run still goes on, and can't be ended: on {os.uname().nodename}, end the "
                f"processes {', '.join(map(str, survivors))}, and check that the rig is at rest"
            )
        return None

    def _without_secrets(self, text: str) -> str:
        return hide_secrets(text, self._secrets)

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
            number, holder = self._slot = self._slot or claim_slot()
            environment = self._own_variables() | {SLOT: str(number)}
            held = [holder, *(self._turn.descriptors if self._turn else ())]
            if spec["exclusive"] and spec.get("under_ray"):
                take_parents_priority()
            host = HostProcess(python, spec["host"], home, environment, spec["grace"], spec["owner"], held)
        except OSError as error:
            return f"the interpreter {python} did not start: {error.strerror}"
        self._host = host
        system = {key: spec[key] for key in ("command", "options", "nice", "vectorized", "gpus")}
        system |= {"metrics": spec["needs"]["metrics"], "formulas": bool(spec["needs"]["formulas"])}
        host.send(
            {
                **system,
                "conditional": spec.get("conditional", []),
                "python": self._locate(home),
                "private": bool(spec["task"]),
                "scratch": str(host.scratch),
            }
        )
        return self._await_loading(host)

    def _renew(self) -> str | None:
        if not (self._host and self._stale):
            return None
        self._stale = False
        self._host.send({"renew": True})
        return self._await_loading(self._host)

    def _await_loading(self, host: HostProcess) -> str | None:
        patience = self._spec["timeout"] and max(self._spec["timeout"], MIN_STARTUP)
        answer = self._receive(host, patience and time.monotonic() + patience)
        if answer is None:
            return f"it did not load within {patience:g} s"
        if "ended" in answer:
            return f"its process {answer['ended']} while loading. {host.recent_output()}".strip()
        self._no_gpu = answer.get("no_gpu", self._no_gpu)
        return TOO_MUCH_OUTPUT if "flooded" in answer else answer.get("failed")

    def _receive(self, host: HostProcess, until: float | None) -> dict[str, Any] | None:
        """The host's next message, or `flooded` once the system has printed too much. None at `until`."""
        while not (message := host.receive(min(until or math.inf, time.monotonic() + OUTPUT_POLL))):
            if host.output_size - self._printed_before > MAX_OUTPUT or (
                self._jobs and _flooded(self._jobs[0])
            ):
                return {"flooded": True}
            if until and time.monotonic() >= until:
                break
        self._printed_before = host.output_size if message else self._printed_before
        return message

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

    def _own_variables(self) -> dict[str, str]:
        """Its environment, with its own secrets and without those of any other system."""
        spec = self._spec
        withheld = {SECRET_NAMES, *spec["withheld"]}
        variables = {name: value for name, value in self._environment().items() if name not in withheld}
        names = {SECRET_NAMES: json.dumps(list(spec["secrets"]))} if spec["secrets"] else {}
        return {**variables, **spec["secrets"], **names}

    def _environment(self) -> dict[str, str]:
        spec = self._spec
        if spec["environment"] is None:
            return {**os.environ, **spec.get("variables", {})}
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
        The others were not started. `failed` gives the cause where they could not be.
        """
        outcomes: list[Outcome] = []
        deadline = None
        while not (reply := self._failure_to_start()):
            deadline = deadline or time.monotonic() + allowance
            reply = self._run_on_host(jobs[len(outcomes) :], deadline)
            outcomes += reply.pop("outcomes", [])
            if reply or len(outcomes) == len(jobs) or time.monotonic() >= deadline:
                break
        return {"outcomes": outcomes, **reply}

    def _run_on_host(self, jobs: list[dict[str, Any]], deadline: float) -> dict[str, Any]:
        """Ends early where the system is to be built or started anew."""
        assert self._host
        report_at, jobs = deadline + LATE if len(jobs) > 1 else None, jobs[: self._runs_left]
        self._host.forget_output()
        self._printed_before = 0
        try:
            self._prepare(jobs, self._host.scratch)
        except FileExistsError:
            return {"outcomes": [], "refused": True}
        except OSError as error:
            place = error.filename or self._folder
            problem = f"{os.uname().nodename} can't write to {place}: {error.strerror}"
            return {"failed": f"{problem}. Check that disk's free space and rights"}
        self._jobs, self._began = list(jobs), time.monotonic()
        self._host.send({"jobs": jobs, "deadline": deadline})
        return self._collect(report_at)

    def run_batch(
        self, batch: dict[str, Any], jobs: list[dict[str, Any]], allowance: float
    ) -> dict[str, Any]:
        """Like `run`, for a vectorized system. With no `jobs`, as for a proxy, `outcomes` holds tables."""
        if failure := self._failure_to_start():
            return failure
        with_trace = bool(self._spec["needs"]["formulas"] or jobs)
        tables, reply = in_calls(batch, lambda *span: self._call(batch, span, with_trace), allowance)
        if not jobs:
            return {"outcomes": [for_a_proxy(t, self._spec["needs"], self._secrets) for t in tables], **reply}
        results = (result for table in tables for result in single_results(table))
        return {"outcomes": list(map(self._settle, jobs, results)), **reply}

    def _call(self, batch: dict[str, Any], span: tuple[int, ...], with_trace: bool) -> Table:
        if self._aborted:
            return {"aborted": True}
        if failure := self._failure_to_start():
            return failure
        host, timeout, count = self._host, self._spec["timeout"], span[1] - span[0]
        assert host
        host.forget_output()
        self._printed_before = 0
        request = {"span": span, "with_trace": with_trace}
        host.send(request if self._batch_sent is batch else {**request, "batch": batch})
        self._batch_sent, began = batch, time.monotonic()
        message = self._receive(host, timeout and began + timeout)
        if message and message.pop("span", None) == list(span):
            self._stale = message.pop("stale")
            self._runs += 0 if "error" in message else count
            return {"failed": self._without_secrets(message["failed"])} if "failed" in message else message
        table = {
            "error": self._why_unanswered(host, message),
            "count": count,
            "seconds": time.monotonic() - began,
        }
        self._end(0)
        return {"aborted": True} if self._aborted else table

    def _why_unanswered(self, host: HostProcess, message: dict[str, Any] | None) -> str:
        if message is None:
            return f"it was stopped at its timeout of {self._spec['timeout']:g} s"
        if "flooded" in message:
            return TOO_MUCH_OUTPUT
        if "ended" in message:
            return f"its process {message['ended']}. {host.recent_output()}".strip()
        return f"its process answered for another run ({message.get('id')}), and was ended"

    def _prepare(self, jobs: list[dict[str, Any]], scratch: Path) -> None:
        for job in jobs:
            if job.get("files"):
                job["folder"] = str(clear_way(self._folder or scratch, job["files"]))
        self._receipt = None
        # The ledger relies on the receipt: with none, the run is taken as never started.
        if receipt := jobs[0].pop("receipt", None):
            self._receipt = ReceiptWriter(Path(self._spec["folder"]), **receipt)
            self._receipt.claim()

    def finish(self) -> dict[str, Any]:
        return self._collect(None)

    def _collect(self, report_at: float | None) -> dict[str, Any]:
        host, timeout = self._host, self._spec["timeout"]
        assert host
        outcomes: list[Outcome] = []
        while True:
            if self._pace < 0.01 and len(self._jobs) * self._pace > 0.005:
                host.let_replies_gather(min(0.05, len(self._jobs) * self._pace / 2))
            limits = [limit for limit in (report_at, timeout and self._began + timeout) if limit]
            message = self._receive(host, min(limits) if self._jobs and limits else None)
            seconds = time.monotonic() - self._began
            if message is None and not (timeout and seconds >= timeout):
                if report_at:
                    return {"outcomes": outcomes, "busy": True}
            elif message and "failed" in message:
                if self._receipt:
                    self._receipt.withdraw()
                return {"outcomes": outcomes, "failed": self._without_secrets(message["failed"])}
            elif message and "end" in message:
                self._stale = message["stale"]
                if self._stale and self._spec["command"]:  # it was given up, and still runs
                    self._end(0)
                    return {"outcomes": outcomes, "restart": True}
                return {"outcomes": outcomes}
            elif message and self._jobs and message.get("id") == self._jobs[0]["id"]:
                del message["id"]
                self._runs += 1
                self._began, self._pace = time.monotonic(), message["seconds"]
                outcomes.append(self._settle(self._jobs.pop(0), message))
            elif self._aborted:
                self._end(0)
                return {"outcomes": outcomes, "aborted": True}
            else:
                outcome = {"error": self._why_unanswered(host, message), "seconds": round(seconds, 6)}
                if self._folder:  # otherwise its files lie in the host's scratch folder, and go with it
                    self._end(0)
                if self._jobs:
                    outcomes.append(self._settle(self._jobs[0], outcome))
                self._end(0)
                return {"outcomes": outcomes, "restart": True}

    def _settle(self, job: dict[str, Any], result: dict[str, Any]) -> Outcome:
        self._runs_in_turn += 1
        if _shorten_output(job):
            result = {"error": TOO_MUCH_OUTPUT, "seconds": result["seconds"]}
        result = hide_secrets_in(result, self._secrets)
        outcome = judged(result, self._spec["needs"], keep_trace=bool(job.get("trace")))
        dropped = dropped_parts(result, self._spec["needs"]) if job.get("explain") else None
        if "folder" in result and not job.get("folder"):
            shutil.rmtree(result["folder"], ignore_errors=True)
        outcome = hide_secrets_in(outcome, self._secrets)
        if dropped is not None:
            outcome["dropped"] = list(map(self._without_secrets, dropped))
        if self._folder:
            keep_trace(self._folder, job.get("trace", ""), outcome)
        if self._receipt:
            with contextlib.suppress(OSError):  # the reply still carries the result
                self._receipt.keep({key: outcome[key] for key in outcome.keys() - {"trace_file"}})
        if job.get("folder"):
            folder = Path(job["folder"])
            hide_secrets_in_files(job["folder"], self._secrets)
            with contextlib.suppress(OSError):
                if "traceback" in result:
                    (folder / "traceback.txt").write_text(result["traceback"])
                if not self._folder:
                    outcome["shipped"] = pack(folder)
                    shutil.rmtree(folder)
        return outcome

    def _end(self, patience: float) -> None:
        host, self._host = self._host, None
        self._runs, self._stale, self._batch_sent, self._printed_before = 0, False, None, 0
        if host:
            self._survivors += host.end(patience)

    def close(self) -> None:
        self._end(CLOSING)
        self._let_go()

    def _let_go(self) -> None:
        """The host keeps the slot and the turn for as long as it lives."""
        turn, self._turn = self._turn, None
        if turn:
            turn.give_up()
        slot, self._slot = self._slot, None
        if slot:
            os.close(slot[1])

    def abort(self) -> None:
        """Ends the system from another thread. Under Ray, killing the actor does the same."""
        self._aborted = True
        if host := self._host:
            host.cut_lifeline()
        self._let_go()


def _flooded(job: dict[str, Any]) -> bool:
    """Whether a `python` system has printed too much into the run's folder."""
    try:
        return bool(job.get("folder")) and os.lstat(Path(job["folder"], OUTPUT_FILE)).st_size > MAX_OUTPUT
    except OSError:
        return False


def _shorten_output(job: dict[str, Any]) -> bool:
    if flooded := _flooded(job):
        with contextlib.suppress(OSError):
            os.truncate(Path(job["folder"], OUTPUT_FILE), MAX_LINE)
    return flooded
