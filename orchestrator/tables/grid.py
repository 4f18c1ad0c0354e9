"""A file's cells, whatever its format, encoding or delimiter."""

import contextlib
import csv
import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from orchestrator.errors import InputError
from orchestrator.tables.cells import hits, is_blank
from orchestrator.tables.limits import HEADER_SEARCH, MAX_BYTES, MAX_CELLS, MAX_COLUMNS, MAX_ROWS, check_size
from orchestrator.tables.parquet import is_parquet, read_parquet, widened
from orchestrator.tables.workbook import workbook_rows

STYLE_SAMPLE = 200_000  # cells read to learn how a file writes its numbers
MOST_DELIMITERS = 2_000_000  # in one row; a list in quotes may have far more than there are columns
LINE = re.compile(r"[^\r\n]*+(?:\r\n?|\n)|[^\r\n]++")
DELIMITERS = ",;\t|"
DECIMALS = re.compile(r"[.,](\d*)$")
# What spreadsheets and loggers write. Among all that chardet knows, it misreads short tables more often.
ENCODINGS = (
    "ascii",
    "utf-8",
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "cp1252",
    "cp1251",
    "cp932",
    "gb18030",
)

Row = tuple[int, list[Any]]  # its number as a spreadsheet shows it, and its cells


@dataclass(frozen=True)
class Grid:
    rows: list[Row]
    delimiter: str = ","
    guarded: bool = False  # as in CSV, where an apostrophe keeps a text from being a formula


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    try:
        if path.stat().st_size > limit:
            raise InputError(f"{path} is larger than the limit of {limit // 2**20} MB. Split it.")
        with path.open("rb") as file:
            return file.read() if path.is_file() else file.read(limit)  # a pipe has no size to check
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}. Check the path.") from None


def _decode(data: bytes, path: Path) -> str:
    import chardet  # this module travels to nodes that may lack it

    encoding = chardet.detect(data, include_encodings=ENCODINGS, max_bytes=MAX_BYTES)["encoding"]
    with contextlib.suppress(UnicodeDecodeError):
        if encoding and "\0" not in (text := data.decode(encoding)):
            return text
    raise InputError(
        f"{path} is no table, or has an unusual encoding. Save it as CSV in UTF-8, xlsx or Parquet."
    )


def arrow_grid(table: Any) -> Grid:
    rows = map(list, zip(*(widened(column).to_pylist() for column in table.columns), strict=True))
    return Grid([(0, table.column_names), *enumerate(rows, 1)])


def read_grid(path: Path, wanted: set[str], *, is_log: bool = False) -> Grid:
    """`wanted` holds the keys of expected headings, which settle the delimiter and the worksheet.

    A log may have any number of rows, and may end in the middle of one.
    """
    if is_parquet(path):
        return arrow_grid(read_parquet(path, cell_by_cell=True, name_durations=is_log))
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return Grid(_collect(enumerate(workbook_rows(data, path, wanted), 1), path))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected workbook. Save it as plain .xlsx or CSV.")
    text = _decode(data, path)
    if path.suffix.lower() == ".jsonl":
        return Grid(_json_rows(text, path))
    csv.field_size_limit(2**24)
    declared = re.match(r'"?sep=(.)"?\r?\n', text)
    delimiter = declared[1] if declared else max(DELIMITERS, key=lambda mark: _fit(text, mark, wanted))
    lines = _text_rows(_without_torn_cell(text, delimiter) if is_log else text, delimiter, path)
    return Grid(_collect(lines, path, math.inf if is_log else MAX_ROWS), delimiter, guarded=True)


