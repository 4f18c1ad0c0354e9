import math
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import weakspot
from orchestrator.campaign.load import load_campaign
from orchestrator.driver.simulate import simulate
from orchestrator.model.errors import ErrorModel
from orchestrator.model.evidence import Results
from orchestrator.model.failure import FailureModel
from orchestrator.model.warp import Scores
from orchestrator.scenarios.domain import Points
from orchestrator.scenarios.parameters import Parameter
from orchestrator.scenarios.pool import Pool
from orchestrator.scenarios.space import Space
from orchestrator.store.evidence import evidence_of
from orchestrator.strategies.base import Screening
from orchestrator.strategies.fused import Fused
from orchestrator.strategies.fused.acquisition import SearchConstants
from orchestrator.strategies.fused.strategy import FusedSettings
from orchestrator.views.measures import mean_pairwise_distance

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

UNIT = Parameter(low=0, high=1)
SQUARE = Space({"speed": UNIT, "gap": UNIT})
TABLE = Pool.of_numbers(np.random.default_rng(0).random((1000, 3)))


def ramp(x):
    return x[:, 0]


def hidden(x):
    """Uniform on [0, 1], and no model of the scenario can predict it."""
    return (1e4 * x[:, 1] + 1e5 * x[:, 0]) % 1


def noise(x):
    return (3e4 * x[:, 1] + 7e3 * x[:, 0]) % 1


def propose(evidence, count=5, **settings):
    return Fused(FusedSettings(**settings)).propose(evidence, count, np.random.default_rng(0))


@pytest.mark.parametrize(
    "proxies",
    [[hidden], [lambda x: -hidden(x)], [lambda x: np.exp(20 * hidden(x))], [noise, hidden]],
    ids=["exact", "reversed", "heavy-tailed", "one-good-of-two"],
)
def test_uses_what_only_the_proxy_knows(evidence_of, proxies):
    evidence = evidence_of(TABLE, hidden, *proxies, threshold=0.97, runs=20, proxy_runs=1000)
    assert np.median(hidden(propose(evidence).points.x)) > 0.95


@pytest.mark.parametrize("proxies", [[], [noise]], ids=["none", "noise"])
def test_learns_from_the_scenario_without_a_useful_proxy(evidence_of, proxies):
    evidence = evidence_of(TABLE, ramp, *proxies, threshold=0.9, runs=20, proxy_runs=1000)
    assert ramp(propose(replace(evidence, goal="failures")).points.x).min() > 0.88


def test_finds_the_two_features_that_matter_among_twenty(evidence_of):
    def bump(x):
        return -np.hypot(x[:, 3] - 0.3, x[:, 11] - 0.6)

    wide = Space({f"x{place}": UNIT for place in range(20)})
    relevance = FailureModel(evidence_of(wide, bump, threshold=-0.1, runs=60)).relevance
    assert relevance[[3, 11]].sum() > 0.6 * relevance.sum()


def test_the_edge_is_mapped_from_inside_and_a_third_of_the_picks_look_elsewhere(evidence_of):
    choices = propose(evidence_of(SQUARE, ramp, threshold=0.6, runs=20), 12)
    explores = np.array(["explores" in reason for reason in choices.reasons])
    x = ramp(choices.points.x)
    assert explores.sum() == 4 and (x[explores] < 0.6).all()
    assert (x[~explores] > 0.58).all() and np.median(x[~explores]) < 0.8
    assert ((choices.points.x > 0) & (choices.points.x < 1)).all()


def test_the_goal_of_failures_and_a_first_search_go_for_the_worst(evidence_of):
    many = replace(evidence_of(SQUARE, ramp, threshold=0.6, runs=20), goal="failures")
    x = ramp(propose(many).points.x)
    assert x.min() > 0.6 and x.max() == 1
    assert ramp(propose(evidence_of(SQUARE, ramp, threshold=1.5, runs=20)).points.x).max() == 1


