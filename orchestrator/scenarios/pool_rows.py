"""Comparing a pool's rows: with one another, and with those that a folder recorded."""

import ast
import json
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from orchestrator.scenarios.domain import Ints
from orchestrator.tables import cells

if TYPE_CHECKING:
    from orchestrator.scenarios.pool import Pool


# Finding a pool's rows that are equal to one another.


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


# How a pool's table differs from the one that a folder recorded.


def _changed_cells(old: "Pool", new: "Pool", names: Iterable[str]) -> Iterator[tuple[str, int, Any, Any]]:
    for name in sorted({*old.table.column_names} & {*new.table.column_names} & {*names}):
        if not old.table[name].equals(new.table[name]):
            pairs = zip(old.table[name].to_pylist(), new.table[name].to_pylist(), strict=True)
            for row, (was, now) in enumerate(pairs, 1):
                if was != now and repr(was) != repr(now):  # a list may hold NaN
                    yield name, row, was, now


def _was_retyped(was: Any, now: Any) -> bool:
    """Whether version 0.1.0 read this text as that value: 1.10 as 1.1, say."""
    if not isinstance(now, str):
        return False
    if isinstance(was, int | float):
        return cells.number_or_nan(now) == was
    if was is None:
        return cells.is_missing(now)
    if was == cells.as_text(cells.unguard(now)):
        return True
    try:
        if isinstance(was, list):
            return was == [float(item) for item in json.loads(now)]
        return was.startswith(("[", "{")) and bool(ast.literal_eval(was) == json.loads(now))
    except (ValueError, TypeError, SyntaxError, OverflowError, RecursionError, MemoryError):
        return False


def pool_refusal(old: "Pool", new: "Pool", names: Iterable[str]) -> str | None:
    """Why the new pool's rows are not the old ones, going by these columns. A blank may be filled in."""
    if len(old.table) != len(new.table):
        return f"the folder's pool has {len(old.table)} rows, not {len(new.table)}"
    if (old.layout.id, old.layout.features) != (new.layout.id, new.layout.features):
        return f"the folder's pool has the id {old.layout.id!r} and the features {', '.join(old.layout.features)}"
    for name, row, was, now in _changed_cells(old, new, names):
        if was is not None and not _was_retyped(was, now):
            return f"in the folder's pool, {name} of scenario {row} is {was!r:.60}, not {now!r:.60}"
    return None


def describe_pool_changes(old: "Pool", new: "Pool") -> list[str]:
    before, after = old.table.column_names, new.table.column_names
    changed = {(name, _was_retyped(was, now)) for name, _, was, now in _changed_cells(old, new, after)}
    columns = {
        "columns added": [name for name in after if name not in before],
        "columns removed": [name for name in before if name not in after],
        "blanks filled in": [name for name in after if (name, False) in changed],
        "now given as the file spells them, unlike in earlier runs": [
            name for name in after if (name, True) in changed
        ],
    }
    return [f"pool: {what}: {', '.join(names)}" for what, names in columns.items() if names]
