"""Run sheets, imports and corrections."""

import csv
import io
import subprocess
import sys

import openpyxl
import pytest

import weakspot
from tests.support.campaigns import BY_HAND, SPACE, pool
from tests.support.project import QUIET, WEAKSPOT, read_csv
from tests.support.stand_ins import height, rough_height


@pytest.fixture
def sheet(project):
    return read_csv(project.cli("ask", project.write("c.toml", BY_HAND)).out)


def as_csv(rows, **style):
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), **style)
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def tell(project, rows, scores, status=0):
    filled = [{**row, "min_ttc": score} for row, score in zip(rows, scores, strict=False)]
    return project.cli("tell", "runs/c", project.write("s.csv", as_csv(filled)), status=status).err


def outcomes(project):
    return [row["score"] or row["state"] for row in project.rows()]


def test_the_sheet_holds_values_that_can_be_set_and_no_formula(project, sheet):
    rows = read_csv(project.cli("ask", "runs/c", "-n", 12).out)
    assert list(rows[0]) == ["id", "speed", "cars", "road", "min_ttc", "why"] and rows[:4] == sheet
    assert all(float(row["speed"]) % 0.5 == 0 and row["cars"].isdigit() and row["why"] for row in rows)
    assert {row["road"] for row in rows} == {"dry", "'=wet", "'-ice"}
    assert [row["x.road"] for row in project.rows()] == [row["road"] for row in rows]
    project.cli("ask", "runs/c", "-o", "s.xlsx")
    cells = [row[3] for row in openpyxl.load_workbook("s.xlsx").active.iter_rows(min_row=2)]
    assert {(cell.value, cell.data_type) for cell in cells} == {("dry", "s"), ("=wet", "s"), ("-ice", "s")}


def test_a_sheet_comes_back_in_any_order_in_parts_and_twice(project, sheet):
    tell(project, sheet[::-1], ["0.1", "", "Skipped"])
    assert [row["id"] for row in read_csv(project.cli("ask", "runs/c").out)] == ["t0001", "t0003"]
    for _ in range(2):
        tell(project, sheet, ["error: flat tyre", "skipped", "TRUE", "0.1"])
    assert outcomes(project) == ["error", "skipped", "1.0", "0.1"]
    assert [row["failed"] for row in project.rows()] == ["", "", "false", "true"]
    assert project.rows()[0]["error"] == "flat tyre" and project.status()["target"]["used"] == 3


def test_the_scenario_as_really_run_is_recorded(project, sheet):
    edited = [{**sheet[0], "speed": "31.25", "road": "DRY"}]
    for _ in range(2):
        tell(project, edited, ["0.2"])
    assert (project.rows()[0]["x.speed"], project.rows()[0]["x.road"]) == ("31.25", "dry")
    assert "other values" in tell(project, [{**sheet[0], "speed": "7.1"}], ["0.2"], status=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"min_ttc": "0.3 s"}, "cell E3 (min_ttc): '0.3 s' is no number"),
        ({"min_ttc": "nan"}, "cell E3"),
        ({"min_ttc": "1e999"}, "cell E3"),
        ({"id": "t0099"}, "cell A3 (id): c has no target run 't0099'"),
        ({"id": ""}, "weakspot import"),
        ({"id": "t0001"}, "cell F3 (why): its ref is not that of t0001"),
        ({"id": "t0001", "why": ""}, "stands twice"),
        ({"road": "dyr"}, "cell D3 (road): 'dyr' names no one of the choices. Did you mean 'dry'"),
        ({"cars": "2.5"}, "cell C3 (cars): it is a whole number"),
        ({"speed": ""}, "cell B3 (speed): it is empty"),
    ],
)
def test_one_bad_cell_is_named_and_nothing_is_recorded(project, sheet, change, message):
    rows = [{**sheet[0], "min_ttc": "0.5"}, {**sheet[1], "min_ttc": "0.6", **change}]
    assert message in project.refused("tell", "runs/c", project.write("s.csv", as_csv(rows)))
    assert outcomes(project) == ["pending"] * 4


def test_another_result_needs_an_amendment_and_the_old_sheet_does_not_undo_it(project, sheet):
    tell(project, sheet, ["21"])
    assert "weakspot amend runs/c --id t0001 --score=0.21" in tell(project, sheet, ["0.21", "1"], status=2)
    project.cli("amend", "runs/c", "--id", "t0001", "--score", "0,21", "--reason", "a typo")
    tell(project, sheet, ["21", "1"])
    assert outcomes(project)[:2] == ["0.21", "1.0"] and "was 21.0, a typo" in project.rows()[0]["amended"]
    project.cli("amend", "runs/c", "--id", "t0001", "--void", "--reason", "wrong tyres")
    assert [project.status()["target"][key] for key in ("void", "used", "failures")] == [1, 1, 0]


