import json

import pytest

import weakspot
from tests.support.campaigns import BY_HAND, pool, rows
from tests.support.project import read_csv

SPACE = {
    "speed": {"low": 0.0, "high": 40.0, "step": 0.5, "nominal": 10.0},
    "radio": {"low": 0.0, "high": 30.0, "nominal": 5.0},
    "paint": {"choices": ["white", "red", "blue"]},
    "road": {"choices": ["dry", "ice"]},
}


def skids(scenario):
    """Fails from 25 m/s on ice."""
    return scenario["speed"] / 25 * (1 if scenario["road"] == "ice" else 0.5)


def finished(project, target=skids, folder="c", **changes):
    """A campaign whose budget is spent, and whose first run is an extreme failure."""
    definition = {
        "failure": {"above": 1},
        "space": SPACE,
        "target": {"python": target, "runs": 12},
        "proxy": {"python": lambda scenario: 0.9 * skids(scenario), "runs": 60},
        "search": {"strategy": "random"},
    } | changes
    campaign = weakspot.create({key: value for key, value in definition.items() if value}, folder)
    result = target({"speed": 38, "radio": 28, "paint": "blue", "road": "ice"})
    result = result if isinstance(result, dict) else {"score": result}
    table = f"speed,radio,paint,road,{','.join(result)}\n38,28,blue,ice,{','.join(map(str, result.values()))}"
    project.cli("import", "--system", "target", folder, project.write("old.csv", table))
    campaign.run()
    return campaign


def shrink_rows(campaign):
    return [row for row in rows(campaign) if row["origin"] == "shrink"]


def mildest(campaign, **flags):
    run_id = campaign.shrink("t0001", **flags)["t0001"]
    row = next(row for row in rows(campaign) if row["id"] == run_id)
    return {name: row[f"x.{name}"] for name in SPACE}


@pytest.mark.parametrize(
    ("target", "changes"),
    [
        (skids, {}),
        (skids, {"proxy": None}),
        (skids, {"proxy": {"python": lambda scenario: scenario["radio"] % 1.3, "runs": 60}}),
        (lambda scenario: float(skids(scenario) >= 1), {"proxy": None}),
    ],
    ids=["good proxy", "no proxy", "useless proxy", "pass/fail"],
)
def test_idle_parameters_are_reset_and_the_rest_reach_the_edge(project, target, changes):
    found = mildest(finished(project, target, **changes))
    assert 25 <= found.pop("speed") <= 27
    assert found == {"radio": 5, "paint": "white", "road": "ice"}


def test_the_allowance_is_given_once_and_leaves_the_budgets_and_the_rate_alone(project):
    campaign = finished(project)
    before, rate = campaign.status(), json.loads(project.cli("report", "c", "--json").out)["rate"]
    for runs, used in ((2, 2), (2, 2), (None, 2), (3, 3), (1, 3)):
        campaign.shrink("t0001", runs=runs)
        assert len(shrink_rows(campaign)) == campaign.status()["shrink"]["used"] == used
    after = campaign.status()
    assert (after["state"], after["target"]["used"], after["proxy"]) == ("finished", 12, before["proxy"])
    rate_after = json.loads(project.cli("report", "c", "--json").out)["rate"]
    del rate["model"], rate_after["model"]  # the model's belief learns from every run
    assert rate_after == rate


def test_it_makes_none_of_the_searchs_runs(project):
    finished(project)
    recorded = {"failure": {"above": 1}, "space": SPACE, "target": {"python": skids, "runs": 20}}
    with pytest.warns(match="Changed"):
        campaign = weakspot.create(recorded, "c")
    campaign.shrink("t0001", runs=2)
    assert (campaign.status()["target"]["used"], campaign.status()["state"]) == (12, "stopped")


def test_a_failure_of_another_kind_is_no_milder_form(project):
    def target(scenario):
        kind = "spin" if scenario["speed"] >= 32 else "skid"
        return {"score": skids(scenario), "kind": kind if skids(scenario) >= 1 else None}

    assert 32 <= mildest(finished(project, target))["speed"] <= 34


def test_a_failure_of_another_requirement_is_no_milder_form(project):
    requirements = {"grip": {"above": 1}, "calm": {"above": 0}}
    campaign = finished(
        project,
        lambda scenario: {"grip": skids(scenario), "calm": 20 - scenario["speed"]},
        failure=None,
        proxy=None,
        requirements=requirements,
    )
    assert 25 <= mildest(campaign)["speed"] <= 27


def test_steps_and_constraints_hold_and_no_scenario_comes_twice(project):
    campaign = finished(project, constraints=["radio >= speed / 2"])
    assert mildest(campaign)["radio"] < 20
    scenarios = [tuple(row[f"x.{name}"] for name in SPACE) for row in rows(campaign)]
    assert len(set(scenarios)) == len(scenarios)
    assert all(speed % 0.5 == 0 and radio >= speed / 2 for speed, radio, _, _ in scenarios)


