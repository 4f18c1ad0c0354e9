"""The record of a vectorized proxy's runs. Its columns are packed, so no step handles the runs one by one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from actors.batches import Table
from actors.host.outcomes import invalid_outcome
from actors.host.packed import pack_numbers, pack_values, unpack
from actors.judging import Needs, judged, tidy_kind
from orchestrator.scenarios.domain import Domain, Floats, Ints, Points
from orchestrator.store.events import Numbering, ProxyRequest
from orchestrator.store.proxy_log import problem_of
from orchestrator.store.storage import Record


@dataclass(frozen=True)
class ProxyBatch:
    """Runs that share a numbering and a round, before they have outcomes. The fill has no `requests`."""

    numbering: Numbering
    numbers: Ints
    seeds: Ints
    columns: dict[str, np.ndarray]  # the scenarios' values
    rows: Ints | None  # of a pool
    requests: Sequence[ProxyRequest] = ()

    def __len__(self) -> int:
        return len(self.numbers)


def columns_at(domain: Domain, points: Points) -> dict[str, np.ndarray]:
    return {name: as_column(domain, name, domain.column_at(name, points)) for name in domain.names}


def as_column(domain: Domain, name: str, values: Sequence[Any] | np.ndarray) -> np.ndarray:
    """Numbers, with NaN for an absent one; rows of numbers, for an embedding; or else objects."""
    if isinstance(values, np.ndarray):
        return values
    if not domain.choices.get(name) and not any(isinstance(value, str | dict) for value in values):
        try:
            numbers = np.array([np.nan if value is None else value for value in values])
            if numbers.dtype.kind in "bif":
                return numbers.astype(np.float64) if name in domain.conditional else numbers
        except ValueError:  # lists of different lengths
            pass
    return np.fromiter(values, object, len(values))


def packed_columns(domain: Domain, columns: dict[str, np.ndarray], count: int) -> dict[str, Any]:
    """The first `count` values of each."""

    def packed(name: str, values: np.ndarray) -> dict[str, Any]:
        if values.dtype != object:
            return pack_numbers(values)
        if domain.rows:  # a pool's cell may be a list, and its texts may all differ
            return {"values": values.tolist(), "codes": pack_numbers(np.arange(len(values)))}
        absent = [None] if name in domain.conditional else []
        return pack_values(values.tolist(), [*(domain.choices[name] or ()), *absent])

    return {name: packed(name, values[:count]) for name, values in columns.items()}


class Answers:
    """The tables for a batch's first runs, joined. A run with an error has NaN for each metric."""

    def __init__(self, tables: Sequence[Table], needs: Needs) -> None:
        self.count = sum(table["count"] for table in tables)
        self.seconds = sum(table["seconds"] for table in tables)
        self.metrics: dict[str, Floats] = {}
        self.kinds, self.problems = np.full(self.count, "", object), np.full(self.count, "", object)
        self.erred, self.invalid = np.zeros(self.count, bool), np.zeros(self.count, bool)
        self.lost = any(table.get("lost") for table in tables)
        start = 0
        for table in tables:
            places = np.arange(start, start := start + table["count"])
            if "outcomes" in table:
                self._read_outcomes(table["outcomes"], places)
            else:
                self._read_columns(table, places, needs)
        for values in self.metrics.values():
            values[self.erred] = np.nan

    def _metric(self, name: str) -> Floats:
        if name not in self.metrics:
            self.metrics[name] = np.full(self.count, np.nan)
        return self.metrics[name]

    def _note_problem(self, places: Any, outcome: dict[str, Any]) -> None:
        self.problems[places] = problem_of(outcome)
        self.erred[places], self.invalid[places] = "error" in outcome, outcome.get("invalid", False)

    def _read_outcomes(self, outcomes: list[dict[str, Any]], places: Ints) -> None:
        for place, outcome in zip(places.tolist(), outcomes, strict=True):
            self._note_problem(place, outcome)
            self.kinds[place] = outcome.get("kind", "")
            for name, value in outcome.get("metrics", {}).items():
                self._metric(name)[place] = value

    def _read_columns(self, table: Table, places: Ints, needs: Needs) -> None:
        for name, column in table["metrics"].items():
            self._metric(name)[places] = unpack(column)
        if kinds := table.get("kind"):
            self.kinds[places] = unpack({**kinds, "values": list(map(tidy_kind, kinds["values"]))}, True)
        wanted = needs["metrics"]
        lacking = np.column_stack([np.isnan(self._metric(name)[places]) for name in wanted])
        patterns = lacking @ (1 << np.arange(len(wanted)))
        for pattern in np.unique(patterns[patterns > 0]).tolist():  # runs that lack the same are judged alike
            nan = {
                name: "NaN" for n, name in enumerate(wanted) if pattern >> n & 1 and name in table["metrics"]
            }
            result = {
                "metrics": dict.fromkeys([name for name in table["metrics"] if name not in nan], 0.0),
                "dropped": table["dropped"] | nan,
            }
            self._note_problem(places[patterns == pattern], judged(result, needs))
        if invalid := table.get("invalid"):
            codes = unpack(invalid["codes"])
            for code, why in enumerate(invalid["values"]):
                if why is not None:
                    self._note_problem(places[codes == code], invalid_outcome(why))


def packed_chunk(domain: Domain, batch: ProxyBatch, answers: Answers) -> Record:
    """Like `chunk_of`, less the `version` and the `period`."""
    count, requests = answers.count, batch.requests[: answers.count]
    chunk: Record = {
        "numbering": batch.numbering,
        "batch": requests[0].batch if requests else 0,
        "numbers": pack_numbers(batch.numbers[:count]),
        "seeds": pack_numbers(batch.seeds[:count], "int32"),
        "seconds": answers.seconds / count,
        "metrics": {name: pack_numbers(v) for name, v in answers.metrics.items() if not np.isnan(v).all()},
    }
    if batch.rows is None:
        chunk["x"] = packed_columns(domain, batch.columns, count)
    else:
        chunk["rows"] = pack_numbers(batch.rows[:count])
    texts = {
        "errors": answers.problems.tolist(),
        "kinds": answers.kinds.tolist(),
        "purposes": [request.purpose.value for request in requests],
        "reasons": [request.reason for request in requests],
    }
    chunk |= {key: pack_values(items) for key, items in texts.items() if any(items)}
    return chunk | {"unanswered": list(range(count))} if answers.lost else chunk
