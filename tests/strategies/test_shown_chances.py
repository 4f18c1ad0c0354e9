"""A chance that is shown is that of crossing the user's threshold."""

import re

import numpy as np
import pytest

from orchestrator.model.failure import FailureModel
from orchestrator.model.warp import Scores
from orchestrator.scenarios.pool import Pool
from orchestrator.strategies.bams import Bams
from orchestrator.strategies.base import Screening
from orchestrator.strategies.fused import Fused

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TABLE = Pool.of_numbers(np.random.default_rng(0).random((300, 2)))


def ramp(x):
    return x[:, 0]


def rugged(x):
    return (1e4 * x[:, 1] + 1e5 * x[:, 0]) % 1


def verdict(x):
    return (x[:, 0] > 0.6).astype(float)


def shown(strategy, evidence):
    """The percentages in the reasons for target and proxy runs, with "under 1%" as 0."""
    rng = np.random.default_rng(0)
    reasons = strategy.propose(evidence, 5, rng).reasons
    reasons += strategy.screen(evidence, Screening(0, 8, 0, 5), rng).reasons
    assert len(reasons) == 13 and all(reasons)
    found = re.findall(r"(under )?(\d+)% likely", " ".join(reasons))
    return [0 if under else int(figure) for under, figure in found]


@pytest.mark.parametrize("target", [ramp, rugged, verdict])
@pytest.mark.parametrize(("threshold", "percent"), [(1e6, 0), (1e300, 0), (-1e6, 99)])
def test_a_threshold_far_from_every_score_gives_a_chance_at_the_end_of_the_scale(
    evidence_of, target, threshold, percent
):
    evidence = evidence_of(TABLE, target, ramp, threshold=threshold)
    assert set(shown(Fused(), evidence)) == {percent}
    assert FailureModel(evidence).probability(TABLE.members) == pytest.approx(float(threshold < 0), abs=1e-6)


@pytest.mark.parametrize("strategy", [Fused, Bams])
@pytest.mark.parametrize("threshold", [-1e6, 0.5, 1e6])
@pytest.mark.parametrize("runs", [1, 12])
def test_scores_that_never_varied_give_no_figure(evidence_of, strategy, threshold, runs):
    evidence = evidence_of(TABLE, lambda x: 0 * ramp(x), ramp, threshold=threshold, runs=runs)
    assert shown(strategy(), evidence) == []
    assert FailureModel(evidence).probability(TABLE.members) is None


def test_bams_claims_no_chance_of_reaching_a_far_threshold(evidence_of):
    assert not any(shown(Bams(), evidence_of(TABLE, rugged, ramp, threshold=1e6, runs=2)))


@pytest.mark.parametrize("threshold", [0.01, 0.5, 1])
def test_any_threshold_between_pass_and_fail_gives_the_chance_of_the_verdict(evidence_of, threshold):
    evidence = evidence_of(TABLE, verdict, ramp, threshold=threshold, runs=40)
    chance, x = FailureModel(evidence).probability(TABLE.members), ramp(TABLE.members.x)
    assert chance[x > 0.8].mean() > 0.9 and chance[x < 0.4].mean() < 0.1


def test_the_first_few_scores_are_not_taken_for_verdicts():
    scores = Scores(np.array([0.0, 0.1, 0.9]), 0.8999)
    assert not scores.side.any() and scores.threshold == pytest.approx(scores.z[2], abs=0.01)