def test_a_retry_is_a_new_run_of_the_same_scenario_and_seed(project, sheet):
    tell(project, sheet, ["error", "1"])
    project.refused("retry", "runs/c", "--id", "t0002")
    project.cli("retry", "runs/c", "--id", "t0001")
    assert "t0005" in project.refused("retry", "runs/c", "--id", "t0001")
    first, *_, last = project.rows()
    assert [last[key] for key in ("seed", "x.speed", "state", "retry_of")] == [
        first["seed"],
        first["x.speed"],
        "pending",
        "t0001",
    ]


def test_asking_never_passes_the_budget(project, sheet):
    rows = read_csv(project.cli("ask", "runs/c", "-n", 99).out)
    tell(project, rows, ["error"] + ["1"] * 11)
    assert "doesn't cover" in project.cli("retry", "runs/c", "--id", "t0001").err
    said = project.cli("ask", "runs/c")
    assert (len(rows), read_csv(said.out), project.status()["state"]) == (12, [], "finished")


def test_a_sheet_with_results_that_are_not_on_record_is_not_overwritten(project, sheet):
    project.write("s.csv", as_csv([{**sheet[0], "min_ttc": "0.4"}]))
    for command in ("ask", "export"):
        project.refused(command, "runs/c", "-o", "s.csv")
    assert read_csv((project.path / "s.csv").read_text())[0]["min_ttc"] == "0.4"
    for _ in range(2):
        project.cli("export", "runs/c", "-o", "all.csv")
    project.cli("tell", "runs/c", "s.csv")
    project.cli("ask", "runs/c", "-o", "s.csv")
    assert len(read_csv((project.path / "s.csv").read_text())) == 3


def test_names_that_clash_with_the_sheets_own_columns(project):
    project.write("c.toml", BY_HAND.replace("speed =", "id =").replace("cars =", "Why ="))
    rows = read_csv(project.cli("ask", "c.toml").out)
    assert list(rows[0])[:3] == ["id", "x.id", "x.Why"]
    tell(project, [{**rows[0], "x.id": "6"}], ["1"])
    assert project.rows()[0]["x.id"] == "6.0"


def test_imports_use_no_budget_are_not_doubled_and_are_not_proposed_again(project):
    project.write(
        "c.toml",
        "[failure]\nabove = 1\n[space]\nn = { choices = [1, 2, 3] }\n[target]\nmanual = true\nruns = 3",
    )
    for text in ("N,Score,note\n1,0.5,a\n1,0.5,b\n", "n;score\n1;0,5\n1;0,5\n3;1,5\n2;\n"):
        project.cli("import", "runs/c", project.write("old.csv", text), "--system", "target")
    assert [(row["origin"], row["x.n"]) for row in project.rows()] == [("imported", n) for n in "113"]
    assert project.status()["target"]["used"] == 0
    assert [row["n"] for row in read_csv(project.cli("ask", "runs/c", "-n", 3).out)] == ["2"]
    assert "Did you mean 'target'" in project.refused("import", "runs/c", "old.csv", "--system", "targt")
    assert "no column 'n'" in project.refused(
        "import", "runs/c", project.write("x.csv", "m,score\n1,1"), "--system", "target"
    )


@pytest.mark.parametrize("system", ["target", "proxy"])
def test_imports_find_their_rows_in_a_pool(project, system):
    lines = pool(project).with_name("pool.csv").read_text().splitlines()
    x, y = lines[3].split(",")[1:3]
    for text in ("token,score\n8,0.5", f"x,y,score\n{x},{y},0.6\n5,5,0.7", "token,score\n0008,0.5"):
        project.cli("import", "c.toml", project.write("old.csv", text), "--system", system)
    assert [(row["row"], row["score"]) for row in project.rows(system)] == [
        ("0008", "0.5"),
        ("0009", "0.6"),
        ("", "0.7"),
    ]
    project.cli("run", "c.toml", *QUIET)
    assert project.rows(system)[2]["x.x"] == "5.0" and project.status()["target"]["used"] == 12


def test_an_export_imports_into_another_campaign(project, sheet):
    tell(project, sheet, ["0.1", "0.2", "error"])
    project.cli("export", "runs/c", "-o", "all.csv")
    project.cli("import", "new", "all.csv", "--system", "target", "--campaign", "c.toml")
    old, new = (
        [(r["score"], r["x.speed"], r["x.road"]) for r in project.rows(folder=f)] for f in ("runs/c", "new")
    )
    assert new == old[:2]


def test_a_pool_by_hand_hides_no_result_column_on_the_sheet(project):
    pool(project).write_text(
        (project.path / "c.toml").read_text().replace('column = "real"', "manual = true")
    )
    rows = read_csv(project.cli("ask", "c.toml", "-n", 7).out)
    assert "sim" not in rows[0] and project.status()["proxy"]["done"] == 60
    filled = [
        {**row, "row": str(int(row["row"])), "token": str(int(row["token"])), "score": "1"} for row in rows
    ]
    project.cli("tell", "runs/c", project.write("s.csv", as_csv(filled)))
    assert [row["row"] for row in project.rows()] == [row["row"] for row in rows]


