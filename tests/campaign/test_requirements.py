"""Several requirements, kinds and traces, through every way in and out."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import weakspot
from tests.support.campaigns import SPACE, rows
from tests.support.project import QUIET, read_csv

pytestmark = pytest.mark.filterwarnings("ignore:Changed ")

REQUIREMENTS = {
    "smooth": {"metric": "jerk", "above": 0.7},
    "apart": {"holds": "always (gap >= 0.25)"},
    "cool": {"metric": "heat", "above": 5.0},
}
BY_HAND = """
[requirements.smooth]
metric = "jerk"
above = 0.7
[requirements.apart]
holds = "always[0,2] (gap >= 0.25)"
[space]
x = { low = 0.0, high = 1.0 }
[target]
manual = true
runs = 6
[search]
strategy = "random"
initial = 6
"""


def drive(scenario):
    x, y = scenario["x"], scenario["y"]
    kind = "skid" if x > 0.7 and y > 0.5 else "jolt" if x > 0.7 else None
    return {"jerk": x, "heat": x + y, "kind": kind, "trace": {"time": [0, 0.5, 2], "gap": [1, y, 0.9]}}


def campaign(requirements=REQUIREMENTS, target=drive, strategy="random", runs=40):
    return weakspot.create(
        {
            "name": "c",
            "requirements": requirements,
            "space": SPACE,
            "target": {"python": target, "runs": runs},
            "proxy": {"python": drive, "runs": 100},
            "search": {"strategy": strategy, "initial": 6, "batch": 4, "settings": {"scout": {"epochs": 20}}},
        }
    )


def should_break(row):
    return [name for name, broken in (("smooth", row["x.x"] > 0.7), ("apart", row["x.y"] < 0.25)) if broken]


def test_every_view_says_which_requirement_broke(project):
    made = campaign()
    made.run()
    results = rows(made)
    for row in results + rows(made, "proxy"):
        assert (row["broke"] or "") == "+".join(should_break(row)) and row["failed"] == bool(row["broke"])
        assert row["metric.apart"] == pytest.approx(min(row["x.y"], 0.9) - 0.25)
    counts = {name: sum(name in should_break(row) for row in results) for name in REQUIREMENTS}
    assert counts["smooth"] and counts["apart"] and not counts["cool"]
    status = made.status()["requirements"]
    assert {name: entry["failures"] for name, entry in status.items()} == counts

    project.cli("report", "runs/c", "-o", "r.html")
    report = json.loads(project.cli("report", "runs/c", "--json").out)
    assert {name: entry["failures"] for name, entry in report["requirements"].items()} == counts
    hottest = max(results, key=lambda row: row["metric.heat"])
    assert hottest["id"] in json.dumps(report["requirements"]["cool"]["closest"])
    assert hottest["id"] in project.cli("status", "runs/c").out + Path("r.html").read_text()


def test_a_mode_holds_one_requirement_and_one_kind(project):
    made = campaign()
    made.run()
    by_id = {row["id"]: row for row in rows(made)}
    modes = json.loads(project.cli("report", "runs/c", "--json").out)["modes"]
    assert {mode["kind"] for mode in modes if mode["requirement"] == "smooth"} == {"skid", "jolt"}
    for mode in modes:
        for run in mode["runs"]:
            assert mode["requirement"] in should_break(by_id[run])
            assert (by_id[run]["kind"] or "") == (mode["kind"] or "")


def test_requirements_that_come_midway_are_judged_without_new_runs(project):
    calls = []

    def counted(scenario):
        calls.append(scenario)
        return drive(scenario)

    campaign({"smooth": REQUIREMENTS["smooth"]}, counted, runs=12).run()
    later = REQUIREMENTS | {"smooth": {"metric": "jerk", "above": 0.2}}
    made = campaign(later, counted, runs=12)
    made.run()
    assert len(calls) == 12
    for row in rows(made):
        assert row["metric.apart"] == pytest.approx(min(row["x.y"], 0.9) - 0.25)
        assert ("smooth" in (row["broke"] or "")) == (row["x.x"] > 0.2)
    changed = campaign(later | {"apart": {"holds": "eventually[0,1] (gap <= 0.5)"}}, counted, runs=12)
    for row in rows(changed):
        assert row["metric.apart"] == pytest.approx(0.5 - row["x.y"])


def test_a_run_that_lacks_a_metric_counts_for_the_others_and_is_no_pass(project):
    def partial(scenario):
        return {key: value for key, value in drive(scenario).items() if key != "jerk" or scenario["x"] < 0.5}

    made = campaign(target=partial, runs=20)
    made.run()
    lacking = [row for row in rows(made) if row["x.x"] >= 0.5]
    assert lacking and all(row["state"] == "done" and "jerk" in row["error"] for row in lacking)
    assert [row["failed"] for row in lacking] == [True if row["x.y"] < 0.25 else None for row in lacking]
    judged = {name: entry["judged"] for name, entry in made.status()["requirements"].items()}
    assert judged == {"smooth": 20 - len(lacking), "apart": 20, "cool": 20}


@pytest.mark.parametrize(
    ("trace", "said"),
    [
        ({"time": [0, 1], "gap": [1, 1]}, "short"),
        ({"time": [0, 1, 2], "speed": [1, 1, 1]}, "gap"),
        ({"time": [0, 1, 2], "gap": [1, float("nan"), 1]}, "gap"),
        (None, "trace"),
    ],
)
def test_a_trace_that_cannot_be_judged_is_never_a_pass(project, trace, said):
    requirements = {"smooth": REQUIREMENTS["smooth"], "apart": {"holds": "always[0,2] (gap >= 0.25)"}}
    made = campaign(requirements, lambda scenario: {"jerk": 0.1, "trace": trace}, runs=2)
    made.run()
    assert all(row["failed"] is None and said in row["error"] for row in rows(made))


@pytest.mark.parametrize("strategy", ["scout", "bams", "proxy-top", "fused"])
def test_strategies_run_on_several_requirements(project, strategy):
    made = campaign(strategy=strategy, runs=14)
    made.run()
    assert [row["state"] for row in rows(made)] == ["done"] * 14
    assert any(row["failed"] for row in rows(made)[6:])


def test_by_hand_with_sheets_typed_values_logs_and_imports(project):
    project.write("c.toml", BY_HAND)
    project.cli("run", "c.toml", *QUIET)
    sheet = read_csv(project.cli("ask", "runs/c", "-n", 6).out)
    assert {"jerk", "apart", "kind"} <= set(sheet[0])
    a, b, c, d, e, _ = (row["id"] for row in sheet)
    project.write("s.csv", f"id,jerk,apart,kind\n{a},0.9,1,Skid\n{b},0.1,-0.5,\n{c},0.2,,none")
    project.cli("tell", "runs/c", "s.csv")
    project.cli("tell", "runs/c", "--id", d, "--metric", "jerk=0.1", "--metric", "apart=2")
    project.write("log.csv", "time,speed\n0,1\n1,1")
    assert "gap" in project.refused("tell", "runs/c", "--id", e, "--score", "log.csv")
    project.write("log.csv", "time,gap\n0,1\n0.3,0.05\n2.5,1")
    project.cli("tell", "runs/c", "--id", e, "--score", "log.csv", "--metric", "jerk=3", "--kind", "crash")
    project.write("old.csv", "x,jerk,apart,kind\n0.5,1,-1,jolt")
    project.cli("import", "runs/c", "old.csv", "--system", "target")
    done = {row["id"]: row for row in project.rows() if row["state"] == "done"}
    assert [(done[run]["broke"], done[run]["failed"], done[run]["kind"]) for run in (a, b, c, d, e)] == [
        ("smooth", "true", "Skid"),
        ("apart", "true", ""),
        ("", "", ""),
        ("", "false", ""),
        ("smooth+apart", "true", "crash"),
    ]
    assert float(done[e]["metric.apart"]) == pytest.approx(-0.2)
    assert [row["broke"] for row in done.values() if row["origin"] == "imported"] == ["smooth+apart"]

    project.cli("amend", "runs/c", "--id", c, "--metric", "apart=-1", "--reason", "found the log")
    amended = next(row for row in project.rows() if row["id"] == c)
    assert (amended["broke"], amended["metric.jerk"]) == ("apart", "0.2")
    assert "jerk" in project.refused("tell", "runs/c", "--id", sheet[5]["id"], "--metric", "jerks=1")


def test_a_replay_names_the_requirements_that_still_break(project):
    project.write("c.toml", BY_HAND)
    made = weakspot.create("c.toml")
    first, second = made.ask(2)
    made.tell(first, {"jerk": 1, "apart": -1})
    made.tell(second, {"jerk": 1, "apart": -1})
    project.cli("replay", "runs/c", status=1)
    replay = weakspot.open("runs/c/replays/1")
    first, second = replay.ask()
    replay.tell(first, {"jerk": 0, "apart": -2})
    replay.tell(second, {"jerk": 0})
    project.cli("replay", "runs/c", "--junit", "j.xml", status=1)
    broken, unjudged = (case[0] for case in ElementTree.parse("j.xml").iter("testcase"))
    assert (broken.tag, unjudged.tag) == ("failure", "error")
    assert "smooth: not reproduced" in broken.text and "; apart: still failing" in broken.get("message")


def test_a_pool_gives_metrics_and_kinds_by_column(project):
    lines = [f"{n / 20},{n},{20 - n},{'late' if n > 15 else 'none'}" for n in range(20)]
    project.write("pool.csv", "\n".join(["x,delay,room,what", *lines]))
    project.write(
        "c.toml",
        """
        requirements.prompt = { metric = "delay", above = 15.5 }
        requirements.roomy = { metric = "room", below = 2.5 }
        pool = { file = "pool.csv", features = ["x"] }
        target = { columns = { delay = "delay", room = "room", kind = "what" }, runs = 20 }
        search.strategy = "random"
        """,
    )
    project.cli("run", "c.toml", *QUIET)
    found = sorted((row["broke"], row["kind"]) for row in project.rows() if row["failed"] == "true")
    assert found == [("prompt", "late")] * 2 + [("prompt+roomy", "late")] * 2


def test_check_says_what_it_drops_and_cannot_judge(project):
    project.write(
        "s.py",
        "def run(scenario):\n"
        "    return {'jerk': 1.0, 'path': [1, 2], 'note': 'hi', 'trace': {'time': [0, 3], 'speed': [1, 2]}}",
    )
    project.write("c.toml", BY_HAND + '[proxy]\npython = "s.py:run"\nruns = 5')
    said = project.cli("check", "c.toml").out
    assert "dropped: 'path'" in said and "dropped: 'note'" in said
    assert "apart can't be judged" in said and "No problem" not in said


@pytest.mark.slow
def test_a_command_writes_its_trace_and_only_the_targets_are_kept(project):
    project.write(
        "sim.sh",
        'printf "time,gap\\n0,1\\n1,$1\\n2,1\\n" > "$WEAKSPOT_RUN_DIR/trace.csv"; '
        'echo \'{"jerk": 0.1, "kind": "near"}\'',
    )
    command = f'command = ["sh", "{project.path}/sim.sh", "{{x}}"]'
    project.write("c.toml", BY_HAND.replace("manual = true", command) + f"[proxy]\n{command}\nruns = 30")
    project.cli("run", "c.toml", *QUIET, without_ray=True)
    for row in project.rows() + project.rows("proxy"):
        assert float(row["metric.apart"]) == pytest.approx(float(row["x.x"]) - 0.25) and row["kind"] == "near"
    kept = {path.name.partition(".")[0] for path in Path("runs/c/traces").rglob("*.csv")}
    assert {row["id"] for row in project.rows()} <= kept and len(kept) <= 12


def test_with_replicates_a_hard_requirement_gets_its_turns_and_is_broken(project):
    def target(s):
        return {"easy": s["x"], "hard": -np.hypot(s["x"] - 0.3, s["y"] - 0.6)}

    settings = {"requirements": {"easy": {"above": 0.8}, "hard": {"above": -0.04}}, "space": SPACE}
    settings |= {
        "target": {"python": target, "runs": 64, "replicates": 2},
        "search": {"initial": 4, "batch": 1},
    }
    campaign = weakspot.create(settings, "runs/c")
    campaign.run()
    assert all(part["failures"] for part in campaign.status()["requirements"].values())


def test_a_false_alarm_on_one_requirement_does_not_hide_a_miss_on_another(project):
    settings = {"requirements": {"apart": {"above": 0.5}, "smooth": {"above": 0.5}}, "space": SPACE}
    settings["target"] = {"python": lambda s: {"apart": 1, "smooth": 0}, "runs": 4}
    settings["proxy"] = {"python": lambda s: {"apart": 0, "smooth": 1}, "runs": 20}
    weakspot.create(settings | {"search": {"initial": 4}}, "runs/c").run()
    assert len(json.loads(project.cli("report", "runs/c", "--json").out)["proxies"]["proxy"]["missed"]) == 4
