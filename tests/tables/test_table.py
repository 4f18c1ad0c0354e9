"""Files as people save them."""

import io

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.tables import limits
from orchestrator.tables.cells import NumberStyle, as_number
from orchestrator.tables.table import Table
from orchestrator.tables.writing import write_csv
from weakspot import InputError

ROWS = [("größe", 1234.5, 1.0), ("b", -0.125, 0.0), ("c", 2.0, 1.0)]


def read(path):
    table = Table(path, ["name", "min_ttc", "hit"])
    name, *numbers = map(table.require, ["name", "min_ttc", "hit"])
    return [(table.text(row, name), *(table.number(row, c) for c in numbers)) for row in range(len(table))]


@given(
    style=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    heading=st.sampled_from(["min_ttc", " Min TTC ", "MIN-TTC"]),
    title=st.booleans(),
    gaps=st.booleans(),
    extra=st.booleans(),
)
def test_every_way_of_saving_reads_as_the_clean_file(
    tmp_path_factory, style, encoding, ending, heading, title, gaps, extra
):
    delimiter, mark = style
    lines = [["name", heading, "hit", "note"]]
    lines += [
        [name, str(ttc).replace(".", mark), "TRUE" if hit else "FALSE", "ok"] for name, ttc, hit in ROWS
    ]
    texts = [delimiter.join(line[: 3 + extra]) + (ending + delimiter * 2) * gaps for line in lines]
    path = tmp_path_factory.mktemp("t") / "a.csv"
    path.write_bytes(ending.join(["Track day", ""] * title + texts).encode(encoding))
    assert read(path) == ROWS


@pytest.mark.parametrize(
    ("encoding", "roads"),
    [
        ("utf-8", ["Straße", "лёд", "凍結"]),
        ("utf-16-le", ["Straße", "лёд"]),
        ("cp1252", ["Straße", "Schnee"]),
        ("cp1251", ["гололёд", "сухо"]),
        ("cp932", ["凍結した道路", "乾燥"]),
        ("gb18030", ["结冰路面", "干燥"]),
    ],
)
def test_letters_arrive_as_they_were_typed(tmp_path, encoding, roads):
    lines = ["id,road", *(f"{number},{road}" for number, road in enumerate(roads))]
    (tmp_path / "a.csv").write_bytes("\r\n".join(lines).encode(encoding))
    assert Table(tmp_path / "a.csv", ["road"]).column(1) == roads


def test_the_only_accent_may_stand_at_the_end_of_a_long_file(tmp_path):
    (tmp_path / "a.csv").write_bytes(("id,road\n" + f"1,{'dry ' * 99}\n" * 999 + "2,Straße").encode("cp1252"))
    assert Table(tmp_path / "a.csv", ["road"]).column(1)[-1] == "Straße"


def test_a_workbook_reads_as_the_clean_file(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Track day"],
        [],
        ["Name", "min ttc", "hit"],
        *([name, ttc, bool(hit)] for name, ttc, hit in ROWS),
    ]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx") == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"name\tmin_ttc\thit\na\t1,234\t1", r"cell B2 \(min_ttc\): '1,234' may mean 1234 or 1.2340"),
        (b"name,min_ttc,hit\na,0,25,1", "cell D2: it has no heading"),
        (b"name,min_ttc,Min TTC,hit,min_ttc\na,1,2,1,3", "columns are headed"),
        (b"", "is empty"),
        (b"name,min_ttc,hit\na\0,1,1\n", "is no table"),
        (b"PK\x03\x04 torn", "a.csv"),
        (bytes(range(256)) * 9, "a.csv"),
    ],
)
def test_doubt_is_never_guessed_away(tmp_path, content, message):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.csv")


def test_a_file_beyond_the_limits_is_refused(tmp_path):
    (tmp_path / "wide.csv").write_text(",".join(["a"] * (limits.MAX_COLUMNS + 1)))
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    for name, message in (("wide.csv", "columns"), ("huge.csv", "larger than")):
        with pytest.raises(InputError, match=message):
            Table(tmp_path / name)


@given(st.text("=+-@'\",;a1 \n", min_size=1, max_size=6).filter(lambda text: text == text.strip()))
def test_text_is_no_formula_and_comes_back(tmp_path_factory, text):
    write_csv(written := io.StringIO(), [["name", "hit"], [text, 1]])
    (path := tmp_path_factory.mktemp("t") / "a.csv").write_text(written.getvalue())
    table = Table(path, ["name", "hit"])
    assert table.cell(0, 0)[0] not in "=+-@" and table.text(0, 0) == text


@pytest.mark.parametrize(("text", "number"), [("1.234", 1.234), ("0,215", 0.215), ("1,25", 1.25)])
def test_a_number_that_is_typed_alone(text, number):
    assert as_number(text, NumberStyle()) == number


@pytest.mark.parametrize(("cell", "message"), [("1,215", "may mean 1215 or 1.2150"), (10**400, "no finite")])
def test_a_number_that_is_typed_alone_and_in_doubt(cell, message):
    with pytest.raises(ValueError, match=message):
        as_number(cell, NumberStyle())
