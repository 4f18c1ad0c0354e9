"""`init`, `check`, `run` on tables, and `export`."""

import json
import os
import pty
import subprocess
import sys
from unittest import mock

import openpyxl
import pyarrow.parquet as pq
import pytest

from tests.support.campaigns import box, pool
from tests.support.project import QUIET, WEAKSPOT, read_csv

CARLA = """
name = "carla"
[failure]
below = 26
[pool]
file = "{file}"
id = "id"
features = ["town", "start_*"]
[proxy]
column = "proxy"
[target]
column = "target"
runs = 30
[search]
strategy = "scout"
settings.scout.epochs = 50
"""


def test_the_starter_passes_its_check_and_overwrites_nothing(project):
    project.cli("init")
    said = project.cli("check", "campaign.toml").out
    assert "500 runs would take about" in said and not (project.path / "runs").exists()
    assert "exists" in project.refused("init")


def test_check_never_loads_the_target(project):
    project.write("rig.py", "open('moved', 'w')\ndef run(scenario): ...")
    project.cli(
        "check",
        project.write("c.toml", box('python = "rig.py:run"\nruns = 3', 'python = "sim.py:Noted"\nruns = 9')),
    )
    assert not (project.path / "moved").exists() and len(project.calls()) == 2


@pytest.mark.parametrize(
    ("target", "proxy", "message"),
    [
        ('python = "sin.py:height"', 'python = "sim.py:height"', "line 8: target.python: there is no file"),
        ('python = "sim.py:hieght"', 'python = "sim.py:height"', "Did you mean 'height'"),
        ('command = ["./rig"]', 'python = "sim.py:height"', "there is no program './rig'"),
        ('command = ["./sim.py"]', 'python = "sim.py:height"', "chmod +x"),
        ('command = ["echo", "{z}"]', 'python = "sim.py:height"', "{z} is no value of a scenario"),
        ("manual = true", 'python = "sim.py:raises"', "KeyError: 'speeed' (sim.py, line"),
        ("manual = true", 'python = "sim.py:not_a_number"', "the score is NaN"),
        ("manual = true", 'command = ["echo", "score: 1"]', "its last line must be a number"),
        ("manual = true", """command = ["echo", '{"ttc": 1}']""", "its keys are 'ttc'"),
        ("manual = true", 'python = "sim.py:Noted"\noptions = { sconds = 1 }', "sconds"),
    ],
)
def test_check_finds(project, target, proxy, message):
    assert message in project.refused(
        "check", project.write("c.toml", box(f"{target}\nruns = 3", f"{proxy}\nruns = 9"))
    )


def test_a_pool_of_real_paired_runs(project, shared_data):
    file = shared_data / "paired/carla.csv"
    said = project.cli("run", project.write("c.toml", CARLA.format(file=file)), "--no-mlflow").out
    truth = {row["id"]: row for row in read_csv(file.read_text())}
    rows = project.rows(folder="runs/carla")
    assert len({row["row"] for row in rows}) == 30 and "x.target" not in rows[0]
    assert all(float(row["score"]) == float(truth[row["row"]]["target"]) for row in rows)
    failures = [row for row in rows if float(row["score"]) < 26]
    missed = sum(float(truth[row["row"]]["proxy"]) >= 26 for row in failures)
    assert failures == [row for row in rows if row["failed"] == "true"]
    assert f"caught {len(failures) - missed} of {len(failures)} real failure" in said


def test_a_pool_smaller_than_the_budget_finishes(project):
    assert "Every scenario has been run" in project.cli("run", pool(project, size=9), *QUIET).out
    assert (project.status()["state"], len(project.rows())) == ("finished", 9)


def test_a_campaign_file_stands_for_its_folder_in_a_report(project):
    project.cli("run", pool(project), *QUIET)
    assert project.cli("report", "c.toml").out == "runs/c/report.html\n"
    assert json.loads(project.cli("report", "c.toml", "--json").out)["runs"] == 12


def test_the_summary_gives_the_modes_of_the_report(project):
    said = project.cli("run", pool(project, runs=30), "--no-mlflow").out
    modes = json.loads(project.cli("report", "runs/c", "--json").out)["modes"]
    assert modes
    for mode in modes:
        assert f"{mode['matching_failures']} of {mode['matching']} runs there failed" in said
    assert len(said.partition("c: finished")[2].splitlines()) <= 10


