"""What a simulator that is a server needs: a slot for its port, and being built or started anew."""

import json
from pathlib import Path

import pytest

import weakspot
from actors.host import python_system
from orchestrator.campaign.load import load_campaign
from orchestrator.driver.workers.cluster import LocalCluster, hosted_spec
from tests.support.campaigns import box, rows, table

SERVER = """
import json, os

def note(event):
    with open("life.log", "a") as log:
        print(json.dumps([event, os.getpid()]), file=log)

class Server:
    def __init__(self, builds=99):
        if os.path.exists("life.log") and open("life.log").read().count("build") >= builds:
            raise OSError("no licence")
        self.calls = 0
        note("build")

    def __call__(self, scenario):
        self.calls += 1
        if self.calls == 3:
            raise TimeoutError("the server is gone")
        return {"score": scenario["x"], "slot": scenario["x"] * 0 + int(os.environ.get("WEAKSPOT_WORKER", -1))}

    def close(self):
        note("close")
        if self.calls == 3:
            raise OSError("it is gone already")
"""


@pytest.fixture(params=[pytest.param("hosted", marks=pytest.mark.slow), "callable"])
def server(request, project):
    project.write("server.py", SERVER)
    exec(SERVER, module := {})
    return "server.py:Server" if request.param == "hosted" else module["Server"]


def life():
    return [json.loads(line) for line in Path("life.log").read_text().splitlines()]


@pytest.mark.parametrize("system", ["target", "proxy"])
def test_a_class_is_closed_and_built_anew_after_an_exception(server, system):
    campaign = table(**{system: {"python": server, "runs": 8, "workers": 1}})
    campaign.run()
    assert sorted(row["state"] for row in rows(campaign, system)) == ["done"] * 6 + ["error"] * 2
    assert [event for event, _ in life()] == ["build", "close"] * 3


def test_a_class_that_cannot_be_built_anew_stops_the_campaign_and_spends_nothing_more(server):
    campaign = table(target={"python": server, "options": {"builds": 1}})
    with pytest.raises(weakspot.WeakspotError, match="could not be built anew: OSError: no licence"):
        campaign.run()
    assert [row["state"] for row in rows(campaign)] == ["done", "done", "error", "pending"]


@pytest.mark.parametrize(("system", "more"), [("target", {}), ("proxy", {}), ("proxy", {"vectorized": 1})])
def test_restart_every(server, system, more):
    campaign = table(**{system: {"python": server, "runs": 5, "workers": 1, "restart_every": 2, **more}})
    campaign.run()
    assert [row["state"] for row in rows(campaign, system)] == ["done"] * 5
    assert [event for event, _ in life()] == ["build", "close"] * 3
    assert len({process for _, process in life()}) == (3 if isinstance(server, str) else 1)


def test_live_workers_have_different_slots_and_keep_them_when_started_anew(project):
    project.write("server.py", SERVER)
    target = 'python = "server.py:Server"\nruns = 9\nrestart_every = 1'
    proxy = """command = ["sh", "-c", 'echo "{\\"score\\": $WEAKSPOT_WORKER, \\"slot\\": $0}"', "{worker}"]\nruns = 9"""
    loaded = load_campaign(project.write("c.toml", box(target, proxy)))
    names = ("target", "proxy", "proxy")
    runners = [LocalCluster().spawn(hosted_spec(loaded, n), loaded.campaign.systems[n]) for n in names]

    def metrics(runner):
        return runner.run([{"id": "t1", "seed": 0, "scenario": {"x": 0}}], 0)["outcomes"][0]["metrics"]

    try:
        first, again = ([metrics(runner) for runner in runners] for _ in range(2))
    finally:
        for runner in runners:
            runner.close()
    assert first == again and len({m["slot"] for m in first}) == 3 and first[1]["score"] == first[1]["slot"]


@pytest.mark.slow
def test_a_gpu_that_is_missing_or_that_the_library_cannot_use_is_named(project, monkeypatch):
    import torch

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)  # as with too old a driver
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(python_system, "DEVICE_FILES", ["nvidia0"])
    assert "NVIDIA_VISIBLE_DEVICES" in python_system.why_no_gpu()
    project.write("nvidia0", "")
    assert "its torch can see none" in python_system.why_no_gpu()
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert python_system.why_no_gpu() is None
