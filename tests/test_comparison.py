"""`[compare]`: which candidate is best."""

import json
import re
import sys
import warnings
from collections import Counter

import numpy as np
import pytest
from mlflow import MlflowClient

import weakspot
from tests.support.campaigns import rows
from tests.support.live import Served
from tests.support.project import QUIET, read_csv

GRIP = {"old": 0.3, "new": 0.85, "twin": 0.85, "bad": 0.05}
SIM = f"""
GRIP = {GRIP}
def run(scenario):
    return {{"slip": scenario["speed"] - GRIP[scenario["candidate"]] + 1}}
if __name__ == "__main__":
    import sys
    print(run({{"speed": float(sys.argv[1]), "candidate": sys.argv[2]}})["slip"])
"""
FILE = """
[failure]
metric = "slip"
above = 1.0
[compare]
candidates = ["old", "new"]
[space]
speed = { low = 0.0, high = 1.0 }
load = { low = 0.0, high = 1.0 }
[target]
python = "grip.py:run"
runs = 200
repeatable = true
"""
BY_HAND = FILE.replace('python = "grip.py:run"', "manual = true")


def slip(scenario):
    grip = scenario["candidate"]
    grip = np.array([GRIP[name] for name in grip]) if isinstance(grip, np.ndarray) else GRIP[grip]
    return {"slip": scenario["speed"] - grip + 1}


def create(names=("old", "new"), folder="runs/c", *, target=None, compare=None, **more):
    definition = {
        "name": "c",
        "failure": {"metric": "slip", "above": 1.0},
        "compare": {"candidates": list(names), **(compare or {})},
        "space": {"speed": {"low": 0.0, "high": 1.0}, "load": {"low": 0.0, "high": 1.0}},
        "target": {"python": slip, "runs": 400, "repeatable": True, **(target or {})},
    } | more
    with warnings.catch_warnings(action="ignore"):
        return weakspot.create({key: value for key, value in definition.items() if value is not None}, folder)


def played(*arguments, **changes):
    (campaign := create(*arguments, **changes)).run()
    return campaign, campaign.findings()["comparison"]


def scenes(campaign):
    found = {}
    for row in rows(campaign):
        found.setdefault(row["why"], []).append(row)
    return list(found.values())


def test_the_best_wins_the_worst_is_dropped_first_and_the_budget_is_kept(project):
    campaign, found = played(("bad", "old", "new"))
    assert (found["verdict"], found["best"]) == ("best", "new")
    bad, old, new = (found["candidates"][name] for name in ("bad", "old", "new"))
    assert bad["runs"] == bad["dropped_after"] < old["runs"] == new["runs"] == found["scenes"]
    assert all(each["low"] < GRIP[name] < each["high"] for name, each in found["candidates"].items())
    status = campaign.status()
    assert (
        status["state"] == "finished"
        and "new is the best" in status["answer"]
        and status["target"]["runs_left"] > 250
    )
    for scene in scenes(campaign):
        assert len({(row["x.speed"], row["x.load"], row["seed"]) for row in scene}) == 1
    assert len({scene[0]["x.candidate"] for scene in scenes(campaign)}) > 1

    made = len(rows(campaign))
    create(("bad", "old", "new"), target={"runs": 800}).run()
    assert len(rows(campaign)) == made and campaign.status()["answer"] == status["answer"]
    project.cli("report", "runs/c", "-o", "r.html")
    page = (project.path / "r.html").read_text()
    assert "new is the best candidate" in page and "No failure rate" not in page


def test_twins_are_equivalent_within_a_tolerance_and_undecided_without(project):
    _, found = played(("old", "new", "twin"), compare={"tolerance": 0.1})
    assert (found["verdict"], found["best"]) == ("equivalent", None) and found["candidates"]["old"][
        "dropped_after"
    ]
    campaign, found = played(("new", "twin"), "runs/d", target={"runs": 61})
    assert (found["verdict"], found["scenes"], campaign.status()["state"]) == ("undecided", 30, "finished")
    assert "no room for another scene" in project.cli("status", "runs/d").out


