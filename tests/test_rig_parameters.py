"""Choices in order, angles that wrap around, and parameters that take time to change."""

import math
import re
from itertools import pairwise, permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import weakspot
from orchestrator.scenarios.changeover import changeover_seconds, quickest_order
from orchestrator.scenarios.parameters import Parameter
from orchestrator.scenarios.space import Space
from tests.support.campaigns import rows
from tests.support.live import Served
from tests.support.project import read_csv

SET_UP = {
    "payload": {"choices": [0, 5, 10], "changeover": 600.0, "unit": "kg"},
    "track": {"choices": ["dry", "wet", "ice"], "changeover": 900.0},
    "speed": {"low": 0.0, "high": 1.0},
}


def played(space, system, above, runs, folder="runs/c", **more):
    definition = {"failure": {"above": above}, "space": space, "proxy": {"python": system, "runs": 150}}
    target = {"python": system, "runs": runs, "repeatable": True}
    (campaign := weakspot.create(definition | {"name": "c", "target": target} | more, folder)).run()
    return campaign


def slip(scenario):
    return scenario["speed"] + scenario["payload"] / 50 + 0.2 * (scenario["track"] == "ice")


def changeovers(made):
    return sum((a["x.payload"], a["x.track"]) != (b["x.payload"], b["x.track"]) for a, b in pairwise(made))


def without_changeovers(space):
    return {name: {key: v for key, v in keys.items() if key != "changeover"} for name, keys in space.items()}


def test_numeric_choices_are_ordered(project):
    space = {
        "speed": {"choices": [130, 10, 20, 30, 40, 50, 60, 70, 80, 100, 120]},
        "load": {"low": 0.0, "high": 1.0},
    }
    space["speed"]["nominal"] = 10
    campaign = played(space, lambda s: s["speed"] / 100 + 0.04 * s["load"], 0.68, 20)
    assert [mode["rule"] for mode in campaign.findings()["modes"]] == ["speed >= 70"]
    fastest = max(rows(campaign), key=lambda row: row["x.speed"])["id"]
    mildest = campaign.shrink(fastest)[fastest]
    assert next(row["x.speed"] for row in rows(campaign) if row["id"] == mildest) == 70


@pytest.mark.parametrize(("low", "worst", "step"), [(0, 0, None), (-180, 170, 5), (0, 120, None)])
def test_an_angle_has_one_mode_wherever_its_ends_lie(project, low, worst, step):
    bearing = {"low": low, "high": low + 360, "periodic": True} | ({"step": step} if step else {})
    space = {"bearing": bearing, "wind": {"low": 0.0, "high": 10.0}}

    def gust(scenario):
        return scenario["wind"] * math.cos(math.radians(scenario["bearing"] - worst))

    campaign = played(space, gust, 7.0, 25)
    (mode,) = campaign.findings()["modes"]
    assert max(row["x.bearing"] for row in rows(campaign, "proxy")) < low + 360
    search = {"strategy": "random"}
    inside = rows(played(space, gust, 7.0, 60, "runs/inside", constraints=[mode["rule"]], search=search))
    sides = [math.sin(math.radians(row["x.bearing"] - worst)) for row in inside]
    assert np.mean([row["failed"] for row in inside]) > 0.6 and min(sides) < -0.3 and max(sides) > 0.3
    project.cli("report", "runs/c")


@given(st.integers(0, 10_000), st.integers(1, 6))
def test_the_order_of_a_batch_is_near_the_quickest(seed, count):
    domain = Space({name: Parameter(**keys) for name, keys in SET_UP.items()})
    points = domain.sample(count + 1, np.random.default_rng(seed))
    seconds = changeover_seconds(domain, points.x, points.x)

    def total(order):
        return sum(seconds[a, b] for a, b in pairwise([0, *(place + 1 for place in order)]))

    order = quickest_order(domain, points[1:], points[:1])
    assert sorted(order) == list(range(count))
    assert total(order) <= min(map(total, permutations(range(count)))) + 900


def test_a_search_makes_far_fewer_changeovers_in_the_order_on_record(project):
    made = []
    campaign = played(
        SET_UP, slip, 1.0, 40, target={"python": lambda s: made.append(s) or slip(s), "runs": 40}
    )
    plain = played(without_changeovers(SET_UP), slip, 1.0, 40, "runs/plain")
    assert [scenario["speed"] for scenario in made] == [row["x.speed"] for row in rows(campaign)]
    assert changeovers(rows(campaign)) <= min(16, changeovers(rows(plain)) / 2)
    assert campaign.findings()["modes"]


def test_random_draws_are_reordered_and_never_chosen(project):
    search = {"strategy": "random", "initial": 12, "batch": 12}
    ordered, plain = (
        played(space, slip, 1.0, 24, f"runs/{len(str(space))}", search=search)
        for space in (SET_UP, without_changeovers(SET_UP))
    )
    assert sorted(row["score"] for row in rows(ordered)) == sorted(row["score"] for row in rows(plain))
    assert changeovers(rows(ordered)) < changeovers(rows(plain))
    assert ordered.findings()["rate"] | {"model": None} == plain.findings()["rate"] | {"model": None}


def by_hand(**search):
    target = {"manual": True, "runs": 30}
    definition = {"name": "c", "failure": {"above": 0.5}, "space": SET_UP, "target": target}
    return weakspot.create(definition | {"search": {"strategy": "random", "initial": 30} | search})


def test_a_half_run_batch_does_not_pass_for_a_random_sample(project):
    """The first set-ups all pass, and the later ones would all fail."""
    campaign = by_hand()
    for run in campaign.ask(30)[:15]:
        campaign.tell(run, 0.0)
    assert campaign.findings()["rate"]["high"] > 0.5


def test_the_sheet_and_the_page_say_what_to_change(project):
    campaign = by_hand()
    sheet = read_csv(project.cli("ask", "runs/c", "-n", 30).out)
    set_ups = [(row["payload"], row["track"]) for row in sheet]
    changes = [place for place in range(30) if place == 0 or set_ups[place] != set_ups[place - 1]]
    assert len(changes) == len(set(set_ups))
    assert [place for place, row in enumerate(sheet) if row["why"].startswith("FIRST ")] == changes

    served = Served(project, "runs/c")
    for place, row in enumerate(sheet[: changes[2] + 1]):
        page = served.request(f"/c/c/rig?run={row['id']}").text
        said = re.search(r"First (.*?)\.</b>", page)
        assert (said and f"FIRST {said[1]}") == (row["why"].partition(";")[0] if place in changes else None)
        campaign.tell(row["id"], 0.0)
