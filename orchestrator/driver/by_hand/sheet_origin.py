"""Telling a sheet's honest edits from values that belong to another campaign, or to other rows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from orchestrator.campaign.model import Scenario
from orchestrator.campaign.space import Space
from orchestrator.driver.folder import Folder
from orchestrator.ledger.state import Run
from orchestrator.tables.rounding import is_rounding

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
class Misfit:
    row: int
    name: str
    problem: str


def find_misfit(folder: Folder, rows: Sequence[SheetRow], names: Sequence[str]) -> Misfit | None:
    """`names` are the values that the sheet has columns for."""
    if not any(row.edits for row in rows):
        return None
    fine = [name for name in names if _has_many_levels(folder, name)]
    unmarked = [row for row in rows if not row.marked]
    return (
        _sorted_alone(rows, names, fine)
        or _of_other_runs(folder, unmarked, names, fine)
        or _all_different(folder, unmarked, fine if len(fine) > 1 else names)
    )


def _has_many_levels(folder: Folder, name: str) -> bool:
    domain = folder.domain
    if isinstance(domain, Space):
        return domain.axes[name].count > FEW_LEVELS
    return len(domain.table[name].unique()) > FEW_LEVELS


def _same(value: Any, recorded: Any) -> bool:
    numbers = isinstance(value, float) and isinstance(recorded, int | float)
    return is_rounding(value, recorded) if numbers else bool(value == recorded)


def _sorted_alone(rows: Sequence[SheetRow], names: Sequence[str], fine: Sequence[str]) -> Misfit | None:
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
            return Misfit(moved[0].index, name, problem)
    return None


def _of_other_runs(
    folder: Folder, rows: Sequence[SheetRow], names: Sequence[str], fine: Sequence[str]
) -> Misfit | None:
    scenario_of = cache(lambda run_id: folder.scenario(folder.state.runs[run_id]))
    found = []
    for row in (row for row in rows if row.edits):
        values = row.recorded | row.edits
        for other in folder.state.runs:
            if all(_same(values[name], scenario_of(other)[name]) for name in names):
                found.append((row, other))
                break
    for row, other in found:
        beyond_chance = len(row.edits.keys() & fine) > 1 or (len(found) > 1 and row.edits.keys() & fine)
        if beyond_chance or (len(found) > 2 and 2 * len(found) > len(rows)):
            problem = f"the row of {row.run.id} has the values of {other}, as after sorting one column alone"
            return Misfit(row.index, next(iter(row.edits)), problem)
    return None


def _all_different(folder: Folder, rows: Sequence[SheetRow], names: Sequence[str]) -> Misfit | None:
    def is_far(row: SheetRow, name: str) -> bool:
        if folder.domain.choices[name]:
            return True
        was, now = relative_positions(folder, name, [row.recorded[name], row.edits[name]])
        return abs(now - was) > FAR

    strange = [
        row
        for row in rows
        if all(name in row.edits for name in names) and any(is_far(row, name) for name in names)
    ]
    if len(strange) < (2 if len(names) > 1 else 3) or 3 * len(strange) < len(rows):
        return None
    problem = (
        f"in {len(strange)} rows none of {', '.join(names[:5])} is what was asked for, "
        "so this looks like another campaign's sheet"
    )
    return Misfit(strange[0].index, names[0], problem)


def number_range(folder: Folder, name: str) -> tuple[float, float]:
    """A parameter's bounds, or a pool's least and greatest value."""
    domain = folder.domain
    if isinstance(domain, Space):
        parameter = domain.parameters[name]
        assert parameter.low is not None and parameter.high is not None
        return parameter.low, parameter.high
    values = domain.table[name].to_numpy()
    return float(values.min()), float(values.max())


def relative_positions(folder: Folder, name: str, values: Sequence[float]) -> list[float]:
    """0 at the low end of the range and 1 at the high end, on the parameter's own scale."""
    if isinstance(folder.domain, Space):
        return list(folder.domain.axes[name].encode(values)[:, 0].tolist())
    low, high = number_range(folder, name)
    return [(value - low) / (high - low or abs(high) or 1.0) for value in values]
