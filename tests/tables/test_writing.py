import csv
import io
import json

import openpyxl
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.tables.writing import write_csv, write_csv_table, write_json_lines, write_workbook

COLUMNS = {
    "text": st.text("=-'\",a \r\n\t", max_size=4),
    "truth": st.booleans(),
    "number": st.floats(),
    "list": st.lists(st.floats(), min_size=1, max_size=2),
}
ROWS = st.lists(st.fixed_dictionaries({n: st.none() | kind for n, kind in COLUMNS.items()}), min_size=1)


@given(ROWS)
def test_a_table_is_written_as_its_rows_are_and_each_stays_one_row(rows):
    write_csv_table(whole := io.StringIO(), pa.Table.from_pylist(rows).select(list(COLUMNS)))
    write_csv(by_row := io.StringIO(), [list(COLUMNS), *([row[name] for name in COLUMNS] for row in rows)])
    assert whole.getvalue() == by_row.getvalue()
    read = list(csv.DictReader(io.StringIO(whole.getvalue(), newline="")))
    assert [row["text"].lstrip("'") for row in read] == [(row["text"] or "").lstrip("'") for row in rows]


def test_json_lines_hold_only_what_json_has():
    write_json_lines(text := io.StringIO(), pa.table({"a": [float("inf")], "b": [[1.5, float("nan")]]}))
    assert json.loads(text.getvalue()) == {"a": None, "b": [1.5, None]}


def test_a_workbook_shows_its_headings_and_its_long_texts(tmp_path):
    write_workbook(tmp_path / "a.xlsx", [["id", "why"], *([number, "w" * 40] for number in range(150))])
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    assert (sheet.freeze_panes, sheet.column_dimensions["B"].width, sheet.max_row) == ("A2", 42, 151)