def heading_row(rows: list[Row], wanted: set[str]) -> int:
    """The first row with the most expected headings that is as wide as the table, below any titles."""
    found = [hits(row, wanted) for _, row in rows]
    best = [index for index, count in enumerate(found) if count == max(found)]
    width = Counter(len(row) for _, row in rows[len(rows) // 2 :]).most_common(1)[0][0]
    for index in best:
        row = rows[index][1]
        if len(row) >= width and 2 * sum(not is_blank(cell) for cell in row) >= width:
            return index
    return best[0]


def cell_name(row: int, column: int) -> str:
    """As a spreadsheet calls it. The column is counted from 0."""
    letters, rest = "", column + 1
    while rest:
        rest, letter = divmod(rest - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row}"


def _without_torn_cell(text: str, delimiter: str) -> str:
    """A logger that is cut off may leave `1` of `12.345`. The sign is a last line that is unended and falls short."""
    *before, last = text[-(2**20) :].splitlines()[-11:] or [""]
    if len(before) < 2 or text.endswith(("\n", "\r")):
        return text
    above = [line.rpartition(delimiter)[2] for line in before[1:]]
    start, _, cell = last.rpartition(delimiter)
    decimals = {len(found[1]) if (found := DECIMALS.search(each)) else 0 for each in above}
    own = len(found[1]) if (found := DECIMALS.search(cell)) else 0
    is_torn = (
        last.count(delimiter) < before[-1].count(delimiter)
        or last.count('"') % 2
        or re.fullmatch(r"\s*(?:[+-]|[+-]?[\d.,]+[eE][+-]?)", cell)
        # `5` beside `4.5` is how spreadsheets write, so one decimal shows nothing.
        or (
            len(above) > 8
            and len(decimals) == 1
            and min(decimals) > max(own, 1)
            and cell.strip("-.0123456789,") == ""
        )
    )
    return text[: len(text) - len(last)] + start if is_torn else text


def _reader(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _text_rows(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    # Spaces after a closing quote are padding; a quote left open would swallow the rows below it.
    text = re.sub(rf'"(?<=[^"]") ++(?={re.escape(delimiter)}|\r|\n|$)', '"', text)
    number = delimiters = 0

    def lines() -> Iterator[str]:
        """The csv module builds a whole row before anything can check its width."""
        nonlocal delimiters
        for line in LINE.finditer(text):
            delimiters += text.count(delimiter, *line.span())
            if delimiters > MOST_DELIMITERS:
                check_size(path, number, delimiters)
            yield line[0]

    try:
        for number, cells in enumerate(_reader(lines(), delimiter, True), 1):
            delimiters = 0
            yield number, cells
    except csv.Error as error:
        raise InputError(
            f"{path}, row {number + 1}: {error}. Check the quotation marks there, and that the file is CSV."
        ) from None


def _fit(text: str, delimiter: str, wanted: set[str]) -> tuple[int, int, bool]:
    """Expected headings found; then the most rows of one width. Commas lose a tie: they may be decimal."""
    try:
        lines = (line[0] for line in LINE.finditer(text, 0, 2**22))
        rows = [row[:MAX_COLUMNS] for row in islice(_reader(lines, delimiter, False), 2 * HEADER_SEARCH)]
    except csv.Error:
        return (-1, 0, False)
    widths = [len(row) for row in rows if len(row) > 1]
    agreeing = max(map(widths.count, widths), default=0)
    found = max((hits(row, wanted) for row in rows), default=0)
    return found, agreeing, (delimiter != ",") == bool(agreeing)


def _collect(rows: Iterable[Row], path: Path, most_rows: float = MAX_ROWS) -> list[Row]:
    kept, total = [], 0
    for number, cells in rows:
        total += len(cells)
        while cells and is_blank(cells[-1]):
            cells.pop()
        if number > most_rows or len(cells) > MAX_COLUMNS or total > MAX_CELLS:
            check_size(path, number if number > most_rows else 0, len(cells), total)
        if cells:
            kept.append((number, cells))
    return kept


def _json_rows(text: str, path: Path) -> list[Row]:
    records, names = [], dict[str, None]()
    for number, line in enumerate(re.finditer(r"[^\n]*+\n|[^\n]++", text), 1):
        if line[0].strip():
            try:
                record = {**json.loads(line[0], object_pairs_hook=_without_repeats)}
                json.dumps(record, ensure_ascii=False).encode()  # JSON can spell half a letter
            except KeyError as key:
                raise InputError(f"{path}, line {number}: the key {key} stands twice. Keep one.") from None
            except (ValueError, TypeError, RecursionError):
                raise InputError(f"{path}, line {number}: this is no JSON object. Correct it.") from None
            records.append((number, record))
            names |= dict.fromkeys(record)
        check_size(path, number, len(names), len(records) * len(names))
    rows = ((number, [record.get(name) for name in names]) for number, record in records)
    return _collect([(0, list(names)), *rows], path)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(record := dict(pairs)) < len(pairs):
        raise KeyError(Counter(key for key, _ in pairs).most_common(1)[0][0])
    return record
