"""Asynchronous targets, on child processes without Ray."""

import pytest

from orchestrator.campaign.load import load_campaign
from orchestrator.driver.scheduler import AsynchronousScheduler
from orchestrator.store.configure import configure
from orchestrator.store.events import Started
from orchestrator.store.memory import MemoryStorage
from orchestrator.strategies.baselines import Uniform
from tests.support.campaigns import box, rows, table

STRAGGLER = """
import os, time

def target(scenario, seed):
    try:
        open("first", "x").close()
    except FileExistsError:
        open(f"other-{seed}", "x").close()
        return scenario["x"]
    until = time.monotonic() + 60
    while (others := sum(name.startswith("other") for name in os.listdir())) < 11 and time.monotonic() < until:
        time.sleep(0.01)
    return {"score": scenario["x"], "overtaken_by": others}
"""


def test_no_run_waits_for_a_slow_one(project):
    project.write("slow.py", STRAGGLER)
    campaign = table(target={"python": "slow.py:target", "workers": 2}, search={"asynchronous": True})
    campaign.run()
    found = rows(campaign)
    assert {row["metric.overtaken_by"] for row in found} == {None, 11}
    assert len({row["x.x"] for row in found}) == len(found) == 12
    assert all(row["score"] == row["x.x"] for row in found)


def test_free_workers_get_runs_that_are_chosen_with_the_pending_ones_in_mind(project):
    seen = []

    class Watched(Uniform):
        def propose(self, evidence, count, rng):
            seen.append((len(evidence.pending), count))
            return super().propose(evidence, count, rng)

    text = box('python = "sim.py:height"\nruns = 20', search="initial = 3\nbatch = 1\nasynchronous = true")
    folder, _ = configure(MemoryStorage(), load_campaign(project.write("c.toml", text)))
    scheduler = AsynchronousScheduler(folder, Watched())
    scheduler.target_places = 8
    assert scheduler.step()
    with folder.transaction() as transaction:
        for run_id in folder.state.runs:
            transaction.add(Started(id=run_id))
    assert scheduler.step() and seen == [(3, 5)]
    while scheduler.step():
        pass
    assert len(folder.state.runs) <= 20


def test_the_search_still_screens_and_the_budgets_hold(project):
    campaign = table(search={"asynchronous": True, "strategy": "fused"}, target={"runs": 9})
    campaign.run()
    assert len(rows(campaign)) == 9 and len(rows(campaign, "proxy")) == 60
    assert "screening" in {row["purpose"] for row in rows(campaign, "proxy")}


@pytest.mark.parametrize(
    ("workers", "search", "said"),
    [
        (8, "", "the target has 8, and a batch of 5 scenarios has work for only 5"),
        (4, "", "4 workers will idle whenever a batch waits for its slowest run"),
        ('"auto"', "", "a batch has work for 5"),
        (8, "asynchronous = true", "No problem found"),
        (1, "", "No problem found"),
    ],
)
def test_check_says_when_workers_will_idle(project, workers, search, said):
    text = box(f'python = "sim.py:height"\nruns = 50\nworkers = {workers}', search=search)
    assert said in project.cli("check", project.write("c.toml", text)).out
