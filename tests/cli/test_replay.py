import json
import re
from xml.etree import ElementTree

import numpy as np
import pytest

import weakspot
from tests.support.campaigns import BY_HAND, SPACE, box, pool, table
from tests.support.project import QUIET, read_csv


def test_failures_are_judged_on_the_new_build_and_the_original_stays(project):
    project.cli("run", pool(project, runs=20), *QUIET)
    ledger, count = (
        (project.path / "runs/c/ledger.jsonl").read_bytes(),
        project.status()["target"]["failures"],
    )
    assert f"{count} still failing" in project.cli("replay", "runs/c", "--junit", "a.xml", status=1).out
    project.write("new.toml", (project.path / "c.toml").read_text().replace('"real"', '"fixed"'))
    assert (
        f"{count} fixed" in project.cli("replay", "runs/c", "--campaign", "new.toml", "--junit", "b.xml").out
    )
    for file, failures in (("a.xml", count), ("b.xml", 0)):
        suite = ElementTree.parse(file).find("testsuite")
        assert (len(suite), len(suite.findall("*/failure")), int(suite.get("failures"))) == (
            count,
            failures,
            failures,
        )
    assert "Replayed 1 failure:" in project.cli("replay", "runs/c", "--per-mode", 1, status=1).out
    assert (project.path / "runs/c/ledger.jsonl").read_bytes() == ledger


def test_a_manual_target_gets_a_run_sheet(project):
    project.cli("ask", project.write("c.toml", BY_HAND))
    assert "no failure" in project.cli("replay", "runs/c").out
    project.cli(
        "tell", "runs/c", project.write("s.csv", "id,min_ttc\nt0001,0.1\nt0002,1\nt0003,0.2\nt0004,0")
    )
    before = project.rows()
    sheet = read_csv(project.cli("replay", "runs/c", status=1).out)
    assert [(row["id"], row["speed"]) for row in sheet] == [
        (f"r1-{r['id']}", r["x.speed"]) for r in before if r["failed"] == "true"
    ]
    project.cli(
        "tell", "runs/c", project.write("s.csv", "id,min_ttc\nr1-t0001,2\nr1-t0003,0.2\nr1-t0004,error")
    )
    for _ in range(2):
        assert "1 fixed, 1 still failing, 1 error" in project.cli("replay", "runs/c", status=1).out
    assert "r2-t0001" in project.cli("replay", "runs/c", "--again", status=1).out
    assert project.rows() == before


@pytest.mark.slow
def test_a_replay_waits_for_approval_keeps_the_seeds_and_runs_nothing_twice(project):
    table(target={"python": lambda scenario: 1.0, "runs": 2}).run()
    target = 'python = "sim.py:Noted"\nruns = 2\nconfirm = true\noptions = { gate = "go" }'
    project.write("new.toml", box(target).replace("above = 0.8", "above = 5"))
    driver = project.start("replay", "runs/c", "--campaign", "new.toml")
    driver.until(lambda: "r1-t0002 waits for approval" in driver.said)
    assert not project.calls()
    project.cli("approve", "runs/c", "--id", "r1-t0001", "--id", "r1-t0002")
    driver.until(project.calls)
    driver.popen.kill()
    driver = project.start("replay", "runs/c", "--campaign", "new.toml")
    driver.until(lambda: len(project.calls()) == 2)
    project.write("go", "")
    assert "1 error, 1 fixed" in driver.end(1)
    started = [call["seed"] for call in project.calls() if call["event"] == "start"]
    assert started == [json.loads(row["seed"]) for row in project.rows()]


TWO = """
[requirements.no_collision]
metric = "collision"
above = 0.5
[requirements.smooth]
metric = "jerk"
above = 8
[space]
x = { low = 0.0, high = 1.0 }
[target]
manual = true
runs = 20
version = "1"
[search]
strategy = "random"
initial = 20
"""
SMOOTH = {"collision": 0, "jerk": 1}


def told(project, results, **overrides):
    campaign = weakspot.create(project.write("c.toml", TWO), overrides=overrides)
    for run, result in zip(campaign.ask(len(results)), results, strict=True):
        campaign.tell(run, result)
    return campaign


