"""One campaign on a head and two workers, submitted through the Jobs API, while everything breaks in turn."""

import itertools
import json
import os
import shutil
import time
from collections import Counter
from pathlib import Path

import pytest
from mlflow import MlflowClient

from benchmarks.system.minio import BUCKET, Minio
from tests.support.campaigns import box
from tests.support.cluster import ADDRESSES, Cluster
from tests.support.project import wait_for
from tests.support.stand_ins import height
from tests.support.tracking import MlflowServer, assert_mirrors

pytestmark = [pytest.mark.slow, pytest.mark.cluster]
TARGET_RUNS, PROXY_RUNS = 24, 600
LATE_DRIVER = """
import contextlib, os, time
import ray, weakspot

def join_and_outlast_the_folder(join=ray.init, **settings):
    join(**settings)
    with contextlib.suppress(FileNotFoundError):
        while os.getcwd():
            time.sleep(0.05)

ray.init = join_and_outlast_the_folder
weakspot._main()
"""
TELLS_OF_ITS_GPU = """
import atexit, weakspot
from orchestrator.model import device

atexit.register(lambda: print("reserved:", device._reserved))
weakspot._main()
"""


class Ordeal:
    """Each run waits at a gate, so that a fault meets a run that is under way."""

    def __init__(self, project, cluster, server):
        self.project, self.cluster, self.server = project, cluster, server
        self.folder, self.job, self.finished = project.path / "storage/c", "", {}
        self._numbers = itertools.count()
        target = self.system("target", TARGET_RUNS) + "resources = { rig = 1 }"
        proxy = self.system("proxy", PROXY_RUNS) + "gpus = 1\nkeep_files = true"
        project.write(
            "job/c.toml", box(target, proxy, f'strategy = "random"\ninitial = {TARGET_RUNS - 4}\nbatch = 2')
        )
        project.write("job/actors/__init__.py", "raise RuntimeError('this is the user\\'s own package')")
        shutil.copy("sim.py", "job")

    def system(self, name, runs):
        options = (
            f'log = "{self.project.path / name}", gate = "{self.project.path / name}.go", '
            f"seconds = {0.3 if name == 'target' else 0.01}"
        )
        return f'python = "sim.py:Noted"\nruns = {runs}\noptions = {{ {options} }}\n'

    def submit(self, *arguments, command=("weakspot",)):
        self.job = f"job{next(self._numbers)}"
        environment = json.dumps({"env_vars": {"MLFLOW_TRACKING_URI": self.server.uri}})
        flags = [
            "--no-wait",
            f"--submission-id={self.job}",
            "--working-dir",
            ".",
            f"--runtime-env-json={environment}",
        ]
        self.cluster.job(
            "submit",
            *flags,
            "--",
            *command,
            "run",
            "c.toml",
            "--no-report",
            *arguments,
            folder=self.project.path / "job",
        )

    def resume(self):
        self.submit("--out", self.folder)

    def until(self, condition):
        return wait_for(condition, lambda: self.cluster.logs(self.job))

    def starts(self, name="target"):
        return [call for call in self.project.calls(name) if call["event"] == "start"]

    def states(self):
        rows = self.project.rows(folder=self.folder)
        done = {row["id"]: row["score"] for row in rows if row["state"] == "done"}
        assert self.finished.items() <= done.items(), "a result was lost"
        self.finished = done
        return Counter(row["state"] for row in rows)

    def hold_a_run(self):
        """Waits for a target run to stand at its gate."""

        def held():
            calls = self.project.calls()
            running = [
                row["seed"] for row in self.project.rows(folder=self.folder) if row["state"] == "running"
            ]
            return calls and calls[-1]["event"] == "start" and str(calls[-1]["seed"]) in running

        self.until(lambda: (self.folder / "ledger.jsonl").exists() and self.starts() and held())

    def let_one_finish(self):
        self.hold_a_run()
        ends, gate = len(self.project.calls()) - len(self.starts()), self.project.write("target.go", "")
        self.until(lambda: len(self.project.calls()) - len(self.starts()) > ends)
        gate.unlink()
        self.until(lambda: self.states()["done"] > ends)

    def expect_unknown(self, count):
        self.until(lambda: self.states()["unknown"] == count)


@pytest.fixture
def ordeal(project):
    (project.path / "storage").mkdir()
    cluster = Cluster(project.path / "home", project.path / "storage")
    prefix = ["nsenter", f"--target={cluster.switch.pid}", "--net"]
    server = MlflowServer(project.path / "mlflow", ADDRESSES["switch"], 5000, prefix)
    try:
        with server:
            yield Ordeal(project, cluster, server)
    finally:
        cluster.close()


