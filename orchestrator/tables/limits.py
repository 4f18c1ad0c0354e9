"""How large a user's table may be."""

from pathlib import Path

from orchestrator.errors import InputError

MAX_BYTES = 2**30
MAX_ROWS = 2_000_000
MAX_COLUMNS = 10_000
MAX_CELLS = 50_000_000
MAX_CELL_BYTES = 2**20  # in a workbook; a spreadsheet writes at most 32,767 letters
MAX_LAYOUT_BYTES = 2**24  # of one part of a workbook that is not its cells, such as its styles
HEADER_SEARCH = 50  # rows that may stand above the headings


def check_size(path: Path, rows: int, columns: int, cells: int = 0) -> None:
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (cells, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"{path} has more than {limit:,} {what}, which is the limit. Cut it down.")
