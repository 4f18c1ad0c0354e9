"""The run sheet: writing it, reading it back, and reading a file of earlier results."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from orchestrator.campaign.model import Scenario
from orchestrator.campaign.space import Space
from orchestrator.driver.by_hand.desk import Told, find_run
from orchestrator.driver.by_hand.importing import TOLD_ERROR, Earlier
from orchestrator.driver.folder import Folder, Placed
from orchestrator.errors import InputError
from orchestrator.ledger.state import Run
from orchestrator.tables import cells
from orchestrator.tables.table import Table

MAX_SHEET_COLUMNS = 100  # a pool with more, such as an embedding, is named by its row alone
SKIPPED = re.compile(r"skip(ped)?", re.IGNORECASE)
ERROR = re.compile(r"error(?:\s*[:,-]\s*(.*))?", re.IGNORECASE | re.DOTALL)
LOG_FILE = re.compile(r".+\.(csv|tsv|txt|xlsx|parquet)", re.IGNORECASE)
Outcome = tuple[float | None, str]  # a score; or an error; or neither, for a skipped run


class Layout:
    """Which heading each value of a scenario stands under."""

    def __init__(self, folder: Folder) -> None:
        self.folder, self.domain = folder, folder.domain
        metric = folder.campaign.failure.metric
        self.pooled = not isinstance(self.domain, Space)
        own = {cells.heading_key(name) for name in ("id", "why", *["row"] * self.pooled)}
        self.metric = f"result.{metric}" if cells.heading_key(metric) in own else metric
        own.add(cells.heading_key(metric))
        keys = [cells.heading_key(name) for name in self.domain.names]
        self.headings = {
            n: f"x.{n}" if key in own else n for n, key in zip(self.domain.names, keys, strict=True)
        }

    @property
    def shown(self) -> list[str]:
        if isinstance(self.domain, Space):
            return self.domain.names
        groups = self.domain.layout.features.values()
        embedded = {column for group in groups if len(group) > 1 for column in group}
        return [name for name in self.domain.choices if name not in embedded][:MAX_SHEET_COLUMNS]


def sheet_rows(folder: Folder, runs: Sequence[Run]) -> Iterator[list[Any]]:
    layout = Layout(folder)
    names, pooled = layout.shown, layout.pooled
    yield ["id", *["row"] * pooled, *(layout.headings[name] for name in names), layout.metric, "why"]
    for run in runs:
        scenario = folder.scenario(run)
        yield [
            run.id,
            *[folder.row_id(run)] * pooled,
            *(scenario.get(name) for name in names),
            None,
            run.reason,
        ]


def worded_outcome(folder: Folder, text: str, scenario: Scenario | None, beside: Path) -> Outcome | None:
    """What a result means that is no number: `skipped`, `error`, or the name of a log for the target's scorer."""
    if SKIPPED.fullmatch(text):
        return None, ""
    if found := ERROR.fullmatch(text):
        return None, found[1] or TOLD_ERROR
    if folder.campaign.target.scorer and scenario is not None and LOG_FILE.fullmatch(text):
        from orchestrator.driver.by_hand.scoring import score_log

        return score_log(folder, scenario, beside / Path(text).expanduser()), ""
    return None


