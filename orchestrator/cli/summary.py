"""The closing words of `run`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from orchestrator.cli.status_text import describe_scenario, describe_status, next_steps
from orchestrator.formatting import counted, duration
from orchestrator.ledger.run import Run
from orchestrator.snapshot.snapshot import Snapshot
from orchestrator.views.status import status

if TYPE_CHECKING:
    from orchestrator.findings.findings import FailureMode

LISTED_FAILURES = 10
LISTED_MODES = 6


def summary(snapshot: Snapshot, modes: Sequence["FailureMode"]) -> list[str]:
    figures, state, failure = status(snapshot), snapshot.state, snapshot.campaign.failure
    cost = figures["cost"]
    parts = ", ".join(f"{key} {duration(cost[key])}" for key in ("target", "proxy", "training"))
    lines = [*describe_status(figures), f"  cost {duration(cost['total'])}: {parts}", *_errors(snapshot), ""]
    failures = sorted(state.failures, key=lambda run: -(failure.margin(run.outcome) or 0))
    if figures["notice"]:
        lines.append(figures["notice"])
    if state.counted:
        lines.append(
            f"Found {counted(len(failures), 'failure')} ({failure}) in {counted(len(state.counted), 'target result')}."
        )
    for name in snapshot.campaign.proxy_systems if failures else ():
        scores = snapshot.proxy_scores(name, failures)
        unjudged = int(np.isnan(scores).sum())
        missed = len(failures) - unjudged - int(failure.fails(scores).sum())
        rest = f" It has no result for {unjudged}." if unjudged else ""
        lines.append(f"The {snapshot.campaign.key_of(name)} missed {missed} of them.{rest}")
    lines += _first(failures, LISTED_FAILURES, partial(_failure, snapshot))
    if modes:
        lines += [
            f"They fall into {counted(len(modes), 'mode')}:",
            *_first(modes, LISTED_MODES, _mode),
        ]
    return [*lines, *next_steps(snapshot, figures)]


def _first(items: Sequence[Any], count: int, describe: Callable[[Any], str]) -> list[str]:
    lines = [f"  {describe(item)}" for item in items[:count]]
    return [*lines, f"  and {len(items) - count} more"] if len(items) > count else lines


def _failure(snapshot: Snapshot, run: Run) -> str:
    score = f"{snapshot.campaign.failure.metric}={snapshot.state.score(run):<8.4g}"
    return f"{run.id}  {score} {describe_scenario(snapshot, run)}"


def _mode(mode: "FailureMode") -> str:
    detail = mode.detail
    return f"{mode.rule}: {detail.failing} of {len(detail.matching)} runs fail" + (
        " (thin evidence)" if detail.thin else ""
    )


def _errors(snapshot: Snapshot) -> list[str]:
    """Errors are neither passes nor failures, so each system's latest is shown."""
    results = [snapshot.state.runs[run_id] for run_id in snapshot.state.results]
    errors = {"target": [run.outcome.error for run in results if run.state == "error"]}
    for name in snapshot.campaign.proxy_systems:
        if snapshot.proxy_totals(name).error:
            runs = snapshot.proxy_runs(name)
            errors[name] = runs.error[~runs.done].tolist()
    return [
        f"  {counted(len(texts), 'error')} of the {name}, the last: {texts[-1]}"
        for name, texts in errors.items()
        if texts
    ]