def test_an_interrupted_shrink_goes_on_as_if_it_was_not(project):
    whole = finished(project, folder="whole")
    whole.shrink("t0001", runs=4)
    campaign = finished(project)

    def stopping(scenario):
        project.cli("stop", "c")
        return skids(scenario)

    with pytest.raises(weakspot.WeakspotError, match="told to stop"):
        campaign.shrink("t0001", runs=4, target=stopping)
    assert "weakspot shrink c --id t0001" in project.cli("status", "c").out
    campaign.shrink("t0001")
    made = [
        [(row["x.speed"], row["x.radio"], row["seed"]) for row in shrink_rows(c)] for c in (whole, campaign)
    ]
    assert made[0] == made[1] and len(made[0]) == 4


def test_a_run_that_was_cut_off_uses_the_allowance_and_so_does_its_retry(project):
    def interrupted(scenario):
        raise KeyboardInterrupt

    campaign = finished(project)
    with pytest.raises(KeyboardInterrupt):
        campaign.shrink("t0001", runs=1, target=interrupted)
    assert "--id t0001 --runs 2" in project.cli("retry", "c", "--id", "t0014").err
    campaign.shrink("t0001", runs=2)
    assert [(row["purpose"], row["state"]) for row in shrink_rows(campaign)] == [
        ("shrink", "unknown"),
        ("retry", "done"),
    ]
    assert campaign.status()["target"]["used"] == 12


def test_by_run_sheet(project):
    project.write("c.toml", BY_HAND.replace("runs = 12", "runs = 1"))
    project.cli(
        "import",
        "--system",
        "target",
        "c.toml",
        project.write("old.csv", "speed,cars,road,min_ttc\n29,6,-ice,0.1"),
    )
    campaign = weakspot.open("runs/c")
    campaign.tell(campaign.ask()[0], 1.0)
    assert "weakspot ask runs/c" in project.cli("shrink", "runs/c").err
    while runs := read_csv((said := project.cli("ask", "runs/c")).out):
        (run,) = runs
        assert project.status()["state"] == "waiting"
        project.cli("tell", "runs/c", "--id", run["id"], "--score", 0.1 if float(run["speed"]) >= 22 else 1)
    assert "The shrink is over" in said.err
    lines = [line.split() for line in project.cli("shrink", "runs/c").out.splitlines()]
    assert ["speed", "29", "22", "17.5"] in lines
    assert ["cars", "6", "3", "3", "reset"] in lines and ["road", "-ice", "dry", "dry", "reset"] in lines
    assert project.status()["state"] == "finished"


def test_in_a_pool_it_finds_the_mildest_failing_row(project):
    lines = [f"r{x}-{y},{x},{y},{x / 10},{x / 10}" for x in range(11) for y in range(11)]
    pool(project, runs=1, extra='[search]\nstrategy = "random"')
    project.write("pool.csv", "\n".join(["token,x,y,sim,real", *lines]))
    project.cli("import", "--system", "target", "c.toml", project.write("old.csv", "token,score\nr10-0,1"))
    said = project.cli("shrink", "runs/c", "--id", "t0001").out
    assert ["row", "r10-0", "r7-5"] in [line.split() for line in said.splitlines()]


def test_only_a_failure_is_shrunk(project):
    project.cli(
        "import",
        "--system",
        "target",
        project.write("c.toml", BY_HAND),
        project.write("o.csv", "speed,cars,road,min_ttc\n9,6,dry,1"),
    )
    ledger = (project.path / "runs/c/ledger.jsonl").read_bytes()
    project.cli("shrink", "runs/c")
    for run_id in ("t0001", "t7"):
        assert run_id in project.refused("shrink", "runs/c", "--id", run_id)
    assert (project.path / "runs/c/ledger.jsonl").read_bytes() == ledger


@pytest.mark.slow
def test_each_run_waits_for_approval_and_a_kill_repeats_none(project):
    project.write("rig.py", "def rig(s):\n    print(s['x'], file=open('made.log', 'a'))\n    return s['x']\n")
    project.write(
        "c.toml",
        "[failure]\nabove = 0.8\n[space]\nx = { low = 0.0, high = 1.0 }\n"
        '[target]\npython = "rig.py:rig"\nruns = 1\nconfirm = true\n',
    )
    project.cli("import", "--system", "target", "c.toml", project.write("old.csv", "x,score\n1,1"))
    for status in (-9, 0):
        driver = project.start("shrink", "runs/c", "--runs", 2)
        (held,) = driver.until(lambda: project.status()["held"])
        project.cli("approve", "runs/c", "--id", held)
        if status:
            driver.until(lambda: project.status()["held"] not in ([], [held]))  # noqa: B023
            driver.popen.kill()
        driver.end(status)
    made = [row["x.x"] for row in project.rows() if row["purpose"] == "shrink"]
    assert (project.path / "made.log").read_text().split() == made and len(made) == 2
    assert project.status()["shrink"]["used"] == 2
