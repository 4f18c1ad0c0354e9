"""Working through a vectorized system's batch: a call that goes wrong is split until the culprit stands alone."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection, Iterator
from itertools import repeat

from actors.host.messages import Batch, Job, Result, Table
from actors.host.outcomes import invalid_outcome
from actors.host.packed import unpack, unpack_flat
from actors.host.secrets import hide_secrets, hide_secrets_in
from actors.judging import judged
from actors.protocol import Needs, ProxyTable, RawOutcome, Reply
from actors.traces import Inputs


class Interrupted(Exception):
    """A call could not be made, or was cut off. `reply` says why."""

    def __init__(self, reply: Reply) -> None:
        self.reply = reply


def run_batch(
    batch: Batch,
    jobs: list[Job],
    allowance: float,
    call: Callable[[int, int], Table],
    settle: Callable[[Job, Result], RawOutcome],
    needs: Needs,
    secrets: Collection[str],
) -> Reply:
    """With `jobs`, the reply has their outcomes from `settle`. Most of a proxy's runs have none, and give tables."""
    tables, reply = _in_calls(batch, call, allowance)
    if not jobs:
        inputs = _inputs(batch) if needs["formulas"] else repeat({})
        return {**reply, "tables": [_for_a_proxy(table, needs, secrets, inputs) for table in tables]}
    results = (result for table in tables for result in single_results(table))
    return {**reply, "outcomes": list(map(settle, jobs, results))}


def _in_calls(batch: Batch, call: Callable[[int, int], Table], allowance: float) -> tuple[list[Table], Reply]:
    """Tables for the batch's first scenarios, in order; and the status of the rest.

    The rest is left once `allowance` seconds have passed, or once `max_culprits` scenarios in a row have gone
    wrong alone, since the system is then likely to be broken.
    """
    count, size, deadline = batch["count"], batch["size"], time.monotonic() + allowance
    spans = [(start, min(start + size, count)) for start in range(0, count, size)][::-1]
    tables: list[Table] = []
    culprits, wasted = 0, 0.0
    while spans and culprits < batch["max_culprits"] and not (tables and time.monotonic() >= deadline):
        start, stop = spans.pop()
        try:
            table = call(start, stop)
        except Interrupted as interruption:
            return tables, interruption.reply
        if "error" in table and stop - start > 1:
            middle = (start + stop) // 2
            spans += [(middle, stop), (start, middle)]
            wasted += table["seconds"]
        else:
            culprits = culprits + 1 if "error" in table else 0
            tables.append({**table, "seconds": table["seconds"] + wasted})
            wasted = 0.0
    if wasted:
        tables[-1]["seconds"] += wasted
    return tables, {"status": "idle", "outcomes": []}


def single_results(table: Table) -> Iterator[Result]:
    """For each scenario, what `read_result` would have given."""
    count = table["count"]
    seconds = round(table["seconds"] / count, 9)
    if "error" in table:
        yield {"error": table["error"], "seconds": seconds}
        return
    metrics = {name: unpack_flat(column) for name, column in table["metrics"].items()}
    kinds, invalid = (
        unpack_flat(texts) if texts else [None] * count for texts in (table.get("kind"), table.get("invalid"))
    )
    signals = {
        name: (column["shape"], unpack_flat(column)) for name, column in table.get("trace", {}).items()
    }
    for row in range(count):
        if invalid[row] is not None:
            yield {**invalid_outcome(invalid[row]), "seconds": seconds}
            continue
        values = {name: column[row] for name, column in metrics.items()}
        lacking = {name: "NaN" for name, value in values.items() if math.isnan(value)}
        yield {
            "metrics": {name: value for name, value in values.items() if name not in lacking},
            "dropped": table["dropped"] | lacking,
            "truths": table.get("truths", []),
            "kind": kinds[row],
            "trace": _trace_at(signals, row) if signals else None,
            "seconds": seconds,
        }


def _trace_at(signals: dict[str, tuple[list[int], list[float]]], row: int) -> dict[str, list[float]]:
    """A run that ended early has NaN for the rest of its `time`."""
    trace = {
        name: items if len(shape) == 1 else items[row * shape[1] : (row + 1) * shape[1]]
        for name, (shape, items) in signals.items()
    }
    times = trace.get("time", [])
    end = len(times)
    while end and math.isnan(times[end - 1]):
        end -= 1
    return {name: values[:end] if len(values) == len(times) else values for name, values in trace.items()}


def _inputs(batch: Batch) -> Iterator[Inputs]:
    """Each scenario's signals."""
    values = {name: unpack(batch["columns"][name]) for name in batch["times"]}
    for row in range(batch["count"]):
        yield {name: {"time": time, "value": values[name][row]} for name, time in batch["times"].items()}


def _for_a_proxy(
    table: Table, needs: Needs, secrets: Collection[str], inputs: Iterator[Inputs]
) -> ProxyTable:
    if "error" in table or needs["formulas"]:
        results = (hide_secrets_in(result, secrets) for result in single_results(table))
        outcomes = [hide_secrets_in(judged(result, needs, next(inputs)), secrets) for result in results]
        return {"count": table["count"], "seconds": table["seconds"], "outcomes": outcomes}
    for texts in filter(None, (table.get("kind"), table.get("invalid"))):
        texts["values"] = [text and hide_secrets(text, secrets) for text in texts["values"]]
    return {**table, "dropped": {k: hide_secrets(v, secrets) for k, v in table["dropped"].items()}}