def test_a_pool_is_mapped_only_where_that_keeps_up_with_the_proxy_s_worst_rows(evidence_of):
    class VariedEnough(Fused):
        constants = SearchConstants(keeps_varied=False)

    def maps(proxy, threshold):
        evidence = evidence_of(TABLE, ramp, *proxy, threshold=threshold, runs=30, proxy_runs=1000)
        return "maps" in str(VariedEnough().propose(evidence, 5, np.random.default_rng(0)).reasons)

    assert maps([], 0.6)
    assert not maps([ramp], 0.6)  # random runs lag behind a perfect proxy
    assert not maps([], 0.985)  # the runs left can try every failing row


@pytest.mark.parametrize("goal", ["modes", "failures"])
def test_a_pool_with_failures_to_spare_has_its_picks_spread_over_them(evidence_of, goal):
    def two_ends(x):
        return np.abs(ramp(x) - 0.45)  # the worst rows are all at the upper end

    evidence = evidence_of(TABLE, two_ends, two_ends, threshold=0.3, runs=30, proxy_runs=1000)
    x = propose(replace(evidence, goal=goal), 10).points.x
    assert (two_ends(x) > 0.3).all()
    assert 2 <= (ramp(x) < 0.45).sum() <= 6  # the lower end has 3 in 8 of the failures


def test_a_search_that_has_huddled_and_learned_nothing_spreads_out(evidence_of):
    x = TABLE.members.x
    huddled = TABLE.members[np.r_[:10, np.argsort(np.linalg.norm(x - 0.15, axis=1))[:30]]]
    evidence = evidence_of(TABLE, hidden, threshold=0.7)
    choices = propose(replace(evidence, target=Results(huddled, hidden(huddled.x)), taken=huddled))
    assert np.linalg.norm(choices.points.x - 0.15, axis=1).min() > 0.4
    assert mean_pairwise_distance(choices.points.x) > 0.45


def _with_errors(results, erred):
    return Results(results.points[~erred], results.y[~erred], errors=results.points[erred])


@pytest.mark.parametrize("goal", ["modes", "failures"])
def test_keeps_out_of_where_the_proxy_ends_in_errors(evidence_of, goal):
    evidence = evidence_of(SQUARE, ramp, ramp, threshold=0.7, runs=20, proxy_runs=300)
    target, proxy = (_with_errors(r, ramp(r.points.x) > 0.85) for r in (evidence.target, *evidence.proxies))
    x = ramp(propose(replace(evidence, target=target, proxies=(proxy,), goal=goal), 10).points.x)
    assert x.max() < 0.86 and np.median(x) > 0.7


def test_errors_that_strike_at_random_or_only_the_proxy_are_ignored(evidence_of):
    evidence = evidence_of(SQUARE, ramp, ramp, threshold=0.7, runs=20, proxy_runs=300)
    (proxy,) = evidence.proxies
    for erred in (noise(proxy.points.x) > 0.85, ramp(proxy.points.x) > 0.7):
        assert not ErrorModel(replace(evidence, proxies=(_with_errors(proxy, erred),))).knows_a_region


def test_follows_the_proxy_while_a_pass_fail_target_has_only_passed(evidence_of):
    evidence = evidence_of(TABLE, lambda x: 0 * ramp(x), hidden, threshold=1, proxy_runs=1000)
    assert np.median(hidden(propose(evidence).points.x)) > 0.9


def test_probabilities_match_the_frequencies_of_a_noisy_target(evidence_of):
    def target(x):
        return ramp(x) + noise(x)

    evidence = evidence_of(TABLE, target, ramp, threshold=1.2, runs=100, proxy_runs=1000)
    chance = FailureModel(evidence).probability(TABLE.members)
    assert np.abs(chance - np.clip(ramp(TABLE.members.x) - 0.2, 0, 1)).mean() < 0.1


def test_variety_spreads_the_batch(evidence_of):
    evidence = evidence_of(SQUARE, lambda x: x.sum(1), threshold=1.3, runs=20)
    narrow, wide = (propose(evidence, variety=weight).points.x for weight in (0, 1))
    assert mean_pairwise_distance(wide) > 2 * mean_pairwise_distance(narrow)