def test_nothing_is_lost_or_repeated(project, ordeal):
    cluster, machines = ordeal.cluster, ordeal.cluster.machines
    cluster.boot("head")
    cluster.boot("gpus")
    ordeal.submit()
    assert "temporary working folder" in cluster.wait_for_job(ordeal.job, "failed")

    # The rig's node joins late. Each proxy actor has a GPU of its own.
    ordeal.submit("--out", ordeal.folder, "--wait", 600)
    ordeal.until(lambda: len(ordeal.starts("proxy")) == 2)
    assert {(call["host"], call["gpus"]) for call in ordeal.starts("proxy")} == {("gpus", "0"), ("gpus", "1")}
    ordeal.until(lambda: "rig: 1, and no node has that" in project.status(ordeal.folder)["message"])
    cluster.boot("rig")
    ordeal.let_one_finish()

    # A proxy actor dies, then the proxies' node, while MLflow is down.
    ordeal.server.__exit__()
    machines["gpus"].run("pkill", "-KILL", "--oldest", "--full", "^ray::SystemRunner")
    ordeal.until(lambda: len(ordeal.starts("proxy")) == 3)
    machines["gpus"].power_off()
    ordeal.let_one_finish()
    cluster.boot("gpus")
    ordeal.until(lambda: len(ordeal.starts("proxy")) == 5)
    ordeal.server.__enter__()

    # The target's node dies in a run.
    ordeal.hold_a_run()
    machines["rig"].power_off()
    ordeal.expect_unknown(1)
    cluster.boot("rig")
    ordeal.let_one_finish()

    # It is cut off in a run, which ends meanwhile. The result is found on the shared storage.
    ordeal.hold_a_run()
    cluster.plug("rig", "down")
    ordeal.let_one_finish()
    cluster.plug("rig", "up")
    machines["rig"].power_off()  # Ray takes no node back that it has given up
    cluster.boot("rig")
    ordeal.let_one_finish()

    # It is cut off for a moment.
    ordeal.hold_a_run()
    cluster.plug("rig", "down")
    time.sleep(1.5)
    cluster.plug("rig", "up")
    ordeal.let_one_finish()

    # `ray job stop` lets the run finish.
    ordeal.hold_a_run()
    cluster.job("stop", "--no-wait", ordeal.job)
    ordeal.until(lambda: "Stopping once" in cluster.logs(ordeal.job))
    ordeal.let_one_finish()
    assert "interrupted" in cluster.wait_for_job(ordeal.job, "stopped")
    ordeal.expect_unknown(1)

    # The driver dies in a run, then the head.
    ordeal.resume()
    ordeal.hold_a_run()
    machines["head"].run("kill", "-KILL", json.loads((ordeal.folder / "driver.json").read_text())["pid"])
    ordeal.resume()
    ordeal.expect_unknown(2)
    ordeal.let_one_finish()
    ordeal.hold_a_run()
    for name in ("head", "gpus", "rig"):
        machines[name].power_off()
    for name in ("head", "gpus", "rig"):
        cluster.boot(name)
    for name in ("target", "proxy"):
        project.write(f"{name}.go", "")
    ordeal.resume()
    cluster.wait_for_job(ordeal.job, "succeeded")

    assert ordeal.states() == {"done": TARGET_RUNS - 3, "unknown": 3}
    assert len({call["seed"] for call in ordeal.starts()}) == len(ordeal.starts()) == TARGET_RUNS
    assert {call["host"] for call in ordeal.starts()} == {"rig"}
    ended = {str(call["seed"]): call["score"] for call in project.calls() if call["event"] == "end"}
    rows = project.rows(folder=ordeal.folder)
    assert {row["seed"]: float(row["score"]) for row in rows if row["state"] == "done"} == ended
    proxy_rows = project.rows("proxy", ordeal.folder)
    assert [row["state"] for row in proxy_rows] == ["done"] * PROXY_RUNS
    assert (
        ordeal.folder / proxy_rows[-1]["files"] / "output.txt"
    ).read_text() == "done\n"  # shipped, not shared
    assert_mirrors(MlflowClient(ordeal.server.store), project, ordeal.folder)


def test_a_vectorized_proxy_and_an_asynchronous_target_outlast_their_nodes(project, ordeal):
    cluster, machines = ordeal.cluster, ordeal.cluster.machines
    for name in ("head", "gpus", "rig"):
        cluster.boot(name)
    target = ordeal.system("target", 10) + "cpus = 0\nworkers = 2\nresources = { rig = 0.5 }"
    proxy = (
        ordeal.system("proxy", 3000).replace("Noted", "NotedCalls") + "vectorized = 64\ncpus = 2\ngpus = 0.6"
    )
    project.write("job/c.toml", box(target, proxy, 'strategy = "random"\ninitial = 3\nasynchronous = true'))
    project.write("job/reserved.py", TELLS_OF_ITS_GPU)
    command = ("python", "reserved.py")
    ordeal.submit("--out", ordeal.folder, "--no-mlflow", command=command)
    ordeal.until(lambda: len(ordeal.starts()) == 2 and ordeal.starts("proxy"))
    for name in ("gpus", "rig"):
        machines[name].power_off()
    for name in ("target", "proxy"):
        project.write(f"{name}.go", "")
    for name in ("gpus", "rig"):
        cluster.boot(name)
    assert "reserved: False" in cluster.wait_for_job(ordeal.job, "succeeded")
    assert ordeal.states() == {"done": 8, "unknown": 2}
    assert len({call["seed"] for call in ordeal.starts()}) == len(ordeal.starts()) == 10
    rows = project.rows("proxy", ordeal.folder)
    assert len({row["id"] for row in rows}) == len(rows) == 3000
    assert all(
        float(row["score"]) == height({"x": float(row["x.x"]), "y": float(row["x.y"])}) for row in rows
    )
    assert {(call["host"], call["threads"]) for call in ordeal.starts("proxy")} == {("gpus", "2")}
    own = [os.nice(0), int(Path("/proc/self/oom_score_adj").read_text())]
    assert all(call["priority"] == own for call in ordeal.starts())

    script = "from orchestrator.driver.workers.ray_cluster import connected as c\nwith c('auto'): pass"
    project.write("job/reserved.py", TELLS_OF_ITS_GPU.replace("weakspot._main()", script))
    flags = ["--entrypoint-num-gpus=0.25", "--working-dir", ".", "--", *command]
    assert "reserved: True" in cluster.job("submit", *flags, folder=project.path / "job")


