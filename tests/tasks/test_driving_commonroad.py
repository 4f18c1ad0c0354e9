import csv
import json
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from orchestrator.campaign.load import load_campaign
from orchestrator.driver.simulate import simulate
from tasks.driving.commonroad_files import read_recording
from tasks.driving.embeddings import embed
from tasks.driving.systems import Playback, Rollout
from tests.support.project import ROOT
from tests.tasks.driving_support import pool

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:commonroad")

SMALL = "USA_US101-3_3_T-1.xml"
BLIND = """
import numpy as np
class Blind:
    def __call__(self, seen):
        x, y, heading, speed = seen.ego[:4]
        ahead = speed * 0.1 * np.arange(1, 11)
        return [[x + d * np.cos(heading), y + d * np.sin(heading), heading, speed + 1] for d in ahead]
"""


@pytest.fixture
def small(shared_data):
    return "prepare", "driving", "--commonroad", shared_data / "traffic" / SMALL, "-o", "made"


def test_both_formats_are_read_with_their_limits_and_lights(shared_data):
    recordings = [read_recording(file) for file in sorted((shared_data / "traffic").glob("*.xml"))]
    assert [len(recording.tracks) for recording in recordings] == [24, 9, 12, 22]
    lanker, peach = recordings[:2]
    assert {lane.speed_limit for lane in lanker.road.lanes} == {11.176, 13.4112}
    assert (len(peach.road.red_lights(0)), len(peach.road.red_lights(30))) == (7, 13)


def test_another_time_step_is_resampled(shared_data, tmp_path):
    original = shared_data / "traffic" / SMALL
    (slow := tmp_path / "slow.xml").write_text(
        original.read_text().replace('timeStepSize="0.1"', 'timeStepSize="0.2"')
    )
    assert np.allclose(
        read_recording(slow).tracks[402].boxes[::2], read_recording(original).tracks[402].boxes
    )


@pytest.mark.slow
def test_the_benchmarks_table_is_what_the_task_gives_today(project, shared_data):
    project.cli("prepare", "driving", "--commonroad", shared_data / "traffic", "-o", "made")
    rows = pool(project.path / "made")
    with (ROOT / "benchmarks/tables/driving.csv").open() as file:
        table = list(csv.DictReader(file))
    assert [row["id"] for row in rows] == [row["id"] for row in table] and len(rows) > 3 * 170
    systems = {"proxy": Playback("made/recordings"), "target": Rollout("made/recordings")}
    for row, kept in list(zip(rows, table, strict=True))[::12]:
        assert {name: run(row)["min_ttc"] for name, run in systems.items()} == {
            n: float(kept[n]) for n in systems
        }
    campaign = tomllib.loads(Path("made/campaign.toml").read_text())
    assert (campaign["target"]["runs"], campaign["search"]["initial"], campaign["search"]["batch"]) == (
        170,
        20,
        5,
    )
    assert campaign["failure"] == {"metric": "min_ttc", "below": 0.3}


@pytest.mark.slow
def test_a_moved_folder_runs_the_users_planner_beside_a_tasks_py_and_failures_are_drawn(project, small):
    for name in ("tasks.py", "made/tasks.py"):
        project.write(name, "raise SystemExit('the user has a tasks.py')")
    project.write("made/mine.py", BLIND)
    project.start(*small, "--planner", "made/mine.py:Blind", PYTHONPATH=str(project.path)).end()
    shutil.move("made", "moved here")
    flags = "--set", "target.runs=12", "--strategy", "proxy-top", "--no-mlflow"
    project.start("run", "moved here/campaign.toml", *flags, PYTHONPATH=str(project.path)).end()
    runs = project.rows(folder="runs/driving")
    failed = [run for run in runs if run["failed"] == "true"]
    assert [run["state"] for run in runs] == ["done"] * 12
    idm = Rollout("moved here/recordings")
    rows = {row["id"]: row for row in pool(project.path / "moved here")}
    assert len(failed) > sum(idm(rows[run["row"]])["min_ttc"] < 0.3 for run in runs)
    assert all(Path("runs/driving", run["files"], "from_above.png").exists() for run in failed)
    assert Path("runs/driving/report.html").read_text().count("data:image/png") >= len(failed)


