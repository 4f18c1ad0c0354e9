"""Drivers whose campaign is in an object store, while they are killed, frozen and cut off from it."""

import random
import signal
import time
from collections import Counter

import pytest

from orchestrator.store.ledger import storage_at
from tests.support.campaigns import box
from tests.support.project import QUIET, wait_for
from tests.support.stand_ins import height

pytestmark = pytest.mark.slow


class Drivers:
    def __init__(self, project, bucket):
        self.project, self.bucket, self.place = project, bucket, bucket.address

    def write(self, runs, seconds=0.0, proxy_runs=0, more=""):
        target = f'python = "sim.py:Noted"\nruns = {runs}\noptions = {{ gate = "go", seconds = {seconds} }}\n{more}'
        proxy = (
            f'python = "sim.py:Noted"\nruns = {proxy_runs}\noptions = {{ log = "proxy", seconds = 0.002 }}'
        )
        self.project.write("c.toml", box(target, proxy * bool(proxy_runs)))

    def start(self):
        """With no Ray, it calls only the relay."""
        return self.project.start("run", "c.toml", "--out", self.place, *QUIET, isolated=False)

    def events(self, event):
        return [call for call in self.project.calls() if call["event"] == event]

    def with_a_run_under_way(self):
        (driver := self.start()).until(lambda: self.events("start"))
        return driver

    def done(self):
        rows = self.project.rows(folder=self.place)
        return {int(row["seed"]): float(row["score"]) for row in rows if row["state"] == "done"}

    def assert_each_ran_once_and_is_on_record(self, runs):
        assert Counter(Counter(call["seed"] for call in self.events("start")).values()) == {1: runs}
        assert self.done() == {call["seed"]: call["score"] for call in self.events("end")}


@pytest.fixture
def drivers(project, bucket):
    return Drivers(project, bucket)


def test_racing_drivers_that_are_killed_and_lose_replies_lose_and_repeat_nothing(project, bucket, drivers):
    drivers.write(40, 0.08, 1500)
    bucket.lose_replies(0.1)
    chance, finished, refused = random.Random(0), {}, 0
    project.write("go", "")
    for _ in range(4):
        before, pair = len(drivers.events("start")), [drivers.start(), drivers.start()]
        wait_for(lambda n=before: len(drivers.events("start")) > n, lambda p=pair: p[0].said + p[1].said)
        time.sleep(chance.uniform(0, 1))
        for driver in pair:
            driver.popen.kill()
            driver.popen.wait()
            refused += "already has a driver" in driver.said
        wait_for(lambda: not project.leftovers(), "all processes to end", 40)
        assert finished.items() <= (finished := drivers.done()).items()
    drivers.start().end()
    rows, seeds = (
        project.rows(folder=drivers.place),
        Counter(call["seed"] for call in drivers.events("start")),
    )
    assert max(seeds.values()) == 1 and len(seeds) <= 40 == len(rows)
    scores = {call["seed"]: call["score"] for call in drivers.events("end")}
    assert finished.items() <= drivers.done().items() <= scores.items() and len(drivers.done()) >= 36
    proxy_rows = project.rows("proxy", drivers.place)
    assert len({row["id"] for row in proxy_rows}) == len(proxy_rows) == 1500
    assert all(float(r["score"]) == height({"x": float(r["x.x"]), "y": float(r["x.y"])}) for r in proxy_rows)
    assert refused and bucket.lost > 20


def test_a_driver_that_was_taken_for_dead_writes_nothing_and_its_result_still_counts(project, drivers):
    drivers.write(6, more="repeatable = false")
    first = drivers.with_a_run_under_way()
    first.popen.send_signal(signal.SIGSTOP)
    second = drivers.start()
    second.until(lambda: "unknown" in second.said)
    first.popen.send_signal(signal.SIGCONT)
    project.write("go", "")
    assert "taken this one for dead" in first.end(1)
    second.end()
    made = len(drivers.events("start"))
    drivers.assert_each_ran_once_and_is_on_record(made)
    assert made == 6 == project.status(drivers.place)["target"]["used"]


def test_in_an_outage_no_run_starts_and_the_finished_one_is_delivered_later(project, bucket, drivers):
    drivers.write(4, proxy_runs=300)
    driver = drivers.with_a_run_under_way()
    bucket.cut_off()
    project.write("go", "")
    driver.until(lambda: drivers.events("end") and "No target run starts" in driver.said)
    time.sleep(5)
    assert len(drivers.events("start")) == 1
    bucket.mend()
    assert "is back" in driver.end()
    drivers.assert_each_ran_once_and_is_on_record(4)
    assert len(project.rows("proxy", drivers.place)) == 300


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT], ids=["killed", "interrupted"])
def test_that_result_outlasts_the_driver(project, bucket, drivers, how):
    drivers.write(3)
    driver = drivers.with_a_run_under_way()
    bucket.cut_off()
    project.write("go", "")
    driver.until(lambda: any(m == "PUT" and "t0001.1.json" in path for m, path in bucket.relay.requests))
    driver.popen.send_signal(how)
    driver.end(1 if how == signal.SIGINT else -how)
    wait_for(lambda: not project.leftovers(), "all processes to end", 40)
    bucket.mend()
    assert not storage_at(drivers.place).files.exists("receipts/t0001.1.json")
    drivers.start().end()
    drivers.assert_each_ran_once_and_is_on_record(3)


def test_a_laptop_approves_and_stops_a_driver_elsewhere(project, drivers):
    drivers.write(4, more="confirm = true")
    project.write("go", "")
    (driver := drivers.start()).until(lambda: "t0001 waits for approval" in driver.said)
    assert project.status(drivers.place)["state"] != "stopped" and not drivers.events("start")
    project.cli("approve", drivers.place, "--id", "t0001")
    driver.until(drivers.done)
    project.cli("stop", drivers.place)
    assert "told to stop" in driver.end(1)
    drivers.assert_each_ran_once_and_is_on_record(1)
