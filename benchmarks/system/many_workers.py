"""Whether one driver keeps thousands of workers busy with proxy runs of 1 s, and what a run costs it.

python -m benchmarks.system.many_workers simulated [WORKERS] [SECONDS]
python -m benchmarks.system.many_workers ray [ACTORS] [SECONDS]

Both play `fused` with a real folder and MLflow off. Simulated workers only wait, in the driver's own process.
Real actors are too large for a small machine to hold thousands, so a few get the chunks that 2,000 would.
"""

import asyncio
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np

from actors.host.messages import Job
from benchmarks.system.speed import CAMPAIGN, LOADS
from orchestrator.cli.driving import SWITCH_SECONDS
from orchestrator.driver.lanes import proxy
from orchestrator.driver.launch import ClusterOptions, driving, launches_for
from orchestrator.driver.session import Session
from orchestrator.driver.workers import ray_cluster

CLUSTER, CORES_OF_A_NODE, WARM_UP = 2000, 16, 45.0
SPARE = 120  # seconds of work beyond the window. The search begins once half of all is done.


class Sleeper:
    """Answers through the cluster's one timer thread, as Ray's actors do through one of its own."""

    def __init__(self, cluster: "SimulatedCluster", node: str, is_target: bool) -> None:
        self._cluster, self._node, self._is_target = cluster, node, is_target

    def submit(self, method: str, jobs: Sequence[Job] = (), allowance: float = 0.0) -> Future[Any]:
        jobs, future = jobs[: int(allowance) + 1], Future[Any]()
        outcomes = [
            {"metrics": {"score": j["scenario"]["x"] * j["scenario"]["y"]}, "seconds": 1.0} for j in jobs
        ]
        answers = {
            "place": (self._node, ()),
            "start": {"type": "ready", "shared": False, "no_gpu": None, "no_bucket": ""},
            "run": {"status": "idle", "outcomes": outcomes},
        }
        if jobs and not self._is_target:
            self._cluster.spans.append((time.monotonic(), time.monotonic() + len(jobs)))
        timer = self._cluster.timer
        timer.call_soon_threadsafe(timer.call_later, len(jobs), future.set_result, answers.get(method))
        return future

    def abort(self) -> None:
        pass


class SimulatedCluster:
    cure = ""

    def __init__(self, workers: int) -> None:
        self._nodes = {str(n): {"CPU": float(CORES_OF_A_NODE)} for n in range(workers // CORES_OF_A_NODE)}
        self._spawned, self.timer = 0, asyncio.new_event_loop()
        threading.Thread(target=self.timer.run_forever, daemon=True).start()
        self.spans: list[tuple[float, float]] = []

    def nodes(self) -> dict[str, dict[str, float]]:
        return self._nodes

    def charge(self, system: Any) -> dict[str, float]:
        return {"CPU": 1} if system.workers == "auto" else {}

    def spawn(self, spec: Any, system: Any) -> Sleeper:
        self._spawned += not spec["exclusive"]
        return Sleeper(self, str(self._spawned % len(self._nodes)), spec["exclusive"])

    def ask_for(self, requests: object) -> None:
        pass


def play(
    cluster: Any, workers: str, runs: int, seconds: float, first: Callable[[], bool]
) -> tuple[float, float]:
    """Prints the cost of a run, and returns the measured window. It begins a while after `first` holds."""
    sys.setswitchinterval(SWITCH_SECONDS)
    settings = f"workers = {workers}\noptions = {{ seconds = 1, sleep = true }}"
    with tempfile.TemporaryDirectory() as folder:
        text = CAMPAIGN.format(
            loads=LOADS, load="Load", runs=runs, proxy=settings, strategy="fused", target_runs=60
        )
        (file := Path(folder, "c.toml")).write_text(text)
        launches = launches_for([str(file)], Path(folder, "c"), {}, print)
        with driving(launches, ClusterOptions(None, {}, 60), print) as (loop,):
            session, marks, began = Session([loop], cluster, print, 60), [], []

            def watch() -> None:
                began.extend([time.monotonic()] * (not began and first()))
                if began and len(marks) < 2 and time.monotonic() > began[0] + WARM_UP + seconds * len(marks):
                    done, rounds = loop.folder.proxy_totals("proxy").done, loop.folder.state.batch
                    marks.append((time.monotonic(), time.process_time(), done, rounds))
                    session.interrupts = 2 * (len(marks) == 2)

            session.run(watch)
    wall, processor, made, rounds = np.diff(marks, axis=0)[0]
    print(
        f"{made:,.0f} runs and {rounds:.0f} rounds in {wall:.0f} s. The driver used {processor / wall:.0%} "
        f"of a core, {1000 * processor / made:.2f} ms a run, with its training and all that it does while idle."
    )
    return marks[0][0], marks[1][0]


def simulated(workers: int = CLUSTER, seconds: int = 300) -> None:
    cluster = SimulatedCluster(workers)
    first, last = play(cluster, '"auto"', workers * (seconds + SPARE), seconds, lambda: bool(cluster.spans))
    busy = np.diff(np.clip(cluster.spans, first, last)).sum() / (workers * (last - first))
    print(f"{workers:,} simulated workers were {busy:.1%} busy.")


def ray(actors: int = 32, seconds: int = 120) -> None:
    proxy.CHUNK_SPACING *= CLUSTER / actors
    with ray_cluster.embedded({"CPU": 2}) as cluster:
        play(cluster, str(actors), actors * (seconds + SPARE), seconds, lambda: True)


if __name__ == "__main__":
    {"simulated": simulated, "ray": ray}[sys.argv[1]](*map(int, sys.argv[2:]))
