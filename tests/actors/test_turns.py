"""Campaigns with the same target take turns at it."""

import itertools
import multiprocessing
import runpy
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import weakspot
from orchestrator.campaign.load import load_campaign
from orchestrator.driver.lanes.in_process import CallableTurn
from orchestrator.driver.workers.cluster import LocalCluster, hosted_spec
from orchestrator.store.ledger import storage_at
from tests.support.campaigns import box, rows
from tests.support.project import wait_for

RIG = """
import os, time

class Rig:
    def __init__(self, name):
        self.name = name
        self.note("open")

    def note(self, event):
        with open("rig.log", "a") as log:
            print(self.name, event, file=log)

    def __call__(self, scenario):
        while not os.path.exists("go"):
            time.sleep(0.02)
        self.note("run")
        return 0.5

    def close(self):
        self.note("close")
"""
PYTHON, SCRIPT = 'python = "sim.py:height"', 'command = ["sh", "sim.py"]'


@pytest.fixture
def runner_of(project):
    made = []

    def make(campaign, target):
        loaded = load_campaign(project.write("c.toml", box(f"runs = 9\n{target}")))
        spec = hosted_spec(
            loaded, "target", storage_at(project.path / campaign), token=campaign, uid=campaign
        )
        made.append(LocalCluster().spawn(spec, loaded.campaign.target))
        return made[-1]

    yield make
    for runner in made:
        runner.close()


@pytest.mark.parametrize(
    ("first", "second", "waits"),
    [
        (PYTHON, 'python = "./sim.py:rough_height"', True),
        (PYTHON, 'python = "copy/sim.py:height"', True),
        (SCRIPT, 'command = ["bash", "-e", "sim.py", "{x}"]', True),
        (PYTHON, 'python = "other.py:height"', False),
        (SCRIPT, 'command = ["sh", "other.py"]', False),
        (PYTHON, f"{PYTHON}\nrepeatable = true", False),
        (f"{PYTHON}\nresources.left = 1", f"{PYTHON}\nresources.right = 1", False),
    ],
)
def test_which_targets_are_the_same(project, runner_of, first, second, waits):
    code = (project.path / "sim.py").read_text()
    project.write("copy/sim.py", code)
    project.write("other.py", f"{code}# another rig\n")
    assert runner_of("a", first).start()["type"] == "ready"
    assert runner_of("b", second).start().get("holder") == (str(project.path / "a") if waits else None)


def test_a_campaigns_workers_share_its_turn_and_an_idle_one_gives_way(runner_of):
    one, two, other = runner_of("a", PYTHON), runner_of("a", PYTHON), runner_of("b", PYTHON)
    assert (
        one.start()["type"] == "ready"
        and two.start()["type"] == "ready"
        and other.start()["type"] == "waiting"
    )
    one.give_way()
    assert one.start()["type"] == "waiting" and other.start()["type"] == "waiting"
    two.give_way()
    assert two.start()["type"] == "waiting" and other.start()["type"] == "ready"
    other.abort()
    wait_for(lambda: one.start()["type"] == "ready", "the turn of the campaign that was cut off to end")


def test_two_campaigns_alternate_by_the_batch_and_never_have_the_rig_open_together(project, monkeypatch):
    project.write("rig.py", f"{RIG}# {project.path}\n")
    campaigns = [
        weakspot.create(
            project.write(f"{name}.toml", box(f'python = "rig.py:Rig"\nruns = 6\noptions.name = "{name}"'))
        )
        for name in "ab"
    ]
    waiting = threading.Event()
    monkeypatch.setattr(warnings, "warn", lambda text, *_, **__: "take turns" in str(text) and waiting.set())
    with ThreadPoolExecutor() as threads:
        # A campaign that comes while the other is just taking its turn gets in line only at its next look,
        # and these runs are so quick that all could be over by then.
        drivers = [threads.submit(campaigns[0].run)]
        wait_for(lambda: drivers[0].done() or campaigns[0].status()["target"]["running"], "the first run")
        drivers.append(threads.submit(campaigns[1].run))
        told = waiting.wait(120)
        project.write("go", "")
    assert told and not any(driver.exception() for driver in drivers)
    assert all([row["state"] for row in rows(campaign)] == ["done"] * 6 for campaign in campaigns)
    log = [line.split() for line in (project.path / "rig.log").read_text().splitlines()]
    turns = [[event for _, event in lines] for _, lines in itertools.groupby(log, key=lambda line: line[0])]
    assert turns[0] == ["open", "run", "run", "close"]
    assert len(turns) >= 3 and all(turn[0] == "open" and turn[-1] == "close" for turn in turns)


def test_a_function_from_python_waits_for_the_campaign_that_has_its_file(project, runner_of, monkeypatch):
    other, height = runner_of("a", PYTHON), runpy.run_path("sim.py")["height"]
    assert other.start()["type"] == "ready"
    campaign = weakspot.create(project.write("b.toml", box("manual = true\nruns = 2")))
    told = threading.Event()
    monkeypatch.setattr("orchestrator.driver.lanes.in_process.SILENT_SECONDS", 0)
    monkeypatch.setattr(warnings, "warn", lambda text, *_, **__: "take turns" in str(text) and told.set())
    with ThreadPoolExecutor() as threads:
        driver = threads.submit(campaign.run, {"target": height})
        waited, states = told.wait(120), {row["state"] for row in rows(campaign)}
        other.give_way()
    assert waited and states == {"pending"} and not driver.exception()
    assert [row["state"] for row in rows(campaign)] == ["done"] * 2
    wait_for(lambda: other.start()["type"] == "ready", "the function's turn to end")


def test_a_child_that_a_function_has_forked_does_not_keep_its_turn(runner_of):
    turn, other = CallableTurn(runpy.run_path("sim.py")["height"], []), runner_of("a", PYTHON)
    assert turn.take()
    with multiprocessing.get_context("fork").Pool(1):
        assert other.start()["type"] == "waiting"
        turn.end()
        assert other.start()["type"] == "ready"