def test_a_graded_metric_may_be_better_when_lower_and_needs_no_requirement(project):
    _, found = played(compare={"metric": "slip", "worst": 2.0, "best": 0.0}, failure=None)
    new = found["candidates"]["new"]
    assert found["best"] == "new" and new["low"] < 0.65 < new["high"] and abs(new["estimate"] - 0.65) < 0.2


def test_a_metric_that_no_run_returns_stops_it_after_one_scene(project):
    campaign = create(compare={"metric": "progress", "worst": 0.0, "best": 1.0})
    with pytest.raises(weakspot.WeakspotError, match="No run has returned 'progress'"):
        campaign.run()
    assert len(rows(campaign)) == 2


def test_errors_count_against_their_candidate(project):
    def crashing(scenario):
        if scenario["candidate"] == "twin" and scenario["load"] > 0.4:
            raise RuntimeError("out of memory")
        return slip(scenario)

    _, found = played(("twin", "new"), target={"python": crashing})
    assert found["best"] == "new" and found["candidates"]["twin"]["errors"] > 5


def test_skipping_a_rivals_runs_wins_nothing_and_an_amendment_reopens_the_race(project):
    project.write("c.toml", BY_HAND.replace("200", "60"))
    campaign = weakspot.create("c.toml")
    while runs := campaign.ask():
        for run in runs:
            if run.scenario["candidate"] == "old":
                project.cli("skip", "runs/c", "--id", run.id)
            else:
                campaign.tell(run, {"slip": 0})
        if len(rows(campaign)) > 40:
            break
    assert campaign.findings()["comparison"]["verdict"] == "undecided"

    campaign = weakspot.create("c.toml", "runs/d")
    while runs := campaign.ask():
        for run in runs:
            campaign.tell(run, {"slip": 2 * (run.scenario["candidate"] == "old")})
    assert len(rows(campaign)) == 16 and campaign.status()["state"] == "finished"
    last = next(row["id"] for row in rows(campaign)[::-1] if row["failed"])
    project.cli("amend", "runs/d", "--id", last, "--score", "0", "--reason", "a typo")
    assert campaign.status()["answer"] == "" and len(campaign.ask()) == 2


@pytest.mark.parametrize("vectorized", [None, 256])
def test_a_good_proxy_saves_runs_and_one_that_favours_the_wrong_candidate_changes_nothing(
    project, vectorized
):
    def close(scenario):
        """`new` is better on a quarter of the scenes, and `old` on an eighth."""
        is_new, speed = np.equal(scenario["candidate"], "new"), scenario["speed"]
        return {"slip": 2.0 * np.where(is_new, speed < 0.125, speed > 0.75)}

    def reversed_(scenario):
        return {"slip": 2 - close(scenario)["slip"]}

    used = Counter()
    for name, proxy in (("none", None), ("good", close), ("wrong", reversed_)):
        table = proxy and {"python": proxy, "runs": 3000} | ({"vectorized": vectorized} if vectorized else {})
        _, found = played(folder=f"runs/{name}", target={"python": close, "runs": 1600}, proxy=table, seed=1)
        assert found["best"] == "new"
        used[name] = found["scenes"]
        if proxy is None:
            (weak,) = found["worse"]
            assert re.fullmatch(r"speed <= 0\.1\d*", weak["rule"]) and (weak["than"], weak["better"]) == (
                "old",
                0,
            )
    assert used["good"] < 0.7 * used["none"]


