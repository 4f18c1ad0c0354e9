"""The failure model, against functions whose failures are known."""

from dataclasses import replace

import numpy as np
import pytest

from orchestrator.model.evidence import Results
from orchestrator.model.failure import FailureModel
from orchestrator.model.processes import Hyperparameters, Inputs, Observed, Processes
from orchestrator.model.settings import ModelSettings
from orchestrator.model.warp import Scores
from orchestrator.scenarios.domain import Points
from orchestrator.scenarios.parameters import Parameter
from orchestrator.scenarios.space import Space
from weakspot.testing.strategies import evidence_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

UNIT = Parameter(low=0, high=1)
CUBE = Space({"a": UNIT, "b": UNIT, "c": UNIT})
FRESH = CUBE.draw(3000, np.random.default_rng(9))


def waves(x):
    return np.sin(6 * x[:, 0]) * np.cos(5 * x[:, 1]) + x[:, 2]


def mistakes(evidence, target, **settings):
    chance = FailureModel(evidence, ModelSettings(**settings)).probability(FRESH)
    return np.mean((chance >= 0.5) != evidence.fails(target(FRESH.x)))


def test_a_proxy_whose_physics_are_a_little_off_is_corrected_by_fifteen_runs():
    evidence = evidence_of(CUBE, waves, lambda x: waves(x + 0.04), threshold=0.9, runs=15, proxy_runs=400)
    of_the_proxy = np.mean((waves(FRESH.x + 0.04) >= 0.9) != (waves(FRESH.x) >= 0.9))
    assert mistakes(evidence, waves) < min(of_the_proxy, mistakes(evidence, waves, slopes=False)) / 2


@pytest.mark.parametrize(
    "proxy", [lambda x: 1e5 * x[:, 0] % 1, lambda x: -x[:, 0], lambda x: 900 + 50 * x[:, 0]]
)
def test_a_proxy_that_is_useless_reversed_or_in_other_units_does_no_harm(proxy):
    def slope(x):
        return x[:, 0] + 0.5 * x[:, 1]

    evidence = evidence_of(CUBE, slope, proxy, threshold=1.0, runs=20, proxy_runs=200)
    assert mistakes(evidence, slope) < mistakes(replace(evidence, proxies=()), slope) + 0.03


def test_a_proxy_that_is_pure_noise_is_left_out():
    evidence = evidence_of(CUBE, waves, lambda x: 1e5 * x[:, 0] % 1, threshold=0.9, runs=20, proxy_runs=200)
    heeding, alone = (FailureModel(e).probability(FRESH) for e in (evidence, replace(evidence, proxies=())))
    assert heeding.tolist() == alone.tolist()


def test_verdicts_from_one_corner_leave_no_chance_of_failure_far_from_it():
    def crashes(x):
        return 1.0 * (x[:, 0] + x[:, 1] > 1.6)

    evidence = evidence_of(CUBE, crashes, threshold=0.5, runs=100)
    far, chance = FRESH.x[:, :2].sum(1) < 1.2, FailureModel(evidence).probability(FRESH)
    assert chance[far].sum() < 0.1 * chance.sum()
    assert chance[FRESH.x[:, :2].sum(1) > 1.8].mean() > 0.8


def test_a_score_that_leaps_when_the_robot_falls_leaves_the_safe_scenarios_safe():
    def tilt(x, limit=1.4):
        return np.where(x[:, 0] + x[:, 1] > limit, 180.0, 18 * x[:, 2])

    evidence = evidence_of(CUBE, tilt, lambda x: tilt(x, 1.45), threshold=20, runs=30, proxy_runs=400)
    chance = FailureModel(evidence).probability(FRESH)
    assert chance[FRESH.x[:, :2].sum(1) < 1.1].mean() < 0.03 and mistakes(evidence, tilt) < 0.04


def test_a_blind_spot_is_a_surprise_and_spoils_nothing_else():
    def seen(x):
        return x[:, 0] - 0.8

    evidence = evidence_of(CUBE, seen, seen, threshold=0.0, runs=30, proxy_runs=200)
    odd = int(evidence.target.points.x[:, 0].argmin())
    y = np.where(np.arange(30) == odd, 0.3, evidence.target.y)
    evidence = replace(evidence, target=Results(evidence.target.points, y))
    model = FailureModel(evidence)
    assert model.left_out()[1].argmin() == odd and model.left_out()[1][odd] < 0.02
    assert model.probability(Points.at(evidence.target.points.x[[odd]] + 0.01)) > 0.2  # or it was a glitch
    assert mistakes(evidence, seen) < 0.03


@pytest.mark.parametrize(
    ("scores", "sides"),
    [
        ([0, 0, 1], [-1, -1, 1]),
        ([-9, -9, -3, 0.7, 2], [-1, -1, 0, 0, 0]),
        ([0.1, 0.2, 0.4, 90, 91], [-1, -1, -1, 1, 1]),  # a leap
        ([0.4, 100, 300, 500, 900], [0, 0, 0, 0, 0]),  # only a limit that few meet
        ([-9, -3, 2, 2], [0, 0, 1, 1]),
        ([-9, -3, -3, 0.2, 0.2], [0, 0, 0, 0, 0]),  # a cap that passes says nothing of failing
    ],
)
def test_verdicts_and_scores_that_pile_up_at_an_end_are_bounds(scores, sides):
    assert Scores(np.array(scores, dtype=float), 0.5).side.tolist() == sides


@pytest.mark.parametrize(("z", "side"), [(0.5, 1.0), (0.5, -1.0), (-0.6, 0.0)])
def test_one_result_moves_both_processes_as_brute_force_does(z, side):
    two = np.ones((2, 1))
    values = Hyperparameters(0 * two, np.array([[0.0], [1.0]]), 1e-3 * two, two, 0 * two, two)
    here = Inputs(np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1)))
    processes = Processes(values, Observed(here, np.array([z]), np.array([side]), np.zeros(1)))
    draws = np.random.default_rng(0).standard_normal((2, 400_000)) - values.depth
    kept = side * (draws.max(0) - z) > 0 if side else np.abs(draws.max(0) - z) < 0.03
    assert processes.predict(here)[0][:, 0] == pytest.approx(draws[:, kept].mean(1), abs=0.03)


def test_targets_drawn_from_the_posterior_fail_as_often_as_it_says():
    model = FailureModel(evidence_of(CUBE, waves, waves, threshold=0.9, runs=12, proxy_runs=40))
    verdicts = model.sample_verdicts(FRESH[:60], 3000, np.random.default_rng(0))
    assert verdicts.mean(0) == pytest.approx(model.probability(FRESH[:60]), abs=0.04)
