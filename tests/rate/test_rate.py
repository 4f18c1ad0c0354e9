import pytest
from scipy.stats import binom, binomtest

from orchestrator.rate.interval import (
    exact_rate,
    runs_to_show,
)


@pytest.mark.parametrize(("failures", "runs"), [(0, 1), (0, 10), (3, 10), (10, 10), (7, 100)])
def test_the_target_only_interval_is_clopper_pearson(failures, runs):
    rate = exact_rate(failures, runs)
    assert (rate.low, rate.high) == pytest.approx(tuple(binomtest(failures, runs).proportion_ci()))


@pytest.mark.parametrize(("level", "needed"), [(0.1, 36), (0.01, 368)])
def test_the_runs_that_would_show_a_level(level, needed):
    assert exact_rate(0, needed).high < level < exact_rate(0, needed - 1).high
    assert needed <= 10 + runs_to_show(level, 0, 10) <= 1.06 * needed
    assert runs_to_show(level, 2, 10) is None


def test_the_interval_holds_when_failures_tend_to_crash_the_run():
    # Four in five failures end as errors. Summed exactly over the outcomes of 40 runs.
    covered = sum(
        binom.pmf(failures, 40, 0.3) * binom.pmf(lost, failures, 0.8)
        for failures in range(40)
        for lost in range(failures + 1)
        if (rate := exact_rate(failures - lost, 40 - lost, lost)).low <= 0.3 <= rate.high
    )
    assert covered >= 0.95
