"""Systems as Ray actors: on a cluster that exists, or on an embedded Ray that listens on loopback alone."""

import contextlib
import json
import logging
import math
import os
import secrets
import site
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from actors.protocol import Spec
from actors.system_runner import SystemRunner
from orchestrator.campaign.model import System
from orchestrator.driver.lanes.lane import WorkerLost
from orchestrator.driver.workers.cluster import Amounts, env_vars, request_of
from orchestrator.errors import WeakspotError
from orchestrator.model.device import set_gpu_reserved

UNPACKING_SECONDS = 60


class JobFolder:
    """The files that `ray job submit` ships.

    When a driver joins, each node that lacks them deletes their folder and unpacks them. Nodes on one machine share
    that folder, so one of them removes the working folder of the others' processes, the driver among them.
    """

    def __init__(self, path: Path) -> None:
        """`path` is the driver's working folder from before it joined the cluster."""
        self._path = path

    def await_unpacking(self) -> None:
        """Waits for the nodes that share a machine. A node starts a task only once it has unpacked."""
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        hosts = {node["NodeID"]: node["NodeManagerHostname"] for node in ray.nodes() if node["Alive"]}
        nodes_on = Counter(hosts.values())
        # Its process may stand in a deleted folder, so `max_calls` keeps Ray from giving it to a system.
        nothing = ray.remote(num_cpus=0, max_calls=1, max_retries=0)(lambda: None)
        tasks = [
            nothing.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False)).remote()
            for node, host in hosts.items()
            if nodes_on[host] > 1
        ]
        for late in ray.wait(tasks, num_returns=len(tasks), timeout=UNPACKING_SECONDS)[1]:
            ray.cancel(late)
        self.reenter()

    def reenter(self) -> None:
        try:
            Path.cwd()
        except FileNotFoundError:
            with contextlib.suppress(FileNotFoundError):  # not unpacked yet
                os.chdir(self._path)

    def on_a_node(self, path: str) -> str:
        """A path inside it is made relative, since each node has the folder in a place of its own."""
        return os.path.relpath(path, self._path) if Path(path).is_relative_to(self._path) else path


THREADS = "OMP_NUM_THREADS"
INSTALLERS = ("pip", "uv", "conda")
PROXIES = ("http_proxy", "https_proxy", "grpc_proxy")
MAX_SOCKET_FOLDER = 15  # characters; Ray adds about 90, and a socket's path may have 103
KEEP_PRIORITY = {"RAY_worker_niceness": "0"}  # only root could undo the default of 15 for a target
EMBEDDED_SETTINGS = {
    **KEEP_PRIORITY,
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # makes loopback the node's address
    "RAY_AUTH_MODE": "token",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
    "PYTHONSAFEPATH": "1",
    "RAY_memory_monitor_refresh_ms": "0",  # it would kill an actor, and not the system that took the memory
    # Nothing reads these reports, and on a laptop they cost a share of the cores.
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_event_stats": "0",
    "RAY_raylet_report_resources_period_milliseconds": "1000",
}


def _in_our_terms(error: BaseException) -> Exception:
    from ray.exceptions import RuntimeEnvSetupError

    if isinstance(error, RuntimeEnvSetupError):
        return WeakspotError(f"its runtime_env could not be set up: {str(error).strip()[-1500:]}")
    said = [line.strip() for line in str(error).splitlines() if line.strip()] or [repr(error)]
    return WorkerLost(f"its worker was lost ({said[-1][:300]})")


class RayRunner:
    def __init__(self, actor: Any) -> None:
        self._actor = actor

    def submit(self, method: str, *arguments: Any) -> Future[Any]:
        future: Future[Any] = Future()

        def pass_on(call: Future[Any]) -> None:
            if error := call.exception():
                future.set_exception(_in_our_terms(error))
            else:
                future.set_result(call.result())

        getattr(self._actor, method).remote(*arguments).future().add_done_callback(pass_on)
        return future

    def abort(self) -> None:
        import ray

        ray.kill(self._actor)


# The modules that go to a node by value, so that it needs nothing of ours.
TRAVELLING = ("actors.", "orchestrator.tables.", "orchestrator.errors")


