import runpy
import shutil
from pathlib import Path

import pytest

from tests.support.project import QUIET, ROOT, read_csv


@pytest.fixture(autouse=True)
def examples(project):
    shutil.copytree(ROOT / "examples", "examples")


@pytest.mark.slow
def test_the_command_line_simulator(project):
    project.cli("run", "examples/command_line/campaign.toml", *QUIET, without_ray=True)
    rows = project.rows(folder="runs/brakes")
    assert [row["state"] for row in rows] == ["done"] * 25 and any(row["failed"] == "true" for row in rows)
    for row in [*rows, project.rows("proxy", "runs/brakes")[-1]]:
        last = read_csv(Path("runs/brakes", row["files"], "trace.csv").read_text())[-1]
        assert float(last["gap"]) == pytest.approx(float(row["score"]), abs=0.01)
    assert all(float(row["metric.stopping_time"]) > 0 for row in rows)


@pytest.mark.slow
def test_the_vectorized_simulation(project):
    small = ["--set", "proxy.runs=12000", "--set", "target.runs=20"]
    project.cli("run", "examples/vectorized/campaign.toml", *small, *QUIET, without_ray=True)
    target, proxy = (project.rows(name, "runs/cut-in") for name in ("target", "proxy"))
    assert [row["state"] for row in target + proxy] == ["done"] * 12020
    assert sum(row["failed"] == "true" for row in target[10:]) >= 3


@pytest.mark.filterwarnings("ignore:Changed target.runs")
def test_the_notebook(project, capsys):
    runpy.run_path("examples/notebook/search.py")
    assert "failures in 30 flights" in capsys.readouterr().out


@pytest.mark.slow
def test_a_week_at_the_track(project):
    campaign, folder = "examples/run_sheet/campaign.toml", "runs/track"
    assert "300 runs would take" in project.cli("check", campaign).out
    project.cli("import", campaign, "examples/run_sheet/last_month.csv", "--system", "target")
    assert "weakspot ask runs/track" in project.cli("run", campaign, *QUIET, without_ray=True).out
    status = project.status(folder)
    assert (status["state"], status["target"]["used"]) == ("waiting", 0)
    assert 150 <= status["proxy"]["done"] < 300  # the rest is kept for later batches

    project.cli("ask", folder, "-n", 10, "-o", "thursday.csv")
    sheet = read_csv(Path("thursday.csv").read_text())
    results = ["-1,5", "250", "error", "", "3,25", "", "", "skipped", "", "0,5"]
    lines = [
        f"{r['id']};{r['speed'].replace('.', ',')};{r['gap'].replace('.', ',')};{r['road']};{y}"
        for r, y in zip(sheet, results, strict=True)
    ]
    Path("thursday.csv").write_bytes("\r\n".join(["ID;Speed;Gap;Road;Margin", *lines]).encode("cp1252"))
    project.cli("tell", folder, "thursday.csv")
    project.cli("amend", folder, "--id", sheet[1]["id"], "--score", "-2.5", "--reason", "a typo")

    Path(campaign).write_text(Path(campaign).read_text().replace("runs = 10", "runs = 20"))
    assert "has changed since the last run" in project.cli("ask", folder).err
    assert "target.runs: 10 -> 20" in project.cli("run", campaign, *QUIET, without_ray=True).err
    again = read_csv(project.cli("ask", folder, "-n", 99).out)
    assert [row["id"] for row in again[:4]] == [
        row["id"] for row, y in zip(sheet, results, strict=True) if not y
    ]

    rows = project.rows(folder=folder)
    assert (
        len(again) == 15
        and len({(row["x.speed"], row["x.gap"], row["x.road"]) for row in rows}) == len(rows) == 27
    )
    assert [row["score"] for row in rows if row["failed"] == "true"] == ["-11.2", "-1.5", "-2.5"]
