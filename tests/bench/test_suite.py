"""The benchmark's problems and peers. A peer that is set up wrongly would flatter the default."""

import csv
import os
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks import suite
from benchmarks.landscapes import Landscape
from orchestrator.bench.problem import load_problem
from orchestrator.bench.scores import Standings
from orchestrator.bench.trial import Contender, play

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def peers():
    if not all(map(find_spec, ["botorch", "optuna", "ribs"])):
        (pytest.fail if os.environ.get("WEAKSPOT_TEST_ALL") else pytest.skip)("install weakspot[peers]")
    from benchmarks.contenders import PEERS

    return {peer.label: peer for peer in PEERS}


@pytest.mark.parametrize("shape", ["bumps", "waves", "corners", "ridges"])
def test_failures_are_rare_and_each_proxy_has_its_flaw(shape):
    x = np.random.default_rng(0).random((20_000, 6))

    def correlation_and_recall(flaw):
        landscape = Landscape(shape, flaw, x, 1)
        target, proxy = landscape.target(x), landscape.proxy(x)
        assert np.mean(target >= 1) == pytest.approx(0.01, abs=0.001)
        return np.corrcoef(target, proxy)[0, 1], np.mean(proxy[target >= 1] > 0.75)

    good, biased, blind, noise, backwards = map(
        correlation_and_recall, ["good", "biased", "blind", "noise", "reversed"]
    )
    assert good[0] > 0.9 > biased[0] > 0.3
    assert blind[1] < 0.85 < good[1]
    assert abs(noise[0]) < 0.05
    assert backwards[0] < -0.9


def test_the_public_tables_have_their_known_failures_and_hide_no_result_among_the_features(shared_data):
    recipes = suite.groups(shared_data / "paired")[suite.TABLES]
    for name, failures, features in [("beamng", 68, 6), ("carla", 30, 8), ("cofs", 44, 14)]:
        problem = recipes[name]()
        assert (problem.truth.y >= problem.loaded.campaign.failure.threshold).sum() == failures
        assert len(problem.loaded.domain.features) == features


@pytest.mark.parametrize(
    "name", ["optuna-tpe", "optuna-gp", "botorch-qlognei", "botorch-multitask", "pyribs"]
)
def test_each_peer_climbs_in_a_pool_and_in_a_space(peers, ramp, name):
    pool = play(load_problem(ramp, {"target.runs": 20, "search.initial": 10}), peers[name], 0)
    assert len(pool.target) == 20
    assert pool.target.y[15:].mean() > 0.7  # random: 0.5
    square = load_problem("toy-2d", {"target.runs": 90 if name == "optuna-tpe" else 35})  # TPE narrows slowly
    bowl = dict.fromkeys(["target", "proxy"], lambda at, seed: -np.hypot(at["x"] - 1, at["y"] + 1))
    space = play(replace(square, systems=bowl), peers[name], 0)
    assert (space.target.y[-20:] > -1).sum() >= 4  # random runs: 1.7 of these 20


def test_the_report_ranks_methods_and_gives_the_lead(peers, ramp):
    from benchmarks.report import comparison_tables

    problem = load_problem(ramp)
    names = {"fused": "fused", "random": "random", "proxy-top": "proxy-top", "scout": "scout:epochs=5"}
    trials = {
        label: {s: play(problem, Contender.parse(text), s) for s in range(2)} for label, text in names.items()
    }
    standings = Standings.of(problem, trials)
    groups = {group: ["ramp"] for group in suite.groups(None)}
    text = "\n".join(comparison_tables({"ramp": standings}, groups).values())
    lead = standings.finals("fused", "failures").mean() / standings.finals("random", "failures").mean()
    assert text.index("| proxy-top") < text.index("| random")
    assert f" {lead:.1f} |" in next(line for line in text.splitlines() if line.startswith("| all"))


@pytest.mark.parametrize(
    ("name", "budget", "features", "failures"),
    [
        ("quadruped", (10, 30, 5), 3, 755),
        ("driving", (20, 170, 5), 15, 76),
        ("manipulation", (10, 70, 3), 11, 680),
    ],
)
def test_a_tabulated_task_has_the_paper_s_budget_and_hides_no_result(name, budget, features, failures):
    problem = suite.paper_task(name)
    campaign = problem.loaded.campaign
    assert (campaign.initial, campaign.target.runs, campaign.search.batch) == budget
    assert len(problem.loaded.domain.features) == features
    assert (problem.truth.y >= campaign.failure.threshold).sum() == failures


def test_the_paper_s_tables_come_from_as_much_as_was_played(peers, tmp_path):
    from benchmarks.compare import main

    def compare(*arguments):
        result = CliRunner().invoke(main, [*arguments, "--out", str(tmp_path), "--seeds", "2"])
        assert result.exit_code == 0, result.output
        return result

    compare("play", "random", "manipulation", "driving-from-50", "--jobs", "1")
    result = compare("report")
    assert "needs trials of a held-out" in result.stderr
    rows = [line.split("|")[1:-1] for line in result.stdout.splitlines() if line.startswith("| random")]
    manipulation, from_fifty = ([float(cell.split()[0]) for cell in row[1:]] for row in rows)

    with (suite.HERE / "tables/manipulation.csv").open() as file:
        table = list(csv.DictReader(file))
    runs = [
        table[row] for path in tmp_path.glob("trials/manipulation-*/*/*") for row in np.load(path)["rows"]
    ]
    failed = [float(run["brightness"]) for run in runs if run["target"] == "1"]
    assert manipulation[:2] == [2, len(failed) / 2]
    assert manipulation[-1] == sum(brightness > 0.85 for brightness in failed) / 2
    assert from_fifty[:2] == [50, 2]
    assert 0 < from_fifty[-1] < 150 * from_fifty[-2]