class RayCluster:
    def __init__(
        self, own_environment: dict[str, str] | None = None, job_folder: JobFolder | None = None
    ) -> None:
        """`own_environment` is the user's, where Ray is embedded and runs with another."""
        import ray

        for name, module in list(sys.modules.items()):
            if name.startswith(TRAVELLING):
                ray.cloudpickle.register_pickle_by_value(module)
        # No restarts and no retries: only the ledger may decide to run something again.
        self._actor_class: Any = ray.remote(max_restarts=0, max_task_retries=0)(SystemRunner)
        self._nothing: Any = ray.remote(max_calls=0, max_retries=0)(lambda: None)
        self._own_environment = own_environment
        self._job_folder = job_folder
        self._job_variables = dict(ray.get_runtime_context().runtime_env.get("env_vars") or {})
        self._placeholders: dict[frozenset[tuple[str, float]], list[Any]] = {}  # by request
        self.cure = "Add such a node, or ask for less. If an autoscaler is starting one, give it more time with --wait."
        if own_environment is not None:
            self.cure = (
                "Ask for less, name a cluster with --address, "
                "or declare what this machine has with --resources."
            )

    def nodes(self) -> dict[str, Amounts]:
        import ray

        if self._job_folder:  # a node may join the driver's machine at any time
            self._job_folder.reenter()
        with _head_reached():
            return {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}

    def charge(self, system: System) -> Amounts:
        request = request_of(system)
        if system.workers == "auto":
            return request or {"CPU": 1}
        if self._own_environment is not None:  # proxies run at a low priority, so cores may be shared
            request.pop("CPU", None)
        return request

    def spawn(self, spec: Spec, system: System) -> RayRunner:
        spec, request = {**spec, "under_ray": True}, self.charge(system)
        runtime_env = self._runtime_env(system, spec["home"])
        threads = {THREADS: str(max(1, math.floor(system.cpus)))}
        if self._own_environment is not None:
            spec["environment"] = threads | self._own_environment
        elif THREADS not in self._job_variables | runtime_env.get("env_vars", {}):
            spec["variables"] = threads  # Ray's launcher starts every node with 1
        if self._own_environment is None and spec["exclusive"]:
            runtime_env["env_vars"] = KEEP_PRIORITY | runtime_env.get("env_vars", {})
        if self._job_folder:
            spec["home"] = self._job_folder.on_a_node(spec["home"])
        try:
            actor = self._actor_class.options(
                num_cpus=request.get("CPU", 0),
                num_gpus=system.gpus,
                resources=system.resources,
                runtime_env=runtime_env or None,
            ).remote(spec)
        except (ValueError, TypeError, OSError) as error:
            raise WeakspotError(f"Ray refuses its settings: {error}") from None
        return RayRunner(actor)

    def _runtime_env(self, system: System, home: str) -> dict[str, Any]:
        runtime_env, own = dict(system.runtime_env), self._own_environment
        installers = runtime_env.keys() & INSTALLERS
        for key in installers:
            # Ray looks for a list of packages in the working folder. For conda, a text may also name an environment.
            file = runtime_env[key]
            if isinstance(file, str) and (key != "conda" or file.endswith((".yml", ".yaml"))):
                runtime_env[key] = os.path.join(home, os.path.expanduser(file))
        if runtime_env and own is not None:
            # The embedded Ray has another HOME and no proxies. An installer needs them to find the user's index.
            needed = [name for name in own if installers and (name == "HOME" or name.lower() in PROXIES)]
            runtime_env["env_vars"] = {name: own[name] for name in needed} | env_vars(system, own)
        return runtime_env

    def ask_for(self, requests: list[Amounts]) -> None:
        """Each is an empty task that waits for room. The autoscaler meets as many of those as it can.

        `request_resources` is dropped whole if any part can't be met, and outlives a driver that is killed.
        """
        import ray

        if self._own_environment is not None:
            return
        wanted = Counter(frozenset(request.items()) for request in requests)
        with _head_reached():
            for request in {*wanted, *self._placeholders}:
                tasks = self._placeholders.get(request, [])
                waiting = ray.wait(tasks, num_returns=len(tasks), timeout=0)[1] if tasks else []
                while len(waiting) > wanted[request]:
                    ray.cancel(waiting.pop())
                custom = dict(request)
                amounts = {"num_cpus": custom.pop("CPU", 0), "num_gpus": custom.pop("GPU", 0)}
                task = self._nothing.options(**amounts, resources=custom)
                self._placeholders[request] = waiting + [
                    task.remote() for _ in range(wanted[request] - len(waiting))
                ]


