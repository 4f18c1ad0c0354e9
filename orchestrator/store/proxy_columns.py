"""Writing the record of a proxy's runs. Its columns are packed, so no step handles the runs one by one.

A record in `proxies/NAME.jsonl` holds a chunk of runs:

    numbering       a `Numbering`: the sequence that the runs' numbers belong to
    version, batch  the proxy's build; the round of the search
    kept            whether the runs have files
    period          the index of its `ProxyPeriod`
    numbers, seeds  an item for each run
    seconds         an item for each run, or one number that holds for each
    metrics         a column for each metric. A rerun also has its trace's summaries, as `trace: SIGNAL, WHAT`.
    physics         a column for each calibrated value
    rows            the pool's rows, with -1 for a scenario that is not in the pool
    x               a column for each parameter, unless all scenarios are rows
    errors, reasons, purposes, kinds
                    a text for each run, if any run has one. The default purpose follows from the numbering:
                    `initial`, `imported` or `calibration`.
    unanswered      the places of runs whose workers never answered, so that the error is not the proxy's own
    after           for a vectorized proxy's fill in a space, the number after which its period begins
    totals          the counts so far, so that `status` reads only the last line

`actors.host.packed` defines a packed column. Its numbers are `bool`, `uint8`, `int32`, `int64` or `float64`, with NaN
where a run lacks a value. A record may instead have plain lists, with null for a missing value and with its texts
keyed by the run's place. Formats 1 and 2 have only those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from actors.host.messages import Result
from actors.host.outcomes import invalid_outcome
from actors.host.packed import pack_numbers, pack_values, unpack
from actors.judging import judged, tidy_kind
from actors.protocol import Needs, ProxyTable, RawOutcome
from orchestrator.scenarios.domain import Domain, Floats, Ints, Points, Stored, row_numbers
from orchestrator.store.events import Numbering, ProxyRequest
from orchestrator.store.storage import Record


@dataclass(frozen=True)
class ProxyBatch:
    """Runs that share a numbering and a round, before they have outcomes. The fill has no `requests`."""

    numbering: Numbering
    numbers: Ints
    seeds: Ints  # -1 for an import
    columns: dict[str, np.ndarray]  # the scenarios' values
    rows: Ints | None  # of a pool; -1 for a scenario that is none of its rows
    requests: Sequence[ProxyRequest] = ()
    physics: dict[str, np.ndarray] = field(default_factory=dict)  # a calibrated proxy's settings
    round: int = 0  # of the search
    reasons: Sequence[str] = ()  # of reruns

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, part: slice) -> "ProxyBatch":
        columns, physics = (
            {n: values[part] for n, values in t.items()} for t in (self.columns, self.physics)
        )
        rows, requests = None if self.rows is None else self.rows[part], self.requests[part]
        numbers, seeds = self.numbers[part], self.seeds[part]
        return ProxyBatch(
            self.numbering, numbers, seeds, columns, rows, requests, physics, self.round, self.reasons[part]
        )


def stored_columns(domain: Domain, stored: Sequence[Stored]) -> tuple[dict[str, np.ndarray], Ints | None]:
    """The `columns` and `rows` of a batch, with the very values that are stored."""
    if not domain.rows:
        columns = {n: as_column(domain, n, [scenario.get(n) for scenario, _ in stored]) for n in domain.names}
        return columns, None
    names = dict.fromkeys(name for scenario, _ in stored for name in scenario)
    columns = {
        n: np.fromiter((scenario.get(n) for scenario, _ in stored), object, len(stored)) for n in names
    }
    return columns, row_numbers(stored)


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
                return numbers.astype(np.float64) if domain.scale(name).when else numbers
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
        absent = [None] if domain.scale(name).when else []
        return pack_values(values.tolist(), [*(domain.choices[name] or ()), *absent])

    return {name: packed(name, values[:count]) for name, values in columns.items()}


def _problem_of(outcome: RawOutcome) -> str:
    """Its error, or else why some requirement can't judge it."""
    return str(outcome.get("error") or "; ".join(outcome.get("unjudged", {}).values()))


