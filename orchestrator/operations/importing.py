"""Adding results from before the campaign. They use no budget."""

import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from actors.protocol import RawOutcome
from orchestrator.campaign.model import TARGET
from orchestrator.errors import InputError
from orchestrator.operations.amending import Correction, amendment
from orchestrator.operations.entries import EnteredOutcome
from orchestrator.operations.steering import require_free_id, require_system
from orchestrator.scenarios.domain import Stored
from orchestrator.store.events import Amended, Numbering, Proposed, Purpose
from orchestrator.store.folder import Folder
from orchestrator.store.ledger import Transaction
from orchestrator.store.proxy_columns import ProxyBatch, ProxyOutcomes, chunk_of, stored_columns
from orchestrator.store.recovery import recover_stray_receipts
from orchestrator.store.run import Run
from orchestrator.tables.cells import Values, twins


@dataclass(frozen=True)
class ImportedResult:
    stored: Stored
    given: EnteredOutcome
    version: str  # of the build that gave it


@dataclass
class Imported:
    new: int = 0
    corrected: list[str] = field(default_factory=list)  # runs that were amended, as their rows have changed
    gone: list[str] = field(default_factory=list)  # runs whose rows are no longer in the file


def _values(stored: Stored, names: Sequence[str]) -> Values:
    scenario, row = stored
    if row is not None:
        return (row,)
    values = map(scenario.get, names)
    return None, *(tuple(v) if isinstance(v, list) else None if v != v else v for v in values)  # NaN: absent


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
    folder: Folder, system: str, results: Sequence[ImportedResult], source: str, *, corrected: bool = False
) -> Imported:
    """Leaves out what is on record, and amends what the file corrects.

    `corrected` says that the file is a corrected one, though it has no row in common with the old.
    """
    require_system(folder.campaign, system)
    recover_stray_receipts(folder)  # or an import could take the id of a run that the ledger lacks
    with folder.transaction() as transaction:
        if system == TARGET:
            return _TargetImport(folder, results, source).record(transaction, corrected)
        versions = dict.fromkeys(result.version for result in results)
        # All are checked before any is recorded.
        new = {
            v: _new_to_proxy(folder, system, [r for r in results if r.version == v], source) for v in versions
        }
        for version, some in new.items():
            _record_for_proxy(folder, system, some, version)
        return Imported(sum(map(len, new.values())))


def _compared(folder: Folder, results: Sequence[ImportedResult]) -> list[str]:
    """The keys of the values by which a row is known again: the required ones that the file has."""
    given = {key for result in results for key in result.given.metrics}
    keys = list(folder.state.requirements.keys_by_metric.values())
    return [key for key in keys if key in given] or keys


def _rows(folder: Folder, results: Sequence[ImportedResult], keys: Sequence[str]) -> list[Values]:
    names = folder.domain.feature_columns
    return [(*_values(result.stored, names), *map(result.given.metrics.get, keys)) for result in results]


def _with_one_left_out(row: Values) -> Iterator[Values]:
    """Equal for two rows that differ in one cell. The first is the build, and the second the pool's row."""
    for place in range(2, len(row)):
        yield (place, *row[:place], *row[place + 1 :])