@contextlib.contextmanager
def _head_reached() -> Iterator[None]:
    from ray.exceptions import RayError

    try:
        yield
    except RayError as error:
        raise WeakspotError(
            f"Ray's head is out of reach ({error}). Once it is back, the same command carries on."
        ) from None


def _job_holds_a_gpu() -> bool:
    """Whether this is a job that was submitted with `--entrypoint-num-gpus`. Ray has no public call that says so."""
    with contextlib.suppress(Exception):  # it is no job, or a later Ray keeps its record elsewhere
        from ray.experimental.internal_kv import _internal_kv_get

        job = json.loads(os.environ["RAY_JOB_CONFIG_JSON_ENV_VAR"])["metadata"]["job_submission_id"]
        record = json.loads(_internal_kv_get(f"_ray_internal_job_info_{job}", namespace="job"))
        return bool(record["entrypoint_num_gpus"])
    return False


@contextlib.contextmanager
def connected(address: str) -> Iterator[RayCluster]:
    if "://" in address:
        raise WeakspotError(
            f"{address} is no address of a cluster's head (HOST:6379, or auto). From outside the cluster, use "
            "`ray job submit`. To run on this machine, unset RAY_ADDRESS."
        )
    import ray

    working_folder = Path.cwd()  # joining may delete it
    try:
        ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
    except Exception as error:
        raise WeakspotError(
            f"Ray at {address} can't be joined: {error}\n"
            "Check the address and the token, and that it has the same versions of Ray and Python."
        ) from None
    job_folder = JobFolder(working_folder) if "working_dir" in ray.get_runtime_context().runtime_env else None
    cluster = RayCluster(job_folder=job_folder)
    set_gpu_reserved(_job_holds_a_gpu())
    try:
        if job_folder:
            with _head_reached():
                job_folder.await_unpacking()
        yield cluster
    finally:
        ray.shutdown()


@contextlib.contextmanager
def embedded(resources: Amounts) -> Iterator[RayCluster]:
    """Call it in the main thread: Ray's processes die with the thread that starts them."""
    own = dict(os.environ)
    short = len(tempfile.gettempdir()) <= MAX_SOCKET_FOLDER
    home = Path(tempfile.mkdtemp(prefix="ws", dir=None if short else "/tmp"))
    script = [sys.executable, "-I", "-S", str(Path(__file__).with_name("janitor.py")), str(home)]
    janitor = subprocess.Popen(script, stdin=subprocess.PIPE, cwd="/", start_new_session=True)
    # Where this file is missing, Ray asks the clouds' metadata addresses which one it runs on.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    os.environ.update(EMBEDDED_SETTINGS, RAY_AUTH_TOKEN=secrets.token_hex(32), HOME=str(home))
    for name in [name for name in os.environ if name.lower() in PROXIES]:
        del os.environ[name]
    if "PYTHONUSERBASE" not in own and "HOME" in own:
        os.environ["PYTHONUSERBASE"] = site.getuserbase()  # packages installed with --user
    custom = {name: amount for name, amount in resources.items() if name not in ("CPU", "GPU")}
    try:
        import ray

        try:
            ray.init(
                address="local",
                num_cpus=math.ceil(resources["CPU"]),
                num_gpus=math.ceil(resources["GPU"]) if "GPU" in resources else None,
                resources={"TPU": 0, **custom},  # detecting TPUs calls out too
                include_dashboard=False,
                log_to_driver=False,
                logging_level=logging.ERROR,
                object_store_memory=2**29,
                _temp_dir=str(home),
            )
        except Exception as error:
            raise WeakspotError(f"The embedded Ray did not start: {error}") from None
        for name in set(os.environ) - set(own) - {*EMBEDDED_SETTINGS, "RAY_AUTH_TOKEN"}:
            del os.environ[name]
        os.environ.update({name: value for name, value in own.items() if not name.startswith("RAY_AUTH")})
        try:
            yield RayCluster(own)
        finally:
            ray.shutdown()
    finally:
        os.environ.clear()
        os.environ.update(own)
        janitor.communicate()
