"""Writing tables that a spreadsheet opens safely, and replacing files whole."""

import csv
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from actors.infinity import with_infinity_spelled
from orchestrator.tables.cells import guard

if TYPE_CHECKING:
    import pyarrow as pa


# Making Arrow columns of the user's values.


def arrow_array(values: Any) -> Any:
    """A column has one type, so choices that mix numbers and texts all become texts."""
    import pyarrow as pa

    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError):
        return pa.array(
            [v if v is None or isinstance(v, str) else json.dumps(v) for v in values], pa.string()
        )


CELLS_AT_ONCE = 400_000
NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        return guard(value)
    if isinstance(value, bool):
        return "true" if value else "false"
    return json.dumps(value) if isinstance(value, list | dict) else value


class _Lines:
    """Python before 3.13 quotes a carriage return only where it ends the rows, so it does, and is taken off here."""

    def __init__(self, file: TextIO) -> None:
        self._write = file.write

    def write(self, row: str) -> None:
        self._write(row[:-2] + "\n")


def write_csv(file: TextIO, rows: Iterable[Sequence[Any]]) -> None:
    csv.writer(_Lines(file)).writerows([csv_cell(value) for value in row] for row in rows)


def _column_blocks(table: "pa.Table") -> Iterator[list["pa.Array"]]:
    for batch in table.to_batches(max(1, CELLS_AT_ONCE // max(20, table.num_columns))):
        yield batch.columns


def write_csv_table(file: TextIO, table: "pa.Table") -> None:
    """There may be millions of rows, so `csv_cell` sees no number, and each text of a column once."""
    import pyarrow as pa

    def cells(column: pa.Array) -> Iterable[Any]:
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            return list(column.to_pylist())
        if pa.types.is_nested(column.type) or pa.types.is_null(column.type):
            return map(csv_cell, column.to_pylist())
        coded = column.dictionary_encode(null_encoding="encode")
        distinct = [csv_cell(value) for value in coded.dictionary.to_pylist()]
        return map(distinct.__getitem__, coded.indices.to_numpy().tolist())

    write_csv(file, [table.column_names])
    for columns in _column_blocks(table):
        csv.writer(_Lines(file)).writerows(zip(*map(cells, columns), strict=True))


def finite_or_none(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, list):
        return [finite_or_none(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def finite_rows(table: "pa.Table") -> Iterator[list[Any]]:
    """For JSON and workbooks, which have no infinity. An infinite result becomes a text, and other such values null."""
    is_result = [name == "score" or name.startswith("metric.") for name in table.column_names]
    for columns in _column_blocks(table):
        lists = [
            with_infinity_spelled(column.to_pylist()) if result else column.to_pylist()
            for column, result in zip(columns, is_result, strict=True)
        ]
        for row in zip(*lists, strict=True):
            yield list(map(finite_or_none, row))


def write_json_lines(file: TextIO, table: "pa.Table") -> None:
    names = table.column_names
    for row in finite_rows(table):
        file.write(json.dumps(dict(zip(names, row, strict=True)), ensure_ascii=False) + "\n")


def write_workbook(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    sheet = book.create_sheet("runs")

    def cell(value: Any) -> Any:
        too_long = isinstance(value, int) and abs(value) >= 10**15  # a spreadsheet keeps 15 digits
        if not (too_long or isinstance(value, str | list | dict)):
            return value
        text = value if isinstance(value, str) else json.dumps(value)
        made = WriteOnlyCell(sheet, NOT_IN_XML.sub(" ", text))
        made.data_type = "s"  # never a formula
        return made

    rows = iter(rows)
    top = list(islice(rows, 100))
    sheet.freeze_panes = "A2"
    for number, values in enumerate(zip(*top, strict=True), 1):
        longest = max(len(str(value)) for value in values)
        sheet.column_dimensions[get_column_letter(number)].width = min(max(longest + 2, 10), 80)
    for row in chain(top, rows):
        sheet.append([cell(value) for value in row])
    book.save(path)