class ProxyOutcomes:
    """Those of a batch's first runs, as columns. A run with an error has NaN for each metric."""

    def __init__(self, tables: Sequence[ProxyTable], needs: Needs | None) -> None:
        """`needs` judges the tables that come as columns."""
        self.count = sum(table["count"] for table in tables)
        self.seconds = np.full(self.count, sum(table["seconds"] for table in tables) / max(self.count, 1))
        self.metrics: dict[str, Floats] = {}
        self.kinds, self.problems = np.full(self.count, "", object), np.full(self.count, "", object)
        self.erred, self.invalid = np.zeros(self.count, bool), np.zeros(self.count, bool)
        self.lost = False  # their errors are not the system's own, as its worker never answered
        start = 0
        for table in tables:
            places = np.arange(start, start := start + table["count"])
            if "outcomes" in table:
                self._read_outcomes(table["outcomes"], places)
            else:
                assert needs
                self._read_columns(table, places, needs)
        for values in self.metrics.values():
            values[self.erred] = np.nan

    @staticmethod
    def of_single_runs(outcomes: Sequence[RawOutcome]) -> "ProxyOutcomes":
        made = ProxyOutcomes([{"count": len(outcomes), "seconds": 0.0, "outcomes": list(outcomes)}], None)
        made.seconds = np.array([outcome.get("seconds", 0.0) for outcome in outcomes], np.float64)
        return made

    def _metric(self, name: str) -> Floats:
        if name not in self.metrics:
            self.metrics[name] = np.full(self.count, np.nan)
        return self.metrics[name]

    def _note_problem(self, places: Any, outcome: RawOutcome) -> None:
        self.problems[places] = _problem_of(outcome)
        self.erred[places], self.invalid[places] = bool(outcome.get("error")), outcome.get("invalid", False)

    def _read_outcomes(self, outcomes: Sequence[RawOutcome], places: Ints) -> None:
        for place, outcome in zip(places.tolist(), outcomes, strict=True):
            if outcome.get("error") or outcome.get("unjudged"):
                self._note_problem(place, outcome)
            self.kinds[place] = outcome.get("kind", "")
            for name, value in outcome.get("metrics", {}).items():
                self._metric(name)[place] = value

    def _read_columns(self, table: ProxyTable, places: Ints, needs: Needs) -> None:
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
            result: Result = {
                "metrics": dict.fromkeys([name for name in table["metrics"] if name not in nan], 0.0),
                "dropped": table["dropped"] | nan,
            }
            self._note_problem(places[patterns == pattern], judged(result, needs))
        if invalid := table.get("invalid"):
            codes = unpack(invalid["codes"])
            for code, why in enumerate(invalid["values"]):
                if why is not None:
                    self._note_problem(places[codes == code], judged(invalid_outcome(why), needs))


def chunk_of(domain: Domain, batch: ProxyBatch, outcomes: ProxyOutcomes, version: str, period: int) -> Record:
    """The record of those runs of the batch that have outcomes."""
    batch = batch[: outcomes.count]
    requests, seconds = batch.requests, outcomes.seconds
    chunk: Record = {
        "numbering": batch.numbering,
        "version": version,
        "period": period,
        "batch": batch.round,
        "numbers": pack_numbers(batch.numbers),
        "metrics": {name: pack_numbers(v) for name, v in outcomes.metrics.items() if not np.isnan(v).all()},
    }
    if batch.numbering != Numbering.IMPORTED:
        chunk["seeds"] = pack_numbers(batch.seeds, "int32")
        chunk["seconds"] = float(seconds[0]) if (seconds == seconds[0]).all() else pack_numbers(seconds)
    if batch.rows is None or (batch.rows < 0).any():
        chunk["x"] = packed_columns(domain, batch.columns, len(batch))
    if batch.rows is not None:
        chunk["rows"] = pack_numbers(batch.rows)
    if batch.physics:
        chunk["physics"] = {name: pack_numbers(values) for name, values in batch.physics.items()}
    texts = {
        "errors": outcomes.problems.tolist(),
        "kinds": outcomes.kinds.tolist(),
        "purposes": [request.purpose.value for request in requests],
        "reasons": [*batch.reasons, *(request.reason for request in requests)],
    }
    chunk |= {key: pack_values(items) for key, items in texts.items() if any(items)}
    return chunk | {"unanswered": list(range(len(batch)))} if outcomes.lost else chunk
