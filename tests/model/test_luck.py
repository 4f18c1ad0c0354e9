import numpy as np
import pytest

from orchestrator.model.luck import LUCK, beyond_luck, gains_against, trend_gains, wins_lacking


def test_eight_wins_are_beyond_luck_and_seven_are_not():
    # The mean of (1 + λ)^n is (2^(n + 1) − 1) / (n + 1): 31.9 for seven, and 56.8 for eight.
    assert [beyond_luck(np.ones(wins)) for wins in (0, 7, 8)] == [False, False, True]
    assert [wins_lacking([], chance) for chance in (1 / 7, 1 / 2, 3 / 4)] == [35, 8, 4]
    assert wins_lacking(np.ones(5), 1 / 2) == 3 < wins_lacking([1, 1, 1, 1, 1, -1], 1 / 2)


@pytest.mark.parametrize("chance", [0.15, 0.5, 0.75])
def test_luck_seldom_wins_even_for_one_who_stops_when_ahead(chance):
    draws = np.random.default_rng(0).random((400, 60)) >= chance
    won = [any(beyond_luck(gains_against(chance, row[:n])) for n in range(4, 61, 4)) for row in draws]
    assert np.mean(won) <= LUCK


def test_a_trend_is_told_from_a_random_order():
    rng = np.random.default_rng(0)
    assert np.mean([beyond_luck(trend_gains(rng.normal(size=30))) for _ in range(300)]) <= LUCK
    assert beyond_luck(trend_gains(np.arange(30) + 2 * rng.normal(size=30)))
