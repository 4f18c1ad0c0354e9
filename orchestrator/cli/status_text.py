"""A campaign's state in words, for `status` and for `run`."""

from typing import Any

from orchestrator.cli.printing import quoted, spell_scenario
from orchestrator.formatting import counted, duration
from orchestrator.ledger.run import Run
from orchestrator.snapshot.snapshot import Snapshot

LISTED_IDS = 10


def describe_budget(part: dict[str, Any]) -> str:
    text = (
        f"{part['used']:,} of {part['budget_runs']:,} runs"
        if part["budget_runs"]
        else counted(part["used"], "run")
    )
    if part["budget_seconds"]:
        return f"{text}, {duration(part['seconds'])} of {duration(part['budget_seconds'])}"
    return f"{text}, {duration(part['seconds'])}" if part["seconds"] else text


def describe_status(figures: dict[str, Any]) -> list[str]:
    lines = [f"{figures['name']}: {figures['state']} (strategy {figures['strategy']})"]
    systems = {"target": figures["target"], **figures["proxies"]}
    width = max(map(len, systems))
    for name, part in systems.items():
        others = ("imported", "pending", "running", "error", "unknown", "skipped", "void")
        notes = [
            counted(part["failures"], "failure"),
            *(
                counted(part[key], key) if key == "error" else f"{part[key]:,} {key}"
                for key in others
                if part[key]
            ),
        ]
        if left_out := part["done"] - part.get("counted", part["done"]):
            notes[0] += (
                f" in {counted(part['counted'], 'result')} of this version, {left_out:,} of other versions"
            )
        lines.append(f"  {name:<{width}}  {describe_budget(part)}; {', '.join(notes)}")
    return lines


def describe_scenario(snapshot: Snapshot, run: Run) -> str:
    if row := snapshot.pool_id(run):
        scenario = snapshot.scenario(run)
        features = spell_scenario({name: scenario[name] for name in snapshot.domain.feature_columns})
        return f"row {row}: {features}" if features else f"row {row}"
    return spell_scenario(run.scenario)


def describe_run(snapshot: Snapshot, run: Run) -> str:
    outcome: str = f"{run.state}: {run.outcome.error}" if run.outcome.error else run.state
    if run.state == "done":
        outcome = (
            f"{'FAILED' if snapshot.state.failed(run) else 'passed'} "
            f"{snapshot.campaign.failure.metric}={snapshot.state.score(run):.6g}"
        )
    return f"{run.id} {outcome}  ({describe_scenario(snapshot, run)})"


def _listed(ids: list[str]) -> str:
    return ", ".join(ids[:LISTED_IDS]) + (", ..." if len(ids) > LISTED_IDS else "")


def idle_proxies(snapshot: Snapshot) -> list[str]:
    """Runs by hand are chosen whether or not the proxy has run, so the user must know."""
    return [
        f"The {snapshot.campaign.key_of(name)} has no results yet, so it guides nothing. "
        f"To run it: weakspot run {quoted(snapshot.path)}"
        for name, system in snapshot.campaign.proxy_systems.items()
        if system.kind.hosted and not snapshot.proxy_totals(name).done
    ]


def next_steps(snapshot: Snapshot, figures: dict[str, Any]) -> list[str]:
    state, path, lines = snapshot.state, quoted(snapshot.path), []
    if held := figures["held"]:
        lines.append(f"Held for approval: {_listed(held)}. Next: weakspot approve {path} --id {held[0]}")
    if unknown := figures["unknown"]:
        lines.append(
            f"Cut off, with no result: {_listed(unknown)}. If you have it: weakspot tell {path} --id {unknown[0]} "
            f"--score Y. To run it again: weakspot retry {path} --id {unknown[0]}"
        )
    by_hand = not state.campaign.target.kind.automatic or any(run.handed for run in state.open)
    if figures["state"] == "waiting" and by_hand:
        lines += idle_proxies(snapshot)
        lines.append(
            f"Next: weakspot ask {path} -o sheet.csv, fill in the results, then weakspot tell {path} sheet.csv"
        )
    if unfunded := len([run for run in state.open if run.state == "pending"]) - len(state.affordable):
        lines.append(f"{counted(unfunded, 'pending run')} beyond the budget. To go on, raise it in [target].")
    if state.set_aside:
        lines.append(
            f"These receipts are of runs that the ledger lacks, and name no scenario of this campaign: "
            f"{_listed(state.set_aside)}. If you know what they ran, add their results with `weakspot import`."
        )
    if state.exhausted and not figures["notice"]:
        lines.append("Every scenario has been run.")
    return lines