class Sheet:
    """A user's table, read against a campaign."""

    def __init__(self, folder: Folder, path: Path) -> None:
        self.folder, self.layout, self.domain = folder, Layout(folder), folder.domain
        names = self.domain.names[:MAX_SHEET_COLUMNS]
        self.table = Table(path, ["id", self.layout.metric, *names, *(f"x.{name}" for name in names)])
        exported = self.table.find("origin") is not None and self.table.find(self.layout.metric) is None
        self._result = self.table.require("score" if exported else self.layout.metric)
        self._known = {cells.heading_key(heading) for heading in self.table.headings}

    def _find(self, heading: str) -> int | None:
        return self.table.find(heading) if cells.heading_key(heading) in self._known else None

    def _columns(self, names: Sequence[str], *, importing: bool = False) -> dict[str, int]:
        found = {name: self._find(f"x.{name}") for name in names}
        found = {
            n: self._find(self.layout.headings[n]) if place is None else place for n, place in found.items()
        }
        if importing:  # the user's own file has none of a sheet's columns
            metric = cells.heading_key(self.folder.campaign.failure.metric)
            bare = [n for n, place in found.items() if place is None and cells.heading_key(n) != metric]
            found |= {name: self._find(name) for name in bare}
        return {name: place for name, place in found.items() if place is not None}

    def _outcome(self, row: int, scenario: Scenario | None) -> Outcome:
        text = self.table.text(row, self._result)
        try:
            worded = worded_outcome(self.folder, text, scenario, self.table.path.parent)
        except InputError as error:
            raise self.table.error(row, self._result, str(error)) from None
        try:
            return worded or (self.table.number(row, self._result), "")
        except InputError as error:
            raise InputError(f"{error} A run with no result takes the word error or skipped.") from None

    def _value(self, row: int, column: int, name: str) -> Any:
        if name not in self.domain.choices:
            raise self.table.error(
                row, column, "a list can't be read here; name the scenario by the pool's id"
            )
        if choices := self.domain.choices[name]:
            return self.table.choice(row, column, choices)
        number = self.table.number(row, column)
        try:
            return self.domain.parameters[name].typed(number) if isinstance(self.domain, Space) else number
        except ValueError as problem:
            raise self.table.error(row, column, str(problem)) from None

    def _differs(self, row: int, column: int, name: str, recorded: Any) -> bool:
        if self.table.text(row, column) == cells.as_text(recorded):
            return False
        value = self._value(row, column, name)
        if isinstance(value, float) and isinstance(recorded, int | float):
            # A spreadsheet saves the digits that it shows, which are six or more unless the user says otherwise.
            return all(value != float(f"{recorded:.{digits}g}") for digits in range(6, 18))
        return bool(value != recorded)

    def ids(self) -> list[str]:
        """Of the rows that have a result."""
        table, ids = self.table, self.table.require("id")
        return [table.text(row, ids) for row in range(len(table)) if not table.blank(row, self._result)]

    def untold(self) -> list[str]:
        runs = self.folder.state.runs
        return [
            i
            for i in self.ids()
            if i.lower() not in runs or runs[i.lower()].state in ("pending", "running", "unknown")
        ]

    def told(self) -> list[Told]:
        """The rows that have a result."""
        table, ids, results = self.table, self.table.require("id"), []
        features = set(self.folder.feature_columns)
        columns = self._columns([name for name in self.layout.shown if name in features])
        pool_ids = self._find("row") if self.layout.pooled else None
        for row in range(len(table)):
            if table.blank(row, self._result):
                continue
            if table.blank(row, ids):
                raise table.error(
                    row, ids, "it is empty; a result that was not asked for goes in with `weakspot import`"
                )
            run = find_run(self.folder.state, table.text(row, ids), table.where(row, ids))
            if SKIPPED.fullmatch(table.text(row, self._result)):
                results.append(Told(run.id, where=table.where(row, self._result)))
                continue
            recorded = self.folder.scenario(run)
            as_run = self._as_run(row, run, recorded, columns, pool_ids)
            outcome = self._outcome(row, recorded | as_run[0] if as_run else recorded)
            results.append(Told(run.id, *outcome, as_run=as_run, where=table.where(row, self._result)))
        return results

    def _as_run(
        self, row: int, run: Run, recorded: Scenario, columns: dict[str, int], pool_ids: int | None
    ) -> Placed | None:
        known = self.folder.row_id(run)
        named = None if pool_ids is None else self.table.text(row, pool_ids)
        if pool_ids is not None and known and named and not cells.same_id(named, known):
            problem = f"{run.id} is row {known!r} of the pool; skip it, and import the row that was run"
            raise self.table.error(row, pool_ids, problem)
        edits = {
            n: self._value(row, c, n) for n, c in columns.items() if self._differs(row, c, n, recorded[n])
        }
        if (
            edits
            and run.planned
            and not any(
                self._differs(
                    row, column, name, self.folder.scenario(Run("", run.origin, 0, *run.planned))[name]
                )
                for name, column in columns.items()
            )
        ):
            return run.planned
        return (recorded | edits, None) if edits else None

    def earlier(self, system: str, version: str | None) -> tuple[list[Earlier], int]:
        """The rows that have a result, and the number of those that have none."""
        table, results = self.table, []
        systems = (
            self._find("system") if self._find("origin") is not None else None
        )  # an export holds all systems
        rows = [r for r in range(len(table)) if systems is None or table.text(r, systems) == system]
        columns = self._columns(self.folder.feature_columns, importing=True)
        if self._pool_ids is None:
            for name in self.folder.feature_columns:
                if name not in columns:
                    table.require(self.layout.headings[name])
        for row in rows:
            if not table.blank(row, self._result) and not SKIPPED.fullmatch(table.text(row, self._result)):
                self._require_version(row, system, version)
                placed = self._placed(row, columns)
                scenario = (
                    self.folder.scenario(Run("", "imported", 0, *placed)) if system == "target" else None
                )
                results.append(Earlier(placed, self._outcome(row, scenario)[0]))
        return results, len(rows) - len(results)

    def _require_version(self, row: int, system: str, version: str | None) -> None:
        column = self._find("version")
        if column is None or column in self._columns(["version"] * ("version" in self.domain.names)).values():
            return
        named, spec = self.table.text(row, column), self.folder.campaign.systems[system]
        accepted = [spec.version, *spec.compatible] if version is None else [version]
        if named and not any(cells.same_id(named, known) for known in accepted):
            problem = (
                f"this result is of version {named!r}, not {accepted[0]!r}; "
                "import each version's rows with its --version"
            )
            raise self.table.error(row, column, problem)

    @cached_property
    def _pool_ids(self) -> int | None:
        if isinstance(self.domain, Space):
            return None
        theirs = (
            "x.row" in map(cells.heading_key, self.layout.headings.values()) and self._find("x.row") is None
        )
        own = None if theirs else self._find("row")  # the pool may have a column of that name
        return self._find(self.domain.layout.id) if own is None and self.domain.layout.id else own

    @cached_property
    def _places(self) -> dict[str, int]:
        assert not isinstance(self.domain, Space)
        return {known: place for place, known in enumerate(self.domain.ids)}

    def _place_by_id(self, row: int, column: int) -> int | None:
        text = self.table.text(row, column)
        if text in self._places:
            return self._places[text]
        alike = [place for known, place in self._places.items() if cells.same_id(text, known)]
        if len(alike) > 1:
            raise self.table.error(
                row, column, f"{text!r} may mean {len(alike)} of the pool's ids; write it in full"
            )
        return alike[0] if alike else None

    def _placed(self, row: int, columns: dict[str, int]) -> Placed:
        if self._pool_ids is not None:
            if (place := self._place_by_id(row, self._pool_ids)) is not None:
                return {}, place
            if len(columns) < len(self.folder.feature_columns):
                problem = "the pool has no such id; correct it, or give all the feature columns"
                raise self.table.error(row, self._pool_ids, problem)
        scenario = {name: self._value(row, column, name) for name, column in columns.items()}
        if not isinstance(self.domain, Space) and self._pool_ids is None:
            identity = self.domain.encode({name: [value] for name, value in scenario.items()}).identities()[0]
            if identity in self._places_by_features:
                return {}, self._places_by_features[identity]
        return scenario, None

    @cached_property
    def _places_by_features(self) -> dict[Any, int]:
        assert not isinstance(self.domain, Space)
        places = range(len(self.domain.table))
        points = self.domain.at_places(places)
        return dict(zip(points.at(points.x).identities(), places, strict=True))
