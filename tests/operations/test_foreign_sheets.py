"""A sheet's results reach only the runs that they were made for."""

import io
import json
import re
import shutil
import zipfile
from pathlib import Path

import openpyxl
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from orchestrator.store.folder import Folder
from orchestrator.tables.writing import write_csv
from tests.support.project import read_csv

CAMPAIGN = """
[failure]
below = 0.5
[target]
manual = true
runs = 30
[search]
strategy = "random"
[space]
speed = { low = 5.0, high = 30.0 }
gap = { low = 1.0, high = 100.0 }
"""


def ask(project, name, seed=1, count=4, text=CAMPAIGN):
    project.write(f"{name}.toml", f"seed = {seed}\n{text}")
    return read_csv(project.cli("ask", f"{name}.toml", "-n", count).out)


def save(rows, score="0.1", without=""):
    filled = [
        {key: value for key, value in {**row, "score": score}.items() if key != without} for row in rows
    ]
    write_csv(text := io.StringIO(), [list(filled[0]), *(row.values() for row in map(dict, filled))])
    Path("s.csv").write_text(text.getvalue())
    return "s.csv"


def scores(project, name):
    return [row["score"] for row in project.rows(folder=f"runs/{name}")]


@pytest.mark.parametrize(("seed", "score"), [(1, "0.1"), (2, "0.1"), (1, "skipped")])
def test_another_campaigns_sheet_is_refused_even_with_the_same_scenarios(project, seed, score):
    sheet, _ = save(ask(project, "a"), score), ask(project, "b", seed)
    said = project.refused("tell", "runs/b", sheet)
    assert "cell E2 (why)" in said and "weakspot import" in said
    assert project.status("runs/b")["target"]["pending"] == 4
    project.cli("tell", "runs/a", sheet)
    assert project.status("runs/a")["target"]["pending"] == 0


def test_a_refused_sheet_can_be_imported(project):
    sheet, _ = save(ask(project, "a")), ask(project, "b")
    project.cli("import", "runs/b", sheet, "--system", "target")
    assert scores(project, "b") == [""] * 4 + ["0.1"] * 4


def test_a_sheet_from_before_a_restore_is_refused_where_the_scenario_is_another(project):
    ask(project, "a")
    shutil.copytree("runs/a", "backup")
    rows = ask(project, "a", count=5)
    shutil.rmtree("runs/a")
    shutil.copytree("backup", "runs/a")
    project.cli(
        "import", "runs/a", project.write("i.csv", "speed,gap,score\n9,9,error"), "--system", "target"
    )
    assert "cell E6 (why)" in project.refused("tell", "runs/a", save(rows))
    project.cli("tell", "runs/a", save(rows[:4]))
    assert scores(project, "a") == ["0.1"] * 4 + [""]


def test_a_foreign_sheet_with_no_marks_and_a_foreign_export_are_refused(project):
    rows, _ = ask(project, "a"), ask(project, "b", seed=2)
    assert "another campaign's" in project.refused("tell", "runs/b", save(rows, without="why"))
    export = save(project.rows(folder="runs/a")[:1])
    assert "cell F2 (seed)" in project.refused("tell", "runs/b", export)
    project.cli("tell", "runs/a", export)
    assert (scores(project, "a")[0], scores(project, "b")) == ("0.1", [""] * 4)


@pytest.mark.parametrize("without", ["", "why"])
@pytest.mark.parametrize("column", ["id", "speed"])
def test_a_column_that_was_sorted_alone_is_refused(project, column, without):
    rows = ask(project, "a")
    moved = [{**row, column: other[column]} for row, other in zip(rows, rows[::-1], strict=True)]
    project.refused("tell", "runs/a", save(moved, without=without))
    assert scores(project, "a") == [""] * 4


def test_one_row_under_another_runs_id_is_refused(project):
    rows = ask(project, "a")
    sheet = save([{**rows[0], "id": "t0002"}], without="why")
    assert "has the values of t0001" in project.refused("tell", "runs/a", sheet)


@pytest.mark.parametrize("without", ["", "why"])
def test_values_as_measured_and_one_wholly_other_scenario_are_edits(project, without):
    rows = ask(project, "a")
    rows = [{**row, **{name: f"{float(row[name]) + 0.3:.2f}" for name in ("speed", "gap")}} for row in rows]
    rows[0] |= {"speed": "31", "gap": "0.5", "why": rows[0]["why"] + " it rained"}
    for _ in range(2):
        project.cli("tell", "runs/a", save(rows, without=without))
    recorded = project.rows(folder="runs/a")
    assert [float(row["x.gap"]) for row in recorded] == [float(row["gap"]) for row in rows]


