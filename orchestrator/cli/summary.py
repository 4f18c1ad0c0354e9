"""The closing words of `run`."""

import numpy as np

from orchestrator.cli.common import counted, duration
from orchestrator.cli.wording import describe_scenario, describe_status, next_steps
from orchestrator.driver.folder import Folder
from orchestrator.driver.views.status import status

LISTED_FAILURES = 10
LISTED_MODES = 6


def summary(folder: Folder, rules: list[str]) -> list[str]:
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
    lines += [
        f"  {run.id}  {failure.metric}={run.score:<8.4g} {describe_scenario(folder, run)}"
        for run in failures[:LISTED_FAILURES]
    ]
    if len(failures) > LISTED_FAILURES:
        lines.append(f"  and {len(failures) - LISTED_FAILURES} more")
    if rules:
        lines += [
            f"They fall into {counted(len(rules), 'mode')}:",
            *(f"  {rule}" for rule in rules[:LISTED_MODES]),
        ]
    return [*lines, *next_steps(folder, figures)]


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
