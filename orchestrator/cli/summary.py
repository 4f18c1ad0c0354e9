"""The closing words of `run`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from orchestrator.cli.status_text import (
    describe_requirements,
    describe_scenario,
    describe_status,
    describe_values,
    next_steps,
)
from orchestrator.formatting import counted, duration
from orchestrator.ledger.run import Run
from orchestrator.snapshot.snapshot import Snapshot
from orchestrator.views.status import status

if TYPE_CHECKING:
    from orchestrator.findings.findings import FailureMode

LISTED_FAILURES = 10
LISTED_MODES = 6


def summary(snapshot: Snapshot, modes: Sequence["FailureMode"]) -> list[str]:
    figures, state, requirements = status(snapshot), snapshot.state, snapshot.state.requirements
    cost = figures["cost"]
    parts = ", ".join(f"{key} {duration(cost[key])}" for key in ("target", "proxy", "training"))
    lines = [*describe_status(figures), f"  cost {duration(cost['total'])}: {parts}", *_errors(snapshot), ""]
    results = state.counted
    (severities,) = requirements.severities(requirements.values_of([run.outcome for run in results]))
    failures = [
        results[place] for place in np.argsort(-severities, kind="stable") if state.failed(results[place])
    ]
    if figures["notice"]:
        lines.append(figures["notice"])
    if results:
        meaning = f" ({requirements})" if len(requirements) == 1 else ""
        lines.append(
            f"Found {counted(len(failures), 'failure')}{meaning} in {counted(len(results), 'target result')}."
        )
        lines += describe_requirements(snapshot, figures)
    if len(requirements) == 1 and (closest := next(iter(figures["requirements"].values()))["closest"]):
        lines.append(
            f"The closest was {closest['id']}, with {requirements.first.metric} {closest['value']:.4g}."
        )
    for name in snapshot.campaign.proxy_systems if failures else ():
        values = snapshot.proxy_values(name, failures)
        unjudged = int(np.isnan(values).all(axis=1).sum())
        missed = len(failures) - unjudged - int(requirements.any_fails(values).sum())
        rest = f" It has no result for {unjudged}." if unjudged else ""
        lines.append(f"The {snapshot.campaign.key_of(name)} missed {missed} of them.{rest}")
    lines += _first(failures, LISTED_FAILURES, partial(_failure, snapshot))
    for name in requirements:
        if own := [mode for mode in modes if mode.requirement == name]:
            subject = "They fall" if len(requirements) == 1 else f"The failures of {name} fall"
            lines += [f"{subject} into {counted(len(own), 'mode')}:", *_first(own, LISTED_MODES, _mode)]
    return [*lines, *next_steps(snapshot, figures)]


def _first(items: Sequence[Any], count: int, describe: Callable[[Any], str]) -> list[str]:
    lines = [f"  {describe(item)}" for item in items[:count]]
    return [*lines, f"  and {len(items) - count} more"] if len(items) > count else lines


def _failure(snapshot: Snapshot, run: Run) -> str:
    values = describe_values(snapshot.state.requirements, run.outcome, digits=4)
    return f"{run.id}  {values:<16} {describe_scenario(snapshot, run)}"


def _mode(mode: "FailureMode") -> str:
    detail, kind = mode.detail, f"[{mode.kind}] " if mode.kind else ""
    thin = " (thin evidence)" if detail.thin else ""
    return f"{kind}{mode.rule}: {detail.failing} of {len(detail.matching)} runs fail{thin}"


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
