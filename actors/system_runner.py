"""The Ray actor: it keeps one system alive in a host process, times its runs and keeps their files.

It travels to the nodes by value and speaks in plain dicts, so a node needs Ray and nothing of ours.
"""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import json
import math
import os
import re
import shutil
import sys
import time
from pathlib import Path

from actors.batches import Interrupted, run_batch
from actors.host.command_system import MAX_LINE, MAX_OUTPUT
from actors.host.messages import Batch, Job, Message, Result, Table
from actors.host.processes import SLOT
from actors.host.python_system import OUTPUT_FILE
from actors.host.secrets import hide_secrets, hide_secrets_in, hide_secrets_in_files
from actors.host.worker import SECRET_NAMES
from actors.judging import judged_for
from actors.objects import CREDENTIALS, Objects
from actors.protocol import RawOutcome, Readiness, Reply, Spec, failed, failed_reply
from actors.run_files import BucketReceiptWriter, Outbox, ReceiptWriter, clear_way, keep_trace, pack
from actors.system_process import HostProcess, claim_slot, end_abandoned, take_parents_priority
from actors.turns import Turn, target_code
from orchestrator.errors import WeakspotError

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
    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._host: HostProcess | None = None
        self._folder: Path | None = None
        self._jobs: list[Job] = []  # sent to the host, and not yet answered
        self._outbox: Outbox | None = None
        self._no_bucket = ""
        self._receipt: ReceiptWriter | BucketReceiptWriter | None = None  # of the target run under way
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
        names = [*spec["withheld"], *(CREDENTIALS if spec["bucket"] else ())]
        withheld = [environment[name] for name in names if environment.get(name)]
        self._secrets = [*spec["secrets"].values(), *withheld]  # all that it hides

    def place(self) -> tuple[str, tuple[str, ...]]:
        """The node that Ray chose, and the GPUs on it."""
        import ray

        return str(ray.get_runtime_context().get_node_id()), tuple(map(str, ray.get_gpu_ids()))

    def start(self) -> Readiness:
        """Loads the system unless it is loaded."""
        if self._spec["turn_length"]:
            try:
                holder = self._take_turn()
            except OSError as error:
                return failed(f"it can't take its turn at the target: {error.filename}: {error.strerror}")
            if holder is not None:
                problem = self._obstacle()  # what a dead driver of this campaign left may hold the turn
                return failed(problem) if problem else {"type": "waiting", "holder": holder.partition(" ")[2]}
        return self._load()

    def _take_turn(self) -> str | None:
        spec, turn = self._spec, self._turn
        if not turn:
            code = target_code(spec, self._locate(spec["home"]), self._environment().get("PATH"))
            turn = self._turn = Turn(
                code, spec["resources"], f"{spec['token']} {spec['folder'] or spec['bucket']}"
            )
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

    def _load(self) -> Readiness:
        spec = self._spec
        self._folder = None
        with contextlib.suppress(OSError, ValueError, KeyError):
            if (
                spec["folder"]
                and json.loads(Path(spec["folder"], spec["heartbeat"]).read_text())["token"] == spec["token"]
            ):
                self._folder = Path(spec["folder"]) if os.access(spec["folder"], os.W_OK) else None
        if spec["bucket"] and spec["exclusive"] and not (self._outbox or self._no_bucket):
            self._open_bucket()
        if self._host and self._host.folder_deleted:
            return failed(DELETED)
        if self._host and (self._host.receive(0) or not self._host.supervised):  # it died while idle
            self._end(0)
        if self._runs_left <= 0:
            self._end(CLOSING)
        if problem := self._renew() if self._host else self._obstacle() or self._launch():
            self._end(0)
            return failed(self._without_secrets(problem))
        shared = bool(self._folder or self._outbox)
        return {"type": "ready", "shared": shared, "no_bucket": self._no_bucket, "no_gpu": self._no_gpu}

    def _open_bucket(self) -> None:
        spec = self._spec
        try:
            objects = Objects(spec["bucket"])
            if not ((beat := objects.get(spec["heartbeat"])) and spec["token"].encode() in beat.content):
                raise WeakspotError(f"{spec['bucket']} is not the driver's. Give both the same endpoint.")
            (outbox := Outbox(objects, spec["uid"], self._environment())).send()
            self._outbox = outbox
        except WeakspotError as error:
            self._no_bucket = str(error)

    @property
    def _runs_left(self) -> int:
        """Until `restart_every` ends the host."""
        return int((self._spec["restart_every"] or sys.maxsize) - self._runs)

    def _failure_to_start(self) -> Reply | None:
        host, worn = self._host, self._stale or self._runs_left <= 0
        unready = not host or worn or host.folder_deleted or host.receive(0) or not host.supervised
        return (
            failed_reply(answer["cause"])
            if unready and (answer := self._load())["type"] == "failed"
            else None
        )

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
            if spec["exclusive"] and spec["under_ray"]:
                take_parents_priority()
            host = HostProcess(python, spec["host"], home, environment, spec["grace"], spec["owner"], held)
        except OSError as error:
            return f"the interpreter {python} did not start: {error.strerror}"
        self._host = host
        host.send(
            {
                "python": self._locate(home),
                "private": bool(spec["code"]["task"]),
                "options": spec["options"],
                "vectorized": bool(spec["vectorized"]),
                "command": spec["code"]["command"],
                "conditional": spec["code"]["conditional"],
                "metrics": spec["needs"]["metrics"],
                "formulas": bool(spec["needs"]["formulas"]),
                "gpus": bool(spec["gpus"]),
                "nice": spec["nice"],
                "scratch": str(host.scratch),
            }
        )
        return self._await_loading(host)

    def _renew(self) -> str | None:
        if not (self._host and self._stale):
            return None
        self._stale = False
        self._host.send({"type": "renew"})
        return self._await_loading(self._host)

    def _await_loading(self, host: HostProcess) -> str | None:
        patience = self._spec["timeout"] and max(self._spec["timeout"], MIN_STARTUP)
        answer = self._receive(host, patience and time.monotonic() + patience)
        if answer is None:
            return f"it did not load within {patience:g} s"
        if answer["type"] == "ended":
            return f"its process {answer['how']} while loading. {host.recent_output()}".strip()
        if answer["type"] == "loaded":
            self._no_gpu = answer["no_gpu"] or self._no_gpu
            return None
        return answer["cause"] if answer["type"] == "failed" else self._why_unanswered(host, answer)

    def _receive(self, host: HostProcess, until: float | None) -> Message | None:
        """The host's next message, or `flooded` once the system has printed too much. None at `until`."""
        while not (message := host.receive(min(until or math.inf, time.monotonic() + OUTPUT_POLL))):
            if host.output_size - self._printed_before > MAX_OUTPUT or (
                self._jobs and _flooded(self._jobs[0])
            ):
                return {"type": "flooded"}
            if until and time.monotonic() >= until:
                break
        self._printed_before = host.output_size if message else self._printed_before
        return message

    def _expand(self, path: str) -> str:
        """`~` is the user's home, which the embedded Ray's is not."""
        home = self._environment().get("HOME")
        return home + path[1:] if home and path.startswith("~/") else os.path.expanduser(path)

    def _locate(self, home: str) -> str | None:
        if not (reference := self._spec["code"]["python"]):
            return None
        source, _, name = reference.rpartition(":")
        if task := self._spec["code"]["task"]:  # each node has its own installation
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
            return {**os.environ, **spec["variables"]}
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

    def run(self, jobs: list[Job], allowance: float) -> Reply:
        """Runs jobs in order; none but the first starts after `allowance` seconds."""
        outcomes: list[RawOutcome] = []
        deadline = None
        while not (reply := self._failure_to_start()):
            deadline = deadline or time.monotonic() + allowance
            reply = self._run_on_host(jobs[len(outcomes) :], deadline)
            outcomes += reply["outcomes"]
            if reply["status"] != "idle" or len(outcomes) == len(jobs) or time.monotonic() >= deadline:
                break
        return {**reply, "outcomes": outcomes}

    def _run_on_host(self, jobs: list[Job], deadline: float) -> Reply:
        """Ends early where the system is to be built or started anew."""
        assert self._host
        report_at, jobs = deadline + LATE if len(jobs) > 1 else None, jobs[: self._runs_left]
        self._host.forget_output()
        self._printed_before = 0
        try:
            self._prepare(jobs, self._host.scratch)
        except FileExistsError:
            return {"status": "refused", "outcomes": []}
        except WeakspotError as error:
            return failed_reply(f"on {os.uname().nodename}, {error}")
        except OSError as error:
            place = error.filename or self._folder
            problem = f"{os.uname().nodename} can't write to {place}: {error.strerror}"
            return failed_reply(f"{problem}. Check that disk's free space and rights")
        self._jobs, self._began = list(jobs), time.monotonic()
        self._host.send({"type": "jobs", "jobs": jobs, "deadline": deadline})
        return self._collect(report_at)

    def run_batch(self, batch: Batch, jobs: list[Job], allowance: float) -> Reply:
        """Like `run`, for a vectorized system."""
        needs = self._spec["needs"]
        call = functools.partial(self._call, batch, bool(needs["formulas"] or jobs))
        return self._failure_to_start() or run_batch(
            batch, jobs, allowance, call, self._settle, needs, self._secrets
        )

    def _call(self, batch: Batch, with_trace: bool, start: int, stop: int) -> Table:
        aborted = Interrupted({"status": "aborted", "outcomes": []})
        if self._aborted:
            raise aborted
        if failure := self._failure_to_start():
            raise Interrupted(failure)
        host, timeout = self._host, self._spec["timeout"]
        assert host
        host.forget_output()
        self._printed_before = 0
        unsent = None if self._batch_sent is batch else batch
        host.send({"type": "call", "batch": unsent, "start": start, "stop": stop, "with_trace": with_trace})
        self._batch_sent, began = batch, time.monotonic()
        message = self._receive(host, timeout and began + timeout)
        if message and message["type"] == "failed":
            raise Interrupted(failed_reply(self._without_secrets(message["cause"])))
        if (
            message
            and message["type"] == "call done"
            and (message["start"], message["table"]["count"]) == (start, stop - start)
        ):
            self._stale = message["stale"]
            self._runs += 0 if "error" in message["table"] else stop - start
            return message["table"]
        error, seconds = self._why_unanswered(host, message), time.monotonic() - began
        self._end(0)
        if self._aborted:
            raise aborted
        return {"error": error, "count": stop - start, "seconds": seconds}

    def _why_unanswered(self, host: HostProcess, message: Message | None) -> str:
        if message is None:
            return f"it was stopped at its timeout of {self._spec['timeout']:g} s"
        if message["type"] == "flooded":
            return TOO_MUCH_OUTPUT
        if message["type"] == "ended":
            return f"its process {message['how']}. {host.recent_output()}".strip()
        return f"its process answered for another run ({message.get('id')}), and was ended"

    def _prepare(self, jobs: list[Job], scratch: Path) -> None:
        for job in jobs:
            if job.get("files"):
                job["folder"] = str(clear_way(self._folder or scratch, job["files"]))
        self._receipt = None
        # The ledger relies on the receipt: with none, the run is taken as never started.
        if receipt := jobs[0].pop("receipt", None):
            self._receipt = (
                BucketReceiptWriter(self._outbox, receipt, jobs[0].get("trace", ""))
                if self._outbox
                else ReceiptWriter(Path(self._spec["folder"] or ""), receipt)
            )
            self._receipt.claim()

    def finish(self) -> Reply:
        return self._collect(None)

    def _collect(self, report_at: float | None) -> Reply:
        host, timeout = self._host, self._spec["timeout"]
        assert host
        outcomes: list[RawOutcome] = []
        while True:
            if self._pace < 0.01 and len(self._jobs) * self._pace > 0.005:
                host.let_replies_gather(min(0.05, len(self._jobs) * self._pace / 2))
            limits = [limit for limit in (report_at, timeout and self._began + timeout) if limit]
            message = self._receive(host, min(limits) if self._jobs and limits else None)
            seconds = time.monotonic() - self._began
            if message is None and not (timeout and seconds >= timeout):
                if report_at:
                    return {"status": "busy", "outcomes": outcomes}
            elif message and message["type"] == "failed":
                if self._receipt:
                    self._receipt.withdraw()
                return {**failed_reply(self._without_secrets(message["cause"])), "outcomes": outcomes}
            elif message and message["type"] == "jobs ended":
                self._stale = message["stale"]
                if self._stale and self._spec["code"]["command"]:  # it was given up, and still runs
                    self._end(0)
                    return {"status": "restart", "outcomes": outcomes}
                return {"status": "idle", "outcomes": outcomes}
            elif (
                message
                and message["type"] == "job done"
                and self._jobs
                and message["id"] == self._jobs[0]["id"]
            ):
                self._runs += 1
                self._began, self._pace = time.monotonic(), message["result"]["seconds"]
                outcomes.append(self._settle(self._jobs.pop(0), message["result"]))
            elif self._aborted:
                self._end(0)
                return {"status": "aborted", "outcomes": outcomes}
            else:
                result: Result = {"error": self._why_unanswered(host, message), "seconds": round(seconds, 6)}
                if self._folder:  # otherwise its files lie in the host's scratch folder, and go with it
                    self._end(0)
                if self._jobs:
                    outcomes.append(self._settle(self._jobs[0], result))
                self._end(0)
                return {"status": "restart", "outcomes": outcomes}

    def _settle(self, job: Job, result: Result) -> RawOutcome:
        self._runs_in_turn += 1
        if _shorten_output(job):
            result = {"error": TOO_MUCH_OUTPUT, "seconds": result["seconds"]}
        result = hide_secrets_in(result, self._secrets)
        outcome = judged_for(job, result, self._spec["needs"])
        if "folder" in result and not job.get("folder"):
            shutil.rmtree(result["folder"], ignore_errors=True)
        outcome = hide_secrets_in(outcome, self._secrets)
        if "explanation" in outcome:
            outcome["explanation"] = list(map(self._without_secrets, outcome["explanation"]))
        if self._folder:
            keep_trace(self._folder, job.get("trace", ""), outcome)
        if self._receipt:
            with contextlib.suppress(OSError):  # the reply still carries the result
                self._receipt.keep(outcome)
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


def _flooded(job: Job) -> bool:
    """Whether a `python` system has printed too much into the run's folder."""
    try:
        return bool(job.get("folder")) and os.lstat(Path(job["folder"], OUTPUT_FILE)).st_size > MAX_OUTPUT
    except OSError:
        return False


def _shorten_output(job: Job) -> bool:
    if flooded := _flooded(job):
        with contextlib.suppress(OSError):
            os.truncate(Path(job["folder"], OUTPUT_FILE), MAX_LINE)
    return flooded
