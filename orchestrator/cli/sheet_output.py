"""Handing a run sheet to the user without overwriting results that are not on record."""

import sys
from collections.abc import Sequence
from pathlib import Path

from orchestrator.cli.arguments import lacks_suffix, require_not_own
from orchestrator.errors import InputError
from orchestrator.files import replacing
from orchestrator.operations.sheets.layout import sheet_rows
from orchestrator.operations.sheets.reading import Sheet
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.tables.cells import is_blank
from orchestrator.tables.table import Table
from orchestrator.tables.writing import write_csv, write_workbook

LARGEST_SHEET = 2**20  # bytes; a larger file is an earlier export, and slow to read


def require_sheet_name(output: Path | None) -> None:
    if output and lacks_suffix(output, (".csv", ".xlsx")):
        raise InputError(f"{output}: a run sheet's name must end in .csv or .xlsx.")


def require_free(output: Path | None, snapshot: Snapshot) -> None:
    if output is None:
        return
    require_not_own(output, snapshot)
    if not output.is_file() or not output.stat().st_size:
        return
    if (sheet := _as_sheet(output, snapshot)) is None:
        raise InputError(f"{output} exists, and is no run sheet of this campaign. Choose another name.")
    sheet.require_replaceable()


def spare_sheet(output: Path, snapshot: Snapshot) -> None:
    """Other output may replace any file but a run sheet whose results are not on record."""
    if not output.is_file() or output.stat().st_size > LARGEST_SHEET:
        return
    if sheet := _as_sheet(output, snapshot):
        sheet.require_replaceable()
    elif _is_filled_sheet(output):
        raise InputError(f"{output} is another campaign's run sheet, and holds results. Choose another name.")


def _as_sheet(path: Path, snapshot: Snapshot) -> Sheet | None:
    try:
        sheet = Sheet(snapshot, path)
        sheet.table.require("id")
    except InputError:
        return None
    return sheet


def _is_filled_sheet(path: Path) -> bool:
    """Whatever its metrics are called, a sheet has its last result before `why`, or before `kind` and `why`."""
    try:
        table = Table(path, ["id", "why"])
        _, why = table.require("id"), table.require("why")
    except InputError:
        return False
    if table.find("system") is not None and table.find("state") is not None:  # an export
        return False
    first = why - 2 if table.find("kind") == why - 1 else why - 1
    return any(not is_blank(cell) for row in table.rows for cell in row[first:why])


def write_sheet(output: Path | None, snapshot: Snapshot, runs: Sequence[Run]) -> None:
    rows = list(sheet_rows(snapshot, runs))
    if output is None:
        write_csv(sys.stdout, rows)
        return
    with replacing(output) as partial:
        if output.suffix.lower() == ".xlsx":
            write_workbook(partial, rows)
        else:
            # Excel reads other letters than ASCII rightly only after a byte order mark.
            encoding = "utf-8" if repr(rows).isascii() else "utf-8-sig"
            with partial.open("w", encoding=encoding, newline="") as file:
                write_csv(file, rows)
