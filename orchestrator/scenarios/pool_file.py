"""Reading the user's pool file into a typed, checked table."""

import json
import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from actors.judging import as_robustness
from orchestrator.errors import InputError, suggest
from orchestrator.scenarios.openscenario.variation import Variation, is_openscenario, read_variation
from orchestrator.scenarios.pool import MAX_CATEGORIES, is_list, is_number
from orchestrator.scenarios.pool_codes import PADDED, holds_codes, survive_as_numbers
from orchestrator.scenarios.rows import NOTICE, Layout, PoolFile, is_hidden, spelling_column
from orchestrator.tables import cells
from orchestrator.tables.parquet import is_parquet, read_parquet, widened
from orchestrator.tables.summaries import find_summaries
from orchestrator.tables.table import Table, find_heading, require_heading

MAX_MAGNITUDE = 1e300  # the largest double is some tools' word for infinity, and can't be scaled
MAX_CATEGORY_CELLS = 200_000_000
MAX_LISTED = 100  # columns in a message
ROW_INDEX = re.compile(r"__index_level_[0-9]+__|Unnamed: [0-9]+")  # as pandas saves it

Fault = tuple[int, str] | None  # a column's first faulty row, with the problem and its cure
CellName = Callable[[int, str], str]  # for a message, from a row and a column's name


@dataclass(frozen=True)
class ResultColumns:
    """The columns that `column` systems read."""

    names: list[str]
    kinds: set[str]  # those that hold a failure's kind
    robustness: set[str]  # those that hold a formula's value
    of_target: bool  # whether the target is such a system
    compared: bool = False  # a comparison needs no features


def read_pool(spec: PoolFile, home: Path, given: ResultColumns) -> tuple[pa.Table, Layout]:
    path = home / os.path.expanduser(spec.file)
    if spec.weight and spec.weight in (spec.id, *given.names):
        raise InputError(f"pool.weight: {spec.weight!r} holds the ids or results, so it can't be the weight.")
    if is_openscenario(path):
        return _from_variation(read_variation(path), spec, given, path)
    if is_parquet(path):
        source = read_parquet(path)
        places = _places(source.column_names, len(source), spec, given, path)
        layout = _layout(spec, list(places), given, path)
        return _from_arrow(source, places, layout, spec, given, path), layout
    return _from_cells(Table(path, _named(spec, given)), spec, given)


def _named(spec: PoolFile, given: ResultColumns) -> list[str]:
    return [*given.names, *filter(None, (spec.id, spec.weight)), *(spec.features or [])]


def _places(
    headings: list[str], rows: int, spec: PoolFile, given: ResultColumns, path: Path
) -> dict[str, int]:
    """The columns that the pool keeps, each with its place in the file."""
    headings, named = list(headings), _named(spec, given)
    # A column takes the campaign's spelling, so that a file saved with other headings is the same pool.
    for name in named:
        if (place := find_heading(headings, name, path)) is not None:
            headings[place] = name
    for name in filter(None, (*given.names, *headings, spec.id, spec.weight)):
        require_heading(headings, name, path)
    if not rows:
        raise InputError(f"{path} has headings but no rows. Add the scenarios.")
    return {
        name: place
        for place, name in enumerate(headings)
        if name and not is_hidden(name) and (name in named or not ROW_INDEX.fullmatch(name))
    }


def _from_cells(source: Table, spec: PoolFile, given: ResultColumns) -> tuple[pa.Table, Layout]:
    places, named = _places(source.headings, len(source), spec, given, source.path), _named(spec, given)
    for row, column in find_summaries(source).items():
        raise source.error(row, column, "this row looks like a summary of the others; remove or rename it")
    # A column with nothing in it is no feature.
    places = {n: p for n, p in places.items() if n in named or not all(map(cells.is_blank, source.column(p)))}
    layout = _layout(spec, list(places), given, source.path)

    def read(name: str, column: int) -> pa.Array:
        if name in given.kinds:
            return pa.array(["" if cells.is_missing(c) else cells.as_text(c) for c in source.column(column)])
        if name in given.robustness:
            return pa.array(map(as_robustness, _unless_missing(source, column, source.result)), pa.float64())
        if name in given.names:
            return pa.array(_unless_missing(source, column, source.score), pa.float64())
        return _numbers(source, column) if name == spec.weight else _typed(source, column, name, layout)

    columns = {name: read(name, place) for name, place in places.items()}
    _check(pa.table(columns), layout, spec, given, source.path, lambda row, n: source.where(row, places[n]))
    unspelled = {*given.names, *layout.embedded}
    for name, place in places.items():
        if name not in unspelled and (texts := _spellings(source, place, columns[name])):
            columns[spelling_column(name)] = texts
    return pa.table(columns), layout


def _from_arrow(
    source: pa.Table, places: dict[str, int], layout: Layout, spec: PoolFile, given: ResultColumns, path: Path
) -> pa.Table:
    columns = {name: source.column(place) for name, place in places.items()}
    table = pa.table({name: _plain(widened(c) if name in given.names else c) for name, c in columns.items()})
    _check(table, layout, spec, given, path, lambda row, name: f"{path}, row {row + 1}, column {name!r}")
    return table


