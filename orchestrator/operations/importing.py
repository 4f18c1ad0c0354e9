"""Adding results from before the campaign. They use no budget."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from orchestrator.campaign.model import TARGET
from orchestrator.domain import Stored
from orchestrator.folder.folder import Folder
from orchestrator.ledger.events import Proposed
from orchestrator.ledger.ledger import Transaction
from orchestrator.ledger.proxy_log import ProxyJob, chunk_of
from orchestrator.ledger.purpose import Numbering, Purpose
from orchestrator.ledger.recovery import recover_stray_receipts
from orchestrator.operations.given import Given
from orchestrator.operations.lookup import require_system
from orchestrator.tables.rounding import Values, twins


@dataclass(frozen=True)
class Earlier:
    stored: Stored
    given: Given


@dataclass(frozen=True)
class Imported:
    new: int
    rescored: list[str] = field(default_factory=list)  # runs whose row in this file now has another score


def _values(stored: Stored, names: Sequence[str]) -> Values:
    scenario, row = stored
    if row is not None:
        return (row,)
    values = (scenario.get(name) for name in names)
    return (
        None,
        *(tuple(v) if isinstance(v, list) else None if v != v else v for v in values),
    )  # NaN: absent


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
    require_system(folder.campaign, system)
    version = folder.campaign.systems[system].version if version is None else version
    recover_stray_receipts(folder.ledger)  # or an import could take the id of a run that the ledger lacks
    with folder.ledger.transaction() as transaction:
        if system == TARGET:
            return _import_target(folder, transaction, results, f"from {source}", version)
        return Imported(_import_proxy(folder, system, results, version))


def _compared(folder: Folder, results: Sequence[Earlier]) -> list[str]:
    """The keys of the values by which a row is known again: the required ones that the file has."""
    given = {key for result in results for key in result.given.metrics}
    keys = list(folder.state.requirements.keys_by_metric.values())
    return [key for key in keys if key in given] or keys


def _rows(folder: Folder, results: Sequence[Earlier], keys: Sequence[str]) -> list[Values]:
    names = folder.domain.feature_columns
    return [(*_values(result.stored, names), *map(result.given.metrics.get, keys)) for result in results]


def _import_target(
    folder: Folder, transaction: Transaction, results: Sequence[Earlier], reason: str, version: str
) -> Imported:
    state, names, keys = folder.state, folder.domain.feature_columns, _compared(folder, results)
    runs = [run for run in state.runs.values() if run.version == version and run.finished_at]
    scenarios = [_values(run.stored, names) for run in runs]
    known = [
        (index, (*scenarios[index], *values))
        for index, run in enumerate(runs)
        for values in {
            tuple(old.metrics.get(key) if was == "done" else None for key in keys) for was, old in run.history
        }
    ]
    paired = _pair_up(_rows(folder, results, keys), known)
    new = [result for result, owner in zip(results, paired, strict=True) if owner is None]
    for offset, result in enumerate(new):
        run_id, (scenario, row) = state.next_id(offset), result.stored
        transaction.add(
            Proposed(
                id=run_id,
                purpose=Purpose.IMPORTED,
                batch=0,
                scenario=scenario,
                row=row,
                reason=reason,
                version=version,
            )
        )
        transaction.record_outcome(run_id, result.given.kept_in(folder.path, run_id))
    still_there = set(paired)
    gone = [
        (index, scenarios[index])
        for index, run in enumerate(runs)
        if run.reason == reason and run.state == "done" and index not in still_there
    ]
    rescored = _pair_up([_values(result.stored, names) for result in new], gone)
    return Imported(len(new), [runs[index].id for index in rescored if index is not None])


def _import_proxy(folder: Folder, system: str, results: Sequence[Earlier], version: str) -> int:
    runs, names = folder.ledger.proxy_runs(system), folder.domain.feature_columns
    first = int((runs.numbering == Numbering.IMPORTED).sum()) + 1
    runs = runs[runs.version == version]
    keys, columns = _compared(folder, results), {name: values.tolist() for name, values in runs.x.items()}
    values = np.column_stack([runs.metrics.get(key, np.full(len(runs), np.nan)) for key in keys]).tolist()
    known = (
        (
            *_values(({n: v[i] for n, v in columns.items()}, row if row >= 0 else None), names),
            *(None if math.isnan(value) else value for value in values[i]),
        )
        for i, row in enumerate(runs.row.tolist())
    )
    paired = _pair_up(_rows(folder, results, keys), enumerate(known))
    if new := [result for result, owner in zip(results, paired, strict=True) if owner is None]:
        jobs = [
            ProxyJob(Numbering.IMPORTED, number, Purpose.IMPORTED, 0, *result.stored)
            for number, result in enumerate(new, first)
        ]
        outcomes = [dict(result.given.outcome) for result in new]
        period = folder.state.periods[system].index
        folder.ledger.record_proxy_runs(system, chunk_of(jobs, outcomes, version, period, kept=False))
    return len(new)
