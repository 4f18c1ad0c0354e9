import contextlib
import os
import shutil
import socket
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from mlflow import MlflowClient, MlflowException

import weakspot
from orchestrator.views.tracking.mirror import Mirror
from tests.support.campaigns import SPACE, pool, table
from tests.support.project import read_csv
from tests.support.tracking import MlflowServer, assert_mirrors, runs_in

pytestmark = pytest.mark.slow


def test_budgets_and_failures_come_back_through_the_client_also_after_a_change_and_a_move(project):
    said = project.cli("run", pool(project), "--no-report").out
    assert f"mlflow ui --backend-store-uri sqlite:///{project.path}/runs/c/mlflow.db" in said
    assert_mirrors(MlflowClient("sqlite:///runs/c/mlflow.db"), project, "runs/c")
    shutil.move("runs/c", "moved")
    failure = next(row for row in project.rows(folder="moved") if row["failed"] == "true")
    project.cli("amend", "moved", "--id", failure["id"], "--score", 0, "--reason", "misread")
    project.cli("run", "moved", "--set", "target.runs=16")
    client = MlflowClient(f"sqlite:///{project.path}/moved/mlflow.db")
    run = assert_mirrors(client, project, "moved")
    assert (run.data.params["target.runs"], run.data.tags["now.target.runs"]) == ("12", "16")
    os.mkdir("fetched")
    listed = read_csv(Path(client.download_artifacts(run.info.run_id, "failures.csv", "fetched")).read_text())
    assert [row["id"] for row in listed] == [
        r["id"] for r in project.rows(folder="moved") if r["failed"] == "true"
    ]
    assert "report.html" in [artifact.path for artifact in client.list_artifacts(run.info.run_id)]
    assert not (project.path / "runs/c").exists()


def test_each_named_requirement_has_its_own_curves(project, empty_store):
    requirements = {"smooth": {"metric": "jerk", "above": 1}, "apart": {"metric": "gap", "below": 2}}
    campaign = weakspot.create(
        {"name": "c", "requirements": requirements, "space": SPACE, "target": {"manual": True, "runs": 3}}
    )
    for result in ({"jerk": 5, "gap": 3}, {"jerk": 0}, {"jerk": 4, "gap": 1}):
        campaign.tell(campaign.ask(1)[0], result)
    client = MlflowClient(f"sqlite:///{shutil.copy(empty_store, project.path)}")
    Mirror(client, [campaign.folder], "c", project.path / "artifacts").sync(last=True)
    (run,) = runs_in(client)

    def history(key):
        return {m.step: m.value for m in client.get_metric_history(run.info.run_id, f"requirements.{key}")}

    assert history("smooth.failures") == {1: 1, 2: 1, 3: 2}
    assert history("apart.failures") == {1: 0, 2: 0, 3: 1}
    assert history("apart.value") == {1: 3, 3: 1}


def test_campaigns_go_on_while_the_server_is_down_and_it_catches_up_under_one_parent(project, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as free:
        server = MlflowServer(project.path / "server", "127.0.0.1", free.getsockname()[1])
    monkeypatch.setenv("MLFLOW_TRACKING_URI", server.uri)
    shutil.copy(pool(project, extra='[search]\nstrategy = "random"'), "d.toml")
    command = ["run", "c.toml", "d.toml", "--no-report"]
    assert "MLflow is not up to date" in project.cli(*command).err
    assert project.status()["state"] == "finished"
    with server:
        for more in ([], [], ["--set", "target.runs=15"]):
            project.cli(*command, *more)
        client = MlflowClient(server.uri)
        parents = {
            assert_mirrors(client, project, f"runs/{name}").data.tags["mlflow.parentRunId"] for name in "cd"
        }
        assert len(runs_in(client)) == 3 and [client.get_run(p).info.status for p in parents] == ["FINISHED"]


def test_long_names_many_steps_a_call_that_arrives_twice_and_deletions(project, monkeypatch, empty_store):
    """More parameters and steps than one call takes, and keys and values beyond MLflow's limits."""
    space = {**SPACE, "v [m/s]" * 40: {"choices": ["é" * 9000]}, **{f"p{n}": SPACE["x"] for n in range(30)}}
    campaign = table(space=space, target={"manual": True, "python": None})
    scenario = campaign.ask(1)[0].scenario
    pq.write_table(pa.Table.from_pylist([scenario | {"score": n / 999} for n in range(400)]), "old.parquet")
    project.cli("import", campaign.folder, "old.parquet", "--system", "target")
    client, calls = MlflowClient(f"sqlite:///{shutil.copy(empty_store, project.path)}"), []
    log_batch = client.log_batch
    monkeypatch.setattr(
        client, "log_batch", lambda *given, **named: calls.append(named) or log_batch(*given, **named)
    )

    def synced():
        Mirror(client, [campaign.folder], "c", project.path / "artifacts").sync(last=True)
        (run,) = runs_in(client)
        assert len(client.get_metric_history(run.info.run_id, "score")) == 400 and len(run.data.params) > 100
        return run.info

    first = synced()
    client.delete_run(first.run_id)
    second = synced()
    with contextlib.suppress(MlflowException):  # older stores refuse a repeat that newer ones drop
        log_batch(
            second.run_id, metrics=calls[0]["metrics"]
        )  # worked out earlier, as for a call that timed out
    assert synced().run_id == second.run_id != first.run_id
    client.delete_experiment(second.experiment_id)
    assert client.get_experiment(synced().experiment_id).name == "c+"