def test_keeps_away_from_runs_that_gave_no_result(evidence_of):
    evidence = evidence_of(SQUARE, lambda x: x.sum(1), threshold=1.5, runs=20)
    broken = propose(evidence, 1).points
    after = propose(replace(evidence, taken=Points.join([evidence.taken, broken])), 1).points
    assert np.linalg.norm(after.x - broken.x) > 0.05


def test_a_reason_gives_the_chance_the_proxy_s_rank_and_what_is_new(evidence_of):
    evidence = evidence_of(TABLE, ramp, ramp, threshold=0.9, runs=20, proxy_runs=1000)
    choices = propose(evidence)
    pattern = (
        r"(\d+)% likely to fail; worse than ([\d.]+)% of the proxy's runs; differs from .* in x[12] by \d+%"
    )
    chance, rank = map(float, re.match(pattern, choices.reasons[0]).groups())
    assert chance == pytest.approx(100 * FailureModel(evidence).probability(choices.points)[0], abs=1)
    assert rank == pytest.approx(100 * np.mean(ramp(TABLE.members.x) < ramp(choices.points.x)[0]), abs=0.2)


def test_screening_in_a_pool_reaches_past_the_rows_that_the_proxy_has_run(evidence_of):
    evidence = evidence_of(TABLE, ramp, ramp, threshold=0.9, proxy_runs=990)
    checks = Fused().screen(evidence, Screening(0, 8, 0, 5), np.random.default_rng(0))
    assert len(checks.points.without(evidence.proxies[0].points)) == 8


def test_finds_the_one_bad_run_among_a_million(evidence_of):
    x = np.random.default_rng(1).random((1_000_000, 2)).round(7)
    evidence = evidence_of(SQUARE, hidden, hidden, threshold=5, runs=20, proxy_runs=20)
    y = np.r_[evidence.proxies[0].y, 10, hidden(x[1:])]
    proxy = Results(Points.join([evidence.proxies[0].points, Points.at(x)]), y)
    assert np.isclose(propose(replace(evidence, proxies=(proxy,))).points.x, x[0]).all(1).any()


def test_copes_with_many_results_and_replicates(evidence_of):
    evidence = evidence_of(SQUARE, ramp, ramp, threshold=0.9, runs=700)
    thrice = Results(Points.join([evidence.target.points] * 3), np.tile(evidence.target.y, 3))
    assert np.median(ramp(propose(replace(evidence, target=thrice), 50).points.x)) > 0.9


@given(st.lists(st.floats(-1e300, 1e300), max_size=12), st.floats(-1e300, 1e300))
def test_the_warp_is_finite_and_keeps_the_order(scores, threshold):
    y = np.sort(scores)
    warped = Scores(y, threshold)
    assert np.isfinite([*warped.z, warped.threshold]).all()
    assert (np.diff(warped.z) >= 0).all()
    assert (warped.z[y >= threshold] >= warped.threshold).all()


@pytest.mark.slow
def test_finds_the_mode_that_the_proxy_barely_sees():
    both = 0
    for seed in range(5):
        target = evidence_of(simulate(load_campaign("toy-2d", {"seed": seed}), strategy=Fused())).target
        sides = target.points.x[target.y >= 0.5, 0] > 0.5
        assert len(sides) >= 10
        both += len(set(sides)) == 2
    assert both >= 4


def test_a_region_that_is_too_small_to_draw_is_mapped_by_steps_from_its_failures(project):
    def ball(scenario):  # a thousandth of the space
        return 0.123 - math.dist([scenario[name] for name in "abcd"], [0.7, 0.3, 0.6, 0.4])

    space = {name: {"low": 0.0, "high": 1.0} for name in "abcd"}
    systems = {"target": {"python": ball, "runs": 40}, "proxy": {"python": ball, "runs": 600}}
    campaign = weakspot.create({"name": "c", "failure": {"above": 0.0}, "space": space, **systems}, "runs/c")
    campaign.run()
    assert campaign.status()["target"]["failures"] >= 15
