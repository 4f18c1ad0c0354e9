"""All runs as one table, in the order that they were proposed."""

from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from orchestrator.campaign.model import TARGET
from orchestrator.campaign.requirements import Requirements
from orchestrator.scenarios.domain import Domain, Floats, Ints, row_numbers
from orchestrator.store.events import Numbering
from orchestrator.store.proxy_runs import ProxyRuns, proxy_run_id
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.storage import proxy_files
from orchestrator.tables.writing import arrow_array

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
LAST_COLUMNS = dict.fromkeys(
    ("version", "why", "error", "files", "retry_of", "amended", "purpose", "broke", "kind"), TEXT
) | dict.fromkeys(("operator", "note", "attachments"), TEXT)


def _target_table(snapshot: Snapshot) -> pa.Table:
    state, requirements = snapshot.state, snapshot.state.requirements
    runs = list(state.runs.values())

    def problem(run: Run) -> str:
        if run.state != "done":
            return run.outcome.error
        return "; ".join(
            f"{name} can't be judged: {why}" for name, why in requirements.unjudged(run.outcome).items()
        )

    def amended(run: Run) -> str:
        texts = []
        for place, amendment in enumerate(run.amendments):
            was = [str(state.before(amendment))]
            if amendment.old_scenario:
                after = next(
                    (a.old_scenario for a in run.amendments[place + 1 :] if a.old_scenario), run.stored
                )
                old, new = map(snapshot.domain.values, (amendment.old_scenario, after))
                was += [f"x.{name}={value}" for name, value in old.items() if value != new.get(name)]
            texts.append(f"{amendment.at[:19]} {amendment.by}: was {' '.join(was)}, {amendment.reason}")
        return "; ".join(texts)

    cells: dict[str, Callable[[Run], Any]] = {
        "system": lambda run: TARGET,
        "score": state.score,
        "failed": state.failed,
        "seconds": attrgetter("outcome.seconds"),
        "row": snapshot.pool_id,
        "why": attrgetter("reason"),
        "error": problem,
        "broke": lambda run: "+".join(state.broken(run)),
        "kind": attrgetter("outcome.kind"),
        "amended": amended,
        "operator": lambda run: run.operator or run.handed_to,
        "note": lambda run: "\n".join(each.note for each in run.attachments if each.note),
        "attachments": lambda run: " ".join(each.file for each in run.attachments if each.file),
    }
    columns = {
        name: pa.array(list(map(cells.get(name, attrgetter(name)), runs)), kind)
        for name, kind in (COLUMNS | LAST_COLUMNS).items()
    }
    metrics = [_other_metrics(requirements, run.outcome.metrics) for run in runs]
    for name in dict.fromkeys(name for values in metrics for name in values):
        columns[f"metric.{name}"] = pa.array([values.get(name) for values in metrics], NUMBER)
    return pa.table(columns)


def _other_metrics(requirements: Requirements, metrics: Mapping[str, Any]) -> dict[str, Any]:
    """Where there is one requirement, its value stands under `score` alone."""
    named = requirements.named(metrics)
    if len(requirements) == 1:
        named.pop(requirements.first.metric, None)
    return named


def _broke(requirements: Requirements, broken: np.ndarray) -> pa.Array:
    """There may be millions of runs, and few different combinations."""
    bits, places = np.unique(broken @ (1 << np.arange(len(requirements))), return_inverse=True)
    texts = ["+".join(name for n, name in enumerate(requirements) if some >> n & 1) for some in bits.tolist()]
    return pa.array(texts, TEXT).take(places)


def _numbers(values: Floats) -> pa.Array:
    return pa.array(values, mask=np.isnan(values))


def _proxy_table(snapshot: Snapshot, name: str, runs: ProxyRuns) -> pa.Table:
    requirements = snapshot.state.requirements
    values = runs.values(requirements)
    broken = requirements.fails(values)
    failed = broken.any(axis=1)
    keys = list(zip(runs.numbering.tolist(), runs.number.tolist(), strict=True))
    imported = runs.numbering == Numbering.IMPORTED
    columns = {
        "id": pa.array([proxy_run_id(name, *key) for key in keys], TEXT),
        "system": pa.repeat(name, len(runs)),
        "state": pc.if_else(runs.done, "done", "error"),
        "origin": pc.if_else(imported, "imported", pc.if_else(runs.batch > 0, "search", "initial")),
        "batch": runs.batch,
        "seed": pa.array(runs.seed, mask=runs.seed < 0),
        "score": _numbers(values[:, 0]),
        "failed": pa.array(failed, mask=~failed & np.isnan(values).any(axis=1)),
        "seconds": _numbers(runs.seconds),
        "purpose": pa.array(runs.purpose, TEXT),
        "version": pa.array(runs.version, TEXT),
        "why": pa.array(runs.reason, TEXT),
        "error": pa.array(runs.error, TEXT),
        "broke": _broke(requirements, broken),
        "kind": pa.array(runs.kind, TEXT),
        **{
            f"metric.{key}": _numbers(column)
            for key, column in _other_metrics(requirements, runs.metrics).items()
        },
    }
    columns |= {f"calibrate.{key}": _numbers(column) for key, column in runs.physics.items()}
    if runs.kept.any():
        columns["files"] = pa.array(
            [proxy_files(name, *key) if kept else "" for key, kept in zip(keys, runs.kept, strict=True)]
        )
    if (rows := snapshot.domain.rows) and (runs.row >= 0).any():
        columns["row"] = pa.array(rows.ids).take(pa.array(runs.row, mask=runs.row < 0))
    return pa.table(columns)


def scenario_column(domain: Domain, name: str, rows: Ints, loose: np.ndarray) -> Any:
    """`loose` has a value for each run, which counts where its row is -1."""
    if domain.rows:
        column = domain.rows.table[name].take(pa.array(rows, mask=rows < 0))
        if (rows >= 0).all():
            return column
        values = zip(rows.tolist(), column.to_pylist(), loose, strict=True)
        return arrow_array([given if row < 0 else value for row, value, given in values])
    if domain.choices[name]:
        return arrow_array(loose.tolist())
    numbers = loose.astype(np.float64)
    absent = np.isnan(numbers)
    numbers[absent] = 0
    whole = domain.scale(name).integer and not (numbers % 1).any()
    return pa.array(numbers.astype(np.int64) if whole else numbers, mask=absent)


def results_table(snapshot: Snapshot) -> pa.Table:
    runs, proxies = (
        list(snapshot.state.runs.values()),
        {n: snapshot.every_proxy_run(n) for n in snapshot.proxy_names},
    )
    tables = [_proxy_table(snapshot, name, part) for name, part in proxies.items() if len(part)]
    table = pa.concat_tables([_target_table(snapshot), *tables], promote_options="default")
    rows = row_numbers(run.stored for run in runs)
    rows = np.concatenate([rows, *(part.row for part in proxies.values())])
    for offset, name in enumerate(snapshot.domain.names):
        loose = [np.fromiter((run.scenario.get(name) for run in runs), object, len(runs))]
        loose += [part.x.get(name, np.full(len(part), None)) for part in proxies.values()]
        column = scenario_column(snapshot.domain, name, rows, np.concatenate(loose))
        table = table.add_column(len(COLUMNS) + offset, f"x.{name}", column)
    # A retry keeps its batch, and an import has none: each stands where it was added.
    rounds = np.maximum.accumulate(np.array([run.batch for run in runs], np.int64))
    return table.take(
        np.argsort(np.concatenate([rounds, *(part.batch for part in proxies.values())]), kind="stable")
    )