class _TargetImport:
    """Sets a file's rows against the runs on record. Both are named by their places in `results` and `runs`."""

    def __init__(self, folder: Folder, results: Sequence[ImportedResult], source: str) -> None:
        self._folder, self._results, self._source = folder, results, source
        self._keys, self._reason = _compared(folder, results), f"from {source}"
        self._correction = f"corrected in {source}"
        self._runs = [run for run in folder.state.runs.values() if run.finished_at]
        self._rows = [
            (self._build(result.version), *row)
            for result, row in zip(results, _rows(folder, results, self._keys), strict=True)
        ]
        known = [
            (place, row)
            for place, run in enumerate(self._runs)
            for row in {
                self._row(run, stored, old.metrics if was == "done" else {})
                for stored in run.scenarios
                for was, old in run.history
            }
        ]
        self._paired = _pair_up(self._rows, known)

    def _build(self, version: str) -> str | None:
        """The same for all versions whose results are counted together."""
        return None if self._folder.campaign.target.counts(version) else version

    def _row(self, run: Run, stored: Stored, metrics: Mapping[str, float]) -> Values:
        scenario = _values(stored, self._folder.domain.feature_columns)
        return self._build(run.version), *scenario, *map(metrics.get, self._keys)

    def _current_row(self, place: int) -> Values:
        run = self._runs[place]
        return self._row(run, run.stored, run.outcome.metrics if run.state == "done" else {})

    def _unpaired(self) -> list[int]:
        return [row for row, place in enumerate(self._paired) if place is None]

    def _earlier_forms(self) -> list[int]:
        """The runs that came from an earlier form of this file: one of the same name, or with half its rows here."""
        by_file, paired, builds = defaultdict(list), set(self._paired), {row[0] for row in self._rows}
        for place, run in enumerate(self._runs):
            if run.imported and self._build(run.version) in builds:
                by_file[run.reason].append(place)
        return [
            place
            for reason, places in by_file.items()
            if reason == self._reason or 2 * len(paired.intersection(places)) >= len(places)
            for place in places
        ]

    def _changed_rows(self, gone: list[int], by_one_cell: bool) -> dict[int, int]:
        """By row, the run that it corrects: one of the same scenario, or else one that differs in a single cell."""
        new, width = self._unpaired(), -len(self._keys)
        owners = _pair_up(
            [self._rows[row][:width] for row in new],
            [(place, self._current_row(place)[:width]) for place in gone],
        )
        changed = {row: place for row, place in zip(new, owners, strict=True) if place is not None}
        if not by_one_cell:
            return changed
        taken, alike = set(changed.values()), defaultdict(list)
        for place in gone:
            for key in _with_one_left_out(self._current_row(place)):
                alike[key].append(place)
        for row in new:
            near = (place for key in _with_one_left_out(self._rows[row]) for place in alike.get(key, ()))
            if row not in changed and (found := next((p for p in near if p not in taken), None)) is not None:
                changed[row] = found
                taken.add(found)
        return changed

    def _only_adds(self, row: int, place: int) -> bool:
        """Whether the row has all that the run has, as when the file has gained a column."""
        run, metrics = self._runs[place], self._results[row].given.metrics
        had = {key: run.outcome.metrics[key] for key in self._keys if key in run.outcome.metrics}
        same_scenario = self._rows[row][: -len(self._keys)] == self._current_row(place)[: -len(self._keys)]
        return run.state == "done" and same_scenario and bool(had) and had.items() <= metrics.items()

    def _undone(self) -> dict[int, int]:
        """By row, the runs that this file has corrected before, and now gives as they were."""
        return {
            row: place
            for row, place in enumerate(self._paired)
            if place is not None
            and [amendment.reason for amendment in self._runs[place].amendments[-1:]] == [self._correction]
            and self._runs[place].reason == self._reason
            and _pair_up([self._rows[row]], [(place, self._current_row(place))]) == [None]
        }

    def _doubtful(self, changed: dict[int, int], earlier: list[int], overlaps: bool) -> list[str]:
        """The runs for which a changed row may just as well be a further run.

        A corrected row stands where the old one stood, among rows that have stayed.
        """
        stayed = {*earlier} & {*self._paired}
        rows = [row for row, place in enumerate(self._paired) if place in stayed]
        places = sorted(place for place in earlier if place in stayed)
        return [
            self._runs[place].id
            for row, place in changed.items()
            if not ((overlaps and bisect(rows, row) == bisect(places, place)) or self._only_adds(row, place))
        ]

    def record(self, transaction: Transaction, corrected: bool) -> Imported:
        earlier, paired = self._earlier_forms(), set(self._paired)
        gone = [place for place in earlier if place not in paired and self._runs[place].state != "void"]
        overlaps = not paired.isdisjoint(earlier)
        changed = self._changed_rows(gone, by_one_cell=corrected or overlaps)
        if not corrected and (doubtful := self._doubtful(changed, earlier, overlaps)):
            raise InputError(
                f"{self._source} has rows that may be corrections of {_listed(doubtful)}, or further runs. If they "
                "are corrections, add --corrected. If not, import only the new rows, from a file with a new name. "
                "Nothing was recorded."
            )
        imported, new = Imported(), [row for row in self._unpaired() if row not in changed]
        if corrected or overlaps:
            imported.gone = [self._runs[place].id for place in sorted({*gone} - {*changed.values()})]
        folder, keys = self._folder, self._folder.state.requirements.keys_by_metric
        compared = {name: key for name, key in keys.items() if key in self._keys}
        for row, place in (changed | self._undone()).items():
            run, result = self._runs[place], self._results[row]
            imported.corrected.append(run.id)
            if result.given.outcome.error or result.stored[1] not in (None, run.row):
                transaction.add(Amended(id=run.id, metrics=None, reason=self._correction))
                new.append(row)  # no amendment makes a run an error, or a row of the pool
            else:
                emptied = [name for name, key in compared.items() if key not in result.given.metrics]
                scenario = folder.domain.values(result.stored)
                correction = Correction(emptied=emptied, log=result.given, scenario=scenario)
                transaction.add(amendment(folder, transaction, run, correction, self._correction))
        if new:
            require_free_id(folder.state)
        for offset, row in enumerate(sorted(new)):
            run_id, result = folder.state.next_id(offset), self._results[row]
            transaction.add(_proposal(run_id, result, self._reason))
            transaction.record_outcome(run_id, result.given.kept_in(folder, transaction, run_id))
        imported.new = len(self._unpaired()) - len(changed)
        return imported


