"""A pool: a fixed table of scenarios."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from orchestrator.errors import InputError
from orchestrator.files import POOL_FILE
from orchestrator.formatting import counted
from orchestrator.scenarios.constraints import Constraint
from orchestrator.scenarios.domain import (
    CANDIDATE,
    Bools,
    Domain,
    Feature,
    Floats,
    Ints,
    Points,
    Scale,
    Stored,
)
from orchestrator.scenarios.parameters import one_hot
from orchestrator.scenarios.pool_codes import PADDED, holds_codes
from orchestrator.scenarios.rows import Layout, Rows
from orchestrator.tables import cells

MAX_CONTEXT_CHOICES = 200  # a column of text with more values holds names or notes, which describe nothing
MAX_CATEGORIES = 500  # a feature with more codes than this is learned from as a number


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))


def is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


class _ColumnScale(Scale):
    def __init__(self, pool: "Pool", name: str) -> None:
        self._pool, self._name, self._column = pool, name, pool.table[name]

    @cached_property
    def is_category(self) -> bool:  # type: ignore[override]
        """Not where it is text only to keep a spelling such as 0.50."""
        name, layout, choices = self._name, self._pool.layout, self._pool.choices[self._name]
        if not choices or name == layout.id or layout.learns_from(name):
            return choices is not None
        is_numeric = self._pool.spells_numbers(name) and not any(map(PADDED.fullmatch, choices))
        return not is_numeric or holds_codes(name, choices)

    @cached_property
    def is_context(self) -> bool:  # type: ignore[override]
        name, pool = self._name, self._pool
        if name in (pool.layout.id, pool.weight, *pool.feature_columns):
            return False
        most = min(MAX_CONTEXT_CHOICES, max(2, len(self._column) // 3))
        return len(pool.choices[name] or ()) <= most or not self.is_category

    @cached_property
    def nominal(self) -> Any:
        return self._column[self._pool.member_rows[self._pool.nominal_members[self._name]]].as_py()

    @cached_property
    def count(self) -> float:  # type: ignore[override]
        return len(self._column.unique())

    @cached_property
    def low(self) -> float:  # type: ignore[override]
        return float(self._column.to_numpy().min())

    @cached_property
    def high(self) -> float:  # type: ignore[override]
        return float(self._column.to_numpy().max())

    def positions(self, values: Sequence[float]) -> list[float]:
        return [(value - self.low) / (self.high - self.low or abs(self.high) or 1.0) for value in values]


class Pool(Domain):
    """Its members are the table's rows that meet the constraints. A *row* always counts the whole table, from 0.

    Where duplicates are merged, the first of them is the member, and a run of any of them is a run of that member.
    """

    rows: Rows

    def __init__(
        self,
        table: pa.Table,
        layout: Layout,
        constraints: Sequence[str] = (),
        weight: str | None = None,
        duplicates: str | None = None,
        candidates: Sequence[str] = (),
    ) -> None:
        """`weight` and `duplicates` are the keys of `[pool]`."""
        self.weight, self._duplicates = weight, duplicates
        self.candidates, self.rows = candidates, Rows(table, layout, len(candidates) or 1)
        self.table, self.layout, self.names = self.rows.table, layout, self.rows.names
        self.feature_columns = [column for group in layout.features.values() for column in group]
        self._constraints = constraints
        self._scales: dict[str, Scale] = {}
        if constraints:
            self.rows.allowed &= self._all_hold({name: self.table[name].to_numpy() for name in self.choices})
        self._allowed_rows = np.flatnonzero(self.rows.allowed)

    @staticmethod
    def of_numbers(x: Floats, *, embedding: bool = False) -> "Pool":
        """A pool of the rows of x (n, d), with columns x0, x1 and so on."""
        table = pa.table({f"x{index}": column for index, column in enumerate(x.T)})
        names = table.column_names
        return Pool(table, Layout(None, {"x*": names} if embedding else {n: [n] for n in names}, []))

    @cached_property
    def choices(self) -> dict[str, list[Any] | None]:
        """For each scalar column of a scenario: its values if it is a category, else None."""
        kinds = {name: self.table.schema.field(name).type for name in self.names}
        return {
            name: None if is_number(kind) else sorted(set(self.table[name].to_pylist()), key=str)
            for name, kind in kinds.items()
            if not pa.types.is_nested(kind)
        }

    def scale(self, name: str) -> Scale:
        if name not in self._scales:
            self._scales[name] = _ColumnScale(self, name)
        return self._scales[name]

    def spells_numbers(self, name: str) -> bool:
        """Whether the column holds texts, and each is a number or missing."""
        return pa.types.is_string(self.table[name].type) and all(
            cells.is_missing(text) or cells.reads_as_number(text) for text in self.choices[name] or ()
        )

    @cached_property
    def _first_equal_rows(self) -> Ints:
        """For each allowed row, the first that is equal to it in all but its id and its weight."""
        compared = [name for name in self.table.column_names if name not in (self.layout.id, self.weight)]
        return first_equal_rows(self.table.select(compared), self._allowed_rows)

    @cached_property
    def member_rows(self) -> Ints:
        return np.unique(self._first_equal_rows) if self._duplicates == "merge" else self._allowed_rows

    @cached_property
    def _member_of_row(self) -> Ints:
        """For each row of the table; -1 where it breaks a constraint."""
        standing_for = self._first_equal_rows if self._duplicates == "merge" else self._allowed_rows
        members = np.full(len(self.table), -1, dtype=np.int64)
        members[self._allowed_rows] = np.searchsorted(self.member_rows, standing_for)
        return members

    @property
    def notices(self) -> dict[str, bool]:
        """What the user should know before a run, each with whether it calls for a decision."""
        notices = {self.rows.notice: True, self._duplicates_notice(): not self._duplicates}
        return {text: is_open for text, is_open in notices.items() if text}

    def _duplicates_notice(self) -> str:
        only_ids = self.feature_columns == [CANDIDATE] and self.candidates and not self._duplicates
        if (
            self._duplicates == "keep"
            or only_ids
            or not len(copies := np.flatnonzero(self._first_equal_rows != self._allowed_rows))
        ):
            return ""
        copy, first = (
            self.rows.ids[rows[copies[0]]] for rows in (self._allowed_rows, self._first_equal_rows)
        )
        repeats, rows, left = (
            len(some) // self.rows.copies for some in (copies, self._allowed_rows, self.member_rows)
        )
        notice = (
            f"{repeats:,} of the pool's {counted(rows, 'row')} "
            f"{'repeat' if repeats > 1 else 'repeats'} an earlier one in all but the id, "
            f"as {copy!r:.40} does {first!r:.40}."
        )
        if self._duplicates == "merge":
            return f"{notice} They are merged, which leaves {counted(left, 'scenario')}."
        return (
            f"{notice} Each may be run, and counted as a failure of its own. "
            'Unless the system loads its scenario by the id, set duplicates = "merge" in [pool]; otherwise "keep".'
        )

    @cached_property
    def weights(self) -> Floats | None:
        """Merged rows add up theirs."""
        if self.weight is None:
            return None
        given = self.table[self.weight].to_numpy().astype(np.float64)[self._allowed_rows]
        if not given.any():
            raise InputError(f"every row that meets them has a {self.weight} of 0; loosen them")
        weights = np.bincount(self._member_of_row[self._allowed_rows], given / given.max())
        return weights / weights.sum() if np.ptp(weights) else None

    def _all_hold(self, columns: Mapping[str, np.ndarray]) -> Bools:
        """A text that spells a number, such as 1.10, can be compared as either."""
        codes = {
            name: np.array([cells.number_or_nan(code) for code in columns[name].tolist()])
            for name in filter(self.spells_numbers, columns)
        }
        constraints = (Constraint(text, self.choices, codes) for text in self._constraints)
        return np.all([c.holds(columns) for c in constraints if c.parameters() <= columns.keys()], axis=0)

    def valid(self, columns: Mapping[str, np.ndarray]) -> Bools:
        """A constraint on any other column is left out."""
        typed = {name: v if self.choices[name] else v.astype(np.float64) for name, v in columns.items()}
        return np.broadcast_to(self._all_hold(typed), len(columns[self.feature_columns[0]]))

    def require_scenarios(self) -> None:
        if not len(self.member_rows):
            raise InputError("no row of the pool meets them all; loosen them")
        _ = self.weights  # which raises if they are all 0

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
                kind, scales[name] = "category", {choice: place for place, choice in enumerate(choices)}
                part = one_hot(self.table[name].to_pylist(), scales[name])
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

    @cached_property
    def members(self) -> Points:
        x = self._encoding[2]
        return Points(
            x[self.member_rows] if len(self.member_rows) < len(x) else x,
            np.arange(len(self.member_rows), dtype=np.int64),
        )

    @cached_property
    def nominal_members(self) -> dict[str, int]:
        """For each number, a member that has its median; for each category, one that has its commonest value."""
        members = {}
        weights = np.ones(len(self.members)) if self.weights is None else self.weights
        for feature in self.features:
            x = self.members.x[:, feature.columns]
            if feature.kind == "number":
                order = np.argsort(x[:, 0])
                shares = np.cumsum(weights[order]) / weights.sum()
                members[feature.name] = int(order[np.searchsorted(shares, 0.5 - 1e-12)])
            elif feature.kind == "category":
                members[feature.name] = int(x[:, (weights @ x).argmax()].argmax())
        return members

    @cached_property
    def nominal_x(self) -> Floats:
        x = self.members.x.mean(axis=0) if self.weights is None else self.weights @ self.members.x
        for feature in self.features:
            if (member := self.nominal_members.get(feature.name)) is not None:
                x[feature.columns] = self.members.x[member, feature.columns]
        return np.asarray(x)

    def encode(self, columns: Mapping[str, Any], rows: Ints | None = None) -> Points:
        if rows is None:
            return Points.at(self._encode_values(columns))
        if rows.max(initial=0) >= len(self.table):
            raise InputError(
                f"The folder names a row that its {POOL_FILE} lacks. Restore that from a backup."
            )
        points = Points(self._encoding[2][np.maximum(rows, 0)], self._member_of_row[np.maximum(rows, 0)])
        if (rows < 0).any():
            try:
                points.x[rows < 0], points.member[rows < 0] = self._encode_values(columns), -1
                if np.isnan(points.x[rows < 0]).any():
                    raise ValueError("a number is missing")
            except (LookupError, TypeError, ValueError, OverflowError):
                raise InputError(
                    f"The folder holds a scenario that doesn't fit its {POOL_FILE}. Restore both from a backup."
                ) from None
        return points

    def _encode_values(self, values: Mapping[str, Any]) -> Floats:
        parts = []
        for name, columns in self.layout.features.items():
            scale = self._encoding[1][name]
            if isinstance(scale, dict):
                parts.append(one_hot(values[name], scale))
            else:
                numbers = np.column_stack(
                    [np.asarray(values[column], dtype=np.float64) for column in columns]
                )
                parts.append((numbers - scale[0]) / scale[1])
        return np.hstack(parts)

    def store(self, points: Points) -> list[Stored]:
        return [({}, row) for row in self.member_rows[points.member].tolist()]

    def column_at(self, name: str, points: Points) -> list[Any]:
        return list(self.table[name].take(self.member_rows[points.member]).to_pylist())

    def meets_constraints(self, stored: Stored, *, and_bounds: bool = False) -> bool:
        scenario, row = stored
        if row is not None or not self._constraints:
            return row is None or row in self._allowed_rows
        columns = {
            name: np.array([scenario.get(name)], dtype=object if choices else np.float64)
            for name, choices in self.choices.items()
        }
        return bool(self._all_hold(columns)[0])

    def snap(self, x: Floats) -> tuple[Points, Bools]:
        known = self.members.x
        lengths = np.einsum("ij,ij->i", known, known)
        nearest = [int(np.argmin(lengths - 2 * (known @ point))) for point in x]
        return self.members[nearest], np.ones(len(x), dtype=bool)


def first_equal_rows(table: pa.Table, rows: Ints) -> Ints:
    """For each of these rows, in rising order, the first of them that is equal to it in every column."""
    places, groups = np.arange(len(rows)), np.zeros(len(rows), dtype=np.int64)
    # Each column splits the groups further, and a row that is alone in its group needs no more looking at.
    for column in sorted(table.columns, key=lambda column: pa.types.is_nested(column.type)):
        if not len(places):
            break
        codes = _codes(column.take(rows[places]).combine_chunks())
        _, groups, sizes = np.unique(groups * len(places) + codes, return_inverse=True, return_counts=True)
        shared = sizes[groups] > 1
        places, groups = places[shared], groups[shared]
    _, firsts, groups = np.unique(groups, return_index=True, return_inverse=True)
    first_equal = rows.copy()
    first_equal[places] = rows[places[firsts]][groups]
    return first_equal


def _codes(values: pa.Array) -> Ints:
    """A number under len(values) for each, which is the same for equal values."""
    if pa.types.is_nested(values.type):
        numbers = values.flatten().to_numpy(zero_copy_only=False) + 0
        ends = np.cumsum([0, *values.value_lengths().fill_null(0).to_pylist()]).tolist()
        values = pa.array([numbers[start:end].tobytes() for start, end in pairwise(ends)], pa.large_binary())
    elif pa.types.is_floating(values.type):
        values = pa.array(values.to_numpy(zero_copy_only=False) + 0.0, from_pandas=True)  # -0.0 is 0.0
    return np.asarray(values.dictionary_encode(null_encoding="encode").indices, dtype=np.int64)
