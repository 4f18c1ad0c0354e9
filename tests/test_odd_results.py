"""Infinite scores and the answer `invalid`, from every source to every view."""

import json
import math
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import weakspot
from actors.host.outcomes import read_result
from orchestrator.campaign.requirements import Requirement
from orchestrator.driver.lanes.proxy import MAX_LOSSES
from orchestrator.driver.loop import Loop
from orchestrator.store.evidence import evidence_of
from orchestrator.store.folder import Folder, read_folder
from orchestrator.views.tracking.mirror import discovery
from tests.support.campaigns import BY_HAND, box, changed, cut_off, pool, rows, table
from tests.support.project import QUIET, read_csv


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def unbounded(scenario):
    return math.inf if scenario["x"] > 0.7 else -math.inf if scenario["x"] < 0.3 else scenario["y"]


def refusing(scenario):
    return {"invalid": "the cars overlap"} if scenario["x"] < 0.9 else {"score": 1.0, "invalid": None}


def evidence(campaign):
    return evidence_of(read_folder(campaign.folder))


@given(
    st.lists(st.floats(allow_nan=True), max_size=6),
    st.sampled_from(["above", "below"]),
    st.floats(-1e300, 1e300),
)
def test_a_finite_stand_in_keeps_its_verdict_and_its_place(values, side, limit):
    requirement, values = Requirement(**{side: limit}), np.array([*values, math.inf, -math.inf])
    finite = requirement.finite(values)
    assert not np.isinf(finite).any() and (requirement.fails(finite) == requirement.fails(values)).all()
    assert np.array_equal(finite[~np.isinf(values)], values[~np.isinf(values)], equal_nan=True)
    assert (finite[-2], finite[-1]) == (np.nanmax(finite), np.nanmin(finite))


@pytest.mark.parametrize("strategy", ["fused", "proxy-top"])
def test_infinite_scores_pass_or_fail_by_their_sign_in_every_view(project, strategy):
    campaign = table(target={"python": unbounded}, proxy={"python": unbounded}, search={"strategy": strategy})
    campaign.run()
    results = campaign.results().to_pylist()
    expected = [unbounded({"x": row["x.x"], "y": row["x.y"]}) for row in results]
    assert {math.inf, -math.inf} <= {row["score"] for row in rows(campaign)}
    assert [(row["score"], row["failed"]) for row in results] == [(y, y >= 0.8) for y in expected]
    for system, name in ((evidence(campaign).target, "target"), (*evidence(campaign).proxies, "proxy")):
        assert np.isfinite(system.y).all() and (system.y >= 0.8).sum() == campaign.status()[name]["failures"]

    for file in Path("runs/c").rglob("*.jsonl"):
        assert all(map(strict_json, file.read_text().splitlines()))
    for ending in ("csv", "xlsx", "parquet", "jsonl"):
        project.cli("export", "runs/c", "-o", f"all.{ending}")
        assert "mported 0 " in project.cli("import", "runs/c", f"all.{ending}", "--system", "target").err
    assert [
        float(strict_json(line)["score"]) for line in Path("all.jsonl").read_text().splitlines()
    ] == expected
    assert [float(row["score"]) for row in read_csv(Path("all.csv").read_text())] == expected
    assert pq.read_table("all.parquet")["score"].to_pylist() == expected
    curves = discovery(read_folder(campaign.folder))
    assert all(math.isfinite(value) for curve in curves.values() for _, value, _ in curve)
    assert curves["failures"][-1][1] == campaign.status()["target"]["failures"]


def test_with_several_requirements_an_infinite_value_spoils_no_other(project):
    requirements = {"ttc": {"below": 1}, "jerk": {"above": 0.5}}
    system = {"python": lambda scenario: {"ttc": math.inf, "jerk": scenario["x"]}}
    campaign = table(target=system, proxy=system, failure=None, requirements=requirements)
    campaign.run()
    found = evidence(campaign)
    assert (found.fails(found.target.y) == (found.target.points.x[:, 0] >= 0.5)).all()
    assert np.isfinite(found.by_requirement["ttc"].target.y).all()
    status = strict_json(project.cli("status", "runs/c", "--json").out)
    assert status["requirements"]["ttc"]["closest"]["value"] == "Infinity"


def test_a_sheet_takes_infinity_and_invalid(project):
    project.write("c.toml", BY_HAND)
    project.cli("ask", "c.toml", "-n", 7)
    entries = ["inf", "'-inf", "∞", "−Infinity", "Invalid", "invalid: no room"]
    sheet = project.write(
        "s.csv", "id,min_ttc\n" + "".join(f"t{n:04d},{e}\n" for n, e in enumerate(entries, 1))
    )
    for _ in range(2):
        project.cli("tell", "runs/c", sheet)
    project.cli("tell", "runs/c", "--id", "t0007", "--score=inf")
    project.cli("amend", "runs/c", "--id", "t0007", "--score=-inf", "--reason", "the sign")
    assert [(row["score"], row["failed"], row["error"]) for row in project.rows()] == [
        *[("inf", "false", ""), ("-inf", "true", "")] * 2,
        ("", "", "invalid: this scenario can't be run"),
        ("", "", "invalid: no room"),
        ("-inf", "true", ""),
    ]
    old = project.write("old.csv", "speed,cars,road,min_ttc\ninf,1,dry,1")
    assert "is no number" in project.refused("import", "runs/c", old, "--system", "target")


