"""Bringing MLflow up to date with ledgers. It asks MLflow what it has, so a sync can be cut off and repeated."""

import hashlib
import io
import os
import re
from collections.abc import Sequence
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from mlflow import MlflowClient, MlflowException
from mlflow.entities import Metric, Param, Run, RunTag

from orchestrator.campaign.changes import flatten, is_secret
from orchestrator.compare.findings import ComparisonFinding
from orchestrator.envelope.tries import tries_of
from orchestrator.errors import WeakspotError
from orchestrator.model.calibration import interval
from orchestrator.rate.runs import rate_of
from orchestrator.scenarios.physics import Physics
from orchestrator.store.folder import Folder
from orchestrator.store.location import Location
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.storage import REPORT_FILE
from orchestrator.tables.writing import write_csv
from orchestrator.views.measures import cumulative_coverage
from orchestrator.views.status import status
from orchestrator.views.tracking import local_store
from orchestrator.views.tracking.local_store import UID_TAG

# What MLflow shows of a campaign, worked out from its ledger alone.


MAX_KEY = 200
MAX_VALUE = 4000
# By metric: each step, its value, and when it was recorded.
MetricHistory = dict[str, list[tuple[int, float, str]]]


def key_for(name: str) -> str:
    """MLflow takes few signs in a name, and none that reads as a path."""
    return re.sub(r"[^\w .-]|^\.+", "_", name)[:MAX_KEY]


def _settings_of(snapshot: Snapshot) -> dict[str, str]:
    flat = flatten(snapshot.campaign.as_table())
    return {key_for(key): str(value)[:MAX_VALUE] for key, value in flat.items() if not is_secret(key)}


def discovery(snapshot: Snapshot) -> MetricHistory:
    """A step for each target result, and one for each later correction or change of the campaign."""
    state, requirements = snapshot.state, snapshot.state.requirements
    runs = {step: state.runs[run_id] for step, (_, run_id) in enumerate(state.timeline, 1) if run_id}
    steps = {step: run for step, run in runs.items() if state.counts(run)}
    values = requirements.values_of([run.outcome for run in steps.values()])
    broken, failed = requirements.fails(values), requirements.any_fails(values)
    curves = {
        "failures": np.cumsum(failed),
        "coverage": cumulative_coverage(snapshot.points(list(steps.values())).x, failed),
    }
    columns = {"score": values[:, 0]}
    for column, name in enumerate(requirements if snapshot.campaign.requirements else ()):
        curves[key_for(f"requirements.{name}.failures")] = np.cumsum(broken[:, column])
        columns[key_for(f"requirements.{name}.value")] = values[:, column]
    reached = np.searchsorted(list(steps), np.arange(1, len(state.timeline) + 1), side="right")
    series = {
        key: dict(enumerate(np.append(0.0, curve)[reached].tolist(), 1)) for key, curve in curves.items()
    }
    for key, numbers in columns.items():  # an infinite value has no step: MLflow would plot it as 1.8e308
        series[key] = {
            step: value for step, value in zip(steps, numbers.tolist(), strict=True) if np.isfinite(value)
        }
    return {
        key: [(step, value, state.timeline[step - 1][0]) for step, value in values.items()]
        for key, values in series.items()
    }


def calibration(snapshot: Snapshot) -> MetricHistory:
    """A step for each posterior that a driver recorded."""
    history: MetricHistory = {}
    for proxy, values in snapshot.campaign.calibrated.items():
        physics, state = Physics(values), snapshot.state
        fits = zip(state.fitted_at.get(proxy, ()), state.posteriors.get(proxy, ()), strict=True)
        for step, (at, posterior) in enumerate(fits, 1):
            if posterior.draws.keys() == values.keys() and posterior.scenarios:
                for name, ends in physics.as_table(
                    interval(physics.encode(posterior.draws), snapshot.campaign.search.luck)
                ).items():
                    figures = dict(
                        zip(("low", "estimate", "high"), ends, strict=True), nominal=physics.nominal[name]
                    )
                    for what, figure in figures.items():
                        history.setdefault(key_for(f"calibration.{proxy}.{name}.{what}"), []).append(
                            (step, figure, at)
                        )
    return history


def answers(snapshot: Snapshot) -> dict[str, float | None]:
    """The present figures of a comparison, an envelope or a rate."""
    state, figures = snapshot.state, dict[str, float | None]()
    if snapshot.campaign.compare:
        for each in ComparisonFinding(snapshot).candidates:
            keys = ("estimate", "low", "high", "runs")
            figures |= {f"comparison.{each.name}.{key}": getattr(each, key) for key in keys}
    for last in tries_of(state)[-1:]:
        tested = {
            "share": last.frozen.share,
            "runs": last.runs,
            "failures": len(last.failed),
            "high": last.high,
        }
        figures |= {f"envelope.{key}": value for key, value in tested.items()}
    if snapshot.campaign.search.audit_share and (rate := rate_of(snapshot, list(state.requirements)).rate):
        figures |= {f"rate.{key}": value for key, value in asdict(rate).items()}
    return figures


