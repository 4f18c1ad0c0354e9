"""Whole campaigns on spaces with conditions, fixed values, thin regions and distributions."""

import re
import tomllib
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import weakspot
from actors.host.command_system import CommandSystem
from orchestrator.modes.columns import Column
from orchestrator.modes.modes import find_modes
from orchestrator.store.folder import Folder
from tests.support.campaigns import SPACE, changed, findings, rows, table
from tests.support.project import QUIET, ROOT, read_csv
from tests.support.spaces import UNIT

WALKER = {
    "x": UNIT,
    "actor": {"choices": ["none", "walker"]},
    "offset": {"low": -2, "high": 2, "integer": True, "when": "actor == 'walker'"},
}
BY_HAND = """
[failure]
above = 0.5
[space]
x = { low = 0.0, high = 1.0 }
actor = { choices = ["none", "walker"] }
offset = { low = -2.0, high = 2.0, when = "actor == 'walker'" }
gait = { choices = ["none", "run"], when = "actor == 'walker'" }
[proxy]
manual = true
[target]
manual = true
runs = 30
"""


def first(scenario):
    return scenario["x"]


def walker(scenario):
    assert ("offset" in scenario) == (scenario["actor"] == "walker")
    assert isinstance(scenario.get("offset", 0), int)
    return scenario["x"] if scenario["actor"] == "none" else 0.1


def of(system, runs=20, proxy_runs=60, **parts):
    return {
        "target": {"python": system, "runs": runs},
        "proxy": {"python": system, "runs": proxy_runs},
        **parts,
    }


def rate(folder="runs/c"):
    return findings(Folder.open(Path(folder))).rate


def test_an_absent_parameter_reaches_no_system_and_is_empty_in_the_export(project):
    campaign = table(**of(walker, space=WALKER, search={"strategy": "fused"}))
    campaign.run()
    runs = rows(weakspot.open("runs/c")) + rows(weakspot.open("runs/c"), "proxy")
    assert len(runs) == 80 and {row["state"] for row in runs} == {"done"}
    assert all((row["x.offset"] is None) == (row["x.actor"] == "none") for row in runs)
    assert campaign.status()["target"]["failures"] > 5