def test_an_edit_far_outside_the_bounds_has_a_warning(project):
    sheet = save([{**ask(project, "a")[0], "speed": "108"}])
    said = project.cli("tell", "runs/a", sheet).err
    assert float(project.rows(folder="runs/a")[0]["x.speed"]) == 108 and said.count("cell B2 (speed)") == 1


@pytest.mark.parametrize("command", ["ask", "export"])
@pytest.mark.parametrize(("metric", "without"), [("score", ""), ("score", "why"), ("ttc", "")])
def test_another_campaigns_filled_sheet_is_not_overwritten(project, command, metric, without):
    project.cli("tell", "runs/b", save(ask(project, "b", count=5)[:4], "0.9"))
    sheet = Path(save(ask(project, "a"), without=without))
    sheet.write_text(before := sheet.read_text().replace("score", metric))
    project.refused(command, "runs/b", "-o", sheet)
    assert sheet.read_text() == before


def with_formula(project, saved):
    """`saved` is the cell's XML, as a program writes it."""
    ask(project, "a")
    project.cli("ask", "runs/a", "-o", "plain.xlsx")
    book = openpyxl.load_workbook("plain.xlsx")
    book.active["D2"], book.active["D3"] = "=1/4", 0.75
    book.calculation.fullCalcOnLoad = "<v>0</v>" in saved
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as old, zipfile.ZipFile("s.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb'<c r="D2".*?</c>', saved.encode(), old.read(name)))
    return Path("s.xlsx")


@pytest.mark.parametrize("value", ["", "<v/>", "<v>0</v>"])
def test_a_formula_that_was_never_computed_is_neither_blank_nor_zero(project, value):
    sheet = with_formula(project, f'<c r="D2"><f>1/4</f>{value}</c>')
    before = sheet.read_bytes()
    for command in ("tell runs/a", "ask runs/a -o", "export runs/a -o", "import runs/a --system target"):
        assert "cell D2 (score): it holds a formula" in project.refused(*command.split(), sheet)
    assert sheet.read_bytes() == before and scores(project, "a") == [""] * 4


@pytest.mark.parametrize(
    ("saved", "score"),
    [('<c r="D2"><f>1/4</f><v>0.25</v></c>', "0.25"), ('<c r="D2" t="str"><f>""</f><v></v></c>', "")],
)
def test_a_computed_formula_gives_its_value(project, saved, score):
    project.cli("tell", "runs/a", with_formula(project, saved))
    assert scores(project, "a")[:2] == [score, "0.75"]


LETTERS = st.sampled_from("'=-@\",; \t\r\n1.0a") | st.characters(codec="utf-8", exclude_characters="\0")


@pytest.mark.parametrize("name", ["s.csv", "s.xlsx"])
@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.text(LETTERS, max_size=5), min_size=2, max_size=6, unique=True))
@example(["'=a", "=a", "''=a", " '=a", "\t", "a\x01b", "\uffff", "_x000D_", "a\r\nb", "1.10", "1.1", "#N/A"])
def test_any_choice_comes_back_from_its_sheet_unedited(project, name, choices):
    shutil.rmtree("runs", ignore_errors=True)
    Path(name).unlink(missing_ok=True)
    listed = json.dumps(choices, ensure_ascii=False).replace("\x7f", "\\u007f")
    project.write("c.toml", CAMPAIGN.partition("speed")[0] + f"road = {{ choices = {listed} }}")
    project.cli("ask", "c.toml", "-n", len(choices), "-o", name)
    if name == "s.csv":
        filled = re.sub(rb',,(?="?[^,\n]{9}[^\n]*\[ref)', b",1,", Path(name).read_bytes())
        Path(name).write_bytes(filled)
    else:
        book = openpyxl.load_workbook(name)
        for row in range(len(choices)):
            book.active.cell(row + 2, 3, 1)
        book.save(name)
    project.cli("tell", "runs/c", name)
    runs = Folder.open(Path("runs/c")).state.runs.values()
    assert {(run.scenario["road"], *run.outcome.metrics.values(), run.planned) for run in runs} == {
        (c, 1, None) for c in choices
    }


@pytest.mark.parametrize("name", ["all.csv", "all.xlsx", "all.parquet", "all.jsonl"])
def test_choices_that_look_guarded_come_back_from_an_export(project, name):
    choices = ["'=a", "=a", "''=a", "'-1"]
    project.write("c.toml", CAMPAIGN.partition("speed")[0] + f"road = {{ choices = {json.dumps(choices)} }}")
    project.cli("ask", "c.toml", "-n", 4)
    for number in range(1, 5):
        project.cli("tell", "runs/c", "--id", f"t000{number}", "--score", number)
    project.cli("export", "runs/c", "-o", name)
    project.cli("import", "new", name, "--system", "target", "--campaign", "c.toml")
    old, new = ([run.scenario for run in Folder.open(Path(f)).state.runs.values()] for f in ("runs/c", "new"))
    assert new == old
