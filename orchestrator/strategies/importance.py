"""Importance sampling for the failure rate: drawing from a frame of scenarios, guided by chances of failure."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from orchestrator.domain import MAX_BLOCKS, Bools, Domain, Floats, Ints, Points
from orchestrator.strategies.base import Evidence
from orchestrator.strategies.candidates import highest
from orchestrator.strategies.fused.errors import ErrorModel
from orchestrator.strategies.fused.model import FailureModel

FRAME, _FRAME_NUMBERS = 2**17, 2**24  # scenarios, and the most numbers that they may hold in all
UNGUIDED = 1 / 3  # of the probability follows service alone, which bounds every weight by 3
_ASKED_IN_FULL, _PROBES, _KEPT = 2048, 768, 8


@dataclass(frozen=True)
class Frame:
    """The different scenarios that are drawn from, and the share (n,) of service that each stands for."""

    points: Points
    shares: Floats
    size: int  # of the sample that they came from; 0 where they are the whole domain

    @staticmethod
    def of(domain: Domain, rng: np.random.Generator) -> "Frame":
        if domain.members is not None:
            count = len(domain.members)
            return Frame(
                domain.members, np.full(count, 1 / count) if domain.weights is None else domain.weights, 0
            )
        wanted, parts, found = min(FRAME, _FRAME_NUMBERS // domain.dims), [], 0
        for block in islice(domain.service_stream(rng, even=False), MAX_BLOCKS):
            parts.append(block)
            if (found := found + len(block)) >= wanted:
                break
        sample = Points.join(parts)[:wanted]
        _, first, counts = np.unique(sample.identities(), return_index=True, return_counts=True)
        return Frame(sample[first], counts / len(sample), len(sample))


@dataclass(frozen=True)
class Pick:
    """One draw. The arrays have an item for each row of the chances that were given, and a last one for any."""

    place: int
    probability: float
    max_weight: float
    chance: Floats
    expected: Floats
    max_weighted_chance: Floats


def _order(odds: Floats, stays: Bools, count: int, rng: np.random.Generator) -> Ints:
    """Each place comes up after an exponential wait at the rate of its odds: once, or again and again if it stays."""
    promptness = odds / rng.standard_exponential(len(odds))
    if not stays.any():
        return highest(promptness, count)
    total = odds[stays].sum()
    places = np.r_[np.flatnonzero(~stays), rng.choice(np.flatnonzero(stays), count, p=odds[stays] / total)]
    return np.asarray(
        places[highest(np.r_[promptness[~stays], total / rng.standard_exponential(count).cumsum()], count)]
    )


def draw(
    shares: Floats, stays: Bools, chances: Floats, count: int, rng: np.random.Generator
) -> Iterator[Pick]:
    """Up to `count` places of `shares` (n,), given chances of failure (requirements, n). Only one that `stays` recurs.

    A third of the probability follows service, which guards against a wrong model. The rest is shared among the
    requirements: half follows the chance p, which proves the rate's lower end, and half √(p(1 − p)), which
    gives the least variance if the model is right.
    """
    guides = [g for p in chances for g in (p, np.sqrt(p * (1 - p))) if shares @ g > 1e-200]
    density = np.full(len(shares), (UNGUIDED if guides else 1) / shares.sum())
    for guide in guides:
        density += (1 - UNGUIDED) / len(guides) * guide / (shares @ guide)
    odds, chances = shares * density, np.vstack([chances, 1 - np.prod(1 - chances, axis=0)])
    places = _order(odds, stays, count, rng)
    others = np.ones(len(shares), dtype=bool)
    others[places] = stays[places]
    other_odds, other_failures = odds[others].sum(), chances @ (shares * others)
    most, most_chance = 1 / density.min(), (chances / density).max(1)
    for turn, place in enumerate(places.tolist()):
        left = places[turn:][~stays[places[turn:]]]
        total = float(other_odds + odds[left].sum())
        expected = other_failures + chances[:, left] @ shares[left]
        yield Pick(place, odds[place] / total, most * total, chances[:, place], expected, most_chance * total)


def failure_chances(parts: Sequence[Evidence], points: Points, rng: np.random.Generator) -> Floats:
    """(requirements, m), from the search's own model. It is 0 while the target's scores are all equal."""
    rows = []
    for evidence in parts:
        model, errors = FailureModel(evidence), ErrorModel(evidence)
        if not model.gives_chances:
            rows.append(np.zeros(len(points)))
            continue
        ask = partial(_chances, model, errors)
        # A pool's rows each have a proxy result of their own, which no neighbour can stand in for.
        rows.append(ask(points) if evidence.domain.has_rows else _interpolated(ask, points, rng))
    return np.array(rows)


def _chances(model: FailureModel, errors: ErrorModel, points: Points) -> Floats:
    chances = model.probability(points)
    assert chances is not None
    return chances * (1 - errors.chances(points))


def _interpolated(ask: Callable[[Points], Floats], points: Points, rng: np.random.Generator) -> Floats:
    """Asks at a few points, lets trees guess the rest, and does the same again among the likeliest eighth."""
    if len(points) <= _ASKED_IN_FULL:
        return ask(points)
    from sklearn.ensemble import ExtraTreesRegressor

    probes = points[rng.choice(len(points), _PROBES, replace=False)]
    # A low root keeps apart the small chances, among which the rare failures lie.
    trees = ExtraTreesRegressor(4, random_state=0).fit(probes.x, ask(probes) ** 0.125)
    roots = trees.predict(points.x)
    likeliest: Ints = np.argpartition(-roots, len(points) // _KEPT)[: len(points) // _KEPT]
    chances = np.square(np.square(np.square(roots))).clip(0, 1)
    chances[likeliest] = _interpolated(ask, points[likeliest], rng)
    return np.asarray(chances)
