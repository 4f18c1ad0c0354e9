"""A campaign's state in words, for `status` and for `run`."""

from typing import Any

from orchestrator.formatting import counted, duration, quoted
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.state import State
from orchestrator.store.text import describe_scenario, describe_values, nothing_left, shrink_command
from orchestrator.views.status import proxy_advice

LISTED_IDS = 10


def describe_budget(part: dict[str, Any]) -> str:
    used, budget = part["used"], part["budget_runs"]
    text = f"{used:,} of {budget:,} runs" if budget else counted(used, "run")
    if part["budget_seconds"]:
        return f"{text}, {duration(part['seconds'])} of {duration(part['budget_seconds'])}"
    return f"{text}, {duration(part['seconds'])}" if part["seconds"] else text


def describe_status(figures: dict[str, Any]) -> list[str]:
    lines = [f"{figures['name']}: {figures['state']} (strategy {figures['strategy']})"]
    systems = {"target": figures["target"], **figures["proxies"]}
    width = max(map(len, systems))
    for name, part in systems.items():
        others = ("imported", "pending", "running", "error", "unknown", "skipped", "void")
        notes = [counted(part["failures"], "failure")]
        notes += [counted(part[k], k) if k == "error" else f"{part[k]:,} {k}" for k in others if part[k]]
        if left_out := part["done"] - part.get("counted", part["done"]):
            notes[0] += (
                f" in {counted(part['counted'], 'result')} of this version, {left_out:,} of other versions"
            )
        budget = describe_budget(part)
        if name == "target" and figures["shrink"]["used"]:
            budget += f", and {counted(figures['shrink']['used'], 'run')} for shrinking"
        lines.append(f"  {name:<{width}}  {budget}; {', '.join(notes)}")
    return lines


def describe_run(snapshot: Snapshot, run: Run) -> str:
    state, requirements = snapshot.state, snapshot.state.requirements
    outcome: str = f"{run.state}: {run.outcome.error}" if run.outcome.error else run.state
    if run.state == "done":
        verdict = {True: "FAILED", False: "passed", None: "not judged in full:"}[state.failed(run)]
        if state.failed(run) and len(requirements) > 1:
            verdict += f" {'+'.join(state.broken(run))}:"
        outcome = f"{verdict} {describe_values(requirements, run.outcome)}"
        for name, why in requirements.unjudged(run.outcome).items():
            outcome += f"; {name} can't be judged: {why}"
    return f"{run.id} {outcome}  ({describe_scenario(snapshot, run)})"


def describe_requirements(snapshot: Snapshot, figures: dict[str, Any]) -> list[str]:
    """A line for each, where there are several."""
    parts, lines = figures["requirements"], []
    if len(parts) == 1 or not figures["target"]["counted"]:
        return []
    for name, part in parts.items():
        requirement = snapshot.state.requirements[name]
        if not part["judged"]:
            lacking = "usable trace" if requirement.holds else requirement.metric
            verdict = f"UNTESTED: no result has a {lacking}"
        elif closest := part["closest"]:
            verdict = (
                f"not broken in {counted(part['judged'], 'result')}; the closest was {closest['id']}, with "
                f"{'robustness' if requirement.holds else requirement.metric} {closest['value']:.4g} "
                f"against a limit of {requirement.limit:g}"
            )
        else:
            verdict = f"broken in {part['failures']:,} of {counted(part['judged'], 'result')}"
        lines.append(f"  {name:<{max(map(len, parts))}}  {verdict}")
    return lines


def _listed(ids: list[str]) -> str:
    return ", ".join(ids[:LISTED_IDS]) + (", ..." if len(ids) > LISTED_IDS else "")


def idle_proxies(snapshot: Snapshot) -> list[str]:
    """Says when `run` would help, since `ask` chooses runs without waiting for a proxy."""
    return [f"{advice}: weakspot run {quoted(snapshot.path)}" for advice in proxy_advice(snapshot)]


def describe_answer(state: State, *, with_answer: bool = True) -> str:
    left = state.campaign.target.runs - state.used
    kept = f"No further run is made, and {left:,} of the target's {state.campaign.target.runs:,} are kept."
    return " ".join([state.decided] * with_answer + [kept] * (left > 0))


def next_steps(snapshot: Snapshot, figures: dict[str, Any], *, with_answer: bool = True) -> list[str]:
    state, path, lines = snapshot.state, quoted(snapshot.path), []
    if held := figures["held"]:
        lines.append(f"Held for approval: {_listed(held)}. Next: weakspot approve {path} --id {held[0]}")
    if unknown := figures["unknown"]:
        lines.append(
            f"Cut off, with no result: {_listed(unknown)}. If you have it: weakspot tell {path} --id {unknown[0]} "
            f"--score Y. To run it again{'' if state.has_room_for_a_retry else ', once target.runs is raised'}: "
            f"weakspot retry {path} --id {unknown[0]}"
        )
    by_hand = not state.campaign.target.kind.automatic or any(run.handed for run in state.open)
    if figures["state"] == "waiting" and by_hand and (state.open or state.unplanned or state.shrink):
        lines += idle_proxies(snapshot)
        lines.append(
            f"Next: weakspot ask {path} -o sheet.csv, fill in the results, then weakspot tell {path} sheet.csv"
        )
    elif figures["state"] == "finished" and by_hand and state.campaign.calibrated:
        lines += idle_proxies(snapshot)
    if state.shrink and not state.shrink.finished and figures["state"] == "stopped":
        lines.append(f"A shrink is unfinished. To go on: {shrink_command(snapshot, state.shrink)}")
    if state.decided:
        lines.append(describe_answer(state, with_answer=with_answer))
    elif unfunded := len([run for run in state.open if run.state == "pending"]) - len(state.affordable):
        lines.append(f"{counted(unfunded, 'pending run')} beyond the budget. To go on, raise it in [target].")
    if state.set_aside:
        lines.append(
            f"These receipts are of runs that the ledger lacks, and name no scenario of this campaign: "
            f"{_listed(state.set_aside)}. If you know what they ran, add their results with `weakspot import`."
        )
    if state.exhausted and not figures["notice"]:
        lines.append(nothing_left(state))
    return list(filter(None, lines))