def test_a_table_of_real_trials_with_no_features(project, shared_data):
    file = json.dumps(str(shared_data / "policies/roboarena.csv"))
    text = f"""
[compare]
candidates = ["pi0", "pi0_fast", "paligemma_binning"]
metric = "progress"
worst = 0
best = 1
[pool]
file = {file}
id = "id"
[target]
column = "{{candidate}}"
runs = 1800
"""
    assert (
        "599 scenes for all 3 candidates can show" in project.cli("check", project.write("c.toml", text)).out
    )
    assert "pi0_fast is the best" in project.cli("run", "c.toml", "--no-mlflow").out
    table = {row["id"]: row for row in read_csv((shared_data / "policies/roboarena.csv").read_text())}
    made = project.rows()
    assert all(float(row["score"]) == float(table[row["row"]][row["x.candidate"]]) for row in made)
    assert len({(row["row"], row["x.candidate"]) for row in made}) == len(made) < 900

    project.cli("export", "runs/c", "-o", "old.csv")
    project.write(
        "d.toml",
        text.replace('column = "{candidate}"', "manual = true").replace(
            'id = "id"', 'id = "id"\nfeatures = ["pi0"]'
        ),
    )
    project.cli("import", "d.toml", "old.csv", "--system", "target")
    keys = ("row", "x.candidate", "score")
    assert [list(map(row.get, keys)) for row in project.rows(folder="runs/d")] == [
        list(map(row.get, keys)) for row in made
    ]


@pytest.mark.parametrize("weight", ["", 'weight = "seen"'])
def test_a_pool_with_a_proxys_columns_and_several_requirements(project, weight):
    rng = np.random.default_rng(0)
    lines = [
        f"{x:.4f},{1 + n % 3},{int(x < 0.1)},{int(x > 0.7)},{int(x < 0.1)},{int(x > 0.7)},0"
        for n, x in enumerate(rng.random(400))
    ]
    project.write("pool.csv", "\n".join(["x,seen,real a,real b,sim a,sim b,calm", *lines]))
    text = f"""
[requirements.apart]
above = 0.5
[requirements.calm]
above = 0.5
[compare]
candidates = ["b", "a"]
[pool]
file = "pool.csv"
features = ["x"]
{weight}
[proxy]
columns = {{ apart = "sim {{candidate}}", calm = "calm" }}
[target]
columns = {{ apart = "real {{candidate}}", calm = "calm" }}
runs = 800
"""
    said = project.cli("run", project.write("c.toml", text), "--no-mlflow").out
    found = weakspot.open("runs/c").findings()["comparison"]
    assert found["best"] == "a" and found["scenes"] < 60 and "a is the better" in said
    table = project.write("plan.csv", "row,candidate\n1,b\n1,a\n")
    assert sorted(row["x.candidate"] for row in read_csv(project.cli("predict", "runs/c", table).out)) == [
        "a",
        "b",
    ]


def test_the_operator_is_blind_until_it_is_over(project):
    project.write("c.toml", BY_HAND.replace('"old", "new"', '"step-40k", "step-80k"'))
    said = project.cli("ask", "c.toml", "-n", 40, "-o", "sheet.csv")
    key = {
        row["code name"]: row["candidate"]
        for row in read_csv((project.path / "runs/c/code-names.csv").read_text())
    }
    text = (project.path / "sheet.csv").read_text()
    sheet = read_csv(text)
    assert "code-names.csv" in said.err and {row["candidate"] for row in sheet} == set(key)
    assert [key[row["candidate"]] for row in sheet] == [row["x.candidate"] for row in project.rows()]

    def tell(some, status=0):
        lines = [",".join(f'"{cell}"' for cell in row.values()) for row in some]
        return project.cli(
            "tell",
            "runs/c",
            project.write("told.csv", "\n".join([",".join(sheet[0]), *lines])),
            status=status,
        )

    filled = [row | {"slip": 2 * (key[row["candidate"]] == "step-40k")} for row in sheet]
    assert "in its own row" in tell([filled[0] | {"candidate": filled[1]["candidate"]}], 2).err
    served = Served(project, "runs/c")
    served.form("t0003")("result", {"metric.slip": str(filled[2]["slip"])})
    seen = [
        text,
        tell(filled[:2]).err,
        project.cli("status", "runs/c").out,
        project.cli("run", "c.toml", *QUIET).out,
    ]
    seen += [
        served.request(f"/c/c/{page}").text
        for page in ("rig?run=t0004", "runs", "runs/t0001", "runs?text=step")
    ]
    served.process.until(lambda: "which candidate is which" in served.request("/c/c/").text)
    assert not any("step-" in page for page in seen) and sheet[3]["candidate"] in seen[4]
    assert served.listed("text=step") == []

    assert "step-80k is the better candidate, after 8 scenes" in tell(filled[:20]).err
    assert read_csv(project.cli("ask", "runs/c").out) == [] and project.status()["state"] == "finished"
    served.process.until(lambda: "Which candidate is best" in served.request("/c/c/").text)