def _from_variation(
    variation: Variation, spec: PoolFile, given: ResultColumns, path: Path
) -> tuple[pa.Table, Layout]:
    hidden = {name: variation.table[name] for name in variation.table.column_names if is_hidden(name)}
    source = variation.table.drop_columns(list(hidden))
    places = _places(source.column_names, len(source), spec, given, path)
    # These files also set parameters that they don't vary.
    varied = [
        name for name, place in places.items() if spec.features or len(source.column(place).unique()) > 1
    ]
    layout = _layout(spec, varied or list(places), given, path)
    table = _from_arrow(source, places, layout, spec, given, path)
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for name, place in places.items():
        own_name = source.column_names[place]
        if (spellings := hidden.pop(spelling_column(own_name), None)) is None:
            continue
        typed = own_name in variation.declared or name in layout.results or layout.learns_from(name)
        texts = spellings.unique().to_pylist()
        if typed or not is_number(table[name].type) or None in texts or survive_as_numbers(texts):
            hidden[spelling_column(name)] = spellings
        else:
            columns[name] = spellings
    return pa.table(columns | hidden, metadata={NOTICE: variation.notice}), layout


def _spellings(source: Table, column: int, values: pa.Array) -> pa.Array | None:
    """What a command gets for each number or boolean, unless that is what JSON writes anyway."""
    if pa.types.is_string(values.type) or is_list(values.type):
        return None
    texts, differ = list[str | None](), False
    for row, (cell, value) in enumerate(zip(source.column(column), values.to_pylist(), strict=True)):
        text = source.spelling(row, column)
        if isinstance(cell, str) and isinstance(value, bool):
            text = text if text.lower() in ("true", "false") else json.dumps(value)
        elif isinstance(cell, str) and value is not None:
            # A decimal comma and marks between thousands come from the spreadsheet's language. No program reads them.
            text = text.replace(",", ".")
            text = text if cells.PLAIN.fullmatch(text) and float(text) == value else json.dumps(value)
        texts.append(text)
        differ = differ or text != json.dumps(value)
    return pa.array(texts, pa.string()) if differ else None


def _layout(spec: PoolFile, columns: list[str], given: ResultColumns, path: Path) -> Layout:
    results = given.names
    free = [name for name in columns if name not in (*results, spec.id, spec.weight)]
    if given.of_target and given.compared and not spec.features:
        return Layout(spec.id, {}, results)
    if free and given.of_target and not spec.features:
        raise InputError(
            f"pool.features: the target's results stand in {path.name}, and so may other things that its runs "
            "measured, which would give the result away. Add this line to [pool], and keep only the columns that "
            f"are known before a run: features = {json.dumps(_as_patterns(free), ensure_ascii=False)}"
        )
    features: dict[str, list[str]] = {}
    for pattern in spec.features or free:
        if pattern in results:
            raise InputError(
                f"pool.features: {pattern!r} holds a system's results, so it can't be a feature."
            )
        found = {pattern: [pattern]} if pattern in columns else group_features(pattern, free)
        if not found:
            raise InputError(f"pool.features: {path} has no column {pattern!r}. {suggest(pattern, free)}")
        features |= found
    if not (features or given.compared):
        raise InputError(f"{path} has no column to learn from. Add columns that describe each scenario.")
    return Layout(spec.id, features, results)


def _as_patterns(columns: list[str]) -> list[str]:
    """In a list that is too long to read, a glob stands for the numbered columns of an embedding."""
    if len(columns) <= MAX_LISTED:
        return columns
    globs = {name: re.sub(r"\d+$", "*", name) for name in columns}
    embeddings = {
        glob
        for glob, count in Counter(globs.values()).items()
        if count >= EMBEDDING_COLUMNS and glob in group_features(glob, columns)
    }
    return list(dict.fromkeys(glob if glob in embeddings else name for name, glob in globs.items()))


def _unless_missing(source: Table, column: int, read: Callable[[int, int], float]) -> list[Any]:
    return [None if cells.is_missing(c) else read(row, column) for row, c in enumerate(source.column(column))]


def _typed(source: Table, column: int, name: str, layout: Layout) -> pa.Array:
    raw = source.column(column)
    filled = [cell for cell in raw if not cells.is_missing(cell)]
    if name != layout.id and filled:
        if len(filled) == len(raw) and all(cells.as_truth(cell) is not None for cell in filled):
            return pa.array([cells.as_truth(cell) for cell in raw])
        if all(isinstance(cell, str) and cell.startswith("[") for cell in filled) and (lists := _lists(raw)):
            return pa.array(lists, pa.list_(pa.float64()))
        if layout.learns_from(name):
            if _is_quantity(name, raw, filled, layout):
                return _numbers(source, column)
        elif (numbers := _unchanged_numbers(source, column, raw)) is not None:
            return numbers
    spellings: dict[str, str] = {}  # one for texts that differ only in how their accents are encoded
    texts = (source.spelling(row, column) for row in range(len(raw)))
    return pa.array([spellings.setdefault(cells.as_text(text), text) for text in texts], pa.string())


