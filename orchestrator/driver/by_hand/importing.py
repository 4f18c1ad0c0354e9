"""Adding results from before the campaign. They use no budget."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from orchestrator.campaign.model import TARGET
from orchestrator.driver.folder import Folder, Placed
from orchestrator.errors import InputError, suggest
from orchestrator.ledger.ledger import Events
from orchestrator.tables.rounding import Values, twins

TOLD_ERROR = "entered as an error"


@dataclass(frozen=True)
class Earlier:
    placed: Placed
    score: float | None  # None where the run ended in an error


@dataclass(frozen=True)
class Imported:
    new: int
    rescored: list[str] = field(default_factory=list)  # runs whose row in this file now has another score


def require_system(folder: Folder, name: str) -> None:
    if name not in folder.campaign.systems:
        raise InputError(
            f"{folder.campaign.name} has no system {name!r}. {suggest(name, folder.campaign.systems)}"
        )


def _values(placed: Placed, names: Sequence[str]) -> Values:
    scenario, row = placed
    if row is not None:
        return (row,)
    return (None, *(tuple(v) if isinstance(v := scenario.get(name), list) else v for name in names))


def _pair_up(rows: Sequence[Values], known: Iterable[tuple[int, Values]]) -> list[int | None]:
    """The known result that each row repeats, if any. Each is taken once: a further equal row is a replicate."""
    owners, taken = defaultdict[Values, list[int]](list), set[int]()
    for owner, values in known:
        owners[values].append(owner)

    def take(candidates: Iterable[Values]) -> int | None:
        for values in candidates:
            while owners.get(values):
                if (owner := owners[values].pop()) not in taken:
                    taken.add(owner)
                    return owner
        return None

    paired = [take([row]) for row in rows]
    unpaired = list({row: None for row, owner in zip(rows, paired, strict=True) if owner is None})
    left = [values for values, free in owners.items() if free]
    alike = dict(zip(unpaired, twins(unpaired, left), strict=True))
    return [
        take(left[place] for place in alike[row]) if owner is None else owner
        for row, owner in zip(rows, paired, strict=True)
    ]


def import_results(
    folder: Folder, system: str, results: Sequence[Earlier], source: str, version: str | None
) -> Imported:
    """Leaves out what is on record. With no version, the results are of the one in use."""
    require_system(folder, system)
    version = folder.campaign.systems[system].version if version is None else version
    with folder.ledger.transaction() as events:
        if system == TARGET:
            return _import_target(folder, events, results, f"from {source}", version)
        return Imported(_import_proxy(folder, system, results, version))


def _import_target(
    folder: Folder, events: Events, results: Sequence[Earlier], reason: str, version: str
) -> Imported:
    state, names = folder.state, folder.feature_columns
    runs = [run for run in state.runs.values() if run.version == version and run.finished_at]
    places = [_values((run.scenario, run.row), names) for run in runs]
    known = [
        (index, (*places[index], score))
        for index, run in enumerate(runs)
        for score in {run.score, *(amendment.old_score for amendment in run.amendments)}
    ]
    paired = _pair_up([(*_values(result.placed, names), result.score) for result in results], known)
    new = [result for result, owner in zip(results, paired, strict=True) if owner is None]
    for offset, result in enumerate(new):
        run = {"id": state.next_id(offset), "origin": "imported", "batch": 0, "version": version}
        events.add("proposed", **run, scenario=result.placed[0], row=result.placed[1], reason=reason)
        events.add("finished", id=run["id"], score=result.score, error=TOLD_ERROR * (result.score is None))
    still_there = set(paired)
    gone = [
        (index, places[index])
        for index, run in enumerate(runs)
        if run.reason == reason and run.state == "done" and index not in still_there
    ]
    rescored = _pair_up([_values(result.placed, names) for result in new], gone)
    return Imported(len(new), [runs[index].id for index in rescored if index is not None])


def _import_proxy(folder: Folder, system: str, results: Sequence[Earlier], version: str) -> int:
    log, runs = folder.ledger.proxy(system), folder.ledger.proxy_runs(system)
    runs, names = runs[runs.version == version], folder.feature_columns
    columns = {name: values.tolist() for name, values in runs.x.items()}
    known = (
        (
            *_values(({n: v[i] for n, v in columns.items()}, row if row >= 0 else None), names),
            None if np.isnan(score) else score,
        )
        for i, (row, score) in enumerate(zip(runs.row.tolist(), runs.score.tolist(), strict=True))
    )
    paired = _pair_up([(*_values(r.placed, names), r.score) for r in results], enumerate(known))
    if new := [result for result, owner in zip(results, paired, strict=True) if owner is None]:
        first = len(log.numbers["i"]) + 1
        record: dict[str, Any] = {
            "kind": "i",
            "version": version,
            "series": folder.state.series[system].index,
            "batch": 0,
        }
        record |= {
            "numbers": list(range(first, first + len(new))),
            "scores": [result.score for result in new],
        }
        record["errors"] = {
            str(index): TOLD_ERROR for index, result in enumerate(new) if result.score is None
        }
        record["rows"] = [-1 if result.placed[1] is None else result.placed[1] for result in new]
        if any(result.placed[0] for result in new):
            record["x"] = {name: [result.placed[0].get(name) for result in new] for name in names}
        log.append(record)
    return len(new)
