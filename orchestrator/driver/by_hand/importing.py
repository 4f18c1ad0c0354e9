"""Adding results from before the campaign. They use no budget."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from orchestrator.campaign.model import TARGET
from orchestrator.driver.folder import Folder, Placed
from orchestrator.errors import InputError, suggest

TOLD_ERROR = "entered as an error"


@dataclass(frozen=True)
class Earlier:
    placed: Placed
    score: float | None  # None where the run ended in an error

    @property
    def key(self) -> str:
        scenario, row = self.placed
        values = {name: float(v) if isinstance(v, int) else v for name, v in scenario.items()}
        return json.dumps([values, row, self.score], sort_keys=True)


def require_system(folder: Folder, name: str) -> None:
    if name not in folder.campaign.systems:
        raise InputError(
            f"{folder.campaign.name} has no system {name!r}. {suggest(name, folder.campaign.systems)}"
        )


def _not_yet_in(results: Sequence[Earlier], known: Sequence[Earlier]) -> list[Earlier]:
    """A file may be imported again after it has grown. Equal rows within one file are replicates."""
    counts, new = Counter(result.key for result in known), []
    for result in results:
        counts[key := result.key] -= 1
        if counts[key] < 0:
            new.append(result)
    return new


def import_results(
    folder: Folder, system: str, results: Sequence[Earlier], source: str, version: str | None
) -> int:
    """Returns how many were new. With no version, they are of the one in use."""
    require_system(folder, system)
    version = folder.campaign.systems[system].version if version is None else version
    with folder.ledger.transaction() as events:
        if system != TARGET:
            return _import_proxy(folder, system, results, version)
        state = folder.state
        known = [
            Earlier((run.scenario, run.row), run.amendments[0].old_score if run.amendments else run.score)
            for run in state.runs.values()
            if run.version == version and run.finished_at
        ]
        new = _not_yet_in(results, known)
        for offset, result in enumerate(new):
            run = {"id": state.next_id(offset), "origin": "imported", "batch": 0, "version": version}
            events.add(
                "proposed", **run, scenario=result.placed[0], row=result.placed[1], reason=f"from {source}"
            )
            events.add(
                "finished", id=run["id"], score=result.score, error=TOLD_ERROR * (result.score is None)
            )
    return len(new)


def _import_proxy(folder: Folder, system: str, results: Sequence[Earlier], version: str) -> int:
    log, runs = folder.ledger.proxy(system), folder.ledger.proxy_runs(system)
    runs = runs[(runs.kind == "i") & (runs.version == version)]
    columns = {name: values.tolist() for name, values in runs.x.items()}
    known = [
        Earlier(
            ({}, row) if row >= 0 else ({n: v[i] for n, v in columns.items()}, None),
            None if np.isnan(y) else y,
        )
        for i, (row, y) in enumerate(zip(runs.row.tolist(), runs.score.tolist(), strict=True))
    ]
    # A proxy's record of a pool's row holds no other values.
    results = [Earlier(({}, r.placed[1]), r.score) if r.placed[1] is not None else r for r in results]
    names = folder.feature_columns
    results = [
        Earlier(({n: r.placed[0][n] for n in names}, None), r.score) if r.placed[0] else r for r in results
    ]
    if new := _not_yet_in(results, known):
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
