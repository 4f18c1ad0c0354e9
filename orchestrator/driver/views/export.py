"""All runs as one table, in the order that they were proposed."""

import json
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from orchestrator.campaign.model import TARGET
from orchestrator.campaign.space import Space
from orchestrator.driver.folder import Folder
from orchestrator.ledger.proxy_log import ProxyRuns, proxy_files, proxy_run_id
from orchestrator.ledger.state import Run

TEXT, WHOLE, NUMBER = pa.string(), pa.int64(), pa.float64()
COLUMNS = {
    "id": TEXT,
    "system": TEXT,
    "state": TEXT,
    "origin": TEXT,
    "batch": WHOLE,
    "seed": WHOLE,
    "score": NUMBER,
    "failed": pa.bool_(),
    "seconds": NUMBER,
    "row": TEXT,
}
LAST_COLUMNS = dict.fromkeys(("version", "why", "error", "files", "retry_of", "amended"), TEXT)


def _values(values: Any) -> pa.Array:
    """One type for a column, though choices may mix numbers and texts."""
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError):
        return pa.array([v if v is None or isinstance(v, str) else json.dumps(v) for v in values], TEXT)


def _target_table(folder: Folder) -> pa.Table:
    state = folder.state
    runs = list(state.runs.values())

    def amended(run: Run) -> str:
        return "; ".join(
            f"{a.at[:19]} {a.by}: was {a.old_state if a.old_score is None else a.old_score}, {a.reason}"
            for a in run.amendments
        )

    derived: dict[str, Callable[[Run], Any]] = {
        "system": lambda run: TARGET,
        "failed": state.failed,
        "row": folder.row_id,
        "why": attrgetter("reason"),
        "amended": amended,
    }
    columns = {
        name: pa.array(list(map(derived.get(name, attrgetter(name)), runs)), kind)
        for name, kind in (COLUMNS | LAST_COLUMNS).items()
    }
    for name in {name: None for run in runs for name in run.metrics}:
        columns[f"metric.{name}"] = pa.array([run.metrics.get(name) for run in runs], NUMBER)
    return pa.table(columns)


def _proxy_table(folder: Folder, name: str, runs: ProxyRuns) -> pa.Table:
    failure, errors = folder.campaign.failure, np.isnan(runs.score)
    keys = list(zip(runs.kind.tolist(), runs.number.tolist(), strict=True))
    columns = {
        "id": pa.array([proxy_run_id(name, *key) for key in keys], TEXT),
        "system": pa.repeat(name, len(runs)),
        "state": pc.if_else(errors, "error", "done"),
        "origin": pc.if_else(runs.kind == "i", "imported", pc.if_else(runs.batch > 0, "search", "initial")),
        "batch": runs.batch,
        "seed": pa.array(runs.seed, mask=runs.seed < 0),
        "score": pa.array(runs.score, mask=errors),
        "failed": pa.array(failure.fails(runs.score), mask=errors),
        "seconds": pa.array(runs.seconds, mask=np.isnan(runs.seconds)),
        **{
            key: pa.array(getattr(runs, field), TEXT)
            for key, field in (("version", "version"), ("why", "reason"), ("error", "error"))
        },
    }
    if runs.kept.any():
        columns["files"] = pa.array(
            [proxy_files(name, *key) if kept else "" for key, kept in zip(keys, runs.kept, strict=True)]
        )
    if not isinstance(folder.domain, Space):
        columns["row"] = pa.array(folder.domain.ids).take(pa.array(runs.row, mask=runs.row < 0))
    return pa.table(columns)


def _scenario_column(
    folder: Folder, name: str, runs: list[Run], proxies: list[ProxyRuns]
) -> pa.Array | pa.ChunkedArray:
    domain = folder.domain
    loose = [np.fromiter((run.scenario.get(name) for run in runs), object, len(runs))]
    loose += [part.x.get(name, np.full(len(part), None)) for part in proxies]
    if isinstance(domain, Space):
        if domain.choices[name]:
            return _values(np.concatenate([part.astype(object) for part in loose]).tolist())
        numbers = np.concatenate([part.astype(np.float64) for part in loose])
        whole = domain.parameters[name].integer and not (numbers % 1).any()
        return pa.array(numbers.astype(np.int64) if whole else numbers)
    places = np.concatenate(
        [[-1 if run.row is None else run.row for run in runs], *(part.row for part in proxies)]
    ).astype(np.int64)
    column = domain.table[name].take(pa.array(places, mask=places < 0))
    if not (places < 0).any():
        return column
    values, others = column.to_pylist(), np.concatenate(loose)
    for index in np.flatnonzero(places < 0):
        values[index] = others[index]
    return _values(values)


def results_table(folder: Folder) -> pa.Table:
    proxies = {name: folder.ledger.proxy_runs(name) for name in folder.ledger.proxy_names}
    with folder.ledger.reading() as state:
        runs, tables = list(state.runs.values()), [_target_table(folder)]
    tables += [_proxy_table(folder, name, part) for name, part in proxies.items() if len(part)]
    table = pa.concat_tables(tables, promote_options="default")
    for offset, name in enumerate(folder.domain.names):
        column = _scenario_column(folder, name, runs, list(proxies.values()))
        table = table.add_column(len(COLUMNS) + offset, f"x.{name}", column)
    # A retry keeps its batch, and an import has none: each stands where it was added.
    rounds = np.maximum.accumulate(np.array([run.batch for run in runs], np.int64))
    return table.take(
        np.argsort(np.concatenate([rounds, *(part.batch for part in proxies.values())]), kind="stable")
    )
