"""Reading the user's pool file into a typed, checked table."""

import json
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.openscenario.variation import is_openscenario, read_variation
from orchestrator.campaign.pool import MAX_CATEGORIES, Layout, group_features, is_list, is_number
from orchestrator.campaign.pool_codes import holds_codes
from orchestrator.errors import InputError, suggest
from orchestrator.kinds import KIND
from orchestrator.tables import cells
from orchestrator.tables.parquet import is_parquet, read_parquet, widened
from orchestrator.tables.summaries import find_summaries
from orchestrator.tables.table import Table, find_heading, require_heading

MAX_MAGNITUDE = 1e300  # the largest double is some tools' word for infinity, and can't be scaled
ROW_INDEX = re.compile(r"__index_level_[0-9]+__|Unnamed: [0-9]+")  # as pandas saves it
PADDED = re.compile(r"0[0-9]+")  # 007 is a code, and would not survive as a number


def read_pool(campaign: Campaign, home: Path) -> tuple[pa.Table, Layout]:
    assert campaign.pool is not None
    spec, path = campaign.pool, home / os.path.expanduser(campaign.pool.file)
    given_by = [
        item for system in campaign.systems.values() for item in system.kind.result_columns(campaign).items()
    ]
    results = [column for _, column in given_by]
    kinds = {
        column
        for name, column in given_by
        if name == KIND and KIND not in campaign.all_requirements.keys_by_metric
    }
    labels = [name for name in (spec.id, spec.weight) if name]
    if spec.weight and spec.weight in (spec.id, *results):
        raise InputError(f"pool.weight: {spec.weight!r} holds the ids or results, so it can't be the weight.")
    named = [*results, *labels, *(spec.features or [])]
    is_variation = is_openscenario(path)
    source = (
        read_variation(path)
        if is_variation
        else read_parquet(path)
        if is_parquet(path)
        else Table(path, named)
    )
    headings = list(source.headings if isinstance(source, Table) else source.column_names)
    # A column takes the campaign's spelling, so that a file saved with other headings is the same pool.
    for name in named:
        if (place := find_heading(headings, name, path)) is not None:
            headings[place] = name
    for name in [*results, *filter(None, headings), *labels]:
        require_heading(headings, name, path)
    if not len(source):
        raise InputError(f"{path} has headings but no rows. Add the scenarios.")
    if isinstance(source, Table):
        for row, column in find_summaries(source).certain.items():
            raise source.error(
                row, column, "this row looks like a summary of the others; remove or rename it"
            )
    columns = [name for name in headings if name and (name in named or not ROW_INDEX.fullmatch(name))]
    if isinstance(source, Table):  # a column with nothing in it is no feature
        empty = [
            n
            for n in columns
            if n not in named and all(map(cells.is_blank, source.column(headings.index(n))))
        ]
        columns = [name for name in columns if name not in empty]
    learnable = columns
    if is_variation and not spec.features:  # these files also set parameters that they don't vary
        assert isinstance(source, pa.Table)
        learnable = [n for n in columns if len(source.column(headings.index(n)).unique()) > 1] or columns
    layout = Layout(spec.id, _features(campaign, learnable, results, path), results)
    if isinstance(source, Table):
        table = pa.table(
            {
                name: _kinds(source.column(headings.index(name)))
                if name in kinds
                else _numbers(source, headings.index(name), source.column(headings.index(name)))
                if name == spec.weight
                else _typed(source, headings.index(name), name, layout)
                for name in columns
            }
        )
    else:
        given = {name: source.column(headings.index(name)) for name in columns}
        table = pa.table({name: _plain(widened(c) if name in results else c) for name, c in given.items()})

    def error(row: int, name: str, problem: str) -> InputError:
        if isinstance(source, Table):
            return source.error(row, headings.index(name), problem)
        return InputError(f"{path}, row {row + 1}, column {name!r}: {problem}.")

    for name, fault in _faults(table, layout, kinds, spec.weight):
        raise error(fault[0], name, fault[1])
    return table, layout


def _features(campaign: Campaign, columns: list[str], results: list[str], path: Path) -> dict[str, list[str]]:
    assert campaign.pool is not None
    free = [name for name in columns if name not in (*results, campaign.pool.id, campaign.pool.weight)]
    features: dict[str, list[str]] = {}
    for pattern in campaign.pool.features or free:
        if pattern in results:
            raise InputError(
                f"pool.features: {pattern!r} holds a system's results, so it can't be a feature."
            )
        found = {pattern: [pattern]} if pattern in columns else group_features(pattern, free)
        if not found:
            raise InputError(f"pool.features: {path} has no column {pattern!r}. {suggest(pattern, free)}")
        features |= found
    if not features:
        raise InputError(f"{path} has no column to learn from. Add columns that describe each scenario.")
    return features


def _kinds(raw: list[Any]) -> pa.Array:
    return pa.array(["" if cells.is_missing(cell) else cells.as_text(cell) for cell in raw], pa.string())