def budgets(snapshot: Snapshot, status: dict[str, Any]) -> MetricHistory:
    """The present values, at a step that grows with anything that is recorded."""
    systems = {"target": status["target"], "proxy": status["proxy"]}
    systems |= {f"proxies.{name}": part for name, part in status["proxies"].items() if name != "proxy"}
    values = {"cost" if key == "total" else f"cost.{key}": value for key, value in status["cost"].items()}
    for name, part in systems.items():
        values |= {f"{name}.runs_spent": part["used"], f"{name}.seconds_spent": part["seconds"]}
        values |= {f"{name}.{key}": part[key] for key in ("runs_left", "seconds_left", "error", "failures")}
    values |= {"target.unknown": status["target"]["unknown"]} | answers(snapshot)
    step = snapshot.state.records + status["proxy"]["done"] + status["proxy"]["error"]
    at = snapshot.state.updated_at
    return {key_for(key): [(step, float(value), at)] for key, value in values.items() if value is not None}


def failure_table(snapshot: Snapshot) -> str:
    state, names, text = snapshot.state, snapshot.domain.names, io.StringIO()
    metrics = state.requirements.keys_by_metric if len(state.requirements) > 1 else {}
    headings = ["id", "origin", "batch", "seed", "score", "row", *(f"x.{name}" for name in names), "why"]
    rows: list[list[Any]] = [[*headings, "broke", "kind", *(f"metric.{name}" for name in metrics)]]
    for run in state.failures:
        row = [run.id, run.origin, run.batch, run.seed, state.score(run), snapshot.pool_id(run)]
        row += [
            *map(snapshot.scenario(run).get, names),
            run.reason,
            "+".join(state.broken(run)),
            run.outcome.kind,
        ]
        rows.append([*row, *map(run.outcome.metrics.get, metrics.values())])
    write_csv(text, rows)
    return text.getvalue()


ENDINGS = {"finished": "FINISHED", "waiting": "SCHEDULED", "stopped": "KILLED"}
# A parent run takes the first of these that any of its campaigns has.
PRECEDENCE = ["RUNNING", "FAILED", "KILLED", "SCHEDULED", "FINISHED"]


