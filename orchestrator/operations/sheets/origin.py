"""Telling a sheet's honest edits from values that belong to another campaign, or to other rows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from orchestrator.scenarios.domain import Scenario
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.tables.cells import is_rounding

FAR = 0.1  # of a parameter's range; a value as measured lies nearer than this to the one that was asked for
FEW_LEVELS = 20  # with so few, two scenarios often share a value by chance


@dataclass(frozen=True)
class SheetRow:
    index: int
    run: Run
    recorded: Scenario
    edits: Scenario
    marked: bool  # as this run's


@dataclass(frozen=True)
class Mismatch:
    row: int
    name: str
    problem: str


def find_mismatch(snapshot: Snapshot, rows: Sequence[SheetRow], names: Sequence[str]) -> Mismatch | None:
    """`names` are the values that the sheet has columns for."""
    if not any(row.edits for row in rows):
        return None
    fine = [name for name in names if snapshot.domain.scale(name).count > FEW_LEVELS]
    unmarked = [row for row in rows if not row.marked]
    return (
        _sorted_alone(rows, names, fine)
        or _of_other_runs(snapshot, unmarked, names, fine)
        or _all_different(snapshot, unmarked, fine if len(fine) > 1 else names)
    )


def _same(value: Any, recorded: Any) -> bool:
    numbers = isinstance(value, float) and isinstance(recorded, int | float)
    return is_rounding(value, recorded) if numbers else bool(value == recorded)


def _sorted_alone(rows: Sequence[SheetRow], names: Sequence[str], fine: Sequence[str]) -> Mismatch | None:
    """A column that holds the values asked for, but in other rows."""

    def shown(value: Any) -> str:
        return f"{value:.6g}" if isinstance(value, int | float) else value

    for name in names:
        moved = [row for row in rows if name in row.edits]
        if len(moved) < (2 if name in fine else 4):
            continue
        if Counter(shown(row.edits[name]) for row in moved) == Counter(
            shown(row.recorded[name]) for row in moved
        ):
            problem = f"{len(moved)} runs have each other's {name}, as after sorting one column alone"
            return Mismatch(moved[0].index, name, problem)
    return None


def _of_other_runs(
    snapshot: Snapshot, rows: Sequence[SheetRow], names: Sequence[str], fine: Sequence[str]
) -> Mismatch | None:
    scenario_of = cache(lambda run_id: snapshot.scenario(snapshot.state.runs[run_id]))
    found = []
    for row in (row for row in rows if row.edits):
        values = row.recorded | row.edits
        for other in snapshot.state.runs:
            if all(_same(values.get(name), scenario_of(other).get(name)) for name in names):
                found.append((row, other))
                break
    for row, other in found:
        beyond_chance = len(row.edits.keys() & fine) > 1 or (len(found) > 1 and row.edits.keys() & fine)
        if beyond_chance or (len(found) > 2 and 2 * len(found) > len(rows)):
            problem = f"the row of {row.run.id} has the values of {other}, as after sorting one column alone"
            return Mismatch(row.index, next(iter(row.edits)), problem)
    return None


def _all_different(snapshot: Snapshot, rows: Sequence[SheetRow], names: Sequence[str]) -> Mismatch | None:
    def is_far(row: SheetRow, name: str) -> bool:
        if snapshot.domain.choices[name]:
            return True
        was, now = snapshot.domain.scale(name).positions([row.recorded[name], row.edits[name]])
        return abs(now - was) > FAR

    strange = [
        row
        for row in rows
        if all(name in row.edits for name in names if name in row.recorded)
        and any(is_far(row, name) for name in names if name in row.edits)
    ]
    if len(strange) < (2 if len(names) > 1 else 3) or 3 * len(strange) < len(rows):
        return None
    problem = (
        f"in {len(strange)} rows none of {', '.join(names[:5])} is what was asked for, "
        "so this looks like another campaign's sheet"
    )
    return Mismatch(strange[0].index, names[0], problem)