def _typed(source: Table, column: int, name: str, layout: Layout) -> pa.Array:
    raw = source.column(column)
    if name in layout.results:
        scores = [
            None if cells.is_missing(cell) else source.score(row, column) for row, cell in enumerate(raw)
        ]
        return pa.array(scores, pa.float64())
    filled = [cell for cell in raw if not cells.is_missing(cell)]
    learned = any(name in group for group in layout.features.values())
    if name != layout.id and filled:
        if len(filled) == len(raw) and all(cells.as_truth(cell) is not None for cell in filled):
            return pa.array([cells.as_truth(cell) for cell in raw])
        if all(isinstance(cell, str) and cell.startswith("[") for cell in filled) and (lists := _lists(raw)):
            return pa.array(lists, pa.list_(pa.float64()))
        sample = filled[:: 1 + len(filled) // 1000]
        numeric = sum(map(_looks_numeric, sample)) / len(sample)
        # In a feature, one typo among numbers must not turn the column into categories.
        is_quantity = numeric > 0.5 if learned else numeric == 1 and all(map(_looks_numeric, filled))
        embedded = any(name in group for group in layout.features.values() if len(group) > 1)
        if is_quantity and (embedded or not holds_codes(name, filled) or not _codes_fit(raw, learned)):
            try:
                return _numbers(source, column, raw)
            except InputError:
                if learned:
                    raise
    spellings: dict[str, str] = {}  # one for texts that differ only in how their accents are encoded
    texts = (source.spelling(row, column) for row in range(len(raw)))
    return pa.array([spellings.setdefault(cells.as_text(text), text) for text in texts], pa.string())


def _codes_fit(raw: list[Any], learned: bool) -> bool:
    """A feature with a gap or a typo is read as numbers, which names the faulty cell."""
    return not learned or all(map(cells.reads_as_number, raw))


def _looks_numeric(cell: Any) -> bool:
    return cells.reads_as_number(cell) and not (isinstance(cell, str) and PADDED.fullmatch(cell))


def _numbers(source: Table, column: int, raw: list[Any]) -> pa.Array:
    numbers = [None if cells.is_missing(cell) else source.number(row, column) for row, cell in enumerate(raw)]
    if all(number is None or (number.is_integer() and abs(number) < 2**53) for number in numbers):
        return pa.array(numbers, pa.float64()).cast(pa.int64())
    return pa.array(numbers, pa.float64())


def _lists(raw: list[Any]) -> list[list[float]] | None:
    try:
        lists = [list(json.loads(cell)) for cell in raw]
    except (ValueError, TypeError, RecursionError):
        return None
    items = (item for values in lists for item in values)
    if all(isinstance(item, float) or (isinstance(item, int) and abs(item) < 2**53) for item in items):
        return [[float(item) for item in values] for values in lists]
    return None


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
    """The column in a type whose values can travel as JSON."""
    kind = column.type
    if pa.types.is_floating(kind):
        numbers = column.cast(pa.float64())
        return pc.if_else(pc.is_nan(numbers), None, numbers)
    if is_list(kind) and pa.types.is_float16(kind.value_type):
        return column.cast(pa.large_list(pa.float32()))
    if is_number(kind) or pa.types.is_boolean(kind) or (is_list(kind) and is_number(kind.value_type)):
        return column
    texts = [value.hex() if isinstance(value, bytes) else value for value in column.to_pylist()]
    if pa.types.is_nested(kind):
        texts = [json.dumps(value, default=str) for value in texts]
    return pa.array(["" if text is None else str(text) for text in texts], pa.string())


def _faults(
    table: pa.Table, layout: Layout, kinds: set[str], weight: str | None
) -> list[tuple[str, tuple[int, str]]]:
    checks = [(layout.id, _id_fault)] if layout.id else []
    checks += [(weight, _weight_fault)] if weight else []
    checks += [(name, _result_fault) for name in layout.results if name not in kinds]
    checks += [(name, _feature_fault) for group in layout.features.values() for name in group]
    faults = [(name, fault) for name, check in checks if (fault := check(table[name]))]
    for group in layout.features.values():
        mixed = [name for name in group if len(group) > 1 and not is_number(table[name].type)]
        faults += [(name, (0, "a part of an embedding must be a number; narrow the glob")) for name in mixed]
    return faults


def _id_fault(column: pa.ChunkedArray) -> tuple[int, str] | None:
    if is_list(column.type):
        return 0, "a list is no id; name another column in pool.id"
    seen = set()
    for row, value in enumerate(column.to_pylist()):
        if value in (None, "") or value in seen:
            problem = f"the id {value!r} stands twice" if value in seen else "the id is empty"
            return row, f"{problem}; give each row its own, or leave out pool.id"
        seen.add(value)
    return None


def _weight_fault(column: pa.ChunkedArray) -> tuple[int, str] | None:
    if not is_number(column.type):
        return 0, f"weights must be numbers, not {column.type}; convert the column"
    weights = column.to_numpy().astype(np.float64)
    if len(bad := np.flatnonzero(~((weights >= 0) & (weights < MAX_MAGNITUDE)))):
        return int(bad[0]), "a weight is a finite number, 0 or more; correct it"
    return None if weights.any() else (0, "every weight is 0; give some row a larger one")


def _result_fault(column: pa.ChunkedArray) -> tuple[int, str] | None:
    if is_number(column.type) or pa.types.is_boolean(column.type):
        return None
    return 0, f"results must be numbers or booleans, not {column.type}; convert the column"


def _feature_fault(column: pa.ChunkedArray) -> tuple[int, str] | None:
    if is_list(column.type):
        lengths = pc.list_value_length(column).fill_null(0).to_numpy()
        if len(odd := np.flatnonzero((lengths != lengths[0]) | (lengths == 0))):
            return int(odd[0]), "the list is empty or of another length than the first; correct it"
        values = column.combine_chunks().flatten().to_numpy(zero_copy_only=False)
        width = int(lengths[0])
    elif is_number(column.type):
        values, width = column.to_numpy(), 1
    elif len(column.unique()) > MAX_CATEGORIES and not all(map(cells.reads_as_number, column.to_pylist())):
        return (
            0,
            f"it has over {MAX_CATEGORIES} different texts; name it in pool.id or leave it out of pool.features",
        )
    else:
        return None
    if len(bad := np.flatnonzero(~(np.abs(values.astype(np.float64, copy=False)) < MAX_MAGNITUDE))):
        return math.floor(bad[0] / width), "a feature needs a finite number; fill it in, or remove the row"
    return None
