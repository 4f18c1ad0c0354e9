"""The tutorial, played from its page, with its claims checked by brute force."""

import json
import re
import runpy

import numpy as np
import pytest

from tests.support.project import QUIET
from tests.test_docs import DOCS, blocks, commands

PAGE = DOCS / "tutorial.md"


def truth(count=300):
    """Random scenarios, and which of them fail on the target in the working folder."""
    target, rng = runpy.run_path("sim.py")["target"], np.random.default_rng(0)
    ranges = {"speed": (10, 30), "gap": (30, 70), "lead_braking": (1, 7)}
    scenarios = [{name: rng.uniform(*ends) for name, ends in ranges.items()} for _ in range(count)]
    return scenarios, np.array([target(scenario)["min_gap"] < 1 for scenario in scenarios])


def apply(diff, file):
    before, after = ("".join(line[1:] for line in diff.splitlines(True) if line[0] == sign) for sign in "-+")
    assert before in file.read_text()
    file.write_text(file.read_text().replace(before, after))


@pytest.mark.slow
def test_it_leads_from_nothing_to_a_mended_bug(project):
    simulator = project.write("sim.py", blocks(PAGE, "python")[0])
    campaign = project.write("campaign.toml", blocks(PAGE, "toml")[0])
    reads_lag, declares_lag, mend = blocks(PAGE, "diff")
    check, run, calibrate, shrink, replay, rerun, compare = (words for words, _ in commands(PAGE, "sh"))

    project.cli(*check)
    project.cli(*run, *QUIET, without_ray=True)
    rules = [
        mode["rule"] for mode in json.loads(project.cli("report", "runs/following", "--json").out)["modes"]
    ]
    assert "cabin" not in " ".join(rules)
    scenarios, fails = truth()
    held = np.array([any(eval(rule, {}, scenario) for rule in rules) for scenario in scenarios])
    assert held[fails].mean() >= 0.6 and fails[held].mean() >= 0.7

    apply(reads_lag, simulator)
    apply(declares_lag, campaign)
    project.cli(*calibrate, *QUIET, without_ray=True)
    found = json.loads(project.cli("report", "runs/following", "--json").out)
    lag = found["proxies"]["proxy"]["calibration"]["lag"]
    assert 0.3 < lag["low"] < 0.4 < lag["high"] < 0.5 and found["runs"] == 30

    table = project.cli(*shrink, without_ray=True).out
    assert re.search(r"cabin \(°C\) +\d+ +22 +22", table)  # what does nothing ends at its nominal value

    apply(mend, simulator)
    assert "fixed, 5 still passing" in project.cli(*replay, without_ray=True).out
    project.cli(*rerun, *QUIET, without_ray=True)
    assert json.loads(project.cli(*compare, "--json").out)["verdict"] == "no regression found"
