"""Choosing a shrink's next scenario: the one with the largest expected gain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.kinds import split_kinds
from orchestrator.model.evidence import Evidence, Results
from orchestrator.model.failure import FailureModel
from orchestrator.scenarios.domain import (
    Bools,
    Domain,
    Floats,
    Points,
    distance_from_nominal,
    feature_changes,
)
from orchestrator.strategies.base import Choices

# The scenarios that a failure may be shrunk to next.


COUNT = 1500
MIN_GAIN = 0.005  # in distance from nominal; a smaller step is worth no target run


def milder_than(domain: Domain, current: Points, taken: Points, rng: np.random.Generator) -> Points:
    """Valid scenarios that are not taken, and are nearer to nominal than the one in `current`."""

    def usable(points: Points) -> Points:
        gains = distance_from_nominal(domain, current) - distance_from_nominal(domain, points)
        return points[gains >= MIN_GAIN].without(taken)

    if domain.rows:
        assert domain.members is not None
        rows = usable(domain.members)
        distances = feature_changes(domain, rows, current.x[0]).sum(axis=1)
        return rows[np.argsort(distances, kind="stable")[:COUNT]]
    points, valid = _towards_nominal(domain, current, rng)
    if valid.mean() > 0.05:
        return usable(points[valid])
    # Constraints such as a fixed sum forbid moving parameters one by one, but allow a blend of valid scenarios.
    others = domain.draw(COUNT, rng)
    shares = rng.random((len(others), 1))
    blends, blend_is_valid = domain.snap(current.x + shares * (others.x - current.x))
    return usable(Points.join([points[valid], blends[blend_is_valid]]))


def _towards_nominal(domain: Domain, current: Points, rng: np.random.Generator) -> tuple[Points, np.ndarray]:
    """Each parameter is reset, kept, or moved part of the way. How many are reset varies between candidates."""
    shape = (COUNT, len(domain.features))
    reset_share, moved_share = rng.random((2, COUNT, 1))
    moved = np.where(rng.random(shape) < moved_share, rng.random(shape) * rng.random((COUNT, 1)) ** 0.5, 0.0)
    progress = np.where(rng.random(shape) < reset_share, 1.0, moved)
    widths = [feature.columns.stop - feature.columns.start for feature in domain.features]
    x = current.x + np.repeat(progress, widths, axis=1) * (domain.nominal_x - current.x)
    for feature in domain.features:
        if feature.kind == "signal":
            columns = feature.columns
            x[:, columns] = _simpler(
                current.x[0, columns], domain.nominal_x[columns.start], x[:, columns], rng
            )
    return domain.snap(x)


def _simpler(signal: Floats, nominal: float, blended: Floats, rng: np.random.Generator) -> Floats:
    """For most of the `blended` signals (m, points), one of up to three level pieces in its place.

    A piece has the signal's mean or extreme over that stretch, a value nearer to nominal, or nominal itself.
    """
    count, places = len(blended), np.arange(len(signal))
    own = np.flatnonzero(np.abs(np.diff(signal)) > 1e-9) + 1
    cuts = rng.choice(
        np.r_[own, own, places[1:], [len(signal)] * (len(own) + len(signal) // 2)], (count, 2, 1)
    )
    pieces, simple = (places >= cuts).sum(1), np.empty(blended.shape)
    for piece in range(3):
        inside = np.ma.array(np.broadcast_to(signal, blended.shape), mask=pieces != piece)
        options = np.array([each(inside, axis=1).filled(0) for each in (np.ma.mean, np.ma.min, np.ma.max)])
        level = options[rng.integers(3, size=count), np.arange(count)]
        progress = np.choose(rng.integers(3, size=count), [0, rng.random(count) ** 2, 1])
        simple = np.where(pieces == piece, (level + progress * (nominal - level))[:, None], simple)
    return np.where(rng.random((count, 1)) < 0.8, simple, blended)


# The chance that a failure survives a move, from the runs made around it alone.
#
# It needs no score and no proxy, so it guides a shrink where the failure model knows little. A hypothesis gives
# each feature a *tolerance*: how far it can be moved alone before the failure is gone. An idle feature's is
# infinite. Moves of several features add up as in an ellipsoid, which lies between a box and a slanted edge.


DRAWN, KEPT = 30_000, 400  # hypotheses
EXPECTED_CAUSES = 2.5  # how many features a failure is expected to depend on
MAX_CAUSE_SHARE = 0.6  # with few features, each may still be idle
FLUKE = 0.01  # the weight left to a hypothesis for each run that it gets wrong


def chance_of_surviving(
    moves: Floats, reach: Floats, tried: Floats, survived: Bools, rng: np.random.Generator
) -> Floats:
    """For each of the `moves` (m, features), the share (m,) of the fitting hypotheses under which it still fails.

    A tolerance is uniform up to the feature's `reach` (features,). `tried` (n, features) are the moves made so far.
    """
    shape = (DRAWN, len(reach))
    matters = rng.random(shape) < min(MAX_CAUSE_SHARE, EXPECTED_CAUSES / max(1, int((reach > 0).sum())))
    tolerances = np.maximum(reach, 1e-3) * (1 - rng.random(shape))
    curvatures = np.where(matters, tolerances**-2, 0.0)
    mistakes = ((curvatures @ tried.T**2 <= 1) != survived).sum(axis=1)
    weights = FLUKE ** (mistakes - mistakes.min())
    fitting = curvatures[rng.choice(DRAWN, KEPT, p=weights / weights.sum())]
    return np.asarray((moves**2 @ fitting.T <= 1).mean(axis=1))


RESET_BONUS = 0.1  # what a parameter at exactly its nominal value is worth, as a distance
MAX_TRIED = 200  # the nearest of the runs around a failure that are learned from


@dataclass(frozen=True)
class Attempts:
    """One failure, and the runs made on the way from it to nominal."""

    start: Points
    mildest: Points  # the mildest so far that fails in the same way
    tried: Points
    failed_alike: Bools  # for each of `tried`


def next_step(
    evidence: Evidence,
    requirements: Sequence[str],
    kinds: Sequence[str],
    attempts: Attempts,
    rng: np.random.Generator,
) -> Choices:
    """One scenario, or none if no milder one has a chance.

    The expected gain is (distance gained + a bonus for each reset) × the chance that the failure survives the move
    × the failure model's chance that each of the requirements is broken there.
    """
    domain = evidence.domain
    candidates = milder_than(domain, attempts.mildest, evidence.taken, rng)
    chance = _chance_from_attempts(domain, attempts, candidates, rng)
    candidates, chance = candidates[chance > 0], chance[chance > 0]
    if not len(candidates):
        return Choices(candidates, ())
    for name in requirements:
        model = FailureModel(_of_kinds(evidence.by_requirement.get(name, evidence), kinds))
        if (predicted := model.probability(candidates)) is not None:
            chance = chance * np.maximum(predicted, 1e-6)
    before, after = feature_changes(domain, attempts.mildest)[0], feature_changes(domain, candidates)
    resets = (after < 1e-9) & (before >= 1e-9)
    was, now = distance_from_nominal(domain, attempts.mildest)[0], distance_from_nominal(domain, candidates)
    best = int(np.argmax(chance * (was - now + RESET_BONUS * resets.sum(axis=1))))
    names = [feature.name for feature, reset in zip(domain.features, resets[best], strict=True) if reset]
    reason = f"{now[best]:.2f} from nominal, in place of {was:.2f}"
    return Choices(candidates[[best]], (f"{reason}; resets {', '.join(names)}" if names else reason,))


def _moves(domain: Domain, points: Points, origin: Floats) -> Floats:
    """As `feature_changes`, but each third of a signal is a feature, since only one of them may matter."""
    changes = list(feature_changes(domain, points, origin).T)
    for place, feature in reversed(list(enumerate(domain.features))):
        if feature.kind == "signal":
            offsets = (points.x - origin)[:, feature.columns]
            thirds = np.array_split(offsets, min(3, offsets.shape[1]), axis=1)
            changes[place : place + 1] = [np.abs(third.mean(1)) for third in thirds]
    return np.column_stack(changes)


def _chance_from_attempts(
    domain: Domain, attempts: Attempts, candidates: Points, rng: np.random.Generator
) -> Floats:
    origin = attempts.start.x[0]
    moves, tried = (_moves(domain, points, origin) for points in (candidates, attempts.tried))
    # A pool's rows also differ in features that were at nominal already.
    reach = np.maximum(_moves(domain, attempts.start, domain.nominal_x)[0], moves.max(axis=0, initial=0.0))
    nearest = np.argsort(tried.sum(axis=1), kind="stable")[:MAX_TRIED]
    return chance_of_surviving(moves, reach, tried[nearest], attempts.failed_alike[nearest], rng)


def _of_kinds(evidence: Evidence, kinds: Sequence[str]) -> Evidence:
    """The evidence with each failure of another kind as a typical pass, for the systems that name these kinds."""

    def narrowed(results: Results) -> Results:
        failed = evidence.fails(results.y)
        if not kinds or results.kinds is None or failed.all():
            return results
        alike = np.array([set(kinds) <= set(split_kinds(text)) for text in results.kinds], dtype=bool)
        if not alike.any():
            return results
        return replace(results, y=np.where(failed & ~alike, np.median(results.y[~failed]), results.y))

    return replace(
        evidence, target=narrowed(evidence.target), proxies=tuple(map(narrowed, evidence.proxies)), earlier=()
    )
