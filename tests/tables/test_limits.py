"""A file beyond the limits is refused before it has cost much time or memory."""

import json
import tracemalloc
import zipfile

import openpyxl
import pytest

from orchestrator.tables import limits
from orchestrator.tables.table import Table
from weakspot import InputError


def peak_while_refusing(path, limit):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"{limit}, which is the limit"):
            Table(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("piece", [",", "," * 10_000 + '"\n"'], ids=["one line", "one row"])
def test_a_row_of_commas_takes_little_more_memory_than_its_file(tmp_path, piece):
    size = (tmp_path / "a.csv").write_text(piece * (60_000_000 // len(piece)))
    assert peak_while_refusing(tmp_path / "a.csv", "columns") < 4 * size


def test_short_rows_under_many_headings_are_not_filled_up(tmp_path):
    headings = ",".join(f"c{number}" for number in range(limits.MAX_COLUMNS))
    (tmp_path / "a.csv").write_text(headings + "\n1" * 5100)
    with pytest.raises(InputError, match="cells, which is the limit"):
        Table(tmp_path / "a.csv", ["c0"])


def test_json_lines_with_a_key_each_are_not_filled_up(tmp_path):
    (tmp_path / "a.jsonl").write_text("\n".join(json.dumps({f"c{number}": 1}) for number in range(7500)))
    assert peak_while_refusing(tmp_path / "a.jsonl", "cells") < 20_000_000


@pytest.mark.parametrize(
    ("before", "piece", "after", "limit"),
    [(b"", b"<row/>", b"", "rows"), (b"<row>", b"<c/>", b"</row>", "columns")],
)
def test_a_huge_workbook_is_refused_without_parsing_a_row(tmp_path, monkeypatch, before, piece, after, limit):
    book = openpyxl.Workbook()
    book.active.append(["a"])
    book.save(tmp_path / "small.xlsx")
    added = before + piece * (limits.MAX_ROWS + 1) + after + b"</sheetData>"
    with zipfile.ZipFile(tmp_path / "small.xlsx") as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", added))
    parsed = []
    monkeypatch.setattr("openpyxl.worksheet._reader.WorkSheetParser.parse_row", parsed.append)
    with pytest.raises(InputError, match=f"{limit}, which is the limit"):
        Table(tmp_path / "a.xlsx")
    assert not parsed


@pytest.mark.parametrize(
    ("part", "old", "piece", "size", "limit"),
    [
        ("sharedStrings", b"gap</t>", b"a", 3, "cell of over 1 MB"),
        ("sharedStrings", b"</si></sst>", b"<r><t>a</t></r>", 3, "cell of over 1 MB"),
        ("sheet1", b"7</v>", b"1", 3, "cell of over 1 MB"),
        ("styles", b"</fonts>", b"<font/>", 18, "16 MB of formatting"),
    ],
)
def test_a_small_workbook_that_unpacks_to_a_huge_part_is_refused(tmp_path, part, old, piece, size, limit):
    book = openpyxl.Workbook()
    book.active.append(["gap", 7])
    book.save(tmp_path / "small.xlsx")
    with zipfile.ZipFile(tmp_path / "small.xlsx") as small, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
        parts = {name: small.read(name) for name in small.namelist()}
        parts["xl/sharedStrings.xml"] = b"<sst><si><t>gap</t></si></sst>"
        for name, data in parts.items():
            new.writestr(
                name, data.replace(old, piece * (size * 2**20 // len(piece)) + old) if part in name else data
            )
    with pytest.raises(InputError, match=limit):
        Table(tmp_path / "a.xlsx")


def test_a_large_workbook_with_the_longest_cells_of_a_spreadsheet_is_read(tmp_path):
    book = openpyxl.Workbook()
    for row in ["note", *(f"{number:03}".ljust(32_767, "&") for number in range(30))]:
        book.active.append([row])
    book.save(tmp_path / "a.xlsx")
    assert list(map(len, Table(tmp_path / "a.xlsx", ["note"]).column(0))) == [32_767] * 30
