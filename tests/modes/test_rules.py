"""What the findings say of modes, against brute force."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from orchestrator.cli.summary import summary
from orchestrator.modes.columns import Column
from orchestrator.modes.covering import Covering
from orchestrator.modes.rules import Between, Rule, Slanted
from orchestrator.scenarios.constraints import Constraint
from orchestrator.scenarios.domain import distance_from_nominal
from orchestrator.views.report.json import figures
from tests.support.campaigns import findings

CAMPAIGN = """
failure.above = 0.0
[space]
"ego.speed" = { low = 5.0, high = 35.0, nominal = 10.0 }
"lead gap" = { low = 10.0, high = 90.0, nominal = 80.0 }
road = { choices = ["dry", "wet", "ice"] }
radio = { low = 0.0, high = 30.0 }
[proxy]
python = "unused.py:proxy"
runs = 300
[target]
python = "unused.py:target"
runs = 50
"""
CHOICES = {"ego.speed": None, "lead gap": None, "road": ["dry", "wet", "ice"], "radio": None}


def too_close(s):
    return (s["ego.speed"] - 0.3 * s["lead gap"] - 16) / 10


def skids(s):
    return np.where(np.asarray(s["road"]) == "ice", (s["lead gap"] - 70) / 20, -2)


def margin(s):
    return np.maximum(too_close(s), skids(s))


def target(s):
    return float(margin(s))


def proxy(s):
    return 0.8 * float(margin(s)) - 0.2


def fresh_scenarios(count=20_000):
    rng = np.random.default_rng(0)
    numbers = {"ego.speed": (5, 35), "lead gap": (10, 90), "radio": (0, 30)}
    road = rng.choice(np.array(CHOICES["road"], dtype=object), count)
    return {name: rng.uniform(*bounds, count) for name, bounds in numbers.items()} | {"road": road}


def test_the_account_of_a_campaign_is_true(play):
    folder = play(CAMPAIGN, target=target, proxy=proxy)
    found, fresh = findings(folder), fresh_scenarios()
    report, fails = json.loads(json.dumps(figures(found))), margin(fresh) >= 0
    held = [Constraint(mode["rule"], CHOICES).holds(fresh) for mode in report["modes"]]
    covered = np.any(held, axis=0)
    assert covered[fails].mean() > 0.85 and fails[covered].mean() > 0.9
    assert report["requirements"]["score"]["unexplained"]["share"] == pytest.approx(
        1 - covered[fails].mean(), abs=0.15
    )
    for mode, inside in zip(report["modes"][:2], held, strict=False):
        assert mode["chance"]["low"] <= fails[inside].mean() <= mode["chance"]["high"]
        assert mode["chance"]["high"] - mode["chance"]["low"] < 0.45
        assert "radio" not in mode["rule"]
        runs = [folder.state.runs[run] for run in mode["runs"]]
        distances = distance_from_nominal(folder.domain, found.snapshot.points(runs))
        assert mode["mildest"] == runs[distances.argmin()].id
    assert any("ego.speed" in mode["rule"] and "*" in mode["rule"] for mode in report["modes"])

    factors = {factor["name"]: factor for factor in report["factors"]}
    for name, factor in factors.items():
        redrawn = margin(fresh | {name: fresh[name][::-1]}) >= 0
        assert factor["importance"] == pytest.approx(1 - redrawn[fails].mean(), abs=0.15)
    assert (factors["ego.speed"]["worse"], factors["road"]["worse"]) == ("high", '"ice"')
    assert factors["radio"]["importance"] < 0.05


def test_there_are_at_most_four_modes_and_their_runs_meet_their_rules(play):
    def stripes(s):
        return float(np.sin(s["ego.speed"]) + 0.5 * np.sin(s["lead gap"] / 6) - 0.9)

    folder = play(CAMPAIGN, target=stripes, proxy=stripes)
    report = figures(findings(folder))
    assert 2 <= len(report["modes"]) <= 4
    for mode in report["modes"]:
        runs = [folder.state.runs[run].scenario for run in mode["runs"]]
        columns = {name: np.array([run[name] for run in runs]) for name in CHOICES}
        assert len(runs) > 1 and Constraint(mode["rule"], CHOICES).holds(columns).all()
        assert {mode["mildest"], mode["typical"], mode["worst"]} <= set(mode["runs"])
    in_modes = [run for mode in report["modes"] for run in mode["runs"]]
    assert len(in_modes) + len(report["requirements"]["score"]["unexplained"]["runs"]) == report["failures"]


@pytest.mark.parametrize("seed", range(3))
def test_failures_that_strike_at_random_get_no_rule(play, seed):
    def coin(s):
        return float(1e5 * s["radio"] % 1 < 0.25) - 0.5

    found = findings(play(CAMPAIGN, target=coin, proxy=proxy, seed=seed))
    part = figures(found)["requirements"]["score"]
    assert found.modes == [] and part["no_rule_beats_chance"]
    assert len(part["unexplained"]["runs"]) == part["failures"]
    assert "No rule beats chance" in "\n".join(summary(found.snapshot, found))


def test_a_lone_failure_is_unexplained_and_the_greatest_surprise(play):
    calls = iter(range(100))

    def glitching(s):
        return 1.0 if next(calls) == 7 else float(too_close(s)) - 3

    report = figures(findings(play(CAMPAIGN, target=glitching, proxy=proxy, search__strategy="random")))
    part = report["requirements"]["score"]
    assert report["modes"] == [] and part["unexplained"]["runs"] == ["t0008"]
    assert part["surprises"][0]["id"] == "t0008" and report["outlook"]["verdict"] == "too_early"
    assert 0.04 < part["hidden_share"] < 0.09


def test_a_choice_that_every_failure_shares_is_kept(play):
    def collides(s):
        return float(s["road"] == "wet" and too_close(s) > 0.6) - 0.5

    modes = findings(play(CAMPAIGN, target=collides, proxy=lambda s: float(too_close(s)) - 0.6)).modes
    assert modes and all('road == "wet"' in mode.rule and "radio" not in mode.rule for mode in modes)


def test_a_pool_that_was_run_whole_has_exact_chances(play, tmp_path):
    rows = [(x, int(x >= 30 and x != 35)) for x in range(40)]
    (tmp_path / "pool.csv").write_text("x,y\n" + "".join(f"{x},{y}\n" for x, y in rows))
    text = "failure.above = 0.5\npool = { file = 'pool.csv', features = ['*'] }\ntarget = { column = 'y', runs = 40 }"
    (mode,) = findings(play(text, search__strategy="random")).modes
    assert mode.rule == "x >= 30"
    assert (mode.chance.low, mode.chance.estimate, mode.chance.high) == (0.9, 0.9, 0.9)


def test_scores_that_never_varied_give_no_chance_and_no_factors(play):
    report = figures(findings(play(target=lambda s: -1.0, target__runs=8, search__initial=8)))
    assert [mode["chance"] for mode in report["modes"]] == [None] and report["factors"] == []


def test_a_region_of_errors_is_kept_out_of_and_gets_a_rule(play):
    def crashing(system):
        def call(s):
            if s["lead gap"] < 22:
                raise RuntimeError("the cars overlap")
            return system(s)

        return call

    folder = play(CAMPAIGN, target=crashing(target), proxy=crashing(proxy), target__runs=30)
    found, fresh = findings(folder), fresh_scenarios()
    assert sum(run.state == "error" and run.origin == "search" for run in folder.state.runs.values()) <= 2
    (region,) = figures(found)["error_regions"]
    crashes = fresh["lead gap"] < 22
    assert (Constraint(region["rule"], CHOICES).holds(fresh) == crashes).mean() > 0.98
    assert region["systems"]["proxy"]["errors"] > 10
    assert f"where {region['rule']}: 15% of all" in "\n".join(summary(found.snapshot, found))
    assert crashes[Constraint(found.modes[0].rule, CHOICES).holds(fresh)].mean() < 0.1


@settings(max_examples=25)
@given(st.sampled_from([1e-9, 1, 1e12]), st.floats(0.05, 0.9), st.integers(0, 99))
def test_a_rule_from_a_model_is_short_holds_a_failure_and_reads_back_as_it_means(scale, share, seed):
    rng = np.random.default_rng(seed)
    draws = {
        "size in m": lambda n: (rng.random(n) - 0.3) * scale,
        "load": lambda n: np.exp(10 * rng.random(n)),
        "if": lambda n: rng.integers(0, 4, n),
        "a`b": lambda n: rng.choice(np.array(["dry", 'i"ce', True, 2.5], dtype=object), n),
        "offset": lambda n: np.where(rng.random(n) < 0.3, np.nan, rng.random(n)),
    }
    everywhere = {name: draw(600) for name, draw in draws.items()}
    columns = [Column(name, values[:30], values) for name, values in everywhere.items()]
    height = sum(rng.normal() * np.nan_to_num(column.everywhere_at) for column in columns)
    fails = height > np.quantile(height, 1 - share)
    ones = np.ones(600)
    regions = Covering(columns, fails * 0.98, ones, np.ones(5)).regions(
        np.flatnonzero(fails[:30]), ones, 0.55
    )
    choices = {column.name: column.choices if column.is_category else None for column in columns}
    for region in regions:
        inside = region.rule.holds(everywhere)
        assert (Constraint(str(region.rule), choices).holds(everywhere) == inside).all()
        assert len(region.rule.names) <= 4 and inside[region.failures].any() and fails[inside].mean() > 0.5


def test_how_a_slanted_rule_reads():
    rule = Rule((Slanted(("ego.speed", "lead gap", "wind"), (1, -0.28, 1), low=17), Between("if", high=2)))
    assert str(rule) == "ego.speed - 0.28*`lead gap` + wind >= 17 and `if` <= 2"


@pytest.mark.slow
def test_the_page_has_chances_factors_and_the_edge(play, show):
    page = show(play(CAMPAIGN, target=target, proxy=proxy), width=380)
    assert "The model expects" in page.inner_text("#mode-1") and "Mildest" in page.inner_text("#mode-1")
    assert page.locator("#factors tbody tr").last.inner_text().startswith("radio")
    assert "half of the runs" in page.inner_text("#map")
    assert not any("radio" in image.get_attribute("alt") for image in page.locator("#map img").all())


def test_a_slanted_rule_is_written_with_few_minus_signs():
    assert str(Slanted(("a", "b", "c"), (1, -3, -2), high=-9)) == "3*b + 2*c - a >= 9"
    assert str(Slanted(("a", "b"), (1, -3), high=-9)) == "a - 3*b <= -9"
