import numpy as np
import pytest
from scipy.stats import spearmanr

from orchestrator.modes import proxy_trust as module


def judge_proxy(target, proxy, threshold):
    return module.judge_proxy(target, proxy, target >= threshold, proxy >= threshold)


TARGET, NOISE = np.random.default_rng(0).standard_normal((2, 80))


@pytest.mark.parametrize(
    ("proxy", "verdict"),
    [
        (TARGET + 0.1 * NOISE, "good"),
        (TARGET - 5, "partial"),
        (TARGET + 1.2 * NOISE, "partial"),
        (NOISE, "unhelpful"),
        (np.zeros(80), "unhelpful"),
        (-TARGET, "reversed"),
        (np.where(np.arange(80) < 5, TARGET, np.nan), "unknown"),
        (np.full(80, np.nan), "unknown"),
    ],
)
def test_verdicts(proxy, verdict):
    trust = judge_proxy(TARGET, proxy, 0.5)
    assert trust.verdict == verdict
    assert trust.warns == (verdict in ("unhelpful", "reversed"))


def test_outcomes_are_counted_only_where_the_proxy_ran():
    trust = judge_proxy(np.array([1.0, 1, 0, 0, 1]), np.array([1.0, 0, 1, 0, np.nan]), 1.0)
    assert [runs.tolist() for runs in (trust.caught, trust.missed, trust.false_alarms)] == [[0], [1], [2]]
    assert (trust.pairs, trust.cleared) == (4, 1)


def test_the_correlation_is_spearmans():
    trust = judge_proxy(TARGET, np.exp(TARGET + NOISE), 0.5)
    assert trust.correlation == pytest.approx(spearmanr(TARGET, TARGET + NOISE).statistic)
    assert trust.interval[0] < trust.correlation < trust.interval[1]


def test_a_useless_proxy_is_seldom_praised_even_after_few_runs():
    rng = np.random.default_rng(1)
    verdicts = [judge_proxy(*rng.standard_normal((2, 12)), 0.5).verdict for _ in range(300)]
    assert np.isin(verdicts, ["good", "partial"]).mean() < 0.07


def test_a_good_proxy_is_seldom_blamed_when_the_search_ran_only_its_worst_scenarios():
    rng, warnings = np.random.default_rng(2), []
    for _ in range(100):
        proxy = rng.standard_normal(2000)
        runs = np.r_[:10, np.argsort(-proxy)[:50]]
        warnings.append(judge_proxy(proxy[runs] + 0.5 * rng.standard_normal(60), proxy[runs], 1.6).warns)
    assert np.mean(warnings) < 0.05
