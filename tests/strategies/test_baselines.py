import numpy as np
import pytest
from scipy.special import ndtr

from orchestrator.scenarios.pool import Pool
from orchestrator.strategies.bams import (
    Bams,
    BamsSettings,
    CandidateGroup,
    MultiFidelityGp,
    bernoulli_variance,
)
from orchestrator.strategies.baselines import ProxyTop
from orchestrator.strategies.classifier_clusters import BnnC, GpC

TABLE = Pool.of_numbers(np.random.default_rng(0).random((300, 2)))


def across(x):
    return x[:, 0]


def up(x):
    return x[:, 1]


def propose(strategy, evidence):
    return strategy.propose(evidence, 5, np.random.default_rng(0)).points


def test_proxy_top_takes_the_worst_untested_rows_in_order(evidence_of):
    evidence = evidence_of(TABLE, across, up, threshold=0.9, runs=100, proxy_runs=300)
    order = [row for row in np.argsort(-up(TABLE.members.x)) if row not in evidence.taken.member]
    assert propose(ProxyTop(), evidence).member.tolist() == order[:5]


@pytest.mark.parametrize("kind", [BnnC, GpC])
@pytest.mark.parametrize("proxy_runs", [300, 80])
def test_the_classifier_baselines_take_the_worst_that_the_proxy_passes(evidence_of, kind, proxy_runs):
    evidence = evidence_of(TABLE, across, across, threshold=0.6, runs=20, proxy_runs=proxy_runs)
    picked = across(propose(kind(), evidence).x)
    assert 0.53 < picked.max() < 0.65
    assert picked.min() > 0.15


@pytest.mark.parametrize(
    ("s", "r", "value"), [(0.7, 0, 0.1834), (0.7, 0.4, 0.14), (-1.2, 0.8, 0.0486), (0, 0.5, 1 / 6)]
)
def test_the_bernoulli_variance_matches_known_values_and_sampling(s, r, value):
    assert bernoulli_variance(s, r) == pytest.approx(value, abs=1e-4)
    after = ndtr((np.sqrt(r) * np.random.default_rng(0).normal(size=200_000) - s) / np.sqrt(1 - r))
    assert np.mean(after * (1 - after)) == pytest.approx(value, abs=1e-3)


def test_bams_rank_one_updates_match_conditioning_on_the_runs_at_once(evidence_of):
    model = MultiFidelityGp(evidence_of(TABLE, across, up, threshold=0.6, runs=5))
    x = TABLE.members.x[:20]
    margin, (variance, cross, among) = model.margin(x), model.covariances(x, 1)
    group = CandidateGroup(margin, variance, cross, among, np.ones(20, dtype=bool))
    group.take(3)
    group.take(11)

    def doubt(runs):
        explained = np.einsum(
            "ij,ji->i", cross[:, runs], np.linalg.solve(among[np.ix_(runs, runs)], cross[:, runs].T)
        )
        return bernoulli_variance(margin, explained / variance).sum()

    assert group.gain[7] == pytest.approx(doubt([3, 11]) - doubt([3, 11, 7]), rel=1e-5)
    assert group.gain[7] > 0


def test_bams_tests_near_the_threshold(evidence_of):
    evidence = evidence_of(TABLE, across, across, threshold=0.6)
    assert np.median(np.abs(across(propose(Bams(BamsSettings()), evidence).x) - 0.6)) < 0.1
