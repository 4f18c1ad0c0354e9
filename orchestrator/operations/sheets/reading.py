"""Reading a run sheet back."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from orchestrator.campaign.model import TARGET
from orchestrator.errors import InputError
from orchestrator.formatting import quoted
from orchestrator.kinds import KIND
from orchestrator.operations import entries
from orchestrator.operations.edits import BadValue, editable_names, with_edits
from orchestrator.operations.entries import EnteredOutcome
from orchestrator.operations.results import ResultEntry, ever_had
from orchestrator.operations.sheets.layout import MARK, MAX_SHEET_COLUMNS, Layout, run_mark, shown_names
from orchestrator.operations.sheets.origin import SheetRow, find_mismatch
from orchestrator.operations.steering import find_run
from orchestrator.scenarios.domain import CANDIDATE, Scenario, Stored
from orchestrator.store.code_names import code_names
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.tables import cells
from orchestrator.tables.cells import is_rounding
from orchestrator.tables.grid import Grid
from orchestrator.tables.table import Table

TRACE = "trace"
FAR_OUTSIDE = 0.5  # of a range's width, beyond either end
FOREIGN_CURE = (
    "Tell it to the folder that it came from, or add its rows as earlier results with `weakspot import`"
)


class Sheet:
    """A user's table, read against a campaign."""

    def __init__(
        self, snapshot: Snapshot, path: Path, *, run_scorer: bool = False, grid: Grid | None = None
    ) -> None:
        self._run_scorer = run_scorer
        self.snapshot, self.layout, self.domain = snapshot, Layout(snapshot), snapshot.domain
        self.warnings: list[str] = []  # about the rows that have been read, for the user
        names, metrics = self.domain.names[:MAX_SHEET_COLUMNS], self.layout.metrics.values()
        self.table = Table(path, ["id", *metrics, *names, *(f"x.{name}" for name in names)], grid)
        self.table.drop_units({name: snapshot.campaign.unit(name) for name in [*metrics, *names]})
        self._known = {cells.heading_key(heading) for heading in self.table.headings}
        # An export has columns such as `error` and `seconds` of its own, and any metric under `score`.
        self._exported = self._is_export()
        self._results = self._result_columns()
        self._result = next(iter(self._results.values()))  # the one that messages point to

    def _result_columns(self) -> dict[str, int]:
        """By the metric's name. A file may lack some. Under `trace` may stand the name of each run's log."""
        metrics = self.layout.metrics
        found = {
            name: self._find(f"metric.{name}" if self._exported else heading)
            for name, heading in metrics.items()
        }
        first = next(iter(metrics))
        if self._exported and len(metrics) == 1 and found[first] is None:
            found[first] = self._find("score")
        is_taken = self._exported or TRACE in {*metrics, *self.domain.names}
        if entries.takes_logs(self.snapshot) and not is_taken:
            found[TRACE] = self._find(TRACE)
        columns = {name: column for name, column in found.items() if column is not None}
        return columns or {first: self.table.require(f"metric.{first}" if self._exported else metrics[first])}

    def _filled(self, row: int) -> dict[str, int]:
        """The result columns in which the row has an entry."""
        return {name: column for name, column in self._results.items() if not self.table.blank(row, column)}

    def _is_skipped(self, row: int) -> bool:
        texts = (self.table.text(row, column) for column in self._filled(row).values())
        return all(map(entries.SKIPPED.fullmatch, texts))

    def _kind(self, row: int) -> str:
        column = None if KIND in self.layout.metrics else self._own_column(KIND)
        is_empty = column is None or cells.is_missing(self.table.cell(row, column))
        return "" if is_empty else self._own_text(row, KIND)

    def _is_export(self) -> bool:
        """Its user may have removed columns; and a scenario may have values called `system` and `origin`."""
        theirs = {cells.heading_key(name) for name in self.domain.names if self._find(f"x.{name}") is None}
        own = self._known - theirs
        return own >= {"system", "score"} and ("origin" in own or any(key.startswith("x.") for key in own))

    def _find(self, heading: str) -> int | None:
        return self.table.find(heading) if cells.heading_key(heading) in self._known else None

    def _columns(self, names: Sequence[str], *, importing: bool = False) -> dict[str, int]:
        found = {name: self._find(f"x.{name}") for name in names}
        found |= {name: self._find(self.layout.headings[name]) for name in names if found[name] is None}
        if importing:  # the user's own file has none of a sheet's columns
            metrics = set(map(cells.heading_key, self.layout.metrics))
            bare = [n for n, place in found.items() if place is None and cells.heading_key(n) not in metrics]
            found |= {name: self._find(name) for name in bare}
        return {name: place for name, place in found.items() if place is not None}

    def _given(self, row: int, scenario: Scenario | None) -> EnteredOutcome | None:
        """None for a run that was skipped. With no scenario, as for a proxy, no log is read."""
        table, filled = self.table, self._filled(row)
        texts = {column: table.text(row, column) for column in filled.values()}
        if words := [column for column, text in texts.items() if entries.is_word(text)]:
            if len(words) < len(texts):
                problem = "this word is for the whole run, which has other values; leave the cell empty, or the others"
                raise table.error(row, words[0], problem)
            given = [entries.given_by_word(text) for text in texts.values()]
            return next(filter(None, given), None)
        named = {
            column: entries.log_named(self.snapshot, text, table.path.parent)
            for column, text in texts.items()
        }
        logs = [column for column, path in named.items() if path and scenario is not None]
        if len({texts[column] for column in logs}) > 1:
            raise table.error(row, logs[-1], "a run has one log; put all its signals in one file")
        # With several metrics, a dash or n/a marks one that was not measured.
        numbers = {
            name: self._number(row, column)
            for name, column in filled.items()
            if column not in logs and not (len(filled) > 1 and cells.is_missing(table.cell(row, column)))
        }
        typed = {**numbers, KIND: kind} if (kind := self._kind(row)) else numbers
        log = named[logs[0]] if logs else None
        try:
            return entries.given_by_values(self.snapshot, typed, log, scenario or {}, self._run_scorer)
        except InputError as error:
            raise table.error(row, logs[0] if logs else self._result, str(error)) from None

    def _number(self, row: int, column: int) -> float:
        try:
            return self.table.result(row, column)
        except InputError as error:
            raise InputError(
                f"{error} A run with no result takes the word error, invalid or skipped."
            ) from None

    def _value(self, row: int, column: int, name: str) -> Any:
        if name not in self.domain.choices:
            raise self.table.error(
                row, column, "a list can't be read here; name the scenario by the pool's id"
            )
        if self._is_absent(row, column, name):
            return None
        if choices := self.domain.choices[name]:
            return self.table.choice(row, column, choices)
        number = self.table.number(row, column)
        try:
            return self.domain.scale(name).typed(number)
        except ValueError as problem:
            raise self.table.error(row, column, str(problem)) from None

    def _is_absent(self, row: int, column: int, name: str) -> bool:
        """An empty cell, or n/a, for a conditional parameter. A choice may itself be called `none`."""
        if not self.domain.scale(name).when or not cells.is_missing(self.table.cell(row, column)):
            return False
        choices = {cells.as_text(choice).casefold() for choice in self.domain.choices[name] or ()}
        return self.table.text(row, column).casefold() not in choices

    def _with_edits(self, row: int, columns: dict[str, int], recorded: Scenario, edits: Scenario) -> Scenario:
        try:
            return with_edits(self.domain, recorded, edits)
        except BadValue as error:
            raise self.table.error(row, columns.get(error.name, self._result), str(error)) from None

    def _differs(self, row: int, column: int, name: str, recorded: Any) -> bool:
        if self.table.shows(row, column, recorded):
            return False
        text = self.table.text(row, column)
        if isinstance(recorded, str) and cells.reads_as_number(recorded) and cells.same_id(text, recorded):
            if text not in (self.domain.choices[name] or ()):
                return False
            if len(text) < len(recorded):
                problem = (
                    f"{recorded!r} was asked for, and a spreadsheet may have made {text!r} of it; "
                    f"type {recorded} as text, or skip the run and import what was run"
                )
                raise self.table.error(row, column, problem)
        value = self._value(row, column, name)
        if isinstance(value, float) and isinstance(recorded, int | float):
            return not is_rounding(value, recorded)
        return bool(value != recorded)

    def _rows_of(self, system: str) -> list[int]:
        """An export holds the runs of all systems."""
        rows, column = range(len(self.table)), self._find("system")
        if column is None or not self._exported:
            return list(rows)
        return [row for row in rows if self.table.text(row, column) == system]

    def ids(self) -> list[str]:
        """Of the rows that have a result."""
        table, ids = self.table, self.table.require("id")
        return [table.text(row, ids) for row in self._rows_of(TARGET) if self._filled(row)]

    def _mark(self, row: int) -> str | None:
        column = self._find("why")
        marks = [] if column is None else MARK.findall(self.table.text(row, column))
        return marks[-1].lower() if marks else None

    def _foreign_sign(self, row: int, run: Run) -> tuple[str, str] | None:
        """The heading of the cell which shows that this row is not of this run, and how it shows that."""
        if self._mark(row) not in (None, run_mark(self.snapshot, run)):
            return "why", (
                f"its ref is not that of {run.id} in {self.snapshot.path}, so the row is from another campaign, "
                "from before the ledger was restored, or under another run's id"
            )
        if not self._exported:
            return None
        seed, version, state = (self._own_text(row, heading) for heading in ("seed", "version", "state"))
        if seed and not cells.same_id(seed, str(run.seed)) and cells.number_or_nan(seed) != run.seed:
            return (
                "seed",
                f"{run.id} has another seed in {self.snapshot.path}, so this is another campaign's run",
            )
        if version and state == "done" and not cells.same_id(version, run.version):
            return "version", f"this result is of version {version!r}, and {run.id} is of {run.version!r}"
        return None

    def _own_column(self, heading: str) -> int | None:
        """One of a sheet's or an export's own columns, if that is still there and is no parameter's."""
        is_parameter = heading in self.domain.names and self._find(f"x.{heading}") is None
        return None if is_parameter else self._find(heading)

    def _own_text(self, row: int, heading: str) -> str:
        column = self._own_column(heading)
        return "" if column is None else self.table.text(row, column)

    def require_replaceable(self) -> None:
        """Refuses if the file holds a result that this folder has not recorded."""
        table, ids = self.table, self.table.require("id")
        for row in self._rows_of(TARGET):
            if not self._filled(row) or (self._exported and self._own_text(row, "state") == "done"):
                continue
            run = self.snapshot.state.runs.get(table.text(row, ids).lower())
            if run is None or self._foreign_sign(row, run):
                raise InputError(
                    f"{table.where(row, self._result)} holds a result that is not on record in "
                    f"{self.snapshot.path}, and may be another campaign's. Choose another name."
                )
            if not self._is_recorded(row, run):
                raise InputError(
                    f"{table.path} holds a result for {run.id} that is not on record. "
                    f"First: weakspot tell {quoted(self.snapshot.path)} {quoted(table.path)}. Or choose another name."
                )

    def _is_recorded(self, row: int, run: Run) -> bool:
        if run.state in ("pending", "running", "unknown"):
            return False
        numbers = {
            name: self.table.result(row, column)
            for name, column in self._filled(row).items()
            if cells.reads_as_score(self.table.cell(row, column))
        }
        return not numbers or ever_had(run, self.snapshot.state.requirements.keyed(numbers), tolerance=1e-5)

    def told(self) -> list[ResultEntry]:
        """The rows that have a result."""
        table, ids, results = self.table, self.table.require("id"), []
        columns = self._columns(editable_names(self.domain))
        pool_ids = self._find("row") if "row" in self.layout.own_columns else None
        if not columns and pool_ids is None and self._find("why") is not None and len(table.headings) > 3:
            raise InputError(
                f"{table.path} has none of the columns {', '.join(shown_names(self.domain)[:5])}, so it looks like "
                "another campaign's sheet. Check the folder. To record it by its ids alone, remove the column why."
            )
        self._require_own_rows(ids, columns)
        edited = {}
        for row in self._rows_of(TARGET):
            if not self._filled(row):
                continue
            if table.blank(row, ids):
                raise table.error(
                    row, ids, "it is empty; a result that was not asked for goes in with `weakspot import`"
                )
            run = find_run(self.snapshot.state, table.text(row, ids), table.where(row, ids))
            if self._is_skipped(row):
                results.append(ResultEntry(run.id, None, where=table.where(row, self._result)))
                continue
            recorded = self.snapshot.scenario(run)
            self._require_its_candidate(row, run, recorded)
            as_run = self._as_run(row, run, recorded, columns, pool_ids)
            given = self._given(row, self.domain.values(as_run) if as_run else recorded)
            results.append(ResultEntry(run.id, given, as_run=as_run, where=table.where(row, self._result)))
            if as_run:
                edited[row] = {name: x for name, x in as_run[0].items() if x != recorded.get(name)}
        self._warn_if_far_outside(edited, columns)
        return results

    def _require_its_candidate(self, row: int, run: Run, recorded: Scenario) -> None:
        """By its code name or, as in an export, its own."""
        column = self._columns([CANDIDATE]).get(CANDIDATE) if self.domain.candidates else None
        if column is None:
            return
        code = code_names(self.snapshot.state)[recorded[CANDIDATE]]
        if self.table.text(row, column).casefold() != code and not self.table.shows(
            row, column, recorded[CANDIDATE]
        ):
            problem = f"{run.id} is a run of {code}. Enter its result in its own row; if it wasn't run, enter skipped"
            raise self.table.error(row, column, problem)

    def _require_own_rows(self, ids: int, columns: dict[str, int]) -> None:
        """Rows with no result yet count as evidence too, but their faults hold nothing up."""
        table, rows = self.table, []
        for row in self._rows_of(TARGET):
            if (run := self.snapshot.state.runs.get(table.text(row, ids).lower())) is None:
                continue
            if self._filled(row) and (sign := self._foreign_sign(row, run)):
                raise table.error(row, table.require(sign[0]), f"{sign[1]}. {FOREIGN_CURE}")
            recorded = self.snapshot.scenario(run)
            with contextlib.suppress(InputError):
                as_run = self._as_run(row, run, recorded, columns, None)
                values = as_run[0] if as_run and as_run != run.planned else recorded
                both = columns.keys() & values.keys() & recorded.keys()
                edits = {n: values[n] for n in columns if n in both and values[n] != recorded[n]}
                rows.append(SheetRow(row, run, recorded, edits, marked=self._mark(row) is not None))
        if mismatch := find_mismatch(self.snapshot, rows, list(columns)):
            cure = (
                "Check the folder and the order of the rows. "
                "If these values were really run, `skip` the runs and `import` the rows"
            )
            raise table.error(mismatch.row, columns[mismatch.name], f"{mismatch.problem}. {cure}")

    def _warn_if_far_outside(self, scenarios: Mapping[int, Scenario], columns: dict[str, int]) -> None:
        """One warning for each column, as the likely causes are another unit and a slipped decimal mark."""
        for name, column in columns.items():
            values = {row: scenario[name] for row, scenario in scenarios.items() if name in scenario}
            if not values or self.domain.choices[name]:
                continue
            scale = self.domain.scale(name)
            positions = scale.positions(list(values.values()))
            far = [row for row, at in zip(values, positions, strict=True) if max(-at, at - 1) > FAR_OUTSIDE]
            if far:
                low, high = scale.low, scale.high
                more = f", like {len(far) - 1} more in this column" if len(far) > 1 else ""
                self.warnings.append(
                    f"{self.table.where(far[0], column)}: {values[far[0]]:g} is far outside {low:g} to {high:g}"
                    f"{more}. It is taken as it stands; check its unit and its decimal mark. "
                    "`weakspot amend --as-run` corrects it."
                )

    def _as_run(
        self, row: int, run: Run, recorded: Scenario, columns: dict[str, int], pool_ids: int | None
    ) -> Stored | None:
        known = self.snapshot.pool_id(run)
        named = None if pool_ids is None else self.table.text(row, pool_ids)
        if pool_ids is not None and known and named and not self._names_id(row, pool_ids, known):
            problem = f"{run.id} is row {known!r} of the pool; skip it, and import the row that was run"
            raise self.table.error(row, pool_ids, problem)
        edits = {
            name: self._value(row, columns[name], name) for name in self._differing(row, columns, recorded)
        }
        if edits and run.planned and self._holds(row, columns, self.domain.values(run.planned)):
            return run.planned
        if not edits:
            return None
        scenario = self._with_edits(row, columns, recorded, edits)
        return None if scenario == recorded else (scenario, None)

    def _names_id(self, row: int, column: int, known: str) -> bool:
        text = cells.unguard(self.table.text(row, column))
        return self.table.shows(row, column, known) or cells.same_id(text, cells.as_text(known))

    def _differing(self, row: int, columns: dict[str, int], scenario: Scenario) -> Iterator[str]:
        return (
            name for name, column in columns.items() if self._differs(row, column, name, scenario.get(name))
        )

    def _holds(self, row: int, columns: dict[str, int], scenario: Scenario) -> bool:
        return next(self._differing(row, columns, scenario), None) is None
