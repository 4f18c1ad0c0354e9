"""Working through a vectorized system's batch: a call that goes wrong is split until the culprit stands alone."""

import math
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any

from actors.host.outcomes import invalid_outcome
from actors.host.packed import unpack_flat
from actors.host.secrets import hide_secrets, hide_secrets_in
from actors.judging import Needs, judged

Table = dict[str, Any]  # see `actors.host.vectorized`


def in_calls(
    batch: dict[str, Any], call: Callable[[int, int], Table], allowance: float
) -> tuple[list[Table], dict[str, Any]]:
    """Tables for the batch's first scenarios, in order; and the reply that `call` gave in place of one, if any.

    A call has at most the batch's `size`. The rest is left once `allowance` seconds have passed, or once
    `max_culprits` scenarios in a row have gone wrong alone, since the system is then likely to be broken.
    """
    count, size, deadline = batch["count"], batch["size"], time.monotonic() + allowance
    spans = [(start, min(start + size, count)) for start in range(0, count, size)][::-1]
    tables: list[Table] = []
    culprits, wasted = 0, 0.0
    while spans and culprits < batch["max_culprits"] and not (tables and time.monotonic() >= deadline):
        start, stop = spans.pop()
        table = call(start, stop)
        if "count" not in table:
            return tables, table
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
    return tables, {}


def single_results(table: Table) -> Iterator[dict[str, Any]]:
    """For each scenario, what `read_result` would have given."""
    count = table["count"]
    timed = {"seconds": round(table["seconds"] / count, 9)}
    if "error" in table:
        yield {"error": table["error"], **timed}
        return
    metrics = {name: unpack_flat(column) for name, column in table["metrics"].items()}
    kinds, invalid = (
        unpack_flat(table[key]) if key in table else [None] * count for key in ("kind", "invalid")
    )
    signals = {
        name: (column["shape"], unpack_flat(column)) for name, column in table.get("trace", {}).items()
    }
    for row in range(count):
        if invalid[row] is not None:
            yield invalid_outcome(invalid[row]) | timed
            continue
        values = {name: column[row] for name, column in metrics.items()}
        lacking = {name: "NaN" for name, value in values.items() if math.isnan(value)}
        yield {
            "metrics": {name: value for name, value in values.items() if name not in lacking},
            "dropped": table["dropped"] | lacking,
            "truths": table.get("truths", []),
            "kind": kinds[row],
            "trace": _trace_at(signals, row) if signals else None,
            **timed,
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


def for_a_proxy(table: Table, needs: Needs, secrets: Collection[str]) -> Table:
    """The table as the driver gets it. An error, and traces that are judged here, become its `outcomes`."""
    if "error" in table or needs["formulas"]:
        results = (hide_secrets_in(result, secrets) for result in single_results(table))
        outcomes = [hide_secrets_in(judged(result, needs), secrets) for result in results]
        return {"count": table["count"], "seconds": table["seconds"], "outcomes": outcomes}
    for key in table.keys() & {"kind", "invalid"}:
        table[key]["values"] = [text and hide_secrets(text, secrets) for text in table[key]["values"]]
    table["dropped"] = {name: hide_secrets(why, secrets) for name, why in table["dropped"].items()}
    return table