def test_a_changed_pool_is_refused_and_a_respelled_one_is_not(project):
    project.cli("run", pool(project), *QUIET)
    text = (project.path / "pool.csv").read_text()
    project.write("pool.csv", text.replace(",", ";").replace(".", ","))
    project.cli("run", "c.toml", *QUIET)
    project.write("pool.csv", text.replace("0007,0.", "0007,1."))
    assert "x of scenario 1" in project.refused("run", "c.toml")


def test_every_format_of_export_holds_the_same_runs(project):
    project.cli("run", pool(project), *QUIET)
    for name in ("a.csv", "a.parquet", "a.jsonl"):
        project.cli("export", "runs/c", "-o", name)
    table = pq.read_table("a.parquet").to_pylist()
    assert [json.loads(line) for line in (project.path / "a.jsonl").read_text().splitlines()] == table
    rows = read_csv((project.path / "a.csv").read_text())
    assert [(row["id"], float(row["score"])) for row in rows] == [(row["id"], row["score"]) for row in table]
    assert ",".join(rows[0]).startswith(
        "id,system,state,origin,batch,seed,score,failed,seconds,row,x.token,x.x,x.y"
    )
    project.cli("export", "runs/c", "-o", "a.xlsx")
    headings, *cells = openpyxl.load_workbook("a.xlsx").active.values
    for row, expected in zip(cells, table, strict=True):
        assert dict(zip(headings, row, strict=True)) == pytest.approx(
            {k: v if v != "" else None for k, v in expected.items()}
        )
    with mock.patch("orchestrator.cli.sheets.SHEET_ROWS", len(table)):
        assert "don't fit a spreadsheet" in project.refused("export", "runs/c", "-o", "a.xlsx")
    assert ".parquet" in project.refused("export", "runs/c", "-o", "a.txt")
    for own in ("runs/c/ledger.jsonl", "runs/c/pool.parquet", "pool.csv"):
        before = (project.path / own).read_bytes()
        project.refused("export", "runs/c", "-o", own)
        assert (project.path / own).read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("status nowhere", "nowhere holds no campaign"),
        ("chek c.toml", "Did you mean 'check'"),
        ("tell pool.csv runs/c", "folder comes first"),
        ("ask c.toml -o sheet.xls", "must end in .csv or .xlsx"),
        ("import c.toml pool.csv --system target", "no column 'score'"),
        ("import c.toml pool.csv --system track", "no system 'track'"),
        ("run toy2d", "Did you mean 'toy-2d'"),
        ("run c.toml --strategy scuot", "Did you mean 'scout'"),
        ("run c.toml --set target.runs", "KEY=VALUE"),
        ("run c.toml --set target.rusn=4", "Did you mean 'runs'"),
        ("run c.toml --out pool.csv", "can't be made a folder"),
        ("run c.toml c.toml", "would share"),
        ("run c.toml --resources rig", "such as rig=1"),
        ("run c.toml --out ray/runtime_resources/working_dir_files/pkg/runs", "a place that lasts"),
    ],
)
def test_bad_arguments_change_nothing(project, arguments, message):
    pool(project)
    assert message in project.refused(*arguments.split())
    assert not (project.path / "runs").exists()


def test_a_deleted_working_folder_is_named_as_the_cause(project, monkeypatch):
    file, gone = project.path / pool(project), project.path / "gone"
    gone.mkdir()
    monkeypatch.chdir(gone)
    gone.rmdir()
    assert "The working folder was deleted" in project.cli("run", file, status=1).err


@pytest.mark.skipif(sys.platform != "linux", reason="reads a terminal to its end as Linux does")
def test_a_terminal_gets_bars_and_a_log_gets_plain_lines(project):
    pool(project, extra='[search]\nstrategy = "random"')
    assert "\x1b" not in project.start("run", "c.toml", "--out", "plain", *QUIET).end()
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "NO_COLOR": "", "TTY_INTERACTIVE": "1"}
    with subprocess.Popen(
        [WEAKSPOT, "run", "c.toml", *QUIET], stderr=theirs, stdout=subprocess.PIPE, env=environment
    ):
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError, match="Input/output"):
            while True:
                shown += os.read(ours, 4096)
    os.close(ours)
    assert b"\x1b[" in shown and b"c target" in shown and b"t0012" in shown
