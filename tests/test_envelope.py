"""The goal `envelope`, and a rate that stops at its level."""

import warnings

import numpy as np
import pytest
from mlflow import MlflowClient

import weakspot
from tests.support.campaigns import SPACE, pool, rows
from tests.support.project import BOX, QUIET, read_csv


def tilt(scenario):
    return scenario["x"] + 0.3 * scenario["y"]


def create(folder="runs/c", *, target=None, search=None, **more):
    definition = {
        "name": "c",
        "failure": {"above": 1.0},
        "space": SPACE,
        "proxy": {"python": tilt, "runs": 200},
        "target": {"python": tilt, "runs": 49, "repeatable": True, **(target or {})},
        "search": {"goal": "envelope", "level": 0.1, **(search or {})},
    } | more
    definition["target"] = {key: value for key, value in definition["target"].items() if value is not None}
    with warnings.catch_warnings(action="ignore"):
        return weakspot.create({key: value for key, value in definition.items() if value is not None}, folder)


def played(*arguments, **changes):
    (campaign := create(*arguments, **changes)).run()
    return campaign, campaign.findings()["envelope"]


def of_the_envelope(campaign):
    return [row for row in rows(campaign) if row["purpose"] == "envelope"]


def test_it_maps_freezes_and_tests_and_its_rule_is_a_constraint(project):
    campaign, found = played()
    assert (found["runs"], found["failures"], found["shown"]) == (29, 0, True) and found[
        "high"
    ] == pytest.approx(0.1)
    assert [row["purpose"] for row in rows(campaign)[20:]] == ["envelope"] * 29
    assert (
        0.7 < found["share"] < 0.85
        and "under 10% of runs fail (95% confidence; 0 of 29" in campaign.status()["answer"]
    )
    (pair,) = found["pairs"]
    assert sorted(pair["names"]) == ["x", "y"] and pair["combinations"] == 9 > 3 > len(pair["untested"])

    search = {"goal": "modes", "level": None, "strategy": "random", "initial": 300}
    inside = create("runs/in", constraints=[found["rule"]], proxy=None, target={"runs": 300}, search=search)
    inside.run()
    assert np.mean([row["failed"] for row in rows(inside)]) < 0.02
    project.cli("report", "runs/c", "-o", "r.html")
    page = (project.path / "r.html").read_text()
    assert "0 of 29 failed" in page and "safe operation" not in page


def sly(after):
    """Only its test runs meet a second way of failing, at a high y."""
    calls = iter(range(10_000))
    return lambda scenario: tilt(scenario) + 2 * (next(calls) >= after and scenario["y"] > 0.7)


def test_a_failing_test_run_raises_the_bound(project):
    campaign, found = played(target={"python": sly(20)})
    failed = sum(row["failed"] for row in of_the_envelope(campaign))
    assert (found["runs"], found["failures"], found["shown"]) == (29, failed, False) and failed > 2
    assert (
        found["other_failures"] == []
        and found["high"] > failed / 29 + 0.08
        and "short of the level" in campaign.status()["answer"]
    )


def test_a_second_smaller_region_pays_for_its_try(project):
    campaign, found = played(target={"python": sly(48), "runs": 120})
    assert (found["tries"], found["shown"], found["runs"]) == (2, True, 35) and found["share"] < 0.7
    assert found["other_failures"] == []
    assert 0 < len(of_the_envelope(campaign)) - 35 <= 15


def test_silence_is_no_pass(project):
    campaign = create(target={"python": None, "manual": True}, proxy=None)
    mapping = campaign.ask(49)
    assert len(mapping) == 20  # no region is frozen before their results
    for run in mapping:
        campaign.tell(run, tilt(run.scenario))
    first, *others = campaign.ask(49)
    campaign.tell(first, error="the logger died")
    for run in others:
        campaign.tell(run, 0.0)
    found = campaign.findings()["envelope"]
    assert (found["unresolved"], found["shown"]) == (1, False) and found["high"] > 0.15

    create(target={"python": None, "manual": True, "runs": 50}, proxy=None)
    project.cli("retry", "runs/c", "--id", first.id)
    (again,) = campaign.ask()
    campaign.tell(again, 0.0)
    assert campaign.findings()["envelope"]["shown"] and "under 10%" in campaign.status()["answer"]


def test_several_requirements_choices_and_a_higher_confidence(project):
    def both(scenario):
        return {"tilt": tilt(scenario), "slip": (scenario["road"] == "ice") + 0.1 * scenario["y"]}

    campaign, found = played(
        failure=None,
        requirements={"tilt": {"above": 1.0}, "slip": {"above": 0.5}},
        space=SPACE | {"road": {"choices": ["dry", "wet", "ice"], "weights": [6, 3, 1]}},
        proxy={"python": both, "runs": 300},
        target={"python": both, "runs": 70},
        search={"confidence": 0.99, "asynchronous": True},
    )
    assert (found["runs"], found["shown"]) == (44, True) and "99% confidence" in campaign.status()["answer"]
    roads = [row["x.road"] for row in of_the_envelope(campaign)]
    assert roads.count("dry") > roads.count("wet") > roads.count("ice") == 0


