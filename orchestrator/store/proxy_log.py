"""One proxy's results on disk: a journal of chunks in columns, each with the totals so far."""

import sys
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from actors.host.packed import unpack
from actors.summaries import without_summaries
from orchestrator.campaign.model import Campaign
from orchestrator.scenarios.parameters import Parameter
from orchestrator.store.events import Numbering, Purpose
from orchestrator.store.migration import upgrade_chunk
from orchestrator.store.proxy_runs import HEAD, NumberSet, ProxyRuns, RetentionFilter, joined
from orchestrator.store.storage import Damaged, Journal, Record, proxy_journal

NO_RUNS = {"numbering": Numbering.FILL, "version": "", "period": 0, "batch": 0, "numbers": [], "metrics": {}}
_USUAL_PURPOSES = {Numbering.IMPORTED: Purpose.IMPORTED, Numbering.RERUN: Purpose.CALIBRATION}


@dataclass(frozen=True)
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


def _text(value: str) -> str:
    """Raises an error for what is no text that a view could show."""
    return sys.intern(value.encode().decode())


def _unpacked(values: Any) -> Any:
    """Columns are packed. Formats 1 and 2 have lists."""
    return unpack(values, as_objects=True) if isinstance(values, dict) else values


def _column(values: Any, parameter: Parameter | None) -> np.ndarray:
    """An absent number is NaN, and an absent choice None."""
    if isinstance(values, dict):
        return np.asarray(_unpacked(values))
    if parameter and not parameter.choices:
        numbers = np.array([np.nan if v is None else v for v in values] if parameter.when else values)
        if numbers.dtype.kind in "if":
            return numbers
    return np.fromiter(values, dtype=object, count=len(values))


def _scenarios_fit(rows: np.ndarray, x: dict[str, np.ndarray], space: Mapping[str, Parameter]) -> bool:
    if any(values.shape != rows.shape for values in x.values()):
        return False
    if not space:
        return bool(x or (rows >= 0).all())

    def fits(values: np.ndarray, parameter: Parameter) -> bool:
        types = {str, int, float, bool, *([type(None)] if parameter.when else [])}
        return set(map(type, values)) <= types if parameter.choices else values.dtype != object

    return bool((rows < 0).all()) and x.keys() == space.keys() and all(fits(x[n], space[n]) for n in space)


