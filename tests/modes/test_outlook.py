import numpy as np
import pytest

from orchestrator.modes.columns import Column
from orchestrator.modes.modes import find_modes
from orchestrator.modes.outlook import hidden_share, outlook, untested
from orchestrator.scenarios.parameters import Parameter
from orchestrator.scenarios.space import Space

RNG = np.random.default_rng(0)
EVERYWHERE = RNG.random((2, 2000))


@pytest.mark.parametrize(
    ("runs", "starts", "hidden", "surprises", "verdict"),
    [
        (60, [], 0.02, 0, "nothing_found"),
        (60, [2, 50], 0.02, 0, "still_finding"),
        (60, [2, 12], 0.02, 0, "levelling_off"),
        (60, [2, 12], 0.06, 0, "too_early"),
        (60, [2, 12], 0.02, 1, "too_early"),
        (12, [2], 0.02, 0, "too_early"),
    ],
)
def test_the_verdict_follows_the_last_new_mode_and_what_may_hide(runs, starts, hidden, surprises, verdict):
    x, failed = np.linspace(0.3, 0.7, runs), np.zeros(runs, bool)
    for start, low in zip(starts, (0.02, 0.9), strict=False):
        x[start : start + 6], failed[start : start + 6] = np.linspace(low, low + 0.08, 6), True
    modes = find_modes([Column("x", x, EVERYWHERE[0])], failed, failed * 1.0)
    result = outlook(modes, runs, hidden, failures=failed.sum(), unexplained_surprises=surprises)
    assert result.verdict == verdict
    assert sorted(result.first_seen) == [start + 1 for start in starts]


def hidden_after(passes):
    space = Space({name: Parameter(low=0, high=1) for name in "abcd"})
    return hidden_share(space, np.random.default_rng(0).random((4000, 4)), np.ones(4000, dtype=bool), passes)


@pytest.mark.parametrize("runs", [10, 59, 300])
def test_after_random_passes_what_may_hide_is_what_the_binomial_says(runs):
    shares = [hidden_after(passes) for passes in np.random.default_rng(runs).random((6, runs, 4))]
    assert np.mean(shares) == pytest.approx(1 - 0.05 ** (1 / runs), rel=0.25)


def test_runs_that_huddle_rule_out_little():
    assert hidden_after(np.random.default_rng(0).random((300, 4)) / 5) > 0.5


def test_the_largest_untested_region_comes_first_and_none_holds_a_run():
    x, y = np.random.default_rng(1).random((2, 150))
    kept = (x < 0.45) | (y < 0.45)
    gaps = untested([Column("x", x[kept], EVERYWHERE[0]), Column("y", y[kept], EVERYWHERE[1])])
    assert str(gaps[0].rule) == "x >= 0.5 and y >= 0.5"
    assert gaps[0].share == pytest.approx(0.25, abs=0.03)
    assert not any(gap.rule.holds({"x": x[kept], "y": y[kept]}).any() for gap in gaps)


def test_untried_categories_are_named_together():
    roads = np.array(["dry", "wet", "ice", "sand"] * 100, dtype=object)
    (gap,) = untested([Column("road", roads[:2], roads)])
    assert (str(gap.rule), gap.share) == ('road in ["ice", "sand"]', 0.5)


def test_a_well_covered_space_has_no_gap():
    x, y = np.random.default_rng(2).random((2, 1000))
    assert untested([Column("x", x, EVERYWHERE[0]), Column("y", y, EVERYWHERE[1])]) == []
