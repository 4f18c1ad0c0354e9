"""The scenarios that two builds both ran, and whether luck can explain a changed verdict."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import hypergeom

from orchestrator.domain import Bools, Floats, Ints, Points
from orchestrator.findings.findings import Findings

LUCK = 0.01  # the most that luck may account for in one test. A comparison makes a few of them.
_EQUAL_SCORES = (
    4  # different scores that must each come back exactly, before a target is taken to have no noise
)


@dataclass(frozen=True)
class Pair:
    """One scenario's runs, as places in each build's findings."""

    first: Ints
    second: Ints
    exact: bool  # with the same seed or none, on a target that has shown no noise


def pairs_of(first: Findings, second: Findings) -> list[Pair]:
    groups = _by_scenario(first), _by_scenario(second)
    shared = [(places, groups[1][key]) for key, places in groups[0].items() if key in groups[1]]
    if first.campaign.target.kind.precomputed and second.campaign.target.kind.precomputed:
        return [Pair(a, b, exact=True) for a, b in shared]
    scores = [(set(first.scores[a].tolist()), set(second.scores[b].tolist())) for a, b in shared]
    same_seeds = [{first.runs[n].seed for n in a} == {second.runs[n].seed for n in b} for a, b in shared]
    # Equal scores under other seeds show that there is no noise; under the same, that the seed decides it.
    always = _come_back([both for both, same in zip(scores, same_seeds, strict=True) if not same])
    by_seed = always or _come_back(scores)
    return [
        Pair(a, b, exact=always or (by_seed and same))
        for (a, b), same in zip(shared, same_seeds, strict=True)
    ]


def _by_scenario(found: Findings) -> dict[int, Ints]:
    groups: dict[int, list[int]] = {}
    for place, key in enumerate(found.scenarios.points.identities().tolist()):
        groups.setdefault(key, []).append(place)
    return {key: np.array(places) for key, places in groups.items()}


def _come_back(scores: list[tuple[set[float], set[float]]]) -> bool:
    """Whole numbers don't count, and nor do a few of many: verdicts, counts and rounded scores agree by chance."""
    telling = [(a, b) for a, b in scores if any(np.isfinite(score) and score % 1 for score in a | b)]
    equal = {frozenset(a) for a, b in telling if a == b}
    return len(equal) >= max(_EQUAL_SCORES, len(telling) / 2)


def beyond_luck(pairs: list[Pair], first: Findings, second: Findings) -> Bools:
    """For pairs that the first build always passed: whether the second's failures are more than luck explains.

    A pair's luck is the first build's own chance of failing there, or Fisher's exact test on the replicates. Of many
    pairs some fail by luck, so a pair counts only while the luck of all those with less adds up to `LUCK`.
    """
    if not pairs:
        return np.zeros(0, dtype=bool)
    luck = chances(first, first.scenarios.points[[int(pair.first[0]) for pair in pairs]])
    luck = np.minimum(luck * [len(pair.second) for pair in pairs], 1)
    summed = np.array([luck[luck <= own].sum() for own in luck])
    counted = np.array([_by_replicates(pair, second) for pair in pairs]) * len(pairs)
    return np.array([pair.exact for pair in pairs]) | (np.minimum(summed, counted) <= LUCK)


def _by_replicates(pair: Pair, second: Findings) -> float:
    failures, runs = int(second.failed[pair.second].sum()), len(pair.second)
    return float(hypergeom.sf(failures - 1, runs + len(pair.first), failures, runs))


def chances(found: Findings, points: Points) -> Floats:
    """That the build fails (m,). With no model, as when it has never failed, it is Laplace's rule of succession."""
    if found.belief:
        return found.belief.chances(points)
    return np.full(len(points), (found.failed.sum() + 1) / (len(found.runs) + 2))
