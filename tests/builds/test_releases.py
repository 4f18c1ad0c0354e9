"""One build after another: `search.earlier`, and `report OLD NEW`."""

import contextlib
import itertools
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import yaml

import weakspot
from orchestrator.store.evidence import evidence_of
from orchestrator.store.folder import read_folder
from tests.support.campaigns import SPACE, pool
from tests.support.project import QUIET, ROOT, WEAKSPOT, isolation
from tests.test_docs import blocks, keys_within

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def first(scenario):
    """Fails where x >= 0.8."""
    return scenario["x"] + 0.01 * scenario["y"]


def second(scenario):
    """That is mended, and now it fails where x and y are both under 0.2."""
    return max(0.5 * first(scenario), 1.2 - 2 * max(scenario["x"], scenario["y"]))


def build(version, target, runs=25, seed=0, space=SPACE, **search):
    settings = {"seed": seed, "failure": {"above": 0.8}, "space": space, "search": search}
    settings["target"] = {"manual": True, "runs": runs, "version": version}
    campaign = weakspot.create(settings, f"runs/{version}")
    if target:
        campaign.run({"target": target})
    return campaign


def compared(project, old="runs/1", new="runs/2"):
    return json.loads(project.cli("report", old, new, "--json").out)


def test_earlier_results_are_copied_in_and_never_counted(project):
    build("1", first, strategy="random")
    build("2", None, runs=13, earlier=["runs/1"])
    assert project.status("runs/2")["target"]["done"] == 0 and not project.rows(folder="runs/2")
    shutil.rmtree("runs/1")
    build("2", first, runs=13, earlier=["runs/1"])
    evidence = evidence_of(read_folder(project.path / "runs/2"))
    assert (len(evidence.target), *map(len, evidence.earlier)) == (13, 25)
    assert project.status("runs/2")["target"]["failures"] >= 5


def test_a_new_version_in_the_same_folder_learns_from_the_old(project):
    build("1", first, runs=10, strategy="random")
    campaign = weakspot.create(
        {"failure": {"above": 0.8}, "space": SPACE, "target": {"manual": True, "runs": 25, "version": "2"}},
        "runs/1",
    )
    campaign.run({"target": second})
    evidence = evidence_of(read_folder(project.path / "runs/1"))
    assert (len(evidence.target), *map(len, evidence.earlier)) == (15, 10)
    assert any("regression" in row["why"] for row in project.rows(folder="runs/1"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"earlier": ["runs/l"]}, "holds no campaign"),
        ({"earlier": ["runs/empty"]}, "no target result"),
        ({"earlier": ["runs/1"], "space": {"x": SPACE["x"]}}, "the parameters x, y"),
        ({"earlier": "runs/1"}, "list"),
    ],
)
def test_a_folder_that_cannot_serve_is_refused_before_anything_is_made(project, settings, message):
    build("1", first, runs=3)
    build("empty", None)
    with pytest.raises(weakspot.InputError, match=f"search.earlier.*{message}"):
        build("2", None, **settings)
    assert not (project.path / "runs/2").exists()


def test_rows_are_matched_by_id_when_the_pool_has_changed(project):
    file = pool(project, runs=30)
    project.cli("run", file, "--strategy", "random", "--out", "runs/1", *QUIET)
    header, *lines = (project.path / "pool.csv").read_text().splitlines()
    project.write("pool.csv", "\n".join([header, *lines[:9:-1]]))
    new = ["--set", "target.column=fixed", "--set", "target.runs=50", "--set", 'search.earlier=["runs/1"]']
    project.cli("run", file, *new, "--strategy", "random", "--out", "runs/2", *QUIET)
    kept = {line.partition(",")[0] for line in lines[10:]}
    failed = {row["row"] for row in project.rows(folder="runs/1") if row["failed"] == "true"}
    assert {each["row"] for each in compared(project)["fixed"] if each["confirmed"]} == failed & kept != set()
    assert [each["confirmed"] for each in compared(project, "runs/2", "runs/1")["newly_failing"]] == [
        True
    ] * len(failed & kept)


def test_the_comparison_names_what_broke_and_what_was_fixed(project):
    build("1", first)
    build("2", second, runs=30, seed=1, earlier=["runs/1"])
    found, (x, y) = compared(project), np.random.default_rng(0).random((2, 10_000))
    assert found["verdict"] == "regressed"

    def meeting(region):
        return np.array([eval(region["rule"], {"x": a, "y": b}) for a, b in zip(x, y, strict=True)])

    broken, mended = found["regressions"][0], found["improvements"][0]
    assert (np.maximum(x, y) < 0.2)[meeting(broken)].mean() > 0.7 < (x > 0.79)[meeting(mended)].mean()
    assert broken["old"]["chance"]["estimate"] < 0.2 and broken["new"]["chance"]["estimate"] > 0.7
    described = (ROOT / "docs/releases.md").read_text()
    assert not [key for key in keys_within(found) - {"score", *SPACE} if f"`{key}`" not in described]


