"""Reading scenarios that have no results, such as a test plan: column by column, as there may be very many."""

import contextlib
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.spatial import KDTree

from orchestrator.errors import InputError
from orchestrator.operations.sheets.import_file import ImportFile
from orchestrator.scenarios.domain import CANDIDATE, Floats, Ints, row_numbers
from orchestrator.scenarios.matching import absent_where, as_rows
from orchestrator.scenarios.pool_codes import survive_as_numbers
from orchestrator.scenarios.signals import with_points
from orchestrator.store.snapshot import Snapshot
from orchestrator.tables import cells
from orchestrator.tables.grid import Grid, arrow_grid, cell_name
from orchestrator.tables.writing import arrow_array

SAME_FEATURE = 1e-4  # of its range. A spreadsheet may have dropped digits.
_PLAIN = rf"^-?[0-9]+(?:[.,][0-9]+)?{cells.EXPONENT}$"


class ScenarioFile(ImportFile):
    """Every row is a scenario, named as for `import`."""

    @staticmethod
    def from_python(snapshot: Snapshot, scenarios: Any) -> "ScenarioFile":
        """Of a list of dicts, or of what Arrow takes for a table."""
        try:
            if isinstance(scenarios, list | tuple):
                flat = [with_points(snapshot.domain.signals, scenario) for scenario in scenarios]
                grid = _dict_grid(flat, snapshot.domain.feature_columns)
            else:
                grid = arrow_grid(pa.table(scenarios))
        except (AttributeError, TypeError, ValueError, pa.ArrowException) as error:
            raise InputError(
                f"Give the scenarios as a list of dicts, or as a table with columns of one length ({error})."
            ) from None
        return ScenarioFile(snapshot, Path("scenarios"), grid=grid)

    def _result_columns(self) -> dict[str, int]:
        return {"": 0}  # it needs none

    @cached_property
    def _features(self) -> dict[str, int]:
        """The column of each feature; or none, where only the pool's ids name the scenarios."""
        names = self.domain.feature_columns
        # With no results to read, a heading that is both a metric's and a parameter's is the parameter's.
        columns = self._columns(names)
        columns |= {n: place for n in names if n not in columns and (place := self._find(n)) is not None}
        if self._pool_ids is not None and not {*names} <= columns.keys() & self.domain.choices.keys():
            return {}
        for name in names:
            if name not in columns and not self.domain.scale(name).when:
                self.table.require(name)
        return columns

    def scenarios(self) -> tuple[dict[str, np.ndarray], Ints]:
        """The features' values (n,), with None for an absent one; and each scenario's row of the pool, or -1."""
        if not self._features:
            return {}, np.array([self._required_place(row) for row in range(len(self.table))], np.int64)
        values = {name: self._values(name) for name in self.domain.feature_columns}
        for name, absent in absent_where(self.domain, values).items():
            self._apply_when(name, values[name], absent)
        return values, self._pool_rows(values)

    def _values(self, name: str) -> np.ndarray:
        if (column := self._features.get(name)) is None:
            return np.full(len(self.table), None)
        given, scale = self.table.column(column), self.domain.scale(name)
        numbers = np.full(len(given), np.nan)
        if name in self.domain.choices and not (self.domain.choices[name] or scale.integer):
            numbers = self._plain_numbers(given, column)
        values, known = numbers.astype(object), dict[str, Any]()
        for row in np.flatnonzero(~np.isfinite(numbers) | (scale.log & (numbers <= 0))).tolist():
            if (key := repr(given[row])) not in known:
                known[key] = self._value(row, column, name)
            values[row] = known[key]
        return values

    def _plain_numbers(self, given: list[Any], column: int) -> Floats:
        """A short cut past `_value`, which takes twenty times as long. NaN for a cell that needs it."""
        if not self.table.is_text:
            return np.array(
                [c if type(c) in (int, float) and abs(c) < 2**53 else np.nan for c in given], float
            )
        texts = pa.array(given, pa.string())
        plain = pc.match_substring_regex(texts, _PLAIN)
        doubtful = pc.match_substring_regex(texts, f"^{cells.EITHER.pattern}$")
        for mark in ".,":
            marked = pc.and_(doubtful, pc.match_substring(texts, mark))
            if marked.true_count and self.table.style(column).decimal_mark(mark) != mark:
                plain = pc.and_not(plain, marked)
        numbers = pc.if_else(plain, pc.replace_substring(texts, ",", "."), None).cast(pa.float64())
        return np.asarray(numbers.to_numpy(zero_copy_only=False))

    def _apply_when(self, name: str, values: np.ndarray, absent: np.ndarray) -> None:
        given, when = np.array([value is not None for value in values], bool), self.domain.scale(name).when
        for row in np.flatnonzero(~absent & ~given)[:1].tolist():
            column = self._features[name] if name in self._features else self.table.require(name)
            raise self.table.error(row, column, f"{name} needs a value, since {when}; fill it in")
        for row in np.flatnonzero(absent & given)[:1].tolist():
            self.warnings.append(
                f"{self.table.where(row, self._features[name])}: {name} has a value only when {when}. "
                "It is left out here, and in any other such row."
            )
        values[absent] = None

    def _required_place(self, row: int) -> int:
        assert self._pool_ids is not None
        if (place := self._place_by_id(row, self._pool_ids)) is None:
            problem = "the pool has no such id; correct it, or give all the feature columns"
            raise self.table.error(row, self._pool_ids, problem)
        return place

    def _pool_rows(self, values: Mapping[str, np.ndarray]) -> Ints:
        """The features decide, as the ids may be the plan's own. An id chooses among rows with equal features."""
        rows = np.full(len(self.table), -1)
        if not (self.domain.rows and len(rows)):
            return rows
        x, pool_x = (
            self.domain.encode(values).x,
            self.domain.encode({}, np.arange(len(self.domain.rows.ids))).x,
        )
        if self._pool_ids is not None:
            rows[:] = [self._places.get(self.table.text(row, self._pool_ids), -1) for row in range(len(rows))]
            if candidates := list(self.domain.candidates):
                earlier = len(candidates) - 1 - np.array(list(map(candidates.index, values[CANDIDATE])))
                rows[:] = np.where(rows < 0, -1, rows - earlier)
            rows[np.abs(pool_x[rows] - x).max(axis=1) > SAME_FEATURE] = -1
        # `as_rows` is slow for a scenario that is no row, so it gets only those near one.
        unnamed = np.flatnonzero((rows < 0) & np.isfinite(x).all(axis=1))
        gaps = KDTree(pool_x).query(x[unnamed], p=np.inf, distance_upper_bound=SAME_FEATURE)[0]
        near = unnamed[np.isfinite(gaps)]
        given = zip(*(column[near] for column in values.values()), strict=True)
        rows[near] = row_numbers(
            as_rows(self.domain, [dict(zip(values, each, strict=True)) for each in given])
        )
        return rows

    def other_columns(self) -> dict[str, pa.Array]:
        """The user's own, by heading. One that is empty or repeated gets its column's letter."""
        others: dict[str, pa.Array] = {}
        for column, heading in enumerate(self.table.headings):
            if column not in self._features.values():
                if not heading or heading in others:
                    heading = f"{heading or 'column'} {cell_name(0, column)[:-1]}"
                others[heading] = self._as_given(column)
        return others

    def _as_given(self, column: int) -> pa.Array:
        """Numbers where that changes no spelling, as it would that of 007; otherwise text."""
        values = self.table.column(column)
        if all(value is None or isinstance(value, int | float) for value in values):
            return arrow_array(values)
        texts = pa.array(
            [self.table.spelling(row, column) or None for row in range(len(values))], pa.string()
        )
        if self.table.is_text and survive_as_numbers(texts.drop_null().unique().to_pylist()):
            for kind in (pa.int64(), pa.float64()):
                with contextlib.suppress(pa.ArrowInvalid):
                    return texts.cast(kind)
        return texts


def _dict_grid(scenarios: Any, default_names: list[str]) -> Grid:
    names = list({name: None for scenario in scenarios for name in scenario.keys()})  # noqa: SIM118
    rows = (
        [value.item() if isinstance(value, np.generic) else value for value in map(scenario.get, names)]
        for scenario in scenarios
    )
    return Grid([(0, names or default_names), *enumerate(rows, 1)])