def test_a_rig_node_may_share_the_heads_machine(project, ordeal):
    """It deletes the job's folder, in which the driver stands, and unpacks it anew: early or late."""
    cluster = ordeal.cluster
    cluster.boot("head")
    cluster.start_ray("rig", on="head")
    target = ordeal.system("target", 5) + "resources = { rig = 1 }"
    proxy = ordeal.system("proxy", 50) + 'cpus = 0\nresources = { "node:__internal_head__" = 0.5 }'
    project.write("job/c.toml", box(target, proxy))
    project.write("job/late.py", LATE_DRIVER)
    for name in ("target", "proxy"):
        project.write(f"{name}.go", "")
    ordeal.submit("--out", ordeal.folder, command=("python", "late.py"))
    assert "MLflow is not up to date" not in cluster.wait_for_job(ordeal.job, "succeeded")
    assert ordeal.states() == {"done": 5}

    # The rig is held up for longer than a proxy takes to load on the head.
    (project.path / "job/late.py").unlink()  # other files, which the nodes must unpack
    # Match the agent's process title. Its script's name would match the raylet, and freeze the whole node.
    unpacker = ["--newest", "--full", "^ray::RuntimeEnvAgent"]
    cluster.machines["head"].run("pkill", "-STOP", *unpacker)
    ordeal.submit("--out", ordeal.folder, "--set", "target.runs=8", "--set", "proxy.runs=80")
    ordeal.until(lambda: project.status(ordeal.folder)["state"] == "running")
    time.sleep(10)
    assert len(ordeal.starts("proxy")) == 50, "a proxy ran in the folder that the rig is about to delete"
    cluster.machines["head"].run("pkill", "-CONT", *unpacker)
    cluster.wait_for_job(ordeal.job, "succeeded")
    assert ordeal.states() == {"done": 8}
    assert len(project.rows("proxy", ordeal.folder)) == 80


def test_a_job_with_no_shared_folder_survives_the_loss_of_its_head(project, ordeal, minio):
    cluster, place = ordeal.cluster, f"s3://{BUCKET}/runs/c"
    prefix = ["nsenter", f"--target={cluster.switch.pid}", "--net"]

    def from_a_laptop(*arguments):
        return cluster.switch.run("weakspot", *arguments)

    def ends():
        return {str(call["seed"]): call["score"] for call in project.calls() if call["event"] == "end"}

    with Minio(project.path / "minio", ADDRESSES["switch"], prefix) as server:
        cluster.environment.update(server.variables())
        for name in ("head", "gpus", "rig"):
            cluster.boot(name)
        target = ordeal.system("target", 8) + "resources = { rig = 1 }"
        project.write("job/c.toml", box(target, ordeal.system("proxy", 200) + "gpus = 1\nkeep_files = true"))
        ordeal.submit("--out", place)
        ordeal.until(lambda: ordeal.starts() and ordeal.starts("proxy"))
        assert json.loads(from_a_laptop("status", place, "--json"))["state"] == "running"

        # The run ends after the head is gone. Its worker puts the result in the bucket.
        cluster.machines["head"].power_off()
        for name in ("target", "proxy"):
            project.write(f"{name}.go", "")
        wait_for(lambda: ",done," in from_a_laptop("export", place), "the result, with no driver", pause=2)
        assert len(ordeal.starts()) == 1
        for name in ("gpus", "rig"):
            cluster.machines[name].power_off()
        for name in ("head", "gpus", "rig"):
            cluster.boot(name)
        ordeal.submit("--out", place)
        cluster.wait_for_job(ordeal.job, "succeeded")
        from_a_laptop("copy", place, ordeal.folder)

    assert len({call["seed"] for call in ordeal.starts()}) == len(ordeal.starts()) == 8
    assert {row["seed"]: float(row["score"]) for row in project.rows(folder=ordeal.folder)} == ends()
    proxy_rows = project.rows("proxy", ordeal.folder)
    assert [row["state"] for row in proxy_rows] == ["done"] * 200
    assert (ordeal.folder / proxy_rows[-1]["files"] / "output.txt").read_text() == "done\n"
    assert_mirrors(MlflowClient(ordeal.server.store), project, ordeal.folder)
