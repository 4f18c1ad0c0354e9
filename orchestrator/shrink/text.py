"""A shrink in words: each failure before and after."""

from typing import Any

from orchestrator.formatting import counted
from orchestrator.shrink.planning import ShrinkProgress, fails_alike, shrink_progress
from orchestrator.store.run import Shrink
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.text import describe_values, shrink_command


def describe_shrink(snapshot: Snapshot, shrink: Shrink) -> list[str]:
    lines = []
    for goal in shrink.plan.goals:
        lines += [*_failure(snapshot, shrink, shrink_progress(snapshot, goal)), ""]
    lines.append(f"The shrink has used {shrink.used} of its {counted(shrink.plan.runs, 'target run')}.")
    if shrink.finished and len(shrink.exhausted) < len(shrink.plan.goals):
        lines.append(
            f"Milder failures may exist. To go on: {shrink_command(snapshot, shrink)} --runs {shrink.used + 10}"
        )
    return lines


def _failure(snapshot: Snapshot, shrink: Shrink, progress: ShrinkProgress) -> list[str]:
    state, goal, start, mildest = snapshot.state, progress.goal, progress.start, progress.mildest
    if not fails_alike(state, start, goal):
        return [f"{start.id} no longer counts as the failure that it was, so it is not shrunk."]
    kind = f" [{'+'.join(goal.kinds)}]" if goal.kinds else ""
    verb = f"breaks {'+'.join(goal.requirements)}" if len(state.requirements) > 1 else "fails"
    heading = f"{start.id} {verb}{kind}."
    runs = shrink.runs_for(goal.id)
    finished = [run for run in runs if run.state == "done"]
    before, after = snapshot.domain.distance_from_nominal(snapshot.points([start, mildest])).tolist()
    if mildest is not start:
        heading += (
            f" So does {mildest.id}, at a distance from nominal of {after:.2f} in place of {before:.2f}."
        )
    elif finished:
        heading += f" No milder scenario failed in the same way, in {counted(len(finished), 'result')}."
    elif before == 0:
        heading += " It is the nominal scenario."
    elif goal.id in shrink.exhausted:
        heading += " No milder scenario is left to try."
    else:
        heading += " No milder scenario has a result yet."
    lines = [heading, *_table(snapshot, progress)]
    if others := [run.id for run in finished if state.failed(run) and not fails_alike(state, run, goal)]:
        lines.append(f"  Failed with another requirement or kind: {', '.join(others)}")
    if lacking := [f"{run.id} ({run.state})" for run in runs if run.state in ("error", "unknown")]:
        lines.append(f"  No result: {', '.join(lacking)}")
    return lines


def _table(snapshot: Snapshot, progress: ShrinkProgress) -> list[str]:
    domain, start, mildest = snapshot.domain, progress.start, progress.mildest
    runs = [start] if mildest is start else [start, mildest]
    scenarios = [snapshot.scenario(run) for run in runs]
    rows = [["", *(run.id for run in runs), "nominal", ""]]
    if domain.rows:
        rows.append(["row", *(snapshot.pool_id(run) or "" for run in runs), "", ""])
    for name, nominal in domain.nominal.items():
        values = [scenario.get(name) for scenario in scenarios]
        reset = values[0] != nominal == values[-1]
        label = f"{name} ({unit})" if (unit := domain.unit(name)) else name
        rows.append([label, *map(_spelled, [*values, nominal]), "reset" if reset else ""])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    results = [f"{run.id}: {describe_values(snapshot.state.requirements, run.outcome, 4)}" for run in runs]
    return [*lines, f"  {'; '.join(results)}"]


def _spelled(value: Any) -> str:
    """With all its digits, as the mildest failure lies near the edge."""
    if value is None:
        return "-"
    return f"{value:.12g}" if isinstance(value, float) else f"{value!s:.40}"
