"""A signal as a parameter, with each kind of system and each command."""

import json
import re
import shutil
import sys
import warnings

import numpy as np
import pytest

import weakspot
from tests.support import heater
from tests.support.campaigns import rows
from tests.support.live import Served
from tests.support.project import QUIET, read_csv

POWER = {"low": 0.0, "high": 10.0, "nominal": 0.0, "points": 4, "duration": 8.0, "interpolation": "step"}
POINTS = ["power@0s", "power@2s", "power@4s", "power@6s"]
FILE = """
[failure]
metric = "heat"
above = 30.0
[space]
room = { low = 0.0, high = 1.0 }
power = { low = 0.0, high = 10.0, points = 4, duration = 8.0, interpolation = "step", step = 0.5, unit = "kW" }
[target]
manual = true
runs = 6
[search]
strategy = "random"
initial = 3
batch = 3
"""


def create(folder="runs/c", *, target=None, power=None, **more):
    definition = {
        "name": "c",
        "failure": {"metric": "heat", "above": 30.0},
        "space": {"room": {"low": 0.0, "high": 1.0}, "power": POWER | (power or {})},
        "target": {"python": heater.run, "runs": 10, "repeatable": True, **(target or {})},
        "search": {"strategy": "random"},
    }
    with warnings.catch_warnings(action="ignore"):
        return weakspot.create(definition | more, folder)


def heat_of(row):
    """Of the first four seconds, as the heater counts it."""
    return 2 * (float(row["x.power@0s"]) + float(row["x.power@2s"])) + float(row["x.room"])


def assert_true(made, count):
    assert len(made) == count
    assert [float(row["score"]) for row in made] == pytest.approx(list(map(heat_of, made)), abs=1e-3)


@pytest.mark.parametrize("vectorized", [None, 16])
def test_a_python_system_gets_the_signal_that_is_on_record(project, vectorized):
    system = {"python": heater.many if vectorized else heater.run} | (
        {"vectorized": vectorized} if vectorized else {}
    )
    (campaign := create(target=system, proxy=system | {"runs": 50})).run()
    assert_true(rows(campaign), 10)
    assert_true(rows(campaign, "proxy"), 50)


def test_a_command_gets_a_csv_file_and_a_replay_the_same(project):
    shutil.copy(heater.__file__, "heater.py")
    command = json.dumps([sys.executable, "heater.py", "{power}", "{room}"])
    text = FILE.replace("manual = true", f"command = {command}\nrepeatable = true").replace("30.0", "15.0")
    project.write("c.toml", text)
    project.cli("run", "c.toml", *QUIET, without_ray=True)
    assert_true(project.rows(), 6)
    said = project.cli("replay", "runs/c", "--junit", "out.xml", without_ray=True, status=1)
    assert "still failing" in said.out and re.search(
        r"power=\(\d", said.out + project.path.joinpath("out.xml").read_text()
    )


def test_the_search_finds_it_the_rule_names_a_window_and_a_shrink_makes_it_simple(project):
    campaign = create(
        target={"runs": 25}, proxy={"python": heater.many, "vectorized": 64, "runs": 600}, search={}
    )
    campaign.run()
    (mode,) = campaign.findings()["modes"]
    limit = re.fullmatch(r"mean\(power, 0, 4\) >= ([\d.]+)", mode["rule"])
    assert limit and float(limit[1]) == pytest.approx(7.4, abs=0.4), mode["rule"]

    (inside := create("runs/inside", constraints=[mode["rule"]], target={"runs": 20})).run()
    assert np.mean([row["failed"] for row in rows(inside)]) >= 0.8

    def switches(row):
        return np.count_nonzero(np.diff([row[f"x.{point}"] for point in POINTS]))

    worst = max((row for row in rows(campaign) if row["failed"]), key=switches)
    mildest = campaign.shrink(worst["id"])[worst["id"]]
    shrunk = next(row for row in rows(campaign) if row["id"] == mildest)
    assert shrunk["failed"] and switches(shrunk) <= 2 and shrunk["x.power@6s"] == 0

    asked = [{"room": 0.5, "power": [9, 9, 0, 0]}, {"room": 0.5, "power": {"time": [0, 8], "value": [0, 10]}}]
    hot, cold = campaign.predict(asked)["chance"].to_pylist()
    assert hot > 0.9 and cold < 0.1
    with pytest.raises(weakspot.InputError, match="give 4 numbers"):
        campaign.predict([{"room": 0.5, "power": [9, 9]}])
    project.cli("export", "runs/c", "-o", "runs.xlsx")
    assert len(read_csv(project.cli("predict", "runs/c", "runs.xlsx").out)) > 600
    project.cli("report", "runs/c", "-o", "report.html")
    page = (project.path / "report.html").read_text()
    assert 0 < page.index('alt="The input power of run') < page.index("What happened in")


