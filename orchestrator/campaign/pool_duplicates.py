"""Finding a pool's rows that are equal to one another."""

from itertools import pairwise

import numpy as np
import pyarrow as pa

from orchestrator.domain import Ints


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
