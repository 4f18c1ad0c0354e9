"""The regions in which one build fails and another passes. With the builds swapped, they are the fixed regions."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import binomtest

from orchestrator.analysis.chance import Chance
from orchestrator.analysis.covering import Region
from orchestrator.analysis.rules import Rule
from orchestrator.domain import Bools, Floats, Ints, Points
from orchestrator.findings.belief import Belief
from orchestrator.findings.builds.pairs import Pair, chances
from orchestrator.findings.findings import Findings
from orchestrator.findings.regions import Regions
from orchestrator.surrogates.kernels import squared_distances

_LEAST_RISE = 0.25  # in the chance of failure, for a region to be worth naming
_WITNESSES = 4  # the other build's runs that speak for a region, if fewer lie inside it
_ENOUGH_IN_A_RULE = 64
_LEAST_FAILURES = (
    3  # under a rule; with fewer, the region is only the model's guess, and no test can rest on it
)
_SUREST = 1e-4  # no one run's luck is believed to be less


@dataclass(frozen=True)
class Standing:
    """How a build does under a rule."""

    chance: Chance | None  # None with no model and no run there
    runs: int
    failures: int


@dataclass(frozen=True)
class WorseRegion:
    rule: Rule
    failures: Ints  # of the worse build
    better: Standing
    worse: Standing
    luck: float  # the chance that the worse build, too, would have given the better one's results there


class _Worsening(Belief):
    """The chance that the one build fails where the other passes."""

    def __init__(self, better: Findings, worse: Belief) -> None:
        self._better, self._worse, self.model = better, worse, worse.model

    def chances(self, points: Points) -> Floats:
        return self._worse.chances(points) * (1 - chances(self._better, points))


def worse_regions(better: Findings, worse: Findings, pairs: list[Pair]) -> list[WorseRegion]:
    """`pairs` have `better` first. Both findings share one domain."""
    if not (better.runs and worse.belief) or worse.scenarios.embeddings:
        return []
    suspects = worse.failed & (chances(better, worse.scenarios.points) < 0.5)
    if not suspects.any():
        return []
    found = []
    regions = Regions(_Worsening(better, worse.belief), worse.scenarios, suspects).of_kind(suspects)
    for region in regions:
        before, after = (standing(build, region.rule) for build in (better, worse))
        assert after.chance
        rise = after.chance.estimate - (before.chance.estimate if before.chance else 0)
        # Where each of the better build's own runs failed, its model's word is not taken.
        if rise >= _LEAST_RISE and not before.failures == before.runs > 0:
            luck = min(
                1.0, len(regions) * _luck(region, after, better, worse, pairs)
            )  # Bonferroni's correction
            found.append(WorseRegion(region.rule, region.failures, before, after, luck))
    return sorted(found, key=lambda region: -len(region.failures))


def runs_meeting(found: Findings, rule: Rule) -> Bools:
    if not rule.conditions:
        return np.ones(len(found.runs), dtype=bool)
    return rule.holds({column.name: column.values for column in found.scenarios.descriptive})


def standing(found: Findings, rule: Rule) -> Standing:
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
    if found.belief and len(inside):
        chance = found.belief.chance_among(inside, failures, runs - failures, complete=complete)
        return Standing(chance, runs, failures)
    if not runs:
        return Standing(None, 0, 0)
    low, high = binomtest(failures, runs).proportion_ci()
    return Standing(Chance(*(round(float(v), 2) for v in (failures / runs, low, high))), runs, failures)


def _luck(region: Region, after: Standing, better: Findings, worse: Findings, pairs: list[Pair]) -> float:
    """That one search missed a region shows nothing. Only the better build's own runs, in it or beside it, can.

    Each of these witnesses is set against what the worse build's model expects at its scenario.
    """
    assert worse.belief
    model, inside = worse.belief.model, runs_meeting(better, region.rule)
    ends = better.scenarios.points.x, worse.scenarios.points.x[region.failures]
    apart = squared_distances(*(x * np.sqrt(model.relevance) for x in ends)).min(1)
    witnesses = np.argsort(np.where(inside, -1, apart), kind="stable")[: max(_WITNESSES, inside.sum())]
    severity = better.requirement.severity(better.requirement.finite(better.scores))
    luck = model.chance_as_mild(better.scenarios.points[witnesses], severity[witnesses])
    for pair in pairs:
        rose = worse.severity[pair.second].max() > better.severity[pair.first].max()
        if pair.exact and rose and pair.first[0] in witnesses:
            return 0.0  # nothing but the build can have changed that score
    if after.failures < _LEAST_FAILURES:
        return 1.0
    return min(_combined(luck), _combined(luck[inside[witnesses]]))


def _combined(chances: Floats) -> float:
    """By Stouffer's method."""
    if not len(chances):
        return 1.0
    return float(ndtr(ndtri(chances.clip(_SUREST, 1 - _SUREST)).sum() / np.sqrt(len(chances))))
