"""The mirror with a broken artifact store, a chosen experiment, and a store that came from someone else."""

import contextlib
import shutil
import sqlite3

import pytest
from mlflow import MlflowClient, MlflowException

import weakspot
from orchestrator.views.tracking import local_store
from orchestrator.views.tracking.mirror import Mirror
from tests.support.campaigns import changed, pool, table
from tests.support.live import recorded
from tests.support.tracking import runs_in
from weakspot import WeakspotError

pytestmark = pytest.mark.slow


@pytest.fixture
def folder(project, empty_store):
    """A finished campaign, with a local store that holds nothing yet."""
    campaign = table()
    campaign.run()
    shutil.copy(empty_store, campaign.folder)
    return campaign.folder.resolve()


@pytest.fixture
def outside(project):
    (path := project.path / "outside").mkdir()
    return path


def client_of(folder):
    return MlflowClient(local_store.local_uri(folder))


def sync(folder):
    """What the mirror's process does with the local store. Returns the campaign's run."""
    local_store.prepare(folder)
    Mirror(client_of(folder), [folder], "c", folder / "mlflow-artifacts").sync(last=True)
    (run,) = runs_in(client_of(folder))
    return run


def artifacts_of(folder, run):
    return [artifact.path for artifact in client_of(folder).list_artifacts(run.info.run_id)]


def execute(folder, script):
    with contextlib.closing(sqlite3.connect(folder / "mlflow.db")) as database:
        database.executescript(script)


@pytest.mark.parametrize("name", ["Bremsprüfung 2", "50%25 wet", "a#b@c"])
def test_the_store_lies_in_the_folder_whatever_its_name(project, folder, name):
    moved = folder.rename(folder.with_name(name))
    assert sync(moved).info.status == "FINISHED"
    assert list(project.path.rglob("mlflow.db")) == [moved / "mlflow.db"]
    assert list(moved.parent.iterdir()) == [moved]


def test_a_broken_artifact_store_holds_back_no_status_and_no_later_campaign(project, folder):
    (second := table("runs/d", name="d")).run()
    client, blocker = client_of(folder), project.write("blocked", "a file where a folder should be")
    client.create_experiment("both", (blocker / "artifacts").as_uri())
    mirror = Mirror(client, [folder, second.folder], "both", None)
    with pytest.raises((OSError, MlflowException)):
        mirror.sync(last=False)
    runs = {run.info.run_name: run for run in runs_in(client)}
    assert {name: run.info.status for name, run in runs.items()} == dict.fromkeys(
        ["both", "c", "d"], "FINISHED"
    )
    assert runs["d"].data.metrics["target.runs_spent"] == 12
    blocker.unlink()
    mirror.sync(last=False)
    assert artifacts_of(folder, runs["c"]) == artifacts_of(folder, runs["d"]) == ["failures.csv"]


def test_a_version_with_no_result_is_not_shown_as_a_success(folder):
    changed(target={"version": "2"})
    run = sync(folder)
    assert (run.info.status, run.data.tags["weakspot.notice"]) == (
        "FAILED",
        weakspot.open(folder).status()["notice"],
    )


def test_the_experiment_can_be_chosen_by_id(folder, monkeypatch):
    chosen = client_of(folder).create_experiment("team")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", chosen)
    assert sync(folder).info.experiment_id == chosen
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "team")
    assert artifacts_of(folder, sync(folder)) == ["failures.csv"]


@pytest.mark.parametrize(
    ("experiment_id", "name", "problem"),
    [("77", "", "no such"), ("team", "", "no such"), ("1", "", "deleted"), ("0", "other", "another")],
)
def test_an_id_that_cannot_be_used_sends_the_runs_nowhere_else(
    folder, monkeypatch, experiment_id, name, problem
):
    client = client_of(folder)
    client.delete_experiment(client.create_experiment("team"))
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", experiment_id)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", name)
    with pytest.raises(WeakspotError, match=f"MLFLOW_EXPERIMENT_ID.*{problem}"):
        sync(folder)
    assert not runs_in(client)


@pytest.mark.parametrize(
    "name",
    [
        "mlflow.db",
        "mlflow.db-journal",
        "mlflow.db-wal",
        "mlflow.db-shm",
        "mlflow-artifacts",
        "mlflow-artifacts/a/b",
    ],
)
def test_a_link_in_the_store_is_refused(folder, outside, name):
    (link := folder / name).parent.mkdir(parents=True, exist_ok=True)
    link.unlink(missing_ok=True)
    link.symlink_to(outside if "artifacts" in name else outside / "file")
    with pytest.raises(WeakspotError, match=f"{name} is a link"):
        sync(folder)
    assert not list(outside.iterdir())


def test_a_journal_that_names_another_file_is_refused(folder):
    (folder / "mlflow.db-journal").write_bytes(bytes(512) + bytes.fromhex("d9d505f920a163d7"))
    with pytest.raises(WeakspotError, match="refers to another file"):
        sync(folder)


def test_run_names_the_link_and_finishes_without_mlflow(project, outside):
    project.cli(
        "run", pool(project, runs=6, extra='[search]\nstrategy = "random"'), "--no-mlflow", "--no-report"
    )
    (project.path / "runs/c/mlflow.db").symlink_to(outside / "file")
    assert "mlflow.db is a link" in project.cli("run", "c.toml", "--set", "target.runs=8", "--no-report").err
    assert project.status()["target"]["done"] == 8 and not list(outside.iterdir())


@pytest.mark.parametrize("has_run", [False, True])
def test_recorded_artifact_locations_are_brought_into_the_folder(folder, outside, has_run):
    client = client_of(folder)
    experiment = client.create_experiment("c", outside.as_uri())
    if has_run:
        client.create_run(experiment, tags={"weakspot.uid": recorded("created", folder)[0]["uid"]})
    run = sync(folder)
    assert not list(outside.iterdir())
    assert run.info.artifact_uri.startswith(folder.as_uri()) and artifacts_of(folder, run) == ["failures.csv"]


def test_a_database_that_keeps_its_locations_still_gets_nothing_written_outside(folder, outside):
    client_of(folder).create_experiment("c", outside.as_uri())
    execute(folder, "CREATE TRIGGER keep BEFORE UPDATE ON experiments BEGIN SELECT RAISE(IGNORE); END")
    assert sync(folder).info.status == "FINISHED"
    assert not list(outside.iterdir())


def test_a_run_id_is_not_taken_as_a_path(outside):
    with pytest.raises(WeakspotError, match="run id"):
        local_store.save_artifact(outside / "artifacts", "..", "failures.csv", "")
    assert not list(outside.iterdir())


def test_a_report_that_is_a_link_is_not_uploaded(project, folder):
    (folder / "report.html").unlink(missing_ok=True)
    (folder / "report.html").symlink_to(project.write("private.txt", "not for the team"))
    assert artifacts_of(folder, sync(folder)) == ["failures.csv"]
