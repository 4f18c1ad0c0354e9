"""Small campaigns that many tests start from."""

import warnings

import numpy as np
import pytest

import weakspot
from orchestrator.campaign.outcome import Outcome
from orchestrator.modes.campaign_findings import CampaignFindings
from orchestrator.operations.entries import EnteredOutcome
from tests.support.project import BOX
from tests.support.stand_ins import height, rough_height

SPACE = {"x": {"low": 0.0, "high": 1.0}, "y": {"low": 0.0, "high": 1.0}}
BY_HAND = """
[failure]
metric = "min_ttc"
below = 0.3
[space]
speed = { low = 5.0, high = 30.0, step = 0.5 }
cars = { low = 0, high = 6, integer = true }
road = { choices = ["dry", "=wet", "-ice"] }
[target]
manual = true
runs = 12
[search]
strategy = "random"
initial = 4
batch = 3
"""


def box(target="", proxy=None, search='strategy = "random"\ninitial = 3\nbatch = 2'):
    return f"{BOX}[target]\n{target}\n" + f"[proxy]\n{proxy}\n" * bool(proxy) + f"[search]\n{search}\n"


def table(folder="runs/c", *, target=None, proxy=None, search=None, **more):
    """A campaign of callables, through the Python interface."""
    definition = {
        "name": "c",
        "failure": {"above": 0.8},
        "space": SPACE,
        "target": {"python": height, "runs": 12, **(target or {})},
        "proxy": {"python": rough_height, "runs": 60, **(proxy or {})},
        "search": {"strategy": "random", "initial": 4, "batch": 3, **(search or {})},
    }
    return weakspot.create(
        {key: value for key, value in (definition | more).items() if value is not None}, folder
    )


def changed(**parts):
    """The campaign of `table` with other settings, and what its user was told."""
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        campaign = table(**parts)
    return campaign, " ".join(str(notice.message) for notice in notices)


def cut_off(campaign):
    """Interrupts the next target run, which becomes unknown."""

    def interrupted(scenario):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        campaign.run({"target": interrupted})
    return campaign


def rows(campaign, system="target"):
    return [row for row in campaign.results().to_pylist() if row["system"] == system]


def pool(project, size=60, runs=12, extra=""):
    points = np.random.default_rng(0).random((size, 2)).round(4)
    scenarios = [{"x": x, "y": y} for x, y in points]
    lines = [
        f"{7 + n:04d},{s['x']},{s['y']},{rough_height(s):.4f},{height(s):.4f},0.1"
        for n, s in enumerate(scenarios)
    ]
    project.write("pool.csv", "\n".join(["token,x,y,sim,real,fixed", *lines, ""]))
    return project.write(
        "c.toml",
        f'[failure]\nabove = 0.7\n[pool]\nfile = "pool.csv"\nid = "token"\nfeatures = ["x", "y"]\n'
        f'[proxy]\ncolumn = "sim"\n[target]\ncolumn = "real"\nruns = {runs}\n{extra}',
    )


def findings(folder):
    return CampaignFindings(folder.snapshot())


def scored(metric, value):
    return EnteredOutcome(Outcome(metrics={metric: value}))
