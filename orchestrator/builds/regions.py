"""The regions in which one build fails and another passes. With the builds swapped, they are the fixed regions."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import binomtest

from orchestrator.modes.findings import Findings
from orchestrator.modes.posterior import FailurePosterior
from orchestrator.modes.regions import Regions
from orchestrator.modes.rules import Rule
from orchestrator.rate.interval import Rate
from orchestrator.scenarios.domain import Bools, Floats, Ints, Points

_LEAST_RISE = 0.25  # in the chance of failure, for a region to be worth naming
_ENOUGH_IN_A_RULE = 64


@dataclass(frozen=True)
class RuleStatistics:
    """How a build does under a rule."""

    chance: Rate | None  # None with no model and no run there
    runs: int
    failures: int


@dataclass(frozen=True)
class WorseRegion:
    rule: Rule
    failures: Ints  # of the worse build
    better: RuleStatistics
    worse: RuleStatistics


class _Worsening(FailurePosterior):
    """The chance that the one build fails where the other passes."""

    def __init__(self, better: Findings, worse: FailurePosterior) -> None:
        self._better, self._worse, self.model = better, worse, worse.model

    def chances(self, points: Points) -> Floats:
        return self._worse.chances(points) * (1 - chances(self._better, points))


def worse_regions(better: Findings, worse: Findings) -> list[WorseRegion]:
    """Both findings share one domain."""
    if not (better.runs and worse.posterior) or worse.scenarios.embeddings:
        return []
    suspects = worse.failed & (chances(better, worse.scenarios.points) < 0.5)
    if not suspects.any():
        return []
    found = []
    regions = Regions(_Worsening(better, worse.posterior), worse.scenarios, suspects).of_kind(suspects)
    for region in regions:
        before, after = (rule_statistics(build, region.rule) for build in (better, worse))
        assert after.chance
        rise = after.chance.estimate - (before.chance.estimate if before.chance else 0)
        # Where each of the better build's own runs failed, its model's word is not taken.
        if rise >= _LEAST_RISE and not before.failures == before.runs > 0:
            found.append(WorseRegion(region.rule, region.failures, before, after))
    return sorted(found, key=lambda region: -len(region.failures))


def runs_meeting(found: Findings, rule: Rule) -> Bools:
    if not rule.conditions:
        return np.ones(len(found.runs), dtype=bool)
    return rule.holds({column.name: column.values for column in found.scenarios.descriptive})


def rule_statistics(found: Findings, rule: Rule) -> RuleStatistics:
    """With no model, the chance is that among the runs which meet the rule, with an exact interval."""
    scenarios, met = found.scenarios, runs_meeting(found, rule)
    runs, failures = int(met.sum()), int(found.failed[met].sum())
    inside, complete = (
        scenarios.sample[scenarios.meeting(rule, scenarios.sample)],
        scenarios.sample_is_complete,
    )
    if len(inside) < _ENOUGH_IN_A_RULE and not complete:
        inside = scenarios.large_sample[scenarios.meeting(rule, scenarios.large_sample)]
    if not len(inside):
        inside, complete = scenarios.points[met], False
    if found.posterior and len(inside):
        chance = found.posterior.chance_among(inside, failures, runs - failures, complete=complete)
        return RuleStatistics(chance, runs, failures)
    if not runs:
        return RuleStatistics(None, 0, 0)
    low, high = binomtest(failures, runs).proportion_ci()
    return RuleStatistics(Rate(*(round(float(v), 2) for v in (failures / runs, low, high))), runs, failures)


def chances(found: Findings, points: Points) -> Floats:
    """That the build fails (m,). With no model, as when it has never failed, it is Laplace's rule of succession."""
    if found.posterior:
        return found.posterior.chances(points)
    return np.full(len(points), (found.failed.sum() + 1) / (len(found.runs) + 2))
