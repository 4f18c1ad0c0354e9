"""What MLflow shows of a campaign, worked out from its ledger alone."""

import io
import re
from typing import Any

import numpy as np

from orchestrator.analysis.metrics import cumulative_coverage
from orchestrator.campaign.changes import flatten, is_secret
from orchestrator.snapshot.snapshot import Snapshot
from orchestrator.tables.writing import write_csv

MAX_KEY = 200
MAX_VALUE = 4000
MetricHistory = dict[
    str, list[tuple[int, float, str]]
]  # by metric: each step, its value, and when it was recorded


def key_for(name: str) -> str:
    """MLflow takes few signs in a name, and none that reads as a path."""
    return re.sub(r"[^\w .-]|^\.+", "_", name)[:MAX_KEY]


def settings(snapshot: Snapshot) -> dict[str, str]:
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


def budgets(snapshot: Snapshot, status: dict[str, Any]) -> MetricHistory:
    """The present values, at a step that grows with anything that is recorded."""
    systems = {"target": status["target"], "proxy": status["proxy"]}
    systems |= {f"proxies.{name}": part for name, part in status["proxies"].items() if name != "proxy"}
    values = {"cost" if key == "total" else f"cost.{key}": value for key, value in status["cost"].items()}
    for name, part in systems.items():
        values |= {f"{name}.runs_spent": part["used"], f"{name}.seconds_spent": part["seconds"]}
        values |= {f"{name}.{key}": part[key] for key in ("runs_left", "seconds_left", "error", "failures")}
    values["target.unknown"] = status["target"]["unknown"]
    step = snapshot.state.records + status["proxy"]["done"] + status["proxy"]["error"]
    at = snapshot.state.updated_at
    return {key_for(key): [(step, float(value), at)] for key, value in values.items() if value is not None}


def failure_table(snapshot: Snapshot) -> str:
    state, names, text = snapshot.state, snapshot.domain.names, io.StringIO()
    metrics = state.requirements.keys_by_metric if len(state.requirements) > 1 else {}
    headings = ["id", "origin", "batch", "seed", "score", "row", *(f"x.{name}" for name in names), "why"]
    rows: list[list[Any]] = [[*headings, "broke", "kind", *(f"metric.{name}" for name in metrics)]]
    for run in state.failures:
        rows.append(
            [
                *(run.id, run.origin, run.batch, run.seed, state.score(run), snapshot.pool_id(run)),
                *map(snapshot.scenario(run).get, names),
                *(run.reason, "+".join(state.broken(run)), run.outcome.kind),
                *map(run.outcome.metrics.get, metrics.values()),
            ]
        )
    write_csv(text, rows)
    return text.getvalue()