class ProxyLog:
    """A proxy's recorded runs. Use it only inside `Ledger.reading` or `Ledger.transaction`."""

    def __init__(
        self, name: str, journal: Journal, campaign: Campaign, first_metric: str, *, whole: bool = False
    ) -> None:
        """`first_metric` is the one that chunks of format 1 hold.

        Of a vectorized proxy's fill it keeps only a digest in memory, unless it is to be `whole`.
        """
        self.name, self._first_metric = name, first_metric
        self._requirements = campaign.all_requirements
        self._journal = journal
        self._campaign = campaign
        self._parts: list[ProxyRuns] = []
        self._reruns: list[ProxyRuns] = []
        self.totals = Totals(rule=self._rule)
        self.numbers: dict[Numbering, NumberSet] = {numbering: NumberSet() for numbering in Numbering}
        self.used_in: Counter[int] = Counter()  # by period, less the reruns
        self.reruns_in: Counter[int] = Counter()
        self._whole = whole
        # By the number after which a fill begins, once its head is complete.
        self._filters: dict[int, RetentionFilter] = {}
        self._undigested: dict[int, list[ProxyRuns]] = {}  # likewise, until then
        self._was_read = False

    @property
    def _rule(self) -> str:
        system = self._campaign.systems.get(self.name)
        calibrated = f" with {sorted(system.calibrate)}" if system and system.calibrate else ""
        return (
            f"{self._requirements} in {[system.version, *system.compatible] if system else None}{calibrated}"
        )

    def recorded_totals(self) -> Totals | None:
        """The totals in the last record, unless the threshold or the version has changed since."""
        if self._was_read:
            return None  # catching up is quicker
        totals = (self._journal.last() or {}).get("totals")
        expected = {key: type(value) for key, value in asdict(Totals()).items()}
        if isinstance(totals, dict) and {key: type(value) for key, value in totals.items()} == expected:
            return Totals(**totals) if totals["rule"] == self._rule else None
        return None

    def catch_up(self) -> None:
        self._was_read = True
        for record in self._journal.read_new():
            try:
                part = self._parse(upgrade_chunk(record, self._first_metric))
                after = int(record.get("after", -1))
            except (AttributeError, LookupError, TypeError, ValueError, OverflowError):
                raise Damaged(
                    f"{proxy_journal(self.name)}, line {record['seq']}, is no record that this weakspot knows. "
                    "Upgrade, or restore the file from a backup."
                ) from None
            self._add(part, self._totals_with(part), after)

    def append(self, chunk: Record) -> None:
        part = self._parse(chunk)
        totals = self._totals_with(part)
        self._journal.append({**chunk, "totals": asdict(totals)}, sync=False)
        self._add(part, totals, chunk.get("after", -1))

    def _parse(self, chunk: Record) -> ProxyRuns:
        numbers, numbering = _unpacked(chunk["numbers"]), Numbering(chunk["numbering"])
        count = len(numbers)
        usual_purpose = _USUAL_PURPOSES.get(numbering, Purpose.INITIAL)
        system, space = self._campaign.systems.get(self.name), self._campaign.scalars

        def each(value: Any, kind: Any) -> np.ndarray:
            """One value for all runs, or a list with a value for each."""
            column = np.empty(count, dtype=kind)
            column[:] = _unpacked(value)  # np.full would make a copy of a text for each run
            return column

        def texts(key: str, usual: str = "") -> np.ndarray:
            if "codes" in chunk.get(key, {}):
                return each({**chunk[key], "values": list(map(_text, chunk[key]["values"]))}, object)
            column = each(usual, object)
            for place, text in chunk.get(key, {}).items():
                column[int(place)] = _text(text)
            return column

        metrics = {
            name: each(np.asarray(_unpacked(values), np.float64), np.float64)
            for name, values in (without_summaries if self._whole else dict)(chunk["metrics"]).items()
        }
        physics = {name: each(values, np.float64) for name, values in chunk.get("physics", {}).items()}
        done = each(False, bool)
        for values in metrics.values():
            done |= ~np.isnan(values)
        erred, current = ~done, system is None or system.counts(chunk["version"])
        if system and numbering != Numbering.IMPORTED:  # an import is taken to have had the nominal setting
            current &= physics.keys() == set(system.calibrate or ())
        erred[chunk.get("unanswered", [])] = False
        absent = {name: [None] * count for name, parameter in space.items() if parameter.when}
        x = {name: _column(values, space.get(name)) for name, values in (absent | chunk.get("x", {})).items()}
        rows = each(chunk.get("rows", -1), np.int64)
        if count and not _scenarios_fit(rows, x, space):
            raise ValueError("the scenarios don't fit the runs")
        return ProxyRuns(
            numbering=each(numbering.value, "U1"),
            number=each(numbers, np.int64),
            purpose=texts("purposes", usual_purpose.value),
            batch=each(chunk["batch"], np.int64),
            period=each(chunk["period"], np.int64),
            seed=each(chunk.get("seeds", -1), np.int64),
            row=rows,
            seconds=each(chunk.get("seconds", np.nan), np.float64),
            done=done,
            counted=done & current,
            erred=erred & current,
            version=each(_text(chunk["version"]), object),
            kind=texts("kinds"),
            error=texts("errors"),
            reason=texts("reasons"),
            kept=each(chunk.get("kept", False), bool),
            metrics=metrics,
            x=x,
            physics=physics,
        )

    def _totals_with(self, part: ProxyRuns) -> Totals:
        old, done = self.totals, int(part.done.sum())
        failed = self._requirements.any_fails(part.values(self._requirements))
        return Totals(
            done=old.done + done,
            error=old.error + len(part) - done,
            imported=old.imported + int((part.numbering == Numbering.IMPORTED).sum()),
            failures=old.failures + int(failed[part.counted].sum()),
            seconds=round(old.seconds + float(np.nansum(part.seconds)), 6),
            rule=old.rule,
        )

    def _add(self, part: ProxyRuns, totals: Totals, after: int) -> None:
        self.totals = totals
        if len(part):
            numbering, period = Numbering(part.numbering[0]), int(part.period[0])
            self.numbers[numbering].add(part.number)
            if numbering != Numbering.IMPORTED:
                (self.reruns_in if numbering == Numbering.RERUN else self.used_in)[period] += len(part)
            if numbering == Numbering.RERUN and not self._whole:
                self._reruns.append(part)
            elif after < 0 or self._whole:
                self._parts.append(part)
            else:
                self._undigested.setdefault(after, []).append(part)
            self._digest()

    def _digest(self) -> None:
        for after in list(self._undigested):
            if after not in self._filters:
                if self.numbers[Numbering.FILL].unbroken_after(after) < after + HEAD:
                    continue
                runs = joined(self.parts())
                in_head = (runs.number > after) & (runs.number <= after + HEAD)
                head = runs[in_head & (runs.numbering == Numbering.FILL)]
                self._filters[after] = RetentionFilter(head, self._requirements)
            for part in self._undigested.pop(after):
                if (kept := (part.number <= after + HEAD) | self._filters[after].among(part)).any():
                    self._parts.append(part[kept])

    def parts(self) -> list[ProxyRuns]:
        """The chunks so far, less the reruns. They never change, so `joined` may work outside the ledger's lock."""
        waiting = (part for parts in self._undigested.values() for part in parts)
        return [*self._parts, *waiting] or [self._parse(NO_RUNS)]

    def reruns(self) -> list[ProxyRuns]:
        """Likewise, the chunks for calibration."""
        return [*self._reruns] or [self._parse(NO_RUNS)]
