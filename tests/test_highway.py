"""The systems of examples/highway, called directly."""

import itertools
import json
import random
import runpy
import tomllib

import numpy as np
import pytest

from actors.robustness import robustness
from orchestrator.campaign.formulas import parse_formula
from tests.support.project import QUIET, ROOT, lacking

EXAMPLE = ROOT / "examples/highway"
CAMPAIGN = tomllib.loads((EXAMPLE / "campaign.toml").read_text(encoding="utf-8"))
MILD = {
    "ego_speed": 25,
    "gap": 55,
    "other_speed": 26,
    "other_braking": 1,
    "cut_in_time": 3,
    "weather": "clear",
    "cabin_temperature": 20,
}
HARSH = MILD | {"ego_speed": 32, "gap": 25, "other_speed": 20, "other_braking": 8, "weather": "rain"}


@pytest.fixture
def systems(monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    try:
        names = runpy.run_path(str(EXAMPLE / "systems.py"))
    except ImportError:
        lacking("highway-env is not installed")
    return names["proxy"], names["target"]


def broken(result):
    """Whether the result breaks each requirement, in the campaign file's order."""
    collision, ttc, smooth = CAMPAIGN["requirements"].values()
    return [
        result[collision["metric"]] > collision["above"],
        result[ttc["metric"]] < ttc["below"],
        robustness(parse_formula(smooth["holds"]), result["trace"]) < 0,
    ]


def random_scenario(rng):
    return {
        name: rng.choice(axis["choices"]) if "choices" in axis else rng.uniform(axis["low"], axis["high"])
        for name, axis in CAMPAIGN["space"].items()
    }


def test_a_mild_cut_in_breaks_nothing(systems):
    proxy, target = systems
    for result in (proxy(MILD), target(MILD, seed=0)):
        assert not any(broken(result)) and "kind" not in result
        assert result["trace"]["time"][-1] == 8 and result["trace"]["gap"][0] == MILD["gap"]


@pytest.mark.parametrize(("cut_in_time", "kind"), [(1, "rear_end"), (4, "during_cut_in")])
def test_a_harsh_cut_in_ends_in_a_collision(systems, cut_in_time, kind):
    result = systems[1](HARSH | {"cut_in_time": cut_in_time}, seed=0)
    assert (result["collision"], result["min_ttc"], result["kind"]) == (True, 0, kind)
    assert result["trace"]["gap"][-1] < 1


def test_the_seed_decides_the_noise_and_the_cabin_does_nothing(systems):
    _, target = systems
    assert target(MILD, seed=1) == target(MILD | {"cabin_temperature": 28}, seed=1) != target(MILD, seed=2)


@pytest.mark.slow
def test_the_requirements_fail_at_different_rates_and_the_proxy_is_partly_right(systems):
    proxy, target = systems
    rng = random.Random(0)
    scenarios = [random_scenario(rng) for _ in range(200)]
    predicted = np.array([broken(proxy(scenario)) for scenario in scenarios])
    actual = np.array([broken(target(scenario, seed)) for seed, scenario in enumerate(scenarios)])
    collision, ttc, jerk = actual.mean(axis=0)
    assert collision < ttc < 0.1 < jerk < 0.4
    assert (predicted != actual).any()
    for requirement in (1, 2):
        assert actual[predicted[:, requirement], requirement].mean() > 1.3 * actual[:, requirement].mean()


@pytest.mark.slow
def test_the_example_runs_and_its_second_release_is_found_to_regress(systems, project):
    small = ("--set", "proxy.runs=300", "--set", "target.runs=30")
    said = project.start("run", EXAMPLE / "campaign.toml", *small, "--no-mlflow").end()
    rows = project.rows(folder="runs/highway")
    assert [row["state"] for row in rows] == ["done"] * 30
    for row in rows:
        scenario = {name: row[f"x.{name}"] for name in CAMPAIGN["space"]}
        scenario = {name: value if name == "weather" else float(value) for name, value in scenario.items()}
        expected = broken(systems[1](scenario, seed=int(row["seed"])))
        assert row["broke"] == "+".join(itertools.compress(CAMPAIGN["requirements"], expected))
    page = (project.path / "runs/highway/report.html").read_text(encoding="utf-8")
    assert all(name in said and name in page for name in CAMPAIGN["requirements"])

    project.start("run", EXAMPLE / "release-2.toml", *small, *QUIET).end()
    found = json.loads(project.cli("report", "runs/highway", "runs/highway-2", "--json").out)
    assert found["verdict"] == "regressed"
    assert any('weather == "fog"' in region["rule"] for region in found["regressions"])
    assert "smooth_ride" in {change["requirement"] for change in found["fixed"] + found["improvements"]}


def test_the_second_release_has_the_firsts_scenarios_and_requirements():
    second = tomllib.loads((EXAMPLE / "release-2.toml").read_text(encoding="utf-8"))
    assert (second["space"], second["requirements"]) == (CAMPAIGN["space"], CAMPAIGN["requirements"])