def _is_quantity(name: str, raw: list[Any], filled: list[Any], layout: Layout) -> bool:
    """A feature with a gap or a typo among its numbers is one, so that the faulty cell is named."""
    sample = filled[:: 1 + len(filled) // 1000]
    if sum(map(_looks_numeric, sample)) <= len(sample) / 2:
        return False
    embedded = any(name in group for group in layout.features.values() if len(group) > 1)
    return embedded or not holds_codes(name, filled) or not all(map(cells.reads_as_number, raw))


def _unchanged_numbers(source: Table, column: int, raw: list[Any]) -> pa.Array | None:
    """A column that is no feature as numbers, if no cell changes by that."""
    filled = [row for row, cell in enumerate(raw) if not cells.is_blank(cell)]
    texts = [source.spelling(row, column) for row in filled]
    has_commas = source.style(column).delimiter == "," and any("," in text for text in texts)  # a list: "1,5"
    if has_commas or not survive_as_numbers(set(texts)):
        return None
    try:
        numbers = _numbers(source, column)
    except InputError:  # such as 1,234, in a file that doesn't show its decimal mark
        return None
    # 2.0 stays 2.0, and 1,234 that the file shows to be a thousand is text.
    if numbers.drop_null().to_pylist() != [float(text.replace(",", ".")) for text in texts]:
        return None
    return numbers.cast(pa.float64()) if any(text.endswith((".0", ",0")) for text in texts) else numbers


def _looks_numeric(cell: Any) -> bool:
    return cells.reads_as_number(cell) and not (isinstance(cell, str) and PADDED.fullmatch(cell))


def _numbers(source: Table, column: int) -> pa.Array:
    numbers = _unless_missing(source, column, source.number)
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


def _check(
    table: pa.Table, layout: Layout, spec: PoolFile, given: ResultColumns, path: Path, where: CellName
) -> None:
    checks = [(spec.id, _id_fault), (spec.weight, _weight_fault)]
    checks += [(name, _result_fault) for name in layout.results if name not in given.kinds]
    checks += [(name, _feature_fault) for group in layout.features.values() for name in group]
    checks += [(name, _embedded_fault) for name in sorted(layout.embedded)]
    for name, check in checks:
        if name and (fault := check(table[name])):
            raise InputError(f"{where(fault[0], name)}: {fault[1]}.")
    # Each category takes a number for every row.
    texts = [group[0] for group in layout.features.values() if pa.types.is_string(table[group[0]].type)]
    count = sum(size for name in texts if (size := len(table[name].unique())) <= MAX_CATEGORIES)
    if count * len(table) > MAX_CATEGORY_CELLS:
        raise InputError(
            f"pool.features: the {len(table):,} rows of {path.name} times its {count:,} categories are over the "
            f"limit of {MAX_CATEGORY_CELLS:,}. Leave out a column with many different texts."
        )


def _embedded_fault(column: pa.ChunkedArray) -> Fault:
    return None if is_number(column.type) else (0, "a part of an embedding must be a number; narrow the glob")


def _id_fault(column: pa.ChunkedArray) -> Fault:
    if is_list(column.type):
        return 0, "a list is no id; name another column in pool.id"
    seen = set()
    for row, value in enumerate(column.to_pylist()):
        if value in (None, "") or value in seen:
            problem = f"the id {value!r} stands twice" if value in seen else "the id is empty"
            return row, f"{problem}; give each row its own, or leave out pool.id"
        seen.add(value)
    return None


def _weight_fault(column: pa.ChunkedArray) -> Fault:
    if not is_number(column.type):
        return 0, f"weights must be numbers, not {column.type}; convert the column"
    weights = column.to_numpy().astype(np.float64)
    if len(bad := np.flatnonzero(~((weights >= 0) & (weights < MAX_MAGNITUDE)))):
        return int(bad[0]), "a weight is a finite number, 0 or more; correct it"
    return None if weights.any() else (0, "every weight is 0; give some row a larger one")


def _result_fault(column: pa.ChunkedArray) -> Fault:
    if is_number(column.type) or pa.types.is_boolean(column.type):
        return None
    return 0, f"results must be numbers or booleans, not {column.type}; convert the column"


def _feature_fault(column: pa.ChunkedArray) -> Fault:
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
        return int(bad[0]) // width, "a feature needs a finite number; fill it in, or remove the row"
    return None


# This many columns named prefix + number, matched by one glob, are an embedding and are scaled as one.
EMBEDDING_COLUMNS = 32


def group_features(pattern: str, columns: Sequence[str]) -> dict[str, list[str]]:
    matched = [name for name in columns if fnmatchcase(name.casefold(), pattern.casefold())]
    stems = {re.sub(r"\d+$", "#", name) for name in matched}
    if len(matched) >= EMBEDDING_COLUMNS and len(stems) == 1:
        return {pattern: matched}
    return {name: [name] for name in matched}
