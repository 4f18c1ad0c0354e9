"""A campaign's state in words, for `status` and for `run`."""

from typing import Any

from orchestrator.cli.printing import quoted, spell_scenario
from orchestrator.driver.folder import Folder
from orchestrator.ledger.state import Run
from orchestrator.spelling import counted, duration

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
        lines.append(f"  {name:<{width}}  {describe_budget(part)}; {', '.join(notes)}")
    return lines


def describe_scenario(folder: Folder, run: Run) -> str:
    if row := folder.row_id(run):
        scenario = folder.scenario(run)
        return (
            f"row {row}: {spell_scenario({name: scenario[name] for name in folder.feature_columns})}".rstrip(
                ": "
            )
        )
    return spell_scenario(run.scenario)


def describe_run(folder: Folder, run: Run) -> str:
    outcome: str = f"{run.state}: {run.error}" if run.error else run.state
    if run.state == "done":
        outcome = (
            f"{'FAILED' if folder.state.failed(run) else 'passed'} "
            f"{folder.campaign.failure.metric}={run.score:.6g}"
        )
    return f"{run.id} {outcome}  ({describe_scenario(folder, run)})"


def _listed(ids: list[str]) -> str:
    return ", ".join(ids[:LISTED_IDS]) + ", ..." * (len(ids) > LISTED_IDS)


def idle_proxies(folder: Folder) -> list[str]:
    """Runs by hand are chosen whether or not the proxy has run, so the user must know."""
    return [
        f"The {folder.campaign.key_of(name)} has no results yet, so it guides nothing. "
        f"To run it: weakspot run {quoted(folder.path)}"
        for name, system in folder.campaign.proxy_systems.items()
        if system.hosted and not folder.ledger.proxy_totals(name).done
    ]


def next_steps(folder: Folder, figures: dict[str, Any]) -> list[str]:
    state, path, lines = folder.state, quoted(folder.path), []
    if held := figures["held"]:
        lines.append(f"Held for approval: {_listed(held)}. Next: weakspot approve {path} --id {held[0]}")
    if unknown := figures["unknown"]:
        lines.append(
            f"Cut off, with no result: {_listed(unknown)}. If you have it: weakspot tell {path} --id {unknown[0]} "
            f"--score Y. To run it again: weakspot retry {path} --id {unknown[0]}"
        )
    by_hand = state.campaign.target.manual or any(run.handed for run in state.open)
    if figures["state"] == "waiting" and by_hand:
        lines += idle_proxies(folder)
        lines.append(
            f"Next: weakspot ask {path} -o sheet.csv, fill in the results, then weakspot tell {path} sheet.csv"
        )
    if unfunded := len([run for run in state.open if run.state == "pending"]) - len(state.affordable):
        lines.append(f"{counted(unfunded, 'pending run')} beyond the budget. To go on, raise it in [target].")
    if state.exhausted:
        lines.append("Every scenario has been run.")
    return lines
