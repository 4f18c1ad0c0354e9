"""Finds the best candidates: by a scan of a pool, or by a few generations of search in a space."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from orchestrator.domain import Bools, Domain, Floats, Points
from orchestrator.strategies.base import Evidence
from orchestrator.strategies.candidates import highest
from orchestrator.strategies.fused.kinds import KindNovelty
from orchestrator.strategies.fused.model import FailureModel
from orchestrator.strategies.fused.variety import Variety

_CLOSE_LOOK = 400
_SCANNED = 200_000
_ROWS_AT_ONCE = 4096
_FRESH = 256
_FROM_PROXY = 400
_PARENTS = 24
_CHILDREN = 240
_GENERATIONS = 4


@dataclass(frozen=True)
class Aim:
    """What a search looks for."""

    count: int
    excluded: Points
    variety: float
    cheap: bool = False
    optimism: float = 0.0


def search(
    evidence: Evidence, model: FailureModel, aim: Aim, rng: np.random.Generator
) -> tuple[Points, Bools]:
    """Up to `aim.count` scenarios, and whether each is meant to explore."""
    members, novelty = evidence.domain.members, KindNovelty(evidence, model.relevance)

    def worth(points: Points, rough: bool = False) -> Floats:
        return model.promise(points, aim.optimism, rough) * novelty(points)

    points = (
        _starting_points(evidence, aim, rng) if members is None else _scan(members, evidence, worth, aim, rng)
    )
    chance = worth(points)
    variety = Variety(evidence, model.relevance, points.x, chance, aim.variety)
    for _ in range(_GENERATIONS if members is None and len(points) else 0):
        best = variety.pick(points.x, chance, _PARENTS, aim.cheap).places
        parents = np.r_[points.x[best], rng.permutation(variety.failures)[: _PARENTS // 3]]
        children = _offspring(evidence.domain, parents, rng)
        points, chance = (
            Points.join([points, children]),
            np.r_[chance, worth(children)],
        )
    new = points.new_places(aim.excluded)
    picks = variety.pick(points.x[new], chance[new], aim.count, aim.cheap)
    return points[new[picks.places]], picks.exploring


def _scan(
    members: Points, evidence: Evidence, worth: Callable[..., Floats], aim: Aim, rng: np.random.Generator
) -> Points:
    """The members that a rough forecast likes best, and a few others for the picks that explore."""
    rows = rng.permutation(evidence.domain.untaken_members(aim.excluded))
    count = max(_CLOSE_LOOK, 2 * aim.count)
    if len(rows) <= count:
        return members[rows]
    others = rows[: _CLOSE_LOOK // 4]
    if len(rows) > _SCANNED:
        worst = [proxy.points.member[highest(proxy.y, _SCANNED // 10)] for proxy in evidence.proxies]
        rows = rows[np.isin(rows, np.concatenate([rows[:_SCANNED], *worst]))]
    chunks = (members[rows[start : start + _ROWS_AT_ONCE]] for start in range(0, len(rows), _ROWS_AT_ONCE))
    rough = np.concatenate([worth(chunk, rough=True) for chunk in chunks])
    best = rows[highest(rough, count)]
    return members[np.r_[best, others[~np.isin(others, best)]]]


def _starting_points(evidence: Evidence, aim: Aim, rng: np.random.Generator) -> Points:
    """Random scenarios, and of each proxy's runs the worst, the latest and a sample."""
    count = max(_FRESH, 2 * aim.count)
    fresh = evidence.domain.draw(count + len(evidence.taken), rng)
    parts = [fresh[fresh.new_places(evidence.taken)[:count]]]
    for proxy in evidence.proxies:
        places = np.arange(len(proxy))
        sample = rng.choice(len(proxy), min(len(proxy), _FROM_PROXY // 4), replace=False)
        points = proxy.points[
            np.unique(np.r_[highest(proxy.y, _FROM_PROXY // 2), places[-_FROM_PROXY // 4 :], sample])
        ]
        parts.append(points[evidence.domain.contains(points)])
    points = Points.join(parts)
    return points[points.new_places(evidence.taken)]


def _offspring(domain: Domain, parents: Floats, rng: np.random.Generator) -> Points:
    """Steps of many sizes from the parents, some with a few parameters drawn afresh."""
    x = parents[rng.integers(len(parents), size=_CHILDREN)]
    sizes = np.exp(rng.uniform(np.log(0.02), np.log(0.3), (_CHILDREN, 1)))
    x = x + sizes * rng.standard_normal(x.shape)
    share = rng.random((_CHILDREN, 1)) * (rng.random((_CHILDREN, 1)) < 0.4) * 0.6
    widths = [len(range(domain.dims)[feature.columns]) for feature in domain.features]
    redrawn = np.repeat(rng.random((_CHILDREN, len(widths))) < share, widths, axis=1)
    points, valid = domain.snap(np.clip(np.where(redrawn, rng.random(x.shape), x), 0, 1))
    return points[valid]
