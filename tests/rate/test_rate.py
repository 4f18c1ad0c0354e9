import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom, binomtest

from benchmarks.analysis.rate import measure
from orchestrator.rate.interval import (
    ProxySample,
    control_variate_rate,
    exact_rate,
    failure_rate,
    runs_to_show,
    scored_estimate,
)


@pytest.mark.parametrize(("failures", "runs"), [(0, 1), (0, 10), (3, 10), (10, 10), (7, 100)])
def test_the_target_only_interval_is_clopper_pearson(failures, runs):
    rate = exact_rate(failures, runs)
    assert (rate.low, rate.high) == pytest.approx(tuple(binomtest(failures, runs).proportion_ci()))


def test_the_estimate_is_the_control_variate_formula():
    rng = np.random.default_rng(0)
    f = rng.random(100) < 0.3
    g = f ^ (rng.random(100) < 0.1)
    beta = np.cov(f, g)[0, 1] / np.var(g, ddof=1)
    rate = control_variate_rate(f, g, ProxySample(1000, 350))
    assert rate.estimate == pytest.approx(np.mean(f - beta * g) + beta * 0.35)


@pytest.mark.parametrize("rate", [0.01, 0.07, 0.3])
@pytest.mark.parametrize("proxy", ["good", "useless"])
def test_the_interval_covers_the_true_rate(rate, proxy):
    covered, width, bias = measure(100, rate, proxy, campaigns=200, scored=False)
    assert covered >= 0.94
    assert abs(bias) < 0.01
    assert width < (0.75 if (rate, proxy) == (0.3, "good") else 1.15)


def test_the_proxys_score_gives_an_unbiased_estimate_where_its_verdict_says_nothing():
    rng = np.random.default_rng(0)
    sample, estimates = rng.standard_normal((500, 1)), []
    for _ in range(200):
        margins = sample[rng.integers(500, size=20)] - 2
        proxy = margins - 3 + 0.1 * rng.standard_normal((20, 1))  # it never fails
        estimates.append(scored_estimate(margins[:, 0] >= 0, margins, proxy, sample - 5))
    truth = np.mean(sample >= 2)
    assert np.mean(estimates) == pytest.approx(truth, abs=0.004)
    assert np.var(estimates) < 0.5 * truth / 20


@pytest.mark.parametrize(("level", "needed"), [(0.1, 36), (0.01, 368)])
def test_the_runs_that_would_show_a_level(level, needed):
    assert exact_rate(0, needed).high < level < exact_rate(0, needed - 1).high
    assert needed <= 10 + runs_to_show(level, 0, 10) <= 1.06 * needed
    assert runs_to_show(level, 2, 10) is None


def test_a_proxy_that_never_fails_leaves_the_exact_interval():
    failed = np.arange(50) < 5
    rate = control_variate_rate(failed, np.zeros(50, bool), ProxySample(431, 0, complete=True))
    exact = exact_rate(5, 50)
    assert (rate.estimate, rate.low, rate.high) == pytest.approx((0.1, exact.low, exact.high), abs=0.003)


def test_scenarios_that_only_the_proxy_has_seen_fail_may_all_fail():
    nothing = np.zeros(30, bool)
    assert control_variate_rate(nothing, nothing, ProxySample(1000, 200)).high > 0.2


def test_the_interval_holds_when_failures_tend_to_crash_the_run():
    # Four in five failures end as errors. Summed exactly over the outcomes of 40 runs.
    covered = sum(
        binom.pmf(failures, 40, 0.3) * binom.pmf(lost, failures, 0.8)
        for failures in range(40)
        for lost in range(failures + 1)
        if (rate := exact_rate(failures - lost, 40 - lost, lost)).low <= 0.3 <= rate.high
    )
    assert covered >= 0.95


@given(
    st.lists(st.tuples(st.booleans(), st.booleans()), min_size=1, max_size=60),
    st.integers(0, 3),
    st.integers(0, 500),
)
def test_the_estimate_lies_in_its_interval_which_lost_runs_only_widen(pairs, lost, flagged_in_sample):
    failed, flagged = np.array(pairs).T
    sample = ProxySample(500, flagged_in_sample)
    whole, helped = failure_rate(failed, 0, flagged, sample)
    rate, _ = failure_rate(failed, lost, np.r_[flagged, np.zeros(lost, bool)], sample)
    assert helped == (len(pairs) >= 20)
    assert 0 <= rate.low <= rate.estimate <= rate.high <= 1
    assert rate.low <= whole.low + 0.02 and rate.high >= whole.high - 0.02