class Mirror:
    def __init__(
        self, client: MlflowClient, paths: Sequence[Location], group: str, artifacts: Path | None
    ) -> None:
        """Several campaigns stand under one parent run, named `group`. `artifacts` is the local store's folder."""
        self._client, self._group, self._artifacts = client, group, artifacts
        self._folders = [Folder.open(path) for path in paths]
        self._experiment = ""
        self._run_ids: dict[str, str] = {}
        self._synced: dict[str, object] = {}

    def sync(self, *, last: bool) -> None:
        """Does all that can be done, and then raises the first problem that it met."""
        self._experiment = self._experiment or self._find_experiment()
        parent = None
        if len(self._folders) > 1:
            members = " ".join(sorted(folder.state.uid for folder in self._folders))
            parent = self._run(hashlib.sha256(members.encode()).hexdigest()[:32], self._group).info.run_id
        problems: list[Exception] = []
        endings, updated, marks = [], [], {}
        for folder in self._folders:
            try:
                folder.refresh()
                snapshot = folder.snapshot()
                now, uid = status(snapshot), snapshot.state.uid
                ending = "RUNNING" if snapshot.driver is not None and not last else _ending(now)
                endings.append(ending)
                marks[uid] = (now, snapshot.state.records, ending)
                if last or self._synced.get(uid) != marks[uid]:
                    updated.append((snapshot, self._sync_campaign(snapshot, now, parent, ending), ending))
            except Exception as error:
                problems.append(error)
        if parent:
            if len(endings) < len(self._folders):
                endings.append("FAILED")  # a ledger could not be read
            self._set_status(self._client.get_run(parent), min(endings, key=PRECEDENCE.index))
        # Artifacts come last: their store is another service, which may be broken or slow by itself.
        for snapshot, run, ending in updated:
            try:
                self._log_text(run, "failures.csv", failure_table(snapshot))
                if ending != "RUNNING" and (report := _own_report(snapshot)):
                    self._log_text(run, REPORT_FILE, report)
            except Exception as error:
                problems.append(error)
        if problems:
            raise problems[0]
        self._synced = dict(marks)

    def _find_experiment(self) -> str:
        name = os.environ.get("MLFLOW_EXPERIMENT_NAME")
        if experiment_id := os.environ.get("MLFLOW_EXPERIMENT_ID"):
            self._check_experiment(experiment_id, name)
            return experiment_id
        name = name or self._group
        while (found := self._client.get_experiment_by_name(name)) and found.lifecycle_stage != "active":
            name += "+"  # a deleted experiment keeps its name
        if found:
            return str(found.experiment_id)
        return str(
            self._client.create_experiment(name, self._artifacts.as_uri() if self._artifacts else None)
        )

    def _check_experiment(self, experiment_id: str, name: str | None) -> None:
        """As in MLflow itself, the id must exist, and a name that is given too must be that experiment's."""
        given = f"MLFLOW_EXPERIMENT_ID is {experiment_id}"
        try:
            found = self._client.get_experiment(experiment_id)
        except MlflowException as error:
            if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
                raise
            raise WeakspotError(
                f"{given}, but the store has no such experiment. Correct or unset it"
            ) from None
        if found.lifecycle_stage != "active":
            raise WeakspotError(f"{given}, which is deleted. Restore the experiment, or unset the variable")
        if name and name != found.name:
            raise WeakspotError(f"{given}, but MLFLOW_EXPERIMENT_NAME names another experiment. Unset one")

    def _run(self, uid: str, name: str) -> Run:
        run = self._client.get_run(self._run_ids[uid]) if uid in self._run_ids else None
        if run and run.info.lifecycle_stage == "active":
            return run
        found = self._client.search_runs([self._experiment], f"tags.`{UID_TAG}` = '{uid}'", max_results=1)
        run = (
            found[0]
            if found
            else self._client.create_run(self._experiment, tags={UID_TAG: uid}, run_name=name)
        )
        self._run_ids[uid] = run.info.run_id
        return run

    def _sync_campaign(self, snapshot: Snapshot, now: dict[str, Any], parent: str | None, ending: str) -> Run:
        run = self._run(snapshot.state.uid, snapshot.campaign.name)
        settings, logged = _settings_of(snapshot), run.data.params
        # A parameter can't be logged again, so a setting that has changed is a tag.
        changed = [key for key in logged if logged[key] != settings.get(key) or f"now.{key}" in run.data.tags]
        tags = {f"now.{key}": settings.get(key, "unset") for key in changed}
        tags["weakspot.state"] = now["state"]
        tags["weakspot.notice"] = now["notice"][:MAX_VALUE]
        if now["answer"] or "weakspot.answer" in run.data.tags:
            tags["weakspot.answer"] = now["answer"][:MAX_VALUE]
        if parent:
            tags["mlflow.parentRunId"] = parent
        self._client.log_batch(  # the client cuts it into calls of the sizes that a server takes
            run.info.run_id,
            metrics=_new_metrics(run, discovery(snapshot) | calibration(snapshot), budgets(snapshot, now)),
            params=[Param(key, value) for key, value in settings.items() if key not in logged],
            tags=[RunTag(key, value) for key, value in tags.items() if run.data.tags.get(key) != value],
            synchronous=True,  # whatever MLFLOW_ENABLE_ASYNC_LOGGING says, as the process may end at once
        )
        self._set_status(run, ending)
        return run

    def _log_text(self, run: Run, name: str, text: str) -> None:
        if self._artifacts:
            local_store.save_artifact(self._artifacts, run.info.run_id, name, text)
            return
        digest = hashlib.sha256(text.encode()).hexdigest()[:16]
        if run.data.tags.get(f"weakspot.digest.{name}") != digest:
            self._client.log_text(run.info.run_id, text, name)
            self._client.set_tag(run.info.run_id, f"weakspot.digest.{name}", digest, synchronous=True)

    def _set_status(self, run: Run, wanted: str) -> None:
        if run.info.status != wanted and wanted in ("RUNNING", "SCHEDULED"):
            self._client.update_run(run.info.run_id, status=wanted)
        elif run.info.status != wanted:
            self._client.set_terminated(run.info.run_id, wanted)


def _ending(now: dict[str, Any]) -> str:
    """A campaign with a notice, such as that its current build has no result, is never shown as a success."""
    if now["state"] == "stopped" and now["notice"]:
        return "FAILED"
    return ENDINGS.get(now["state"], "KILLED")


def _own_report(snapshot: Snapshot) -> str | None:
    """The report's text. A link is not followed: it could name any file of this machine."""
    path = snapshot.storage.files.local(REPORT_FILE)
    return path.read_text("utf-8") if path and path.is_file() else None


def _new_metrics(run: Run, curves: MetricHistory, levels: MetricHistory) -> list[Metric]:
    """The metrics still to log. Each has the ledger's time, so MLflow drops it if a call arrives twice."""
    latest = {metric.key: metric for metric in run.data.to_proto().metrics}
    shown = {key: metric.value for key, metric in latest.items()}
    changed = {key: points for key, points in levels.items() if shown.get(key) != points[0][1]}
    return [
        Metric(key, value, round(datetime.fromisoformat(at).timestamp() * 1000), step)
        for key, points in (curves | changed).items()
        for step, value, at in points
        if key not in latest or step > latest[key].step
    ]