@pytest.mark.parametrize("vectorized", [None, 8])
def test_a_formula_names_an_input_that_the_trace_lacks(project, vectorized):
    system = {"python": heater.many if vectorized else heater.run} | (
        {"vectorized": vectorized} if vectorized else {}
    )
    campaign = create(
        failure={"holds": "always[4.5,8] (power < 7)"}, target=system, proxy=system | {"runs": 30}
    )
    campaign.run()
    for row in rows(campaign) + rows(campaign, "proxy"):
        assert row["score"] == pytest.approx(7 - max(row["x.power@4s"], row["x.power@6s"]))
    campaign = create(
        failure={"holds": "always[0,1.5] (power < 7)"}, target=system, proxy=system | {"runs": 30}
    )
    campaign.run()  # a new formula is judged on the kept traces
    assert [row["score"] for row in rows(campaign)] == pytest.approx(
        [7 - row["x.power@0s"] for row in rows(campaign)]
    )


def test_a_log_with_a_rigs_clock_starts_the_input_at_its_first_sample(project):
    project.write(
        "c.toml", FILE.replace('metric = "heat"\nabove = 30.0', 'holds = "always[0,1] (warmth < power)"')
    )
    (run, *_) = (campaign := weakspot.create("c.toml")).ask()
    project.write("log.csv", "time (s),warmth\n" + "".join(f"{5000 + n / 2},1\n" for n in range(17)))
    project.cli("tell", "runs/c", "--id", run.id, "--score", "log.csv")
    assert rows(campaign)[0]["score"] == run.scenario["power"]["value"][0] - 1


def test_each_part_of_an_implication_guides_the_search(project):
    """Under 0.1% of the signals break it, and its robustness hides the second part where the first is met."""
    formula = "(always (power < 6)) implies (always (warmth < 23.5))"
    campaign = create(failure={"holds": formula}, target={"runs": 50}, search={"goal": "failures"})
    campaign.run()
    assert sum(row["failed"] for row in rows(campaign)) >= 3


def test_sheets_have_a_column_for_each_point_and_an_export_can_be_imported(project):
    campaign = weakspot.create(project.write("c.toml", FILE))
    project.cli("ask", "runs/c", "-o", "sheet.csv")
    sheet = read_csv((project.path / "sheet.csv").read_text(encoding="utf-8-sig"))
    assert [heading for heading in sheet[0] if "power" in heading] == POINTS
    sheet[0]["power@2s"] = "9.5" if sheet[0]["power@2s"] != "9.5" else "9"  # as it was run
    lines = [",".join(f'"{cell}"' for cell in (row | {"heat": "12"}).values()) for row in sheet]
    project.cli("tell", "runs/c", project.write("sheet.csv", "\n".join([",".join(sheet[0]), *lines])))
    assert [row["x.power@2s"] for row in rows(campaign)] == [float(row["power@2s"]) for row in sheet]

    (run, *_) = campaign.ask()
    assert run.scenario.keys() == {"room", "power"} and run.scenario["power"]["time"][-1] == 8
    campaign.tell(run, {"heat": 31}, scenario={"power": [1, 2, 3, 4]})
    told = [row for row in rows(campaign) if row["state"] == "done"]
    assert [told[-1][f"x.{point}"] for point in POINTS] == [1, 2, 3, 4]

    project.cli("export", "runs/c", "-o", "old.csv")
    other = weakspot.create("c.toml", "runs/d")
    project.cli("import", "runs/d", "old.csv", "--system", "target")
    assert [[row[f"x.{point}"] for point in POINTS] for row in rows(other)] == [
        [row[f"x.{point}"] for point in POINTS] for row in told
    ]


