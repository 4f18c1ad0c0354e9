import json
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
    (mode,) = json.loads(project.cli("report", "runs/c", "--json").out)["modes"]
    lines = project.cli("replay", "runs/c", "--per-mode", 1, status=1).out.splitlines()
    replayed = {line.split()[0] for line in lines if "still failing  " in line}
    assert replayed & set(mode["runs"]) == {mode["worst"]}
    assert len(replayed) == 1 + (len(mode["runs"]) < count)  # and one that no mode explains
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
        assert "1 not reproduced, 1 still failing, 1 error" in project.cli("replay", "runs/c", status=1).out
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
    assert "1 error, 1 still passing" in driver.end(1)  # a wider limit is no fix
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
    """Starts a replay, answers each of its runs and then their repeats, and returns those runs and the verdict."""
    command, runs = ["replay", "runs/c", "--junit", "j.xml", *arguments], []
    project.cli(*command, "--again", status=1)
    replay = weakspot.open(max((project.path / "runs/c/replays").iterdir(), key=lambda path: int(path.name)))
    while asked := replay.ask():
        runs += asked
        for run in asked:
            replay.tell(run, answer(run))
        said = project.cli(*command, status=None)
    assert said.status == status, said
    return runs, said.out


def junit_words():
    cases = ElementTree.parse("j.xml").iter("testcase")
    return {case.get("name").split()[0]: case[0].get("type") if len(case) else None for case in cases}


def test_a_collision_that_became_a_jolt_is_fixed_for_one_requirement_and_newly_fails_the_other(project):
    told(project, [SMOOTH | {"collision": 1}, SMOOTH])
    _, said = replayed(project, lambda run: SMOOTH | {"jerk": 9}, "--set", "target.version=2")
    assert junit_words() == {"t0001": "newly failing"}
    assert "no_collision: 1 fixed" in said and "smooth: 1 newly failing" in said


def test_the_passes_nearest_to_a_limit_are_run_and_one_that_fails_blocks(project):
    campaign = told(project, [SMOOTH | {"jerk": jerk} for jerk in (1, 7, 9, 3, 7.5)])
    second = {"x": campaign.results()["x.x"][1].as_py()}
    new = ("--set", "target.version=2", "--passes", 2)
    runs, _ = replayed(project, lambda run: SMOOTH | {"collision": int(run.scenario == second)}, *new)
    assert [run.id for run in runs[:3]] == ["r1-t0003", "r1-t0005", "r1-t0002"]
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


@pytest.mark.parametrize("result", ["skipped", "error"])
def test_a_failure_that_is_not_run_is_not_cleared(project, result):
    told(project, [SMOOTH | {"jerk": 9}])
    project.cli("replay", "runs/c", "--set", "target.version=2", status=1)
    project.cli("tell", "runs/c", "--id", "r1-t0001", "--score", result)
    project.cli("replay", "runs/c", "--set", "target.version=2", "--junit", "j.xml", status=1)
    assert result in ElementTree.parse("j.xml").find(f"*/testcase/{result}").text


def test_with_no_version_a_failure_that_has_recurred_is_never_fixed(project):
    told(project, [SMOOTH | {"jerk": 9}], **{"target.version": ""})
    replayed(project, lambda run: SMOOTH | {"jerk": 9})
    runs, said = replayed(project, lambda run: SMOOTH)
    assert len(runs) == 1 and junit_words() == {"t0001": "not reproduced"} and "target.version" in said


def test_a_lone_failure_takes_many_passes_unless_it_is_known_to_recur(project):
    told(project, [SMOOTH | {"jerk": 9}])
    runs, _ = replayed(project, lambda run: SMOOTH, "--set", "target.version=2", status=0)
    assert len(runs) == len({run.seed for run in runs}) == 36
    replayed(project, lambda run: SMOOTH | {"jerk": 9}, "--set", "target.replicates=2")  # on the old version
    runs, _ = replayed(project, lambda run: SMOOTH, "--set", "target.version=3", status=0)
    assert len(runs) == 5


def test_repeats_that_are_left_once_one_fails_are_dropped(project):
    told(project, [SMOOTH | {"jerk": 9}])
    command = ("replay", "runs/c", "--set", "target.version=2")
    project.cli(*command, status=1)
    replay = weakspot.open("runs/c/replays/1")
    replay.tell(replay.ask()[0], SMOOTH)
    project.cli(*command, status=1)
    replay.tell(replay.ask()[0], SMOOTH | {"jerk": 9})
    assert "failing 1 of 2 runs" in project.cli(*command, status=1).out and not replay.ask()


def test_passes_on_one_build_add_up_over_replays_with_new_seeds(project):
    jerks = [9, 9, 9]
    told(project, [SMOOTH | {"jerk": jerk} for jerk in jerks], **{"target.replicates": 3})
    new, seeds = ("--set", "target.version=2", "--set", "target.replicates=1"), set()
    for number in range(1, 6):
        project.cli("replay", "runs/c", *new, "--again", status=1)
        replay = weakspot.open(f"runs/c/replays/{number}")
        (run,) = replay.ask()
        replay.tell(run, SMOOTH)
        seeds.add(run.seed)
        project.cli("replay", "runs/c", *new, status=int(number < 5))
    assert len(seeds) == 5


@pytest.mark.parametrize(("chance", "mended"), [(0.3, False), (0.3, True), (1, True)])
def test_a_pass_fail_rig_is_fixed_only_if_it_was_mended(project, chance, mended):
    rng = np.random.default_rng(0)

    def rig(scenario):
        return float(scenario["x"] > 0.7 and rng.random() < chance)

    settings = {"failure": {"above": 0.5}, "space": SPACE, "target": {"manual": True, "runs": 30}}
    weakspot.create(settings, "runs/c").run({"target": rig})
    replayed(project, lambda run: 0 if mended else rig(run.scenario), status=int(not mended))
    assert (None in junit_words().values()) == mended
