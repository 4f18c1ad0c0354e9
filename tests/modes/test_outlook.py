import numpy as np
import pytest

from orchestrator.modes.modes import find_modes
from orchestrator.modes.outlook import outlook, untested
from orchestrator.scenarios.columns import Column

RNG = np.random.default_rng(0)
EVERYWHERE = RNG.random((2, 2000))


@pytest.mark.parametrize(
    ("runs", "starts", "verdict"),
    [
        (60, [], "nothing_found"),
        (60, [2, 50], "still_finding"),
        (60, [2, 12], "levelling_off"),
        (12, [2], "too_early"),
    ],
)
def test_the_verdict_follows_when_the_last_mode_appeared(runs, starts, verdict):
    x, failed = np.linspace(0.3, 0.7, runs), np.zeros(runs, bool)
    for start, low in zip(starts, (0.02, 0.9), strict=False):
        x[start : start + 6], failed[start : start + 6] = np.linspace(low, low + 0.08, 6), True
    result = outlook(find_modes([Column("x", x, EVERYWHERE[0])], failed, failed * 1.0), runs)
    assert result.verdict == verdict
    assert sorted(result.first_seen) == [start + 1 for start in starts]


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
