import subprocess
import sys

import numpy as np
import pytest

import weakspot
from tests.support.campaigns import BY_HAND, cut_off, pool, rows, table
from tests.support.stand_ins import height


@pytest.fixture
def by_hand(project):
    return weakspot.create(project.write("c.toml", BY_HAND))


def test_ask_and_tell_to_the_end_of_the_budget(project, by_hand):
    while runs := by_hand.ask():
        for run in reversed(runs):
            by_hand.tell(run, {"min_ttc": np.float32(run.scenario["speed"] / 64)})
    results = rows(weakspot.open("runs/c"))
    assert [row["score"] for row in results] == [row["x.speed"] / 64 for row in results]
    assert len(results) == 12 and by_hand.status() == project.status()


def test_a_result_with_other_values_or_an_error(by_hand):
    first, second, *_ = by_hand.ask()
    by_hand.tell(first.id, 0.1, scenario={"speed": np.float64(33)})
    by_hand.tell(second, error="it rained")
    assert [(row["state"], row["error"]) for row in rows(by_hand)[:2]] == [
        ("done", ""),
        ("error", "it rained"),
    ]
    assert rows(by_hand)[0]["x.speed"] == 33


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either a score or an error"),
        ({"score": float("nan")}, "NaN"),
        ({"score": np.ma.masked}, "NaN"),
        ({"score": "0.3"}, "give a number"),
        ({"score": 1, "scenario": {"sped": 1}}, "Did you mean 'speed'"),
        ({"score": 1, "scenario": {"road": "snow"}}, "no choice"),
        ({"score": 1, "scenario": {"cars": 1.5}}, "whole number"),
    ],
)
def test_a_bad_result_is_refused(by_hand, arguments, message):
    with pytest.raises(weakspot.InputError, match=message):
        by_hand.tell(by_hand.ask()[0], **arguments)
    assert by_hand.status()["target"]["done"] == 0


def test_an_interrupted_callable_is_unknown_and_not_run_again(project):
    campaign, seen = cut_off(table()), []
    campaign.run({"target": lambda scenario: seen.append(scenario["x"]) or height(scenario)})
    first = rows(campaign)[0]
    assert first["state"] == "unknown" and first["x.x"] not in seen and len(seen) == 11


def test_a_reopened_campaign_asks_for_its_callables(project):
    table()
    with pytest.raises(weakspot.InputError, match="pass it again"):
        weakspot.open("runs/c").run()


@pytest.mark.parametrize("order", ["actors, tasks, weakspot", "weakspot, actors, tasks"])
@pytest.mark.slow
def test_the_users_own_modules_stay_theirs(project, order):
    for name in ("actors", "tasks"):
        project.write(f"{name}.py", "OWN = True")
    script = (
        f"import {order}\nc = weakspot.create('toy-1d', overrides={{'search.strategy': 'random'}})\nc.run()\n"
    )
    script += "print(actors.OWN, tasks.OWN, c.status()['state'])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True True finished\n"


def test_a_results_other_numbers_are_kept(by_hand):
    by_hand.tell(by_hand.ask()[0], {"min_ttc": 0.1, "jerk": 2.5})
    assert rows(by_hand)[0]["metric.jerk"] == 2.5


def test_a_callable_gets_its_options_and_a_class_is_built_once_and_closed(project):
    events = []

    class Rig:
        def __init__(self, level=0):
            events.append("built")
            self.level = level

        def __call__(self, scenario):
            return self.level

        def close(self):
            events.append("closed")

    campaign = table(
        target={"python": Rig, "options": {"level": 3}},
        proxy={"python": lambda scenario, level=0: level, "options": {"level": 3}},
    )
    campaign.run()
    assert set(campaign.results()["score"].to_pylist()) == {3} and events == ["built", "closed"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: table().ask(2.5), "whole number"),
        (lambda: table().run(height), "with its name"),
        (lambda: table().tell(7, 0.5), "no target run '7'"),
        (lambda: table().run({"target": 5}), "a function or a class"),
        (lambda: table(target={"options": {"levle": 1}}).run(), "its options"),
        (lambda: weakspot.create("c.toml").run({"proxy": height}), "not run, but read"),
        (lambda: table(target={"python": "sim.py:height", "runtime_env": {"pip": ["a"]}}).run(), "only Ray"),
        (lambda: table(target={"python": "~nobody-at-all/sim.py:height"}).run(), "there is no file"),
    ],
)
def test_a_bad_call_is_explained(project, call, message):
    pool(project)
    with pytest.raises(weakspot.InputError, match=message):
        call()


def test_the_public_names():
    assert weakspot.__all__ == ["Campaign", "InputError", "Run", "WeakspotError", "create", "open"]
    members = [name for name in vars(weakspot.Campaign) if not name.startswith("_")]
    assert members == ["folder", "ask", "tell", "run", "shrink", "results", "status", "findings", "predict"]
