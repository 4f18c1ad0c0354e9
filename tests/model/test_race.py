"""The bets behind a comparison and a rate hold their level."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

from benchmarks.decisions import races
from orchestrator.model.luck import hedged_log_growth
from orchestrator.rate.interval import PlainStart, anytime_rate


@given(st.integers(0, 10_000))
def test_a_hedged_bet_on_no_difference_never_expects_a_profit_whatever_the_guesses(seed):
    rng = np.random.default_rng(seed)
    chances, gains, guesses = rng.dirichlet(np.ones(4)), rng.uniform(-1, 1, 4), rng.uniform(-2, 2, 4)
    gains = (gains - chances @ gains) / 2
    own, other = np.divmod(np.arange(16), 4)
    growth = np.exp(hedged_log_growth(gains[own], guesses[own], guesses[other, None]))
    assert growth.min() > 0 and ((chances[own] * chances[other]) @ growth).max() <= 1 + 1e-12


@pytest.mark.parametrize(("count", "trouble"), [(2, "none"), (2, "misleading proxy"), (5, "drift")])
def test_equal_candidates_seldom_give_a_winner(count, trouble):
    rng = np.random.default_rng(0)
    verdicts = [races.race(*races.equal_candidates(count, trouble, rng))[0].verdict for _ in range(40)]
    assert verdicts.count("best") <= 3


def test_a_gap_as_large_as_the_tolerance_is_seldom_called_equivalent():
    rng = np.random.default_rng(0)
    scores = (1.0 * (rng.random((300, 1)) < [0.6, 0.5]) for _ in range(60))
    assert sum(races.race(each, tolerance=0.1)[0].verdict == "equivalent" for each in scores) <= 3


@given(st.floats(0.001, 0.999), st.integers(0, 15), st.integers(1, 200))
def test_guided_draws_inherit_just_the_tail_that_plain_ones_had(rate, runs, later):
    left = [PlainStart(runs, k, 0, runs + later).tail_left(rate, k, 0.025) for k in range(runs + 1)]
    assert binom.pmf(range(runs + 1), runs, rate) @ left == pytest.approx(0.025, abs=1e-6)


def test_a_rate_that_is_watched_run_by_run_seldom_leaves_its_interval():
    counts, ruled_out = np.random.default_rng(0).binomial(10, 0.2, (100, 15)).cumsum(1), 0
    for series in counts.tolist():
        rates = (anytime_rate(failures, 10 * look, 0, 0.025) for look, failures in enumerate(series, 1))
        ruled_out += any(not rate.low <= 0.2 <= rate.high for rate in rates)
    assert ruled_out <= 5