def _proposal(run_id: str, result: ImportedResult, reason: str) -> Proposed:
    (scenario, row), version = result.stored, result.version
    return Proposed(
        id=run_id,
        purpose=Purpose.IMPORTED,
        batch=0,
        scenario=scenario,
        row=row,
        reason=reason,
        version=version,
    )


def _listed(ids: Sequence[str]) -> str:
    return ", ".join(ids[:5]) + (f" and {len(ids) - 5} more" if len(ids) > 5 else "")


def _new_to_proxy(
    folder: Folder, system: str, results: Sequence[ImportedResult], source: str
) -> list[ImportedResult]:
    """The results are of one version. A proxy's log can't be amended, so a changed result is refused."""
    runs, names = folder.proxy_runs(system), folder.domain.feature_columns
    runs = runs[runs.version == results[0].version]
    keys, columns = _compared(folder, results), {name: values.tolist() for name, values in runs.x.items()}
    values = np.column_stack([runs.metrics.get(key, np.full(len(runs), np.nan)) for key in keys]).tolist()
    known = [
        (
            *_values(({n: v[i] for n, v in columns.items()}, row if row >= 0 else None), names),
            *(None if math.isnan(value) else value for value in values[i]),
        )
        for i, row in enumerate(runs.row.tolist())
    ]
    rows = _rows(folder, results, keys)
    paired = _pair_up(rows, enumerate(known))
    gone = {*np.flatnonzero((runs.numbering == Numbering.IMPORTED) & runs.done).tolist()} - {*paired}
    new = [place for place, owner in enumerate(paired) if owner is None]
    scenarios = [rows[place][: -len(keys)] for place in new]
    if any(owner is not None for owner in _pair_up(scenarios, [(i, known[i][: -len(keys)]) for i in gone])):
        raise InputError(
            f"{source} has other results for scenarios that were imported for the {system} before. If it corrects "
            f"those, give {folder.campaign.key_of(system)} a new `version`, and import the file with that "
            "--version. If they are further runs, put the old rows in the file too. Nothing was recorded."
        )
    return [results[place] for place in new]


def _record_for_proxy(folder: Folder, system: str, results: Sequence[ImportedResult], version: str) -> None:
    if not results:
        return
    first = int((folder.proxy_runs(system).numbering == Numbering.IMPORTED).sum()) + 1
    numbers, seeds = first + np.arange(len(results)), np.full(len(results), -1)
    columns, rows = stored_columns(folder.domain, [result.stored for result in results])
    batch = ProxyBatch(Numbering.IMPORTED, numbers, seeds, columns, rows)
    outcomes = ProxyOutcomes.of_single_runs([cast(RawOutcome, dict(each.given.outcome)) for each in results])
    chunk = chunk_of(folder.domain, batch, outcomes, version, folder.state.periods[system].index)
    folder.record_proxy_runs(system, chunk)
