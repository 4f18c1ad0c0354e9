"""The networks that learn from a proxy's runs."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import weakspot
from orchestrator.model import network
from orchestrator.model.emulator import Emulator
from orchestrator.model.settings import FOR_A_REPORT, FOR_A_SEARCH
from orchestrator.scenarios.domain import Points
from orchestrator.scenarios.parameters import Parameter
from orchestrator.scenarios.space import Space
from weakspot.testing.strategies import evidence_of

SPACE = Space({name: Parameter(low=0, high=1) for name in "abcd"})
FRESH = SPACE.draw(4000, np.random.default_rng(9))


def kinked(x):
    return np.maximum(np.sin(7 * x[:, 0] * x[:, 1]) - x[:, 2], 0.9 - 4 * np.abs(x[:, 3] - x[:, 2] - 0.4))


def emulated(proxy, runs, settings=FOR_A_SEARCH, cache=None):
    evidence = replace(evidence_of(SPACE, proxy, proxy, threshold=0.5, proxy_runs=runs), cache=cache)
    return Emulator(evidence.proxies[0], evidence, settings)


@pytest.mark.parametrize("proxy", [kinked, lambda x: 1.0 * (kinked(x) >= 0.5)], ids=["scores", "verdicts"])
def test_more_runs_give_a_truer_emulator(proxy):
    few, many = (
        np.mean((emulated(proxy, runs)(FRESH).smooth >= 0) != (kinked(FRESH.x) >= 0.5))
        for runs in (300, 4096)
    )
    assert many < min(few / 2, 0.03)


def test_a_report_learns_from_the_runs_that_a_search_has_yet_to_read():
    search, report = (emulated(kinked, 1000, settings)(FRESH) for settings in (FOR_A_SEARCH, FOR_A_REPORT))
    assert report.deviation.mean() < 0.9 * search.deviation.mean()


def test_the_slope_is_that_of_the_prediction():
    emulator, step = emulated(kinked, 512), np.array([0, 0, 1e-3, 0])
    up, down = (emulator(Points.at(FRESH.x + sign * step)).smooth for sign in (1, -1))
    assert emulator(FRESH).slope[:, 2] == pytest.approx((up - down) / 2e-3, abs=0.05)


def test_it_knows_how_noisy_the_proxy_is():
    def noisy(x):
        return x[:, 0] + 0.1 * np.random.default_rng(0).standard_normal(len(x))

    emulator = emulated(noisy, 1024)
    at_the_edge = np.diff(emulator.warp(np.array([0.5, 0.6])))[0]
    assert emulator(FRESH).deviation.mean() == pytest.approx(at_the_edge, rel=0.25)


class Cache(dict):
    put = dict.__setitem__

    def get(self, key):
        return super().get(key, b"")


def test_what_is_remembered_kept_or_damaged_changes_no_prediction():
    def afresh(cache):
        network._remembered.clear()
        return emulated(kinked, 1024, cache=cache)(FRESH).smooth.tolist()

    first = afresh(cache := Cache())
    assert len(cache) == 2 and afresh(cache) == first
    key = list(cache)[-1]
    cache[key] = b"\1\1\1\1" + cache[key][4:]
    assert afresh(cache) == first


@pytest.mark.slow
def test_a_later_ask_reads_the_weights_from_the_folder_and_trains_nothing(project):
    definition = {
        "name": "c",
        "failure": {"above": 0.8},
        "space": {"x": {"low": 0.0, "high": 1.0}},
        "target": {"manual": True, "runs": 20},
        "proxy": {"python": lambda scenario: scenario["x"] ** 2, "runs": 900},
        "search": {"initial": 4, "batch": 2},
    }
    campaign = weakspot.create(definition, "runs/c")
    campaign.run()
    for count in (4, 2):
        for run in campaign.ask(count):
            campaign.tell(run.id, run.scenario["x"])
    script = "import sys, weakspot; print(len(weakspot.open('runs/c').ask(2)), 'torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["2", "False"]


def test_it_trains_inside_a_callers_inference_mode():
    import torch

    with torch.inference_mode():
        emulator = emulated(lambda x: x[:, 0] + 0.123, 512)
    assert np.corrcoef(emulator(FRESH).smooth, FRESH.x[:, 0])[0, 1] > 0.95
