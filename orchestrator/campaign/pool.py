"""A pool: a fixed table of scenarios."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from orchestrator.campaign.axes import ChoiceAxis
from orchestrator.campaign.constraints import Constraint, all_hold
from orchestrator.campaign.model import Scenario
from orchestrator.domain import Bools, Feature, Floats, Ints, Points
from orchestrator.errors import InputError
from orchestrator.tables import cells

# This many columns named prefix + number, matched by one glob, are an embedding and are scaled as one.
EMBEDDING_COLUMNS = 32
MAX_CATEGORIES = 500  # a feature with more codes than this is learned from as a number


@dataclass(frozen=True)
class Layout:
    """What the table's columns are for, by their names in the table."""

    id: str | None
    features: dict[str, list[str]]  # a feature's name, and the column or columns that hold it
    results: list[str]


def group_features(pattern: str, columns: Sequence[str]) -> dict[str, list[str]]:
    matched = [name for name in columns if fnmatchcase(name.casefold(), pattern.casefold())]
    stems = {re.sub(r"\d+$", "#", name) for name in matched}
    if len(matched) >= EMBEDDING_COLUMNS and len(stems) == 1:
        return {pattern: matched}
    return {name: [name] for name in matched}


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))


def is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


class Pool:
    """A `Domain` whose members are the table's rows that meet the constraints.

    A *place* is a row's position in the table, which the ledger records. `Points.rows` count members.
    """

    def __init__(self, table: pa.Table, layout: Layout, constraints: Sequence[str] = ()) -> None:
        self.table, self.layout = table, layout
        self.names = [name for name in table.column_names if name not in layout.results]
        self._constraints = constraints

    @staticmethod
    def of_numbers(x: Floats, *, embedding: bool = False) -> "Pool":
        """A pool of the rows of x (n, d), with columns x0, x1 and so on."""
        table = pa.table({f"x{index}": column for index, column in enumerate(x.T)})
        names = table.column_names
        return Pool(table, Layout(None, {"x*": names} if embedding else {n: [n] for n in names}, []))

    @cached_property
    def ids(self) -> list[str]:
        if self.layout.id is None:
            return [str(place + 1) for place in range(len(self.table))]
        return [str(value) for value in self.table[self.layout.id].to_pylist()]

    @cached_property
    def choices(self) -> dict[str, list[Any] | None]:
        """For each scalar column of a scenario: its values if it is a category, else None."""
        kinds = {name: self.table.schema.field(name).type for name in self.names}
        return {
            name: None if is_number(kind) else sorted(set(self.table[name].to_pylist()), key=str)
            for name, kind in kinds.items()
            if not pa.types.is_nested(kind)
        }

    @cached_property
    def places(self) -> Ints:
        """Each member's place."""
        if not self._constraints:
            return np.arange(len(self.table), dtype=np.int64)
        columns = {name: self.table[name].to_numpy() for name in self.choices}
        codes = {
            name: self._numbers([name])[:, 0]
            for name, choices in self.choices.items()
            if choices and all(cells.is_missing(text) or cells.reads_as_number(text) for text in choices)
        }
        rules = [Constraint(text, self.choices, codes) for text in self._constraints]
        return np.flatnonzero(all_hold(rules, columns))

    def require_scenarios(self) -> None:
        if not len(self.places):
            raise InputError("no row of the pool meets them all; loosen them")

    def _numbers(self, columns: list[str]) -> Floats:
        first = self.table[columns[0]]
        if pa.types.is_string(first.type):
            return np.array([[cells.number_or_nan(code)] for code in first.to_pylist()])
        if is_list(first.type):
            flat = first.combine_chunks().flatten().to_numpy(zero_copy_only=False)
            return flat.astype(np.float64).reshape(len(self.table), -1)
        return np.column_stack([self.table[name].to_numpy() for name in columns]).astype(np.float64)

    @cached_property
    def _encoding(self) -> tuple[tuple[Feature, ...], dict[str, Any], Floats]:
        features, scales, parts, end = [], dict[str, Any](), [], 0
        for name, columns in self.layout.features.items():
            kind: Any
            if (choices := self.choices.get(columns[0])) and len(choices) <= MAX_CATEGORIES:
                kind, scales[name] = "category", ChoiceAxis(choices)
                part = scales[name].encode(self.table[name].to_pylist())
            else:
                part = self._numbers(columns)
                kind = "number" if part.shape[1] == 1 else "embedding"
                low, span = scales[name] = part.min(axis=0), np.ptp(part, axis=0).max() or 1.0
                part -= low
                part /= span
            parts.append(part)
            features.append(Feature(name, kind, slice(end, end := end + part.shape[1])))
        return tuple(features), scales, parts[0] if len(parts) == 1 else np.hstack(parts)

    @property
    def features(self) -> tuple[Feature, ...]:
        return self._encoding[0]

    @property
    def dims(self) -> int:
        return int(self._encoding[2].shape[1])

    @cached_property
    def members(self) -> Points:
        x = self._encoding[2]
        return Points(x[self.places] if self._constraints else x, np.arange(len(self.places), dtype=np.int64))

    def at_places(self, places: Sequence[int] | Ints) -> Points:
        index = np.asarray(places, dtype=np.int64)
        rows = np.minimum(np.searchsorted(self.places, index), len(self.places) - 1)
        return Points(self._encoding[2][index], np.where(self.places[rows] == index, rows, -1))

    def encode(self, values: Mapping[str, Sequence[Any]]) -> Points:
        """Points for scenarios that are no row of the table: a sequence for each feature column."""
        parts = []
        for name, columns in self.layout.features.items():
            scale = self._encoding[1][name]
            if isinstance(scale, ChoiceAxis):
                parts.append(scale.encode(values[name]))
            else:
                numbers = np.column_stack(
                    [np.asarray(values[column], dtype=np.float64) for column in columns]
                )
                parts.append((numbers - scale[0]) / scale[1])
        return Points.at(np.hstack(parts))

    def row(self, place: int) -> Scenario:
        return {name: column[place].as_py() for name, column in self._scenario_columns.items()}

    @cached_property
    def _scenario_columns(self) -> dict[str, pa.ChunkedArray]:
        return {name: self.table[name] for name in self.names}

    def scenarios(self, points: Points) -> list[Scenario]:
        return [self.row(place) for place in self.places[points.rows].tolist()]

    def results(self, column: str) -> list[float | None]:
        """What a `column` system gives for each place."""
        return list(self.table[column].to_pylist())

    def admits(self, scenario: Scenario, place: int | None) -> bool:
        """Whether it is a row that meets the constraints."""
        return place is not None and place in self.places

    def stream(self, rng: np.random.Generator, *, even: bool) -> Iterator[Points]:
        yield self.draw(len(self.places), rng)

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        return self.members[rng.permutation(len(self.places))[:count]]

    spread = draw

    def snap(self, x: Floats) -> tuple[Points, Bools]:
        known = self.members.x
        lengths = np.einsum("ij,ij->i", known, known)
        nearest = [int(np.argmin(lengths - 2 * (known @ point))) for point in x]
        return self.members[nearest], np.ones(len(x), dtype=bool)
