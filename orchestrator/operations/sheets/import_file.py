"""Reading a file of earlier results, whose rows name their scenarios and have no run's id."""

import shlex
from collections.abc import Hashable
from functools import cached_property

from orchestrator.campaign.model import TARGET
from orchestrator.errors import InputError
from orchestrator.operations.importing import ImportedResult
from orchestrator.operations.sheets.reading import Sheet
from orchestrator.scenarios.candidates import with_candidate
from orchestrator.scenarios.domain import CANDIDATE, Stored
from orchestrator.scenarios.matching import as_rows
from orchestrator.tables import cells
from orchestrator.tables.summaries import find_summaries


class ImportFile(Sheet):
    def results(self, system: str, version: str | None) -> tuple[list[ImportedResult], int]:
        """The rows that have a result, and the number of those that have none."""
        self._left_out: set[str] = set()  # the conditional parameters that the user has been warned about
        table, results = self.table, []
        columns = self._columns(self.domain.feature_columns, importing=True)
        if self._pool_ids is None:
            for name in self.domain.feature_columns:
                if name not in columns:
                    table.require(self.layout.headings[name])
        summaries = self._summary_rows(columns)
        rows = [row for row in self._rows_of(system) if row not in summaries]
        filled = [row for row in rows if self._filled(row) and not self._is_skipped(row)]
        versions = {row: self._version(row, system, version) for row in filled}
        given = {row: self._stored(row, columns) for row in filled}
        self._warn_if_far_outside({row: scenario for row, (scenario, _) in given.items()}, columns)
        found = self._found_by_features(list(given.values()))
        for row, stored in zip(filled, found, strict=True):
            scenario = None
            if system == TARGET:
                self._require_unasked(row, columns)
                scenario = self.domain.values(stored)
            result = self._given(row, scenario)
            assert result, "skipped rows were left out"
            results.append(ImportedResult(stored, result, versions[row]))
        return results, len(rows) - len(results)

    def why_empty(self, system: str) -> str | None:
        """Why an export has no row for this system."""
        if self._rows_of(system):
            return None
        if not self._exported or not len(self.table):
            return f"{self.table.path} has headings but no rows."
        column = self.table.require("system")
        systems = sorted({self.table.text(row, column) for row in range(len(self.table))} - {""})
        return (
            f"{self.table.path} is an export with no run of {system!r}. Its column system has: "
            f"{', '.join(systems) or 'nothing'}. Give one of these as --system, or rename it in that column."
        )

    def _summary_rows(self, columns: dict[str, int]) -> set[int]:
        if self._exported:  # a summary that is added to an export names no system
            return set()
        names = {column: self.domain.choices.get(name) or [] for name, column in columns.items()}
        if self._pool_ids is not None:
            names[self._pool_ids] = list(self._places)
        known = {
            column: {cells.as_text(name).casefold() for name in texts} for column, texts in names.items()
        }
        found = find_summaries(self.table, known)
        for row, column in found.items():
            self.warnings.append(
                f"{self.table.where(row, column)}: the row {self.table.text(row, column)!r} looks like a summary "
                "of the others, and is left out. If it is a run, rename it and import the file again."
            )
        return set(found)

    def _require_unasked(self, row: int, columns: dict[str, int]) -> None:
        """Imported, a run sheet would leave its runs open, and they would be made a second time."""
        if self._exported or (column := self._find("id")) is None:
            return
        run = self.snapshot.state.runs.get(self.table.text(row, column).lower())
        if not run or run.state not in ("pending", "unknown") or self._foreign_sign(row, run):
            return
        if self._holds(row, columns, self.snapshot.scenario(run)):
            raise self.table.error(
                row, column, f"{run.id} waits for this result; record it with `weakspot tell`"
            )

    def _version(self, row: int, system: str, version: str | None) -> str:
        """The build that gave the row's result. Where builds have names, the user or the file must say which."""
        column, spec = self._version_column, self.snapshot.campaign.systems[system]
        named = "" if column is None else self.table.text(row, column)
        accepted = [spec.version, *spec.compatible] if version is None else [version]
        if column is not None and named:
            fitting = [known for known in accepted if known == named] or [
                known for known in accepted if cells.same_id(named, known)
            ]
            if not fitting:
                problem = (
                    f"this result is of version {named!r}, not {accepted[0]!r}; "
                    "import each version's rows with its --version"
                )
                raise self.table.error(row, column, problem)
            return fitting[0]
        if version is None and spec.version and not (self._exported and "" in accepted):
            raise InputError(
                f"{self.table.path} doesn't say which build gave its results. If it was the one under test, add "
                f"--version {shlex.quote(spec.version)}; otherwise add --version with that build's name."
            )
        return version or ""

    @cached_property
    def _version_column(self) -> int | None:
        column = self._find("version")
        theirs = self._columns(["version"] if "version" in self.domain.names else [])
        return None if column in theirs.values() else column

    @cached_property
    def _pool_ids(self) -> int | None:
        if not (rows := self.domain.rows):
            return None
        has_row = "x.row" in map(cells.heading_key, self.layout.headings.values())
        theirs = has_row and self._find("x.row") is None
        own = None if theirs else self._find("row")  # the pool may have a column of that name
        return self._find(rows.layout.id) if own is None and rows.layout.id else own

    @cached_property
    def _places(self) -> dict[str, int]:
        ids = self.domain.rows.ids if self.domain.rows else ()
        return {cells.as_text(known): place for place, known in enumerate(ids)}

    @cached_property
    def _ids_by_key(self) -> dict[Hashable, list[str]]:
        ids: dict[Hashable, list[str]] = {}
        for known in self._places:
            ids.setdefault(cells.id_key(known), []).append(known)
        return ids

    def _place_by_id(self, row: int, column: int) -> int | None:
        """In a comparison, the candidate picks one of that id's rows."""
        if (place := self._last_place_by_id(row, column)) is None or not self.domain.candidates:
            return place
        found = self._columns([CANDIDATE], importing=True).get(CANDIDATE)
        name = self._value(row, self.table.require(CANDIDATE) if found is None else found, CANDIDATE)
        return with_candidate(self.domain, ({}, place), name)[1]

    def _last_place_by_id(self, row: int, column: int) -> int | None:
        text = self.table.text(row, column)
        if text in self._places:
            return self._places[text]
        text = cells.unguard(text)  # our CSV, saved as a workbook
        candidates = self._places if "e" in text.lower() else self._ids_by_key.get(cells.id_key(text), ())
        alike = [self._places[known] for known in candidates if cells.same_id(text, known)]
        if len(alike) > 1:
            raise self.table.error(
                row, column, f"{text!r} may mean {len(alike)} of the pool's ids; write it in full"
            )
        return alike[0] if alike else None

    def _stored(self, row: int, columns: dict[str, int]) -> Stored:
        if self._pool_ids is not None:
            if (place := self._place_by_id(row, self._pool_ids)) is not None:
                return {}, place
            if len(columns) < len(self.domain.feature_columns):
                problem = "the pool has no such id; correct it, or give all the feature columns"
                raise self.table.error(row, self._pool_ids, problem)
        values = {name: self._value(row, column, name) for name, column in columns.items()}
        scenario = self._with_edits(row, columns, values, {})
        for name in values.keys() - scenario.keys() - self._left_out:
            if values[name] is not None:
                self._left_out.add(name)
                self.warnings.append(
                    f"{self.table.where(row, columns[name])}: {name} has a value only when "
                    f"{self.domain.scale(name).when}. It is left out here, and in any other such row."
                )
        return scenario, None

    def _found_by_features(self, stored: list[Stored]) -> list[Stored]:
        """In a pool, a file with no ids names rows by their features, perhaps with fewer digits."""
        if self._pool_ids is not None:
            return stored
        return as_rows(self.domain, [scenario for scenario, _ in stored])
