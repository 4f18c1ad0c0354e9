"""Bringing MLflow up to date with ledgers. It asks MLflow what it has, so a sync can be cut off and repeated."""

import contextlib
import hashlib
import os
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag

from orchestrator.driver.folder import Folder
from orchestrator.driver.views.status import status
from orchestrator.ledger.ledger import Ledger
from orchestrator.tracking import figures

UID = "weakspot.uid"
REPORT = "report.html"
ENDINGS = {"finished": "FINISHED", "waiting": "SCHEDULED", "stopped": "KILLED"}


class Mirror:
    def __init__(
        self, client: MlflowClient, paths: Sequence[Path], group: str, artifacts: Path | None
    ) -> None:
        """Several campaigns stand under one parent run, named `group`."""
        self._client, self._group, self._artifacts = client, group, artifacts
        self._folders = [Folder(Ledger.open(path)) for path in paths]
        self._experiment = ""
        self._run_ids: dict[str, str] = {}
        self._synced: dict[str, object] = {}

    def sync(self, *, last: bool) -> None:
        self._experiment = self._experiment or self._find_experiment()
        parent, endings = None, []
        if len(self._folders) > 1:
            members = " ".join(sorted(folder.state.uid for folder in self._folders))
            parent = self._run(hashlib.sha256(members.encode()).hexdigest()[:32], self._group).info.run_id
        for folder in self._folders:
            folder.ledger.refresh()
            now = status(folder)
            endings.append(
                "RUNNING"
                if folder.ledger.driver() is not None and not last
                else ENDINGS.get(now["state"], "KILLED")
            )
            if last or self._synced.get(folder.state.uid) != (mark := (now, folder.state.records)):
                self._sync_campaign(folder, now, parent, endings[-1])
                self._synced[folder.state.uid] = None if last else mark
        if parent:
            self._set_status(
                self._client.get_run(parent),
                min(endings, key=["RUNNING", "KILLED", "SCHEDULED", "FINISHED"].index),
            )

    def _find_experiment(self) -> str:
        name = os.environ.get("MLFLOW_EXPERIMENT_NAME") or self._group
        while (found := self._client.get_experiment_by_name(name)) and found.lifecycle_stage != "active":
            name += "+"  # a deleted experiment keeps its name
        if found:
            return str(found.experiment_id)
        return str(
            self._client.create_experiment(name, self._artifacts.as_uri() if self._artifacts else None)
        )

    def _run(self, uid: str, name: str) -> Run:
        if (
            uid in self._run_ids
            and (run := self._client.get_run(self._run_ids[uid])).info.lifecycle_stage == "active"
        ):
            return run
        found = self._client.search_runs([self._experiment], f"tags.`{UID}` = '{uid}'", max_results=1)
        run = found[0] if found else self._client.create_run(self._experiment, tags={UID: uid}, run_name=name)
        self._run_ids[uid] = run.info.run_id
        return run

    def _sync_campaign(self, folder: Folder, now: dict, parent: str | None, ending: str) -> None:
        run = self._run(folder.state.uid, folder.campaign.name)
        settings, logged = figures.settings(folder), run.data.params
        # A parameter can't be logged again, so a setting that has changed is a tag.
        changed = [
            key
            for key, value in logged.items()
            if value != settings.get(key) or f"now.{key}" in run.data.tags
        ]
        tags = {f"now.{key}": settings.get(key, "unset") for key in changed}
        tags |= {"weakspot.state": now["state"]} | ({"mlflow.parentRunId": parent} if parent else {})
        self._client.log_batch(  # the client cuts it into calls of the sizes that a server takes
            run.info.run_id,
            metrics=_new_metrics(run, figures.discovery(folder), figures.budgets(folder, now)),
            params=[Param(key, value) for key, value in settings.items() if key not in logged],
            tags=[RunTag(key, value) for key, value in tags.items() if run.data.tags.get(key) != value],
            synchronous=True,  # whatever MLFLOW_ENABLE_ASYNC_LOGGING says, as the process may end at once
        )
        self._log_text(run, "failures.csv", figures.failure_table(folder))
        with contextlib.suppress(FileNotFoundError):
            if ending != "RUNNING" and folder.path:
                self._log_text(run, REPORT, (folder.path / REPORT).read_text("utf-8"))
        self._set_status(run, ending)

    def _log_text(self, run: Run, name: str, text: str) -> None:
        digest = hashlib.sha256(text.encode()).hexdigest()[:16]
        if run.data.tags.get(f"weakspot.digest.{name}") != digest:
            self._client.log_text(run.info.run_id, text, name)
            self._client.set_tag(run.info.run_id, f"weakspot.digest.{name}", digest, synchronous=True)

    def _set_status(self, run: Run, wanted: str) -> None:
        if run.info.status != wanted and wanted in ("RUNNING", "SCHEDULED"):
            self._client.update_run(run.info.run_id, status=wanted)
        elif run.info.status != wanted:
            self._client.set_terminated(run.info.run_id, wanted)


def _new_metrics(run: Run, curves: figures.Series, levels: figures.Series) -> list[Metric]:
    """Each has the ledger's time. MLflow drops an exact repeat, so a call that timed out may arrive twice."""
    latest = {metric.key: metric for metric in run.data.to_proto().metrics}
    changed = {
        key: points
        for key, points in levels.items()
        if key not in latest or latest[key].value != points[0][1]
    }
    return [
        Metric(key, value, round(datetime.fromisoformat(at).timestamp() * 1000), step)
        for key, points in (curves | changed).items()
        for step, value, at in points
        if key not in latest or step > latest[key].step
    ]