def test_the_rigs_page_draws_it_and_lists_its_points(project):
    campaign = weakspot.create(project.write("c.toml", FILE))
    (run, *_) = campaign.ask()
    served = Served(project, "runs/c")
    page = served.request(f"/c/c/rig?run={run.id}").text
    assert f"The input power of run {run.id}" in page and "power (kW)" in page
    served.form(run.id)("result", {"metric.heat": "31"})
    assert (
        rows(campaign)[0]["failed"]
        and f"The input power of run {run.id}" in served.request(f"/c/c/runs/{run.id}").text
    )


@pytest.mark.parametrize("vectorized", [None, 64])
def test_a_proxy_that_takes_a_signal_is_calibrated(project, vectorized):
    proxy = {"python": heater.many, "vectorized": vectorized} if vectorized else {"python": heater.run}
    gain = {"gain": {"low": 0.5, "high": 2.0, "nominal": 1.6}}
    (campaign := create(proxy=proxy | {"runs": 400, "calibrate": gain})).run()
    assert campaign.findings()["proxies"]["proxy"]["calibration"]["gain"]["estimate"] == pytest.approx(
        1, abs=0.03
    )


@pytest.mark.parametrize("vectorized", [None, 8])
def test_a_signal_may_be_absent(project, vectorized):
    def system(scenario):
        power = scenario.get("power")
        if vectorized:
            return {"heat": np.nan_to_num(power["value"][:, 0], nan=-1)}
        return {"heat": power["value"][0] if power else -1}

    target = {"python": system} | ({"vectorized": vectorized} if vectorized else {})
    (campaign := create(power={"when": "room > 0.5"}, target=target | {"runs": 16}, search={})).run()
    assert {row["x.room"] > 0.5 for row in rows(campaign)} == {True, False}
    for row in rows(campaign):
        assert row["score"] == (row["x.power@0s"] if row["x.room"] > 0.5 else -1)


def test_its_shape_cannot_change_once_it_has_runs(project):
    create().run()
    with pytest.raises(weakspot.InputError, match="a step signal of 4 points"):
        create(power={"duration": 16.0})
    create(power={"high": 12.0}, target={"runs": 12}).run()
    assert_true(rows(weakspot.open("runs/c")), 12)


@pytest.mark.parametrize(
    ("old", "new", "cure"),
    [
        ("points = 4", "points = 1", "2 `points` or more"),
        ("points = 4", "points = 201", "at most 200"),
        ("points = 4, ", "", "needs `points`"),
        ("duration = 8.0, ", "", "needs a `duration`"),
        ("low = 0.0, high = 10.0", "choices = [1, 2]", "no `choices`"),
        ('"step",', '"step", max_rate = 1.0,', 'interpolate "linear"'),
        ('"step",', '"linear", max_rate = 0.1,', "raise `max_rate`"),
        ('"step",', '"spline",', "smooth"),
        ('"step",', '"step", periodic = true,', "remove that key"),
    ],
)
def test_bad_input_gets_its_place_and_its_cure(project, old, new, cure):
    said = project.refused("check", project.write("c.toml", FILE.replace(old, new)))
    assert "c.toml" in said and "space.power" in said and cure in said, said