def test_an_abrupt_regression_gets_one_true_rule_that_names_no_idle_parameter(project):
    space = SPACE | {"idle": SPACE["x"], "sky": {"choices": ["sun", "fog"]}}
    build("1", first, runs=30, space=space, strategy="random")
    broken = lambda s: s["sky"] == "fog" and s["y"] > 0.7  # noqa: E731
    build("2", lambda s: 9.0 if broken(s) else first(s), runs=50, seed=1, space=space, earlier=["runs/1"])
    (region,) = compared(project)["regressions"]
    assert 'sky == "fog"' in region["rule"] and "idle" not in region["rule"]
    passed = [
        {"x": x, "y": y, "sky": "fog"} for x, y in np.random.default_rng(0).random((2000, 2)) * [0.79, 1]
    ]
    said, truth = np.array([(eval(region["rule"], dict(s)), broken(s)) for s in passed]).T
    assert truth[said].mean() > 0.7 < said[truth].mean()


def test_a_region_that_the_old_search_missed_is_no_regression(project):
    narrow = SPACE | {"x": {"low": 0.3, "high": 0.7}}
    build("1", second, space=narrow, runs=12)
    build("2", second, seed=1, earlier=["runs/1"])
    assert (
        project.status("runs/2")["target"]["failures"] > project.status("runs/1")["target"]["failures"] == 0
    )
    found = compared(project)
    assert found["verdict"] != "regressed" and not found["regressions"]


def test_a_lone_failure_where_the_old_build_was_expected_to_pass_leaves_the_verdict_open(project):
    build("1", first, runs=30, strategy="random")
    new = build("2", None, runs=30, seed=1, strategy="random", initial=30)
    runs = new.ask(30)
    lone = min(runs, key=lambda run: run.scenario["x"])
    for run in runs:
        new.tell(run, 0.81 if run is lone else first(run.scenario))
    found = compared(project)
    named = found["requirements"]["score"]["unexpected"]
    named += [run_id for region in found["possible_regressions"] for run_id in region["runs"]]
    assert (found["verdict"], named) == ("undecided", [lone.id])


@pytest.mark.parametrize(("search", "initial"), [({}, 0), ({"strategy": "random"}, 8), ({"audit": 0.5}, 8)])
def test_earlier_results_take_the_place_of_the_random_start_where_they_are_used(project, search, initial):
    build("1", first, runs=5, strategy="random")
    build("2", None, earlier=["runs/1"], **search)
    assert read_folder(project.path / "runs/2").campaign.initial == initial


def test_a_changed_verdict_on_a_flaky_rig_is_listed_and_not_confirmed(project):
    rng = np.random.default_rng(0)
    for version in "12":
        build(version, lambda s: float(s["x"] > 0.5 and rng.random() < 0.4), runs=40, strategy="random")
    found = compared(project)
    assert found["verdict"] == "undecided" and found["newly_failing"] and found["fixed"]
    assert not any(each["confirmed"] for each in found["newly_failing"] + found["fixed"])


def test_a_replay_on_the_other_build_joins_the_comparison(project):
    build("1", first, runs=12, strategy="random")
    build("2", second, runs=12, seed=1, strategy="random")
    assert compared(project)["requirements"]["score"]["both_ran"] == 0
    project.cli("replay", "runs/1", "--set", "target.version=2", status=1)
    replay = weakspot.open("runs/1/replays/1")
    for run in replay.ask():
        replay.tell(run, second(run.scenario))
    assert len(compared(project)["fixed"]) == project.status("runs/1")["target"]["failures"] > 0


def gate(project, *flags):
    return project.cli("report", "runs/1", "runs/2", "--json", *flags, status=None).status


def test_one_build_on_a_rig_with_glitches_has_not_regressed(project):
    rng = np.random.default_rng(0)
    for version in "12":
        build(version, lambda s: first(s) + 0.5 * (rng.random() < 0.1), runs=30, initial=30)
    found = compared(project)
    assert found["verdict"] == "undecided" and (gate(project, "--gate"), gate(project, "--strict")) == (0, 1)
    assert not any(each["confirmed"] for each in found["newly_failing"] + found["fixed"])


def test_two_blind_searches_confirm_a_change_only_in_many_scenarios(project):
    build("1", first, runs=30, initial=30)
    build("2", lambda s: first(s) + 0.45, runs=30, initial=30)
    build("3", lambda s: first(s) + 0.1, runs=30, initial=30)
    assert compared(project)["verdict"] == "regressed"
    assert compared(project, new="runs/3")["verdict"] == "undecided"


@pytest.mark.parametrize(("wear", "verdict"), [(0.004, "undecided"), (0, "regressed")])
def test_wear_gets_a_notice_and_the_same_shift_between_builds_is_a_regression(project, wear, verdict):
    ages = itertools.count()
    build("1", lambda s: first(s) + wear * next(ages), runs=30)
    build("2", lambda s: first(s) + wear * next(ages) + 0.12 * (not wear), runs=30, earlier=["runs/1"])
    found = compared(project)
    assert found["verdict"] == verdict and any("drift" in notice for notice in found["notices"]) == bool(wear)
    assert project.status("runs/2")["target"]["used"] == 30
    assert sum(row["purpose"] == "repeat" for row in project.rows(folder="runs/2")) <= 10


