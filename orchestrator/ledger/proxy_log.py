"""One proxy's results: a journal of chunks in columns, each with the totals so far."""

from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from orchestrator.campaign.model import PROXY, Campaign
from orchestrator.domain import Bools, Floats, Ints
from orchestrator.ledger.journal import Journal, Record

KINDS = "pdi"  # of run: a place in the fill, a scenario that was chosen, an import


def proxy_run_id(system: str, kind: str, number: int) -> str:
    return f"{kind}{number}" if system == PROXY else f"{kind}{number}.{system}"


def proxy_files(system: str, kind: str, number: int) -> str:
    return f"files/{system}/{kind}{number // 1000}k/{kind}{number}"  # a thousand to a folder


@dataclass
class Totals:
    done: int = 0
    error: int = 0
    imported: int = 0
    failures: int = 0
    seconds: float = 0.0
    rule: str = ""  # what `failures` counts

    @property
    def used(self) -> int:
        return self.done + self.error - self.imported


@dataclass(frozen=True)
class ProxyRuns:
    """Columns of equal length. A score is NaN for an error; a row or a seed is -1 where there is none."""

    kind: np.ndarray
    number: Ints
    batch: Ints
    series: Ints
    seed: Ints
    row: Ints
    score: Floats
    seconds: Floats
    counted: Bools  # done, by the version in use
    version: np.ndarray
    error: np.ndarray
    reason: np.ndarray
    kept: Bools  # has files
    x: dict[str, np.ndarray]  # on a pool, only for runs that are no row of it

    def __len__(self) -> int:
        return len(self.number)

    def __getitem__(self, index: Any) -> "ProxyRuns":
        columns = {f.name: getattr(self, f.name)[index] for f in fields(self) if f.name != "x"}
        return ProxyRuns(**columns, x={name: values[index] for name, values in self.x.items()})


def _column(values: list[Any], numeric: bool) -> np.ndarray:
    if numeric and (array := np.array(values)).dtype.kind in "if":
        return array
    return np.fromiter(values, dtype=object, count=len(values))


class ProxyLog:
    """The ledger guards it: read and write it only inside `Ledger.reading` or `Ledger.transaction`."""

    def __init__(self, name: str, journal: Journal, campaign: Campaign) -> None:
        self.name = name
        self._journal = journal
        self._campaign = campaign
        self._parts: list[ProxyRuns] = []
        self.totals = Totals(rule=self._rule)
        self.numbers: dict[str, set[int]] = {kind: set() for kind in KINDS}
        self.used_in: dict[int, int] = {}  # by series

    @property
    def _rule(self) -> str:
        system = self._campaign.systems.get(self.name)
        return f"{self._campaign.failure} in {[system.version, *system.compatible] if system else None}"

    def recorded_totals(self) -> Totals | None:
        """The totals in the last record, unless the threshold or the version has changed since."""
        last = self._journal.last()
        return Totals(**last["totals"]) if last and last["totals"]["rule"] == self._rule else None

    def catch_up(self) -> None:
        for record in self._journal.read_new():
            self._add(part := self._parse(record), self._totals_with(part))

    def append(self, record: Record) -> None:
        part = self._parse(record)
        totals = self._totals_with(part)
        self._journal.append({**record, "totals": asdict(totals)})
        self._add(part, totals)

    def _parse(self, record: Record) -> ProxyRuns:
        count = len(record["numbers"])
        system, space = self._campaign.systems.get(self.name), self._campaign.space or {}

        def texts(key: str) -> np.ndarray:
            column = np.full(count, "", dtype=object)
            for index, text in record.get(key, {}).items():
                column[int(index)] = text
            return column

        def each(value: Any, kind: Any) -> np.ndarray:
            return np.full(count, value, dtype=kind)

        score = np.array(record["scores"], dtype=np.float64)
        return ProxyRuns(
            kind=each(record["kind"], "U1"),
            number=np.array(record["numbers"], dtype=np.int64),
            batch=each(record["batch"], np.int64),
            series=each(record["series"], np.int64),
            seed=each(record.get("seeds", -1), np.int64),
            row=each(record.get("rows", -1), np.int64),
            score=score,
            seconds=each(record.get("seconds", np.nan), np.float64),
            counted=~np.isnan(score) & (system is None or system.counts(record["version"])),
            version=each(record["version"], object),
            error=texts("errors"),
            reason=texts("reasons"),
            kept=each(record.get("kept", False), bool),
            x={n: _column(v, n in space and not space[n].choices) for n, v in record.get("x", {}).items()},
        )

    def _totals_with(self, part: ProxyRuns) -> Totals:
        old, failure = self.totals, self._campaign.failure
        errors = int(np.isnan(part.score).sum())
        return Totals(
            done=old.done + len(part) - errors,
            error=old.error + errors,
            imported=old.imported + int((part.kind == "i").sum()),
            failures=old.failures + int(failure.fails(part.score[part.counted]).sum()),
            seconds=round(old.seconds + float(np.nansum(part.seconds)), 6),
            rule=old.rule,
        )

    def _add(self, part: ProxyRuns, totals: Totals) -> None:
        self.totals = totals
        if len(part):
            kind, series = str(part.kind[0]), int(part.series[0])
            self.numbers[kind].update(part.number.tolist())
            self.used_in[series] = self.used_in.get(series, 0) + len(part) * (kind != "i")
            self._parts.append(part)

    def parts(self) -> list[ProxyRuns]:
        """The chunks so far. They never change, so `joined` may work on them outside the ledger's lock."""
        return list(self._parts) or [self._parse(empty_chunk())]


def empty_chunk() -> Record:
    return {"kind": "p", "version": "", "series": 0, "batch": 0, "numbers": [], "scores": []}


def joined(parts: list[ProxyRuns]) -> ProxyRuns:
    """All runs, by kind and number: an order that doesn't depend on which worker finished first."""
    columns = {
        f.name: np.concatenate([getattr(p, f.name) for p in parts])
        for f in fields(ProxyRuns)
        if f.name != "x"
    }
    names = {name: None for part in parts for name in part.x}
    x = {n: np.concatenate([p.x[n] if n in p.x else np.full(len(p), None) for p in parts]) for n in names}
    runs = ProxyRuns(**columns, x=x)
    return runs[np.lexsort((runs.number, runs.kind != "p", runs.kind != "i"))]