@pytest.mark.slow
def test_on_ray_with_a_command_after_a_kill_and_in_mlflow(project):
    project.write("grip.py", SIM)
    command = json.dumps([sys.executable, "grip.py", "{speed}", "{candidate}"])
    project.write(
        "c.toml",
        FILE.replace('python = "grip.py:run"', f"command = {command}")
        + '[proxy]\npython = "grip.py:run"\nruns = 400\n',
    )
    project.cli("run", "c.toml", "--out", "runs/d", *QUIET, without_ray=True)
    arguments, ledger = ("run", "c.toml", "--set", "target.workers=2"), project.path / "runs/c/ledger.jsonl"
    driver = project.start(*arguments, *QUIET)
    driver.until(lambda: ledger.exists() and ledger.read_text().count("scene_drawn") >= 3)
    driver.popen.kill()
    driver.popen.wait()
    project.start(*arguments, on_ray=True).end()
    first, second = (
        [(r["x.speed"], r["x.candidate"], r["score"]) for r in project.rows(folder=f)]
        for f in ("runs/c", "runs/d")
    )
    assert first == second
    client = MlflowClient(f"sqlite:///{project.path}/runs/c/mlflow.db")
    (run,) = client.search_runs([client.get_experiment_by_name("c").experiment_id])
    assert (
        run.data.metrics["comparison.new.runs"] == len(first) / 2
        and "new is" in run.data.tags["weakspot.answer"]
    )


def test_with_free_workers_a_changeover_a_signal_and_a_small_space(project):
    space = {"speed": {"choices": [0.1, 0.5, 0.7], "changeover": 60.0}}
    _, found = played(space=space, search={"batch": 6}, proxy={"python": slip, "runs": 6})
    assert found["best"] == "new"
    space = {
        "speed": {"low": 0.0, "high": 1.0},
        "gust": {"low": 0.0, "high": 1.0, "points": 3, "duration": 2.0},
    }
    _, found = played(
        folder="runs/d", space=space, search={"asynchronous": True}, proxy={"python": slip, "runs": 200}
    )
    assert found["best"] == "new"


@pytest.mark.parametrize(
    ("old", "new", "key", "cure"),
    [
        ('["old", "new"]', '["old"]', "compare", "2 to 20"),
        ('["old", "new"]', '["old", "Old"]', "compare", "rename one"),
        ('"new"]', '"new"]\nmetric = "slip"', "compare", "`worst` and `best`"),
        ('"new"]', '"new"]\ntolerance = 5', "compare", "0.05"),
        ('"new"]', '"new"]\ntolerence = 0.1', "compare.tolerence", "'tolerance'"),
        ('"new"]', '"new"]\nmetric = "time"\nworst = 9\nbest = 0', "compare.metric", "[requirements.time]"),
        ("load =", "candidate =", "space", "rename"),
        (
            "[failure]",
            "constraints = ['candidate == \"old\" or load < 0.5']\n[failure]",
            "constraints",
            "same scenes",
        ),
        ("runs = 200", "runs = 200\nreplicates = 2", "target.replicates", "remove"),
        ("runs = 200", "runs = 1", "target.runs", "raise it"),
        ("[space]", '[search]\ngoal = "rate"\n[space]', "search.goal", "remove"),
    ],
)
def test_bad_input_gets_its_place_and_its_cure(project, old, new, key, cure):
    said = project.refused("check", project.write("c.toml", BY_HAND.replace(old, new)))
    assert "c.toml" in said and key in said and cure in said, said


def test_the_candidates_cannot_change(project):
    played()
    with pytest.raises(weakspot.InputError, match="the folder compares old, new"):
        create(("old", "new", "twin"))