@pytest.mark.slow
def test_descriptions_are_embedded_by_their_meaning(project, small):
    project.cli(*small, "--features", "text")
    rows = pool(project.path / "made")
    assert tomllib.loads(Path("made/campaign.toml").read_text())["pool"]["features"] == ["embedding"]
    vectors = np.array([row["embedding"] for row in rows])
    assert vectors.shape[1] == 384 and np.allclose(np.linalg.norm(vectors, axis=1), 1) and "speed" in rows[0]
    alone, asked = embed([rows[5]["description"], "Another vehicle cuts in from the next lane."])
    assert np.allclose(alone, vectors[5], atol=1e-5)  # padding changes nothing
    cut_in = np.array([row["hazard"] == "cut-in" for row in rows])
    assert (vectors[cut_in] @ asked).mean() > (vectors[~cut_in] @ asked).mean()


def test_the_users_embeddings_are_matched_by_id(project, small):
    project.cli(*small, "--hazards", "0")
    ids = [row["id"] for row in pool(project.path / "made")]
    assert len(ids) == 12
    pq.write_table(pa.table({"id": ids[::-1], "v": [[n, 1.0] for n in range(12)]}), "own.parquet")
    project.write("own.csv", "id,a,b\n" + "".join(f"{name},{11 - n},1\n" for n, name in enumerate(ids)))
    for file in ("own.parquet", "own.csv"):
        project.cli(*small, "--hazards", "0", "--features", file, "-o", f"with-{file}")
        assert [row["embedding"] for row in pool(Path(f"with-{file}"))] == [[11 - n, 1] for n in range(12)]
    for text, problem in (
        (f"id,a\n{ids[0]},1\n", "lacks 11"),
        ("name,a\nx,1\n", "id column"),
        ("id,a\nx,1\nx,2\n", "twice"),
        ("id,a\n" + "".join(f"{name},\n" for name in ids), "has a gap"),
    ):
        project.write("bad.csv", text)
        assert problem in project.refused(*small, "--hazards", "0", "--features", "bad.csv", "-o", "bad")


def test_a_prepared_campaign_can_be_played_in_process(project, small):
    project.cli(*small, "--hazards", "0")
    played = simulate(load_campaign("made", {"search.strategy": "random"}))
    assert [run.state for run in played.state.runs.values()] == ["done"] * 12


def test_an_edited_campaign_is_never_overwritten_and_its_code_is_checked(project, small):
    project.cli(*small)
    assert "exists already" in project.refused(*small)
    for reference, problem in (
        ("task:drivng/systems.py:Rollout", "'driving'"),
        ("task:driving/systems.py:X", "no 'X'"),
    ):
        assert problem in project.refused("run", "made", "--set", f"target.python={json.dumps(reference)}")
    Path("made/campaign.toml").unlink()
    project.write("made/pool.parquet", "mine")
    assert "pool.parquet exists" in project.refused(*small)
    assert Path("made/pool.parquet").read_text() == "mine" and not Path("made/campaign.toml").exists()


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        ("", "commonroad.in.tum.de"),
        ("--commonroad absent", "commonroad.in.tum.de"),
        ("--commonroad empty", "no .xml"),
        ("--commonroad bad.xml", "bad.xml can't be read"),
        ("--commonroad bad.xml --reactive", "needs --nuplan"),
        ("--commonroad bad.xml --closed-loop empty", "no effect"),
        ("--commonroad bad.xml --planner sim.py", "FILE.py:NAME"),
        ("--commonroad bad.xml --features txt", "descriptors, text"),
    ],
)
def test_bad_input_names_the_cure_and_writes_nothing(project, flags, problem):
    project.write("empty/notes.txt", "")
    project.write("bad.xml", "<html></html>")
    assert problem in project.refused("prepare", "driving", "-o", "made", *flags.split())
    assert not Path("made").exists()


def test_a_missing_package_names_the_extra(project, small, monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert ".[driving]" in project.refused(*small, "--features", "text")
    monkeypatch.setitem(sys.modules, "commonroad", None)
    assert ".[driving]" in project.refused(*small)