def test_a_pool_a_resume_and_mlflow(project):
    pool(project, 400, 50, '[search]\ngoal = "envelope"\nlevel = 0.1\n')
    said = project.cli("run", "c.toml").out
    found = weakspot.open("runs/c").findings()["envelope"]
    assert f"The envelope: {found['rule']}" in said and found["runs"] == 29
    table = read_csv((project.path / "pool.csv").read_text())
    inside = [row for row in table if eval(found["rule"], {name: float(row[name]) for name in "xy"})]
    assert (
        len(inside) / 400 == found["share"]
        and np.mean([float(row["real"]) >= 0.7 for row in inside]) <= found["high"]
    )
    project.cli("run", "c.toml", *QUIET)
    assert len(project.rows()) == 50
    client = MlflowClient(f"sqlite:///{project.path}/runs/c/mlflow.db")
    (run,) = client.search_runs([client.get_experiment_by_name("c").experiment_id])
    assert run.data.metrics["envelope.high"] == found["high"]


def test_the_rule_keeps_clear_of_a_failure_that_the_mapping_met_once(project):
    settings = {"search.goal": "envelope", "search.level": 0.05, "target.runs": 100}
    (campaign := weakspot.create("toy-2d", overrides=settings)).run()
    found = campaign.findings()["envelope"]
    failures = [row for row in rows(campaign) if row["failed"] and row["purpose"] != "envelope"]
    assert min(row["x.x"] for row in failures) < 0 < max(row["x.x"] for row in failures)  # of both diamonds
    assert (
        not any(eval(found["rule"], {"x": row["x.x"], "y": row["x.y"]}) for row in failures)
        and found["share"] > 0.4
    )


def test_a_target_that_always_fails_gets_no_safe_region(project):
    campaign, found = played(target={"python": lambda scenario: 2.0})
    assert found is None and len(rows(campaign)) == 20 and "No run has passed" in campaign.status()["answer"]


def test_a_search_can_be_turned_into_an_envelope(project):
    create(target={"runs": 25}, search={"goal": "modes", "level": None}).run()
    campaign, found = played(target={"runs": 45})
    assert found is None and "raise target.runs to 54" in campaign.status()["answer"]
    assert played(target={"runs": 54})[1]["shown"]


@pytest.mark.parametrize(
    ("search", "cure"),
    [
        ('goal = "envelope"', "add level = 0.05"),
        ('goal = "envelope"\nlevel = 0.01', "takes 299 runs that all pass"),
        ('goal = "envelope"\nlevel = 5', "less than 1"),
        ("level = 0.05", "set search.goal"),
        ("confidence = 95", "0.9999"),
    ],
)
def test_bad_input_gets_its_cure(project, search, cure):
    text = f"{BOX}[target]\nmanual = true\nruns = 100\n[search]\n{search}\n"
    assert cure in project.refused("check", project.write("c.toml", text))


@pytest.mark.parametrize(("limit", "side"), [(1.28, "under"), (0.8, "over")])
def test_a_rate_stops_once_it_is_shown_to_be_on_one_side_of_its_level(project, limit, side):
    campaign = create(failure={"above": limit}, target={"runs": 500}, search={"goal": "rate"})
    campaign.run()
    rate, status = campaign.findings()["rate"], campaign.status()
    assert rate["level"] == side and (rate["high"] < 0.1 if side == "under" else rate["low"] > 0.1)
    assert f"is {side} 10%" in status["answer"] and status["state"] == "finished" and rate["runs"] < 80


def test_common_failures_get_plain_draws_and_the_exact_interval(project):
    made = []
    for search in ({"goal": "rate", "level": None}, {"goal": "modes", "level": None, "initial": 60}):
        (
            campaign := create(
                f"runs/{len(made)}", failure={"above": 0.8}, target={"runs": 60}, search=search
            )
        ).run()
        made.append(
            {key: campaign.findings()["rate"][key] for key in ("estimate", "low", "high", "runs", "guided")}
        )
    assert made[0] == made[1] and made[0]["runs"] == 60


def test_no_estimate_of_zero_stands_beside_a_failure(project):
    create(failure={"above": 1.25}, target={"runs": 25}, search={"goal": "failures", "level": None}).run()
    found = weakspot.open("runs/c").findings()
    assert found["failures"] and found["rate"]["low"] == 0 < found["rate"]["estimate"]
    project.cli("report", "runs/c", "-o", "r.html")
    assert "<strong>At most 37%, by" in (project.path / "r.html").read_text()


def test_confidence_sets_every_interval(project):
    def intervals(confidence):
        campaign = create(
            target={"runs": 25}, search={"goal": "modes", "level": None, "confidence": confidence}
        )
        campaign.run()
        found = campaign.findings()
        project.cli("report", "runs/c", "-o", "r.html")
        page = (project.path / "r.html").read_text()
        return [part["high"] - part["low"] for part in (found["rate"], found["modes"][0]["chance"])], page

    (wide, _), (narrow, page) = intervals(0.95), intervals(0.8)
    assert (
        all(a > b for a, b in zip(wide, narrow, strict=True))
        and "80% interval" in page
        and "95% interval" not in page
    )
