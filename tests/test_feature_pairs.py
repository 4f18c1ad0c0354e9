"""Campaigns that are drawn over each pair of features. Each must run, share its search, and give its findings."""

import json
from collections import Counter
from itertools import combinations

import numpy as np
import pytest

import weakspot
from tests.support.campaigns import rows

FEATURES = (
    "when",
    "replicates",
    "audit",
    "requirements",
    "pool",
    "weights",
    "manual",
    "vectorized",
    "calibrate",
)
PAIRS = [pair for pair in combinations(FEATURES, 2) if pair != ("when", "pool")]  # only a space has `when`
SCENARIOS = 14


def measured(scenario):
    """It takes one scenario, or arrays of them."""
    speed, offset = scenario["speed"], np.nan_to_num(np.asarray(scenario.get("offset", 0.0), dtype=float))
    return {"gap": 1 - speed - 0.2 * offset, "jerk": speed * offset + 0.1 * speed, "slip": 0.5 * speed}


def simulated(scenario):
    return {name: value + scenario.get("bias", 0.05) for name, value in measured(scenario).items()}


def drawn(features, rng, project):
    replicates, batch = (int(rng.integers(2, 4)) if "replicates" in features else 1), int(rng.integers(1, 4))
    limits = {"gap": {"below": 0.3}, "jerk": {"above": 0.5}, "slip": {"above": 0.4}}
    campaign = {
        "name": "c",
        "seed": int(rng.integers(1000)),
        "requirements": dict(list(limits.items())[: rng.integers(2, 4) if "requirements" in features else 1]),
        "proxy": {"python": simulated, "runs": 40} | ({"vectorized": 16} if "vectorized" in features else {}),
        "target": {"runs": SCENARIOS * replicates, "replicates": replicates},
        "search": {"initial": 4, "batch": batch, "audit": 0.5 * ("audit" in features)},
    }
    campaign["target"] |= {"manual": True} if "manual" in features else {"python": measured}
    if "calibrate" in features:
        campaign["proxy"] |= {"runs": 140, "calibrate": {"bias": {"low": -0.2, "high": 0.3}}}
    if "pool" in features:
        lines = [",".join(map(str, row)) for row in rng.random((60, 3)).round(3) ** [1, 1, 6] + [0, 0, 0.001]]
        project.write("pool.csv", "\n".join(["speed,offset,share", *lines]))
        pool = {"file": "pool.csv", "features": ["speed", "offset"]}
        return campaign | {"pool": pool | ({"weight": "share"} if "weights" in features else {})}
    space = {name: {"low": 0.0, "high": 1.0} for name in ("speed", "offset")}
    space["actor"] = {"choices": ["none", "walker"]} | ({"weights": [3, 1]} if "weights" in features else {})
    space["offset"] |= {"when": "actor == 'walker'"} if "when" in features else {}
    return campaign | {"space": space}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_a_campaign_with_two_features_and_perhaps_a_third(project, pair):
    rng = np.random.default_rng(PAIRS.index(pair))
    third = str(rng.choice(FEATURES))
    features = {*pair, third} if not {"when", "pool"} <= {*pair, third} else set(pair)
    settings = drawn(features, rng, project)
    campaign = weakspot.create(settings, "runs/c")
    campaign.run()
    while "manual" in features and (runs := campaign.ask()):
        for run in runs:
            campaign.tell(run, {name: float(value) for name, value in measured(run.scenario).items()})
        campaign.run()

    status, made = campaign.status(), rows(campaign)
    assert (status["state"], status["target"]["done"]) == ("finished", settings["target"]["runs"])
    if {"calibrate", "pool"} <= features:  # each row once, and the reruns
        assert 60 < status["proxy"]["done"] <= 140
    else:
        assert status["proxy"]["done"] == settings["proxy"]["runs"]
    if len(names := settings["requirements"]) > 1:
        searched = [
            row["why"] for row in made[:: settings["target"]["replicates"]] if row["purpose"] == "search"
        ]
        turns = Counter(name for why in searched for name in names if why.startswith(f"for {name}:"))
        assert min(turns[name] for name in names) >= max(len(searched) // len(names), 1)
    found = json.loads(project.cli("report", "runs/c", "--json").out)
    assert (found["runs"], found["failures"]) == (len(made), sum(row["failed"] for row in made))
    assert 0 < found["rate"]["runs"] <= SCENARIOS and found["rate"]["low"] <= found["rate"]["high"]
    assert all(abs(value["estimate"]) < 0.02 for value in found["proxies"]["proxy"]["calibration"].values())
    assert len(project.rows()) == len(made)
    if PAIRS.index(pair) % 4 == 0:  # the plots are slow, and the page has the same findings
        assert (
            "How often it fails" in (project.path / project.cli("report", "runs/c").out.strip()).read_text()
        )
