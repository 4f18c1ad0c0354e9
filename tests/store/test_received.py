"""A folder from someone else is safe to open, and one's own can be passed on."""

import contextlib
import os
import shutil
import warnings
from pathlib import Path

import pytest

import weakspot
from tests.support.campaigns import BY_HAND, box, pool, rows
from tests.support.project import QUIET

FILES = "report.html .driver.json.partial driver.json driver.lock write.lock pool.parquet sheet.csv all.csv"
FILES += " ledger.jsonl proxies/proxy.jsonl files/t0003/stdout.txt files/proxy/p0k/p3/stdout.txt"
FOLDERS = "proxies receipts files files/t0003 files/proxy files/proxy/p0k replays"
SCORER = "open('ran', 'w')\ndef score(scenario, log): return log['t'][0]"
SECRET = "hunter2-0123456789-abcdefghij"


def outside():
    return {path: path.is_file() and path.read_bytes() for path in Path("mine").rglob("*")}


@pytest.mark.slow
@pytest.mark.parametrize("name", f"{FILES} {FOLDERS}".split())
def test_no_command_writes_through_a_link(project, name):
    pool(project, size=8)
    systems = '[proxy]\ncommand = ["echo", "1"]\nruns = 2\n[target]\ncommand = ["echo", "1"]\nruns = 2\n'
    text = project.path.joinpath("c.toml").read_text().partition("[proxy]")[0]
    weakspot.create(project.write("c.toml", f'{text}{systems}[search]\nstrategy = "random"')).run()
    link, mine = Path("runs/c", name), Path("mine/precious")
    mine.parent.mkdir()
    link.parent.mkdir(parents=True, exist_ok=True)
    if link.exists():
        shutil.move(link, mine)
    elif name in FOLDERS.split():
        mine.mkdir()
    elif not name.endswith(".lock"):
        mine.write_text("precious" if name.endswith("partial") else "")
    if name.endswith(".lock"):
        mine.unlink(missing_ok=True)
    link.symlink_to(mine.resolve())
    before = outside()
    with contextlib.suppress(weakspot.WeakspotError), warnings.catch_warnings(action="ignore"):
        weakspot.create("c.toml", overrides={"target.runs": 3, "proxy.runs": 8}).run()
    for command in (
        ["report", "runs/c"] if name == "report.html" else ["status", "runs/c"],
        ["export", "runs/c", "-o", "runs/c/all.csv"],
        ["ask", "runs/c", "-o", "runs/c/sheet.csv"],
        ["amend", "runs/c", "--id", "t0001", "--score", "2", "--reason", "a typo"],
        [
            "replay",
            "runs/c",
            "--campaign",
            project.write("m.toml", f"{text}[target]\nmanual = true\nruns = 1"),
        ],
    ):
        project.cli(*command, status=None)
    assert outside() == before


def scored_campaign(project, scorer, folder="sender/out"):
    text = BY_HAND.replace("manual = true", f'manual = true\nscorer = "{scorer}:score"')
    project.write(f"sender/{scorer}", SCORER)
    weakspot.create(project.write("sender/c.toml", text), folder).ask()
    project.write("log.csv", "t\n0.25")


TELL = ["--id", "t0001", "--score", "log.csv"]


def test_ones_own_scorer_runs_unasked(project):
    scored_campaign(project, "s.py")
    project.cli("tell", "sender/out", *TELL)
    assert project.rows(folder="sender/out")[0]["score"] == "0.25"


@pytest.mark.parametrize(
    ("scorer", "how"),
    [("out/s.py", "moved"), ("s.py", "moved"), ("out/s.py", "in place"), ("s.py", "a colleague's")],
)
def test_a_scorer_that_came_with_the_folder_runs_only_when_asked(project, monkeypatch, scorer, how):
    scored_campaign(project, scorer)
    folder = "sender/out"
    if how == "moved":
        os.rename("sender", "received")
        folder = "received/out"
    if how == "a colleague's":
        # with the same user name and the same path, as a sender could arrange
        monkeypatch.setenv("XDG_STATE_HOME", str(project.path / "the receiver's"))
        project.cli("run", folder, "--set", "target.runs=13", *QUIET)
    old = project.write("old.csv", "speed,cars,road,min_ttc\n10,1,dry,log.csv")
    assert "--run-scorer" in project.refused("tell", folder, *TELL)
    assert "--run-scorer" in project.refused("import", folder, old, "--system", "target")
    assert not os.path.exists("ran")
    project.cli("tell", folder, "--id", "t0002", "--score", 1)
    project.cli("tell", folder, *TELL, "--run-scorer")
    assert project.rows(folder=folder)[0]["score"] == "0.25"


@pytest.mark.filterwarnings("ignore:Changed")
def test_trust_holds_for_one_scorer_and_its_replays(project, monkeypatch):
    scored_campaign(project, "s.py")
    project.cli("tell", "sender/out", *TELL)
    project.cli("replay", "sender/out", status=1)
    project.cli("tell", "sender/out", "--id", "r1-t0001", "--score", "log.csv")
    with monkeypatch.context() as colleague:
        colleague.setenv("XDG_STATE_HOME", str(project.path / "theirs"))
        project.write("sender/other.py", SCORER)
        weakspot.create("sender/c.toml", "sender/out", overrides={"target.scorer": "other.py:score"})
    again = ["tell", "sender/out", "--id", "t0002", "--score", "log.csv"]
    assert "--run-scorer" in project.refused(*again)
    project.cli("run", "sender/c.toml", "--out", "sender/out", *QUIET)
    project.cli(*again)


LEAKY = """
import os
calls = []
def rig(scenario):
    calls.append(scenario)
    if len(calls) == 2:
        raise OSError("401 for " + os.environ["RIG_TOKEN"] + ", cut as " + os.environ["RIG_TOKEN"][5:20])
    return len(os.environ["RIG_TOKEN"])
"""


@pytest.mark.parametrize("on_ray", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_secret_reaches_the_system_and_no_file_of_the_folder(project, monkeypatch, on_ray):
    project.write("leaky.py", LEAKY)
    system = 'python = "leaky.py:rig"\nsecrets = ["RIG_TOKEN"]\nruns = 4'
    project.write("c.toml", box(system, system))
    assert "RIG_TOKEN is not set" in project.refused("run", "c.toml", *QUIET)
    monkeypatch.setenv("RIG_TOKEN", SECRET)
    if on_ray:
        project.start("run", "c.toml", on_ray=True).end()
    else:
        weakspot.create("c.toml").run()
    runs = rows(weakspot.open("runs/c"))
    assert {row["score"] for row in runs} == {None, len(SECRET)}
    assert any("401 for [secret], cut as [secret]" in row["error"] for row in runs)
    assert os.path.exists("runs/c/mlflow.db") == on_ray
    assert not [
        path for path in Path("runs").rglob("*") if path.is_file() and b"0123456789-" in path.read_bytes()
    ]
