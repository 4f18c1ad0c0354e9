"""Doubts about what an operator typed. Each is put as a question, and none refuses a value."""

import math
from collections.abc import Mapping

import numpy as np

from orchestrator.campaign.outcome import Outcome
from orchestrator.domain import Scenario
from orchestrator.formatting import number
from orchestrator.ledger.run import Run
from orchestrator.snapshot.snapshot import Snapshot

FEWEST = 3  # results, from which their spread is trusted
SPREADS = 3  # how far beyond most results a value may lie
SIZES = 100  # the same, while only the size of the limit and of a result or two is known


def _doubt(value: float, earlier: list[float], limits: list[float]) -> str:
    if value in earlier:
        return ""
    if math.isinf(value):
        return "is infinite, which no earlier result was"
    finite = [each for each in earlier if math.isfinite(each)]
    if len(finite) < FEWEST:
        size = max(map(abs, [*finite, *limits])) or 1.0
        return f"is very far from the limit of {number(limits[0])}" if abs(value) > SIZES * size else ""
    # Without the extremes, one odd result that was confirmed doesn't let all later slips pass.
    low, high = np.quantile(finite, [0.1, 0.9], method="nearest").tolist()
    least, most = min(low, *limits), max(high, *limits)
    reach = SPREADS * (most - least or abs(most) or 1.0)
    if least - reach <= value <= most + reach:
        return ""
    return f"is far from the earlier results, most of which lie from {number(low)} to {number(high)}"


def doubts_about_values(snapshot: Snapshot, run_id: str, values: Mapping[str, float]) -> list[str]:
    """`values` are by their metrics' names."""
    state, doubts = snapshot.state, []
    others = [run.outcome.metrics for run in state.runs.values() if run.state == "done" and run.id != run_id]
    for name, value in values.items():
        key = state.requirements.keys_by_metric[name]
        limits = [requirement.limit for requirement in state.requirements.values() if requirement.key == key]
        if isinstance(value, bool):
            continue
        if value == 0 and key in state.requirements.formula_names:
            doubts.append(f"{name} = 0 means that the formula just holds. If it was broken, type false.")
        elif doubt := _doubt(value, [metrics[key] for metrics in others if key in metrics], limits):
            doubts.append(f"{name} = {value:.15g} {doubt}.")
    return doubts


def doubts_about_log(snapshot: Snapshot, run: Run, logged: Outcome) -> list[str]:
    """Where a log that comes later contradicts the result on record, or is all that the run will have."""
    requirements = snapshot.state.requirements
    if run.state != "done":
        unjudged = [
            f"{name} will have no value, so it can't be judged." for name in requirements.unjudged(logged)
        ]
        return [f"{run.id} is {run.state}. With this log, it counts as a result.", *unjudged]
    doubts = []
    for name, requirement in requirements.items():
        old, new = requirement.value(run.outcome), requirement.value(logged)
        if old is not None and new is None and requirement.holds:
            doubts.append(f"The log doesn't decide {name}, so it will have no value.")
        if old is None or new is None:
            continue
        # A typed true or false is on record as 1 or -1.
        is_truth = requirement.holds and abs(old) == 1 and not run.outcome.trace
        change = f"The log gives {requirement.metric} = {number(new)}"
        if not is_truth:
            change += f" in place of {number(old)}"
        if requirement.fails(old) != requirement.fails(new):
            doubts.append(
                f"{change}, so {name} {'is now broken' if requirement.fails(new) else 'now holds'}."
            )
        elif not is_truth and not requirements.agree(requirement.metric, old, new):
            doubts.append(f"{change}.")
    return list(dict.fromkeys(doubts))


def doubts_about_scenario(snapshot: Snapshot, planned: Scenario, as_run: Scenario) -> list[str]:
    domain, doubts = snapshot.domain, []
    for name, value in as_run.items():
        if value != planned.get(name) and not domain.choices[name]:
            low, high = domain.number_range(name)
            if not low <= value <= high:
                doubts.append(
                    f"{name} = {value:.15g} lies outside its range of {number(low)} to {number(high)}."
                )
    if not domain.meets_constraints((as_run, None)):
        doubts.append("The values as really run break the campaign's constraints.")
    return doubts