def raises(scenario):
    raise RuntimeError("no plan")


@pytest.mark.parametrize("crash", [raises, lambda scenario: float("nan")])
@pytest.mark.parametrize("side", [lambda x: x < 0.25, lambda x: 0.55 < x < 0.9])
def test_a_build_that_gives_no_result_where_the_old_one_did_has_regressed(project, crash, side):
    build("1", first, runs=30)
    with contextlib.suppress(weakspot.WeakspotError):  # three errors in a row stop it
        build("2", lambda s: crash(s) if side(s["x"]) else first(s), runs=30, earlier=["runs/1"])
    found = compared(project)
    assert found["verdict"] == "regressed" and gate(project, "--gate") == 1
    assert all(side(each["scenario"]["x"]) for each in found["crashes"]) and found["crashes"][0]["confirmed"]
    assert not found["improvements"] + found["possible_improvements"]
    assert any("no result" in notice for notice in found["notices"])


def test_an_error_that_goes_away_when_repeated_is_no_regression(project):
    calls = itertools.count()
    build("1", first, runs=30)
    build("2", lambda s: raises(s) if next(calls) == 2 else first(s), runs=30, earlier=["runs/1"])
    assert project.status("runs/2")["target"]["error"] == 1 and gate(project, "--gate") == 0


@pytest.mark.parametrize(("runs", "told"), [(1, 1), (30, 12)])
def test_a_build_with_few_runs_or_an_unfinished_campaign_is_untested(project, runs, told):
    build("1", first)
    new = build("2", None, runs=runs, strategy="random", initial=runs)
    for run in new.ask(told):
        new.tell(run, first(run.scenario))
    assert compared(project)["verdict"] == "untested" and gate(project, "--gate") == 1


def two_requirements(version, target, names=("smooth", "apart"), **search):
    settings = {"requirements": {name: {"above": 0.8} for name in names}, "space": SPACE, "search": search}
    settings["target"] = {"manual": True, "runs": 30, "version": version}
    weakspot.create(settings, f"runs/{version}").run({"target": target})


@pytest.mark.parametrize(("still_given", "verdict"), [({"apart": 1}, "regressed"), ({}, "untested")])
def test_a_dropped_requirement_is_judged_all_the_same(project, still_given, verdict):
    two_requirements("1", lambda s: {"smooth": first(s), "apart": 0.1 * s["y"]}, initial=30)
    two_requirements("2", lambda s: {"smooth": first(s)} | still_given, ["smooth"], initial=30)
    found = compared(project)
    assert found["verdict"] == found["requirements"]["apart"]["verdict"] == verdict
    assert any("dropped the requirement apart" in notice for notice in found["notices"])


def test_a_fix_that_breaks_another_requirement_says_so(project):
    two_requirements("1", lambda s: {"smooth": first(s), "apart": 0.1 * s["y"]})
    two_requirements("2", lambda s: {"smooth": 0.1 * s["y"], "apart": first(s)}, earlier=["runs/1"])
    found = compared(project)
    fixes = found["fixed"] + found["improvements"] + found["possible_improvements"]
    assert len(fixes) > 1 and all(set(fix["breaks"]) == {"apart"} for fix in fixes)
    project.cli("report", "runs/1", "runs/2")
    assert "Here the new build breaks apart" in Path("comparison.html").read_text()


def test_folders_that_cannot_be_compared_do_not_pass(project):
    build("1", first, runs=3)
    build("2", None)
    build("3", None, space={"x": SPACE["x"]})
    assert compared(project)["verdict"] == "untested"
    assert "the parameters x, y" in project.refused("report", "runs/1", "runs/3", "--json")


@pytest.mark.slow
@pytest.mark.parametrize(("old", "new", "status"), [("real", "fixed", 0), ("fixed", "real", 1)])
def test_the_pages_ci_step_stops_a_regression_and_lets_a_fix_through(project, old, new, status):
    text = pool(project, runs=20).read_text()
    project.write("campaign.toml", text.replace('"real"', f'"{old}"'))
    project.cli("run", "campaign.toml", "--out", "baseline", "--set", "target.version=v1", *QUIET)
    project.write("campaign.toml", text.replace('"real"', f'"{new}"'))
    (job,) = blocks(ROOT / "docs/releases.md", "yaml")
    steps = {step.get("name"): step for step in yaml.safe_load(job)["jobs"]["weakspot"]["steps"]}
    assert "||" not in job
    environment = os.environ | {"VERSION": "v2", "PATH": f"{Path(WEAKSPOT).parent}:{os.environ['PATH']}"}
    command = [*isolation(), "bash", "-ec", steps["Search, and compare"]["run"]]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    verdict = json.loads(Path("comparison.json").read_text())["verdict"]
    assert verdict == ("regressed" if status else "no regression found")