def test_a_pools_results_may_be_infinite_and_its_gaps_are_no_errors_to_learn_from(project):
    pool(project, runs=3, extra='[search]\nstrategy = "random"')
    project.write("pool.csv", "token,x,y,sim,real\na,1,1,inf,Inf\nb,2,2,,-inf\nc,3,3,0,NaN")
    project.cli("run", "c.toml", *QUIET)
    assert {row["row"]: row["failed"] for row in project.rows()} == {"a": "true", "b": "false", "c": ""}
    found = evidence_of(read_folder(Path("runs/c")))
    assert found.target.errors is None and found.proxies[0].errors is None


def test_a_program_prints_either_and_a_receipt_keeps_it(project):
    script = "case {id} in t0001) echo -inf;; t0002) echo invalid: too near;; *) echo '{\"score\": Infinity}';; esac"
    project.write("c.toml", box(f"command = {json.dumps(['sh', '-c', script])}\nruns = 3"))
    campaign = weakspot.create("c.toml")
    before = Path("runs/c/ledger.jsonl").read_bytes()
    campaign.run()
    assert all(strict_json(file.read_text()) for file in Path("runs/c/receipts").glob("*.json"))
    Path("runs/c/ledger.jsonl").write_bytes(before)
    assert [(row["score"], row["error"]) for row in rows(campaign)] == [
        (-math.inf, ""),
        (None, "invalid: too near"),
        (math.inf, ""),
    ]


def test_invalid_never_stops_a_campaign(project):
    campaign = table(target={"python": refusing}, proxy={"python": lambda scenario: "invalid"})
    campaign.run()
    status = campaign.status()
    assert (status["state"], status["proxy"]["error"]) == ("finished", 60)
    invalid = [row for row in rows(campaign) if row["x.x"] < 0.9]
    assert len(invalid) == status["target"]["error"] > 6
    assert {row["error"] for row in invalid} == {"invalid: the cars overlap"}


def test_invalid_does_not_hide_a_broken_rig(project):
    def broken(scenario, calls=[]):  # noqa: B006
        calls.append(scenario)
        return "invalid" if len(calls) % 2 else 1 / 0

    with pytest.raises(weakspot.WeakspotError, match=r"3 target runs in a row.*ZeroDivisionError"):
        table(target={"python": broken}).run()


def test_a_number_called_invalid_stays_a_metric():
    assert read_result({"score": 2, "invalid": 1}, ["score"]) == {"metrics": {"score": 2, "invalid": 1}}
    assert read_result({"invalid": True}, ["score"])["invalid"]


def test_check_tries_other_scenarios_after_an_invalid_one(project):
    project.write("p.py", "def f(s):\n    return 'invalid' if s['x'] < 0.8 else 0.25\n")
    project.write("c.toml", box("manual = true\nruns = 3", 'python = "p.py:f"\nruns = 5'))
    assert "score=0.25" in project.cli("check", "c.toml").out
    assert "all 20 scenarios" in project.refused("check", "c.toml", "--set", "space.x.high=0.5")


def test_a_proxy_that_has_worked_is_not_new_after_a_resume(project):
    table(proxy={"runs": 5}).run()
    campaign, _ = changed(proxy={"runs": 30})
    campaign.run({"proxy": lambda scenario: 1 / 0})
    assert campaign.status()["proxy"]["error"] == 25
    campaign, _ = changed(proxy={"runs": 60, "version": "2"})
    with pytest.raises(weakspot.WeakspotError, match="10 runs of the proxy"):
        campaign.run({"proxy": lambda scenario: 1 / 0})


def test_strategies_get_the_systems_own_errors_and_no_others(project):
    def raising(scenario):
        return 1 / (scenario["x"] > 0.2)

    campaign = cut_off(table(target={"python": refusing}, proxy={"python": raising}))
    (lane,) = [lane for lane in Loop(Folder.open(campaign.folder)).hosted if lane.name == "proxy"]
    for _ in range(MAX_LOSSES):
        lane.lose(lane.claim(shared=True), "its node is gone")
    project.cli("skip", "runs/c", "--id", "t0002")
    campaign.run()
    found = evidence(campaign)
    for errors, name, text in (
        (found.target.errors, "target", "overlap"),
        (found.proxies[0].errors, "proxy", "Zero"),
    ):
        expected = sorted(row["x.x"] for row in rows(campaign, name) if text in row["error"])
        assert expected and sorted(errors.x[:, 0]) == pytest.approx(expected)
    assert sum("node is gone" in row["error"] for row in rows(campaign, "proxy")) == 1


def test_an_error_that_a_retry_overcame_says_nothing_of_its_scenario(project):
    campaign = weakspot.create(project.write("c.toml", BY_HAND))
    (run,) = campaign.ask(1)
    campaign.tell(run, error="a flat tyre")
    assert len(evidence(campaign).target.errors) == 1
    project.cli("retry", "runs/c", "--id", run.id)
    campaign.tell(campaign.ask(1)[0], 1.0)
    assert evidence(campaign).target.errors is None
