"""What MLflow shows of a campaign, worked out from its ledger alone."""

import io
import re
from typing import Any

import numpy as np

from orchestrator.analysis.metrics import cumulative_coverage
from orchestrator.campaign.changes import flatten, is_secret
from orchestrator.driver.folder import Folder
from orchestrator.tables.writing import write_csv

MAX_KEY = 200
MAX_VALUE = 4000
Series = dict[str, list[tuple[int, float, str]]]  # by metric: each step, its value, and when it was recorded


def key_for(name: str) -> str:
    """MLflow takes few signs in a name, and none that reads as a path."""
    return re.sub(r"[^\w .-]|^\.+", "_", name)[:MAX_KEY]


def settings(folder: Folder) -> dict[str, str]:
    flat = flatten(folder.campaign.as_table())
    return {key_for(key): str(value)[:MAX_VALUE] for key, value in flat.items() if not is_secret(key)}


def discovery(folder: Folder) -> Series:
    """A step for each target result, and one for each later correction or change of the campaign."""
    state, failure = folder.state, folder.campaign.failure
    counted = {run.id for run in state.counted}
    steps = {step: run for step, (_, run) in enumerate(state.timeline, 1) if run and run.id in counted}
    scores = np.array([run.score for run in steps.values()], dtype=float)
    y = failure.sign * scores
    curves = {
        "failures": np.cumsum(y >= failure.threshold),
        "coverage": cumulative_coverage(folder.points(list(steps.values())).x, y, failure.threshold),
    }
    reached = np.searchsorted(list(steps), np.arange(1, len(state.timeline) + 1), side="right")
    series = {
        key: dict(enumerate(np.append(0.0, curve)[reached].tolist(), 1)) for key, curve in curves.items()
    }
    series["score"] = dict(zip(steps, scores.tolist(), strict=True))
    return {
        key: [(step, value, state.timeline[step - 1][0]) for step, value in values.items()]
        for key, values in series.items()
    }


def budgets(folder: Folder, status: dict[str, Any]) -> Series:
    """The present values, at a step that grows with anything that is recorded."""
    systems = {"target": status["target"], "proxy": status["proxy"]}
    systems |= {f"proxies.{name}": part for name, part in status["proxies"].items() if name != "proxy"}
    values = {"cost" if key == "total" else f"cost.{key}": value for key, value in status["cost"].items()}
    for name, part in systems.items():
        values |= {f"{name}.runs_spent": part["used"], f"{name}.seconds_spent": part["seconds"]}
        values |= {f"{name}.{key}": part[key] for key in ("runs_left", "seconds_left", "error", "failures")}
    values["target.unknown"] = status["target"]["unknown"]
    step = folder.state.records + status["proxy"]["done"] + status["proxy"]["error"]
    at = folder.state.updated_at
    return {key_for(key): [(step, float(value), at)] for key, value in values.items() if value is not None}


def failure_table(folder: Folder) -> str:
    names, text = folder.domain.names, io.StringIO()
    rows: list[list[Any]] = [
        ["id", "origin", "batch", "seed", "score", "row", *(f"x.{n}" for n in names), "why"]
    ]
    for run in folder.state.failures:
        values = map(folder.scenario(run).get, names)
        rows.append(
            [run.id, run.origin, run.batch, run.seed, run.score, folder.row_id(run), *values, run.reason]
        )
    write_csv(text, rows)
    return text.getvalue()