def test_a_logged_trace_is_scored_by_the_task(project):
    (row,) = read_csv(project.cli("ask", "quadruped-hardware", "-n", 1).out)
    samples = [f"{step / 50};{row['vx']};{row['vy']};{float(row['wz']) + 0.25}" for step in range(400)]
    project.write("logs/one.csv", "\n".join(["Time;VX;VY;WZ", *samples]).replace(".", ","))
    project.cli(
        "tell", "quadruped-hardware", project.write("logs/s.csv", as_csv([{**row, "score": "one.csv"}]))
    )
    assert float(project.rows(folder="quadruped-hardware")[0]["score"]) == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize(
    "command", ["--help", "status runs/c", "export runs/c", "tell runs/c --id t0001 --score 1"]
)
def test_quick_commands_import_nothing_heavy(project, sheet, command):
    said = subprocess.run(
        [sys.executable, "-X", "importtime", WEAKSPOT, *command.split()], capture_output=True, text=True
    )
    modules = {line.rpartition("|")[2].strip().partition(".")[0] for line in said.stderr.splitlines()}
    assert said.returncode == 0 and "click" in modules
    assert not modules & {"torch", "ray", "mlflow", "scipy", "sklearn", "matplotlib"}
    assert command != "--help" or not modules & {"numpy", "pydantic"}


def test_digits_that_a_spreadsheet_drops_are_no_edit(project):
    project.write("c.toml", BY_HAND.replace(", step = 0.5", ""))
    sheet = read_csv(project.cli("ask", "c.toml").out)
    tell(project, [{**row, "speed": f"{float(row['speed']):.6g}"} for row in sheet], "1234")
    assert [row["x.speed"] for row in project.rows()] == [row["speed"] for row in sheet]


def test_an_import_of_another_version_is_not_pooled(project, sheet):
    project.write("old.csv", "speed,cars,road,min_ttc,Version\n10,1,dry,0.1,1.4")
    assert "cell E2 (Version): this result is of version '1.4'" in project.refused(
        "import", "runs/c", "old.csv", "--system", "target"
    )
    project.cli("import", "runs/c", "old.csv", "--system", "target", "--version", "1.4")
    assert (project.rows()[-1]["version"], project.status()["target"]["failures"]) == ("1.4", 0)


def test_a_pools_own_column_called_row_is_not_taken_for_its_id(project):
    project.write("pool.csv", "row,seat\n2,5\n1,6\n")
    project.write(
        "c.toml", '[failure]\nabove = 1\n[pool]\nfile = "pool.csv"\n[target]\nmanual = true\nruns = 2'
    )
    project.cli("import", "c.toml", project.write("old.csv", "row,seat,score\n2,5,1"), "--system", "target")
    assert [(row["row"], row["x.seat"]) for row in project.rows()] == [("1", "5")]


@pytest.mark.parametrize(
    "command",
    [
        "tell runs/c --id t0003 --score 1 --id t0004 --score 2",
        "tell runs/c --id t0003 --score 1 --score 2",
        "amend runs/c --id t0001 --id t0002 --void --reason rain",
        "retry runs/c --id t0001 --id t0002",
    ],
)
def test_a_second_run_on_the_command_line_is_not_dropped_unseen(project, sheet, command):
    tell(project, sheet, ["error", "error"])
    assert "one run at a time" in project.refused(*command.split())
    assert outcomes(project) == ["error", "error", "pending", "pending"]


def test_status_tells_of_an_edited_file_and_of_a_proxy_that_has_not_run(project):
    text = BY_HAND + '[proxy]\ncommand = ["echo", "1"]\nruns = 5\n'
    assert "guides nothing" in project.cli("ask", project.write("c.toml", text)).err
    project.write("c.toml", text.replace("below = 0.3", "below = 0.4"))
    said = project.cli("status", "c.toml")
    assert said.out.index("weakspot run runs/c") < said.out.index("weakspot ask runs/c")
    assert "c.toml has changed since the last run" in said.err


def test_runs_beyond_a_lowered_budget_are_not_called_open(project, sheet):
    project.cli("run", "c.toml", "--set", "target.runs=2", "--set", "search.initial=2", *QUIET)
    assert "1 run still open" in tell(project, sheet, ["1"])


def test_the_proxy_keeps_a_share_for_each_batch_and_ask_says_when_to_run_it(project):
    settings = {"failure": {"above": 0.8}, "space": SPACE, "target": {"manual": True, "runs": 20}}
    campaign, left = weakspot.create(settings | {"proxy": {"python": rough_height, "runs": 80}}, "runs/c"), []
    campaign.run()
    assert "screening" not in {row["purpose"] for row in project.rows("proxy")}
    assert "weakspot run runs/c" in project.cli("ask", "runs/c").err
    while runs := campaign.ask():
        left.append(campaign.status()["proxy"]["runs_left"])
        for run in runs:
            campaign.tell(run, height(run.scenario))
        campaign.run()
    assert (
        left == sorted(set(left), reverse=True) and left[0] > 40 and campaign.status()["proxy"]["used"] == 80
    )
    assert len({row["batch"] for row in project.rows("proxy") if row["purpose"] == "screening"}) == 3