def replayed(project, answer, *arguments, status=1):
    """Starts a replay, answers each of its runs, and returns those runs and the verdict."""
    command = ["replay", "runs/c", "--junit", "j.xml", *arguments]
    project.cli(*command, "--again", status=1)
    replay = weakspot.open(max((project.path / "runs/c/replays").iterdir(), key=lambda path: int(path.name)))
    runs = replay.ask()
    for run in runs:
        replay.tell(run, answer(run))
    return runs, project.cli(*command, status=status).out


def junit_words():
    cases = ElementTree.parse("j.xml").iter("testcase")
    return {case.get("name").split()[0]: case[0].get("type") if len(case) else None for case in cases}


def test_a_collision_that_became_a_jolt_is_fixed_for_one_requirement_and_newly_fails_the_other(project):
    told(project, [SMOOTH | {"collision": 1}, SMOOTH])
    _, said = replayed(project, lambda run: SMOOTH | {"jerk": 9}, "--set", "target.version=2")
    assert junit_words() == {"t0001": "newly failing"}
    assert "no_collision: 1 fixed" in said and "smooth: 1 newly failing" in said


def test_the_passes_nearest_to_a_limit_are_run_and_one_that_fails_blocks(project):
    told(project, [SMOOTH | {"jerk": jerk} for jerk in (1, 7, 9, 3, 7.5)])
    new = ("--set", "target.version=2", "--passes", 2)
    runs, _ = replayed(project, lambda run: SMOOTH | {"collision": int(run.id == "r1-t0002")}, *new)
    assert [run.id for run in runs] == ["r1-t0003", "r1-t0005", "r1-t0002"]
    assert junit_words() == {"t0003": None, "t0005": None, "t0002": "newly failing"}
    assert ElementTree.parse("j.xml").find("testsuite").get("failures") == "1"
    _, said = replayed(project, lambda run: SMOOTH, "--set", "target.version=3", "--passes", 99, status=0)
    assert "1 failure and 4 passes: 1 fixed, 4 still passing" in said


def test_a_pass_on_a_version_that_failed_is_no_fix(project):
    told(project, [SMOOTH | {"jerk": 9}])
    replayed(project, lambda run: SMOOTH)
    assert junit_words() == {"t0001": "not reproduced"}
    replayed(project, lambda run: SMOOTH | {"jerk": 9}, "--set", "target.version=2")
    replayed(project, lambda run: SMOOTH, "--set", "target.version=2")  # trying until it passes
    assert junit_words() == {"t0001": "not reproduced"}
    replayed(project, lambda run: SMOOTH, "--set", "target.version=3", status=0)


def test_a_flaky_failure_needs_enough_passes_and_they_add_up(project):
    jerks = [1, 9, 1, 9, 9, 1]  # two scenarios, whose failures recur in 1 of 4 repeats
    campaign = told(project, [SMOOTH | {"jerk": jerk} for jerk in jerks], **{"target.replicates": 3})
    seeds = campaign.results()["seed"].to_pylist()
    first, said = replayed(project, lambda run: SMOOTH, "--set", "target.version=2")
    assert [run.seed for run in first] == [seeds[place] for place in (1, 0, 2, 3, 4, 5)]
    # Their chances are (0 + 4 × 0.3) / 6 and (1 + 4 × 0.3) / 6, so 14 and 7 passes have a chance under 5%.
    assert re.findall(r"takes (\d+) more", said) == ["11", "4"] and "1 of 4 repeats" in said
    more = ("--set", "target.version=2", "--set")
    second, _ = replayed(project, lambda run: SMOOTH, *more, "target.replicates=10")
    assert junit_words() == {"t0002": "not reproduced", "t0004": None}
    assert len({run.seed for run in first + second}) == 26
    replayed(project, lambda run: SMOOTH, *more, "target.replicates=1", status=0)


@pytest.mark.parametrize(("chance", "word"), [(0.3, "not reproduced"), (1, None)])
def test_without_replicates_mixed_passes_and_failures_show_a_flaky_rig(project, chance, word):
    rng = np.random.default_rng(0)
    settings = {"failure": {"above": 0.5}, "space": SPACE, "target": {"manual": True, "runs": 40}}
    weakspot.create(settings, "runs/c").run(
        {"target": lambda s: float(s["x"] > 0.7 and rng.random() < chance)}
    )
    replayed(project, lambda run: 0, status=int(bool(word)))
    assert set(junit_words().values()) == {word}
