from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.rate.coverage import trial
from orchestrator.rate import sampling
from orchestrator.rate.interval import Draw, draws_to_show, weighted_rate


def drawn(shares, chances, fails, count, rng):
    return [
        Draw(
            shares[pick.place],
            bool(fails[pick.place]),
            shares[pick.place] / pick.probability,
            True,
            pick.max_weight,
            pick.chance[0],
            pick.expected[0],
            pick.max_weighted_chance[0],
        )
        for pick in sampling.draw(shares, np.zeros(len(shares), bool), chances[None], count, rng)
    ]


def test_each_scenario_comes_up_as_often_as_its_recorded_probability_says():
    shares, chances = np.array([0.5, 0.3, 0.15, 0.05]), np.array([[0.0, 0.1, 0.9, 0.5]])
    rng = np.random.default_rng(0)
    pairs = [tuple(sampling.draw(shares, np.zeros(len(shares), bool), chances, 2, rng)) for _ in range(6000)]
    stated = {(a.place, b.place): a.probability * b.probability for a, b in pairs}
    seen = [(a.place, b.place) for a, b in pairs]
    assert len(stated) == 12 and sum(stated.values()) == pytest.approx(1)
    for pair, probability in stated.items():
        assert seen.count(pair) / len(seen) == pytest.approx(probability, abs=0.015)


@given(st.lists(st.tuples(st.floats(1e-6, 1), st.floats(0, 1), st.booleans()), min_size=2, max_size=5))
def test_a_draws_estimate_is_exactly_unbiased_and_stays_in_its_bounds(rows):
    shares, chances, fails = np.array(rows).T
    shares, rng, outcomes = shares / shares.sum(), np.random.default_rng(0), {}
    for place in range(len(rows)):

        class Forced:
            def standard_exponential(self, count, place=place):
                return np.where(np.arange(count) == place, 1e-30, 1.0)

        (outcomes[place],) = drawn(shares, chances, fails, 1, Forced())
    mean = sum(
        d.share / d.weight * (d.expected + d.weight * (d.failed - d.chance)) for d in outcomes.values()
    )
    assert mean == pytest.approx(shares @ fails)
    for draw in drawn(shares, chances, fails, len(rows), rng):
        assert draw.weight <= draw.max_weight * (1 + 1e-9) <= 3.000001
        assert draw.weight * draw.chance <= draw.max_weighted_chance * (1 + 1e-9) + 1e-300


@pytest.mark.parametrize("guide", ["right", "blind", "reversed"])
def test_the_interval_holds_and_the_estimate_is_unbiased_whatever_the_model(guide):
    x, rng = np.linspace(0, 1, 1000), np.random.default_rng(0)
    fails = (x < 0.15) | (x > 0.95)
    scores = {"right": np.maximum(0.15 - x, x - 0.95), "blind": x, "reversed": -np.abs(x - 0.5)}[guide]
    rates = [trial(fails, scores, 0.2, 0, rng, runs=60) for _ in range(100)]
    estimates = np.array([rate.estimate for rate in rates])
    assert np.mean([rate.low <= 0.2 <= rate.high for rate in rates]) >= 0.95
    assert abs(estimates.mean() - 0.2) < 3 * estimates.std() / 10 + 1e-3
    assert np.median([rate.high - rate.low for rate in rates]) < 0.65
    assert guide != "right" or estimates.std() < 0.3 * (0.2 * 0.8 / 60) ** 0.5


def test_a_draw_without_a_verdict_widens_both_ends():
    x = np.linspace(0, 1, 500)
    draws = drawn(np.full(500, 1 / 500), x**4, x > 0.8, 80, np.random.default_rng(0))
    whole = weighted_rate(draws, 0)
    lost = weighted_rate([replace(d, failed=None) if i % 4 == 0 else d for i, d in enumerate(draws)], 0)
    assert lost.low < whole.low < 0.2 < whole.high < lost.high


def test_a_sampled_frame_widens_both_ends():
    x = np.linspace(0, 1, 500)
    draws = drawn(np.full(500, 1 / 500), x**4, x > 0.8, 80, np.random.default_rng(0))
    whole, sampled = weighted_rate(draws, 0), weighted_rate(draws, 500)
    assert sampled.low < whole.low - 0.02 and sampled.high > whole.high + 0.02


def test_as_many_more_draws_as_it_names_do_show_the_level():
    passes = [Draw(0.0, False, 3.0, True, 3.0)] * 50
    more = draws_to_show(0.02, passes, 2**17)
    assert weighted_rate(passes[:1] * (50 + more), 2**17).high < 0.02
    assert weighted_rate(passes[:1] * (50 + int(0.9 * more)), 2**17).high > 0.02