def test_a_commands_placeholder_is_empty_for_an_absent_parameter(tmp_path):
    system = CommandSystem(["sh", "-c", 'echo "1$0"', "{offset}"], ["offset"], result_needed=True)
    job = {"id": "t0001", "seed": 0, "folder": str(tmp_path)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WEAKSPOT_RUN_DIR", "")
        assert [system.run(job | {"scenario": scenario}) for scenario in ({}, {"offset": 5})] == [1, 15]


def test_the_scenario_without_an_actor_is_run_again_only_when_it_is_drawn_again(project):
    space = {"actor": WALKER["actor"], "offset": {**UNIT, "when": "actor == 'walker'"}}
    campaign = table(**of(lambda scenario: scenario.get("offset", 1.0), space=space, search={"initial": 20}))
    campaign.run()
    assert Counter(row["x.actor"] for row in rows(campaign, "proxy"))["none"] == 1
    assert {row["purpose"] for row in rows(campaign) if row["x.actor"] == "none"} == {"initial"}
    assert rate().rate.low < 0.6 < rate().rate.high and rate().runs == 20


def test_sheets_and_imports_with_conditional_parameters(project):
    project.write("c.toml", BY_HAND)
    project.cli("run", "c.toml", *QUIET)
    sheet = read_csv(project.cli("ask", "runs/c").out)
    assert all((row["offset"] == row["gait"] == "") == (row["actor"] == "none") for row in sheet)
    alone, met = ([row for row in sheet if row["actor"] == actor] for actor in ("none", "walker"))

    def sheet_of(*entries):
        lines = [
            ",".join(row[key] for key in ("id", "x", "actor", "offset", "gait")) + ",1" for row in entries
        ]
        return project.write("s.csv", "\n".join(["id,x,actor,offset,gait,score", *lines]))

    for wrong, cure in (
        (met[0] | {"offset": ""}, "offset needs a value"),
        (alone[0] | {"actor": "walker"}, "offset needs a value"),
        (alone[0] | {"offset": "1"}, "only when actor == 'walker'"),
    ):
        assert cure in project.refused("tell", "runs/c", sheet_of(wrong))
    joined = alone[1] | {"actor": "walker", "offset": "1.5", "gait": "none"}
    project.cli(
        "tell", "runs/c", sheet_of(alone[0] | {"offset": "n/a"}, met[0], met[1] | {"actor": "none"}, joined)
    )
    done = {row["id"]: (row["x.offset"], row["x.gait"]) for row in project.rows() if row["state"] == "done"}
    assert done == {
        alone[0]["id"]: ("", ""),
        met[0]["id"]: (met[0]["offset"], met[0]["gait"]),
        met[1]["id"]: ("", ""),
        joined["id"]: ("1.5", "none"),
    }

    project.write("old.csv", "x,actor,offset,gait,score\n0.1,none,,,0\n0.2,none,0,,0\n0.3,walker,1.5,run,1")
    for system in ("target", "proxy"):
        said = [project.cli("import", "runs/c", "old.csv", "--system", system) for _ in range(2)]
        assert "left out" in said[0].err
        assert [row["x.offset"] for row in project.rows(system) if row["origin"] == "imported"] == [
            "",
            "",
            "1.5",
        ]


def test_a_when_may_be_added_midway_but_not_widened(project):
    always = {**WALKER, "offset": {**WALKER["offset"], "when": None}}
    table(**of(walker, 10, 20, space=always)).run({"target": first, "proxy": first})
    campaign, _ = changed(**of(walker, 20, 40, space=WALKER))
    campaign.run()
    assert Counter(row["state"] for row in rows(campaign)) == {"done": 20}
    for when in (None, "x > 0.5"):
        with pytest.raises(weakspot.InputError, match="offset only when actor == 'walker'"):
            table(**of(walker, space={**WALKER, "offset": {**WALKER["offset"], "when": when}}))


def test_a_parameter_is_fixed_midway_and_freed_again(project):
    search = {"strategy": "fused"}
    table(search=search).run()
    fixed = {**SPACE, "y": {"low": 0.5, "high": 0.5}}
    campaign, _ = changed(space=fixed, target={"runs": 18}, proxy={"runs": 90}, search=search)
    campaign.run()
    assert [row["x.y"] for row in rows(campaign)][12:] == [0.5] * 6
    campaign, _ = changed(target={"runs": 21}, proxy={"runs": 90}, search=search)
    campaign.run()
    assert 0.5 not in [row["x.y"] for row in rows(campaign)][18:]
    with pytest.raises(weakspot.InputError, match="give `low` and `high` one value"):
        table(space={**SPACE, "y": {"choices": [0.5]}})


def test_the_rate_follows_the_distribution_and_a_new_one_starts_it_anew(project):
    def space(a, b):
        return {"x": {**UNIT, "distribution": {"name": "beta", "a": a, "b": b}}}

    campaign = table(**of(first, 60, 2000, space=space(8, 1), search={"initial": 60}))
    campaign.run()
    found = rate()
    assert found.rate.estimate == pytest.approx(stats.beta(8, 1).sf(0.8), abs=0.1)
    assert np.mean([row["x.x"] < 0.5 for row in rows(campaign, "proxy")]) == pytest.approx(0.25, abs=0.03)
    campaign, _ = changed(**of(first, 90, 4000, space=space(1, 2), search={"audit": 1.0}))
    campaign.run()
    assert (
        rate().runs == 30
        and rate().rate.low < 0.04 < rate().rate.high < 0.5
        and 0.02 < rate().rate.estimate < 0.06
    )


def test_the_rate_holds_on_a_weighted_grid_and_the_unlikely_scenarios_are_still_run(project):
    space = {"x": {"choices": [0.9, 0.1, 0.2, 0.3, 1.0], "weights": [70, 10, 10, 10, 0]}}
    campaign = table(**of(first, 12, space=space, search={"initial": 8}))
    campaign.run()
    assert {row["x.x"] for row in rows(campaign)} == {0.1, 0.2, 0.3, 0.9, 1.0}
    assert rate().rate.low < 0.7 < rate().rate.high and rate().runs == 8


def test_the_manuals_spaces_load_and_every_choice_in_them_is_drawn(project):
    page = (ROOT / "docs/campaign-file.md").read_text()
    examples = [text for text in re.findall(r"```toml\n(.*?)```", page, re.DOTALL) if "[target]" not in text]
    spaces = [text for text in examples if "space" in tomllib.loads(text)]
    assert len(spaces) >= 3
    for text in spaces:
        path = project.write("c.toml", f"{text}[failure]\nabove = 1\n[target]\nmanual = true\nruns = 9")
        assert "No problem found" in project.cli("check", path).out


def test_check_names_a_choice_that_is_never_drawn(project):
    project.write("c.toml", f"constraints = [\"actor == 'none' or x > 2\"]{BY_HAND}")
    said = project.cli("check", "c.toml").out
    assert "actor is never 'walker'" in said and "No problem found" not in said


def test_failures_with_and_without_a_conditional_parameter_get_a_rule():
    speed = Column("speed", np.array([0.9, 0.95, 0.85, 0.92, 0.1, 0.3]), np.linspace(0, 1, 50))
    offsets = np.array([np.nan, 1.5, np.nan, -1.5, np.nan, -1])
    offset = Column("offset", offsets, np.resize(np.c_[np.linspace(-2, 2, 5), [np.nan] * 5].ravel(), 50))
    modes = find_modes([speed, offset], speed.values > 0.5, speed.values)
    assert sorted(run for mode in modes for run in mode.runs) == [0, 1, 2, 3]
    assert all(mode.rule.conditions and not mode.mixed for mode in modes)
