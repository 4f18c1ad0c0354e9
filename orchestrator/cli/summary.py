"""The closing words of `run`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from orchestrator.cli.wording import describe_scenario, describe_status, next_steps
from orchestrator.driver.folder import Folder
from orchestrator.driver.views.status import status
from orchestrator.ledger.state import Run
from orchestrator.spelling import counted, duration

if TYPE_CHECKING:
    from orchestrator.report import FailureMode

LISTED_FAILURES = 10
LISTED_MODES = 6


def summary(folder: Folder, modes: Sequence["FailureMode"]) -> list[str]:
    figures, state, failure = status(folder), folder.state, folder.campaign.failure
    cost = figures["cost"]
    parts = ", ".join(f"{key} {duration(cost[key])}" for key in ("target", "proxy", "training"))
    lines = [*describe_status(figures), f"  cost {duration(cost['total'])}: {parts}", *_errors(folder), ""]
    failures = sorted(state.failures, key=lambda run: -failure.sign * (run.score or 0))
    if state.counted:
        lines.append(
            f"Found {counted(len(failures), 'failure')} ({failure}) in {counted(len(state.counted), 'target result')}."
        )
    for name in folder.campaign.proxy_systems if failures else ():
        scores = folder.proxy_scores(name, failures)
        unjudged, missed = int(np.isnan(scores).sum()), int((failure.sign * scores < failure.threshold).sum())
        rest = f" It has no result for {unjudged}." * bool(unjudged)
        lines.append(f"The {folder.campaign.key_of(name)} missed {missed} of them.{rest}")
    lines += _first(failures, LISTED_FAILURES, partial(_failure, folder))
    if modes:
        lines += [
            f"They fall into {counted(len(modes), 'mode')}:",
            *_first(modes, LISTED_MODES, _mode),
        ]
    return [*lines, *next_steps(folder, figures)]


def _first(items: Sequence[Any], count: int, describe: Callable[[Any], str]) -> list[str]:
    lines = [f"  {describe(item)}" for item in items[:count]]
    return [*lines, f"  and {len(items) - count} more"] if len(items) > count else lines


def _failure(folder: Folder, run: Run) -> str:
    return f"{run.id}  {folder.campaign.failure.metric}={run.score:<8.4g} {describe_scenario(folder, run)}"


def _mode(mode: "FailureMode") -> str:
    detail = mode.detail
    return (
        f"{mode.rule}: {detail.failing} of {len(detail.matching)} runs fail"
        + " (thin evidence)" * detail.thin
    )


def _errors(folder: Folder) -> list[str]:
    """Errors are neither passes nor failures, so each system's latest is shown."""
    errors = {"target": [run.error for run in folder.state.results if run.state == "error"]}
    for name in folder.campaign.proxy_systems:
        if folder.ledger.proxy_totals(name).error:
            runs = folder.ledger.proxy_runs(name)
            errors[name] = runs.error[np.isnan(runs.score)].tolist()
    return [
        f"  {counted(len(texts), 'error')} of the {name}, the last: {texts[-1]}"
        for name, texts in errors.items()
        if texts
    ]
