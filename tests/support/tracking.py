"""A real MLflow server, and the check that MLflow says what the ledger says."""

import os
import signal
import subprocess
import sys

import pytest

from tests.support.project import wait_for


class MlflowServer:
    def __init__(self, folder, host, port, prefix=()):
        """`prefix` enters the network namespace that it is to run in."""
        self.folder, self.uri, self.prefix = folder, f"http://{host}:{port}", prefix
        self.store = f"sqlite:///{folder}/server.db"
        self._arguments = [
            "--host",
            host,
            "--port",
            str(port),
            "--workers",
            "1",
            "--backend-store-uri",
            self.store,
        ]

    def __enter__(self):
        self.folder.mkdir(exist_ok=True)
        command = [*self.prefix, sys.executable, "-m", "mlflow", "server", *self._arguments]
        command += ["--artifacts-destination", str(self.folder / "artifacts")]
        environment = {
            **os.environ,
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
            "MLFLOW_MODEL_CATALOG_URI": "",
        }
        environment.pop("MLFLOW_TRACKING_URI", None)
        with (self.folder / "log.txt").open("w") as log:
            self._process = subprocess.Popen(
                command, stdout=log, stderr=log, env=environment, start_new_session=True
            )
        said = (self.folder / "log.txt").read_text
        wait_for(lambda: "Uvicorn running" in said() and "startup complete" in said(), said)
        return self

    def __exit__(self, *_):
        if self._process.poll() is None:
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()


def runs_in(client):
    return client.search_runs([experiment.experiment_id for experiment in client.search_experiments()])


def assert_mirrors(client, project, folder):
    status = project.status(folder)
    (run,) = [run for run in runs_in(client) if run.info.run_name == status["name"]]
    metrics, target, proxy = run.data.metrics, status["target"], status["proxy"]
    assert run.info.status == ("SCHEDULED" if status["unknown"] else "FINISHED")
    assert (metrics["target.runs_spent"], metrics["target.runs_left"]) == (
        target["used"],
        target["runs_left"],
    )
    assert (metrics["proxy.runs_spent"], metrics["failures"]) == (proxy["used"], target["failures"])
    assert metrics["cost"] == pytest.approx(
        target["seconds"] + proxy["seconds"] + status["cost"]["training"], abs=1e-4
    )
    for key in metrics:
        steps = [metric.step for metric in client.get_metric_history(run.info.run_id, key)]
        assert len(steps) == len(set(steps)), key
    done = [row for row in project.rows(folder=folder) if row["state"] == "done"]
    scores = [metric.value for metric in client.get_metric_history(run.info.run_id, "score")]
    assert len(scores) == len(done) and {float(row["score"]) for row in done if not row["amended"]} <= set(
        scores
    )
    assert (metrics["coverage"] > 0) == (target["failures"] > 1)
    return run
