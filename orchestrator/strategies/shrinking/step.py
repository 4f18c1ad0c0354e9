"""Choosing a shrink's next scenario: the one with the largest expected gain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.domain import Bools, Domain, Floats, Points
from orchestrator.kinds import split_kinds
from orchestrator.strategies.base import Choices, Evidence, Results
from orchestrator.strategies.fused.model import FailureModel
from orchestrator.strategies.shrinking.candidates import milder_than
from orchestrator.strategies.shrinking.tolerances import chance_of_surviving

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
    before, after = domain.changes_from_nominal(attempts.mildest)[0], domain.changes_from_nominal(candidates)
    resets = (after < 1e-9) & (before >= 1e-9)
    best = int(np.argmax(chance * ((before - after).sum(axis=1) + RESET_BONUS * resets.sum(axis=1))))
    names = [feature.name for feature, reset in zip(domain.features, resets[best], strict=True) if reset]
    reason = f"{after[best].sum():.2f} from nominal, in place of {before.sum():.2f}"
    return Choices(candidates[[best]], (f"{reason}; resets {', '.join(names)}" if names else reason,))


def _chance_from_attempts(
    domain: Domain, attempts: Attempts, candidates: Points, rng: np.random.Generator
) -> Floats:
    origin = attempts.start.x[0]
    moves, tried = domain.changes(candidates, origin), domain.changes(attempts.tried, origin)
    # A pool's rows also differ in features that were at nominal already.
    reach = np.maximum(domain.changes_from_nominal(attempts.start)[0], moves.max(axis=0, initial=0.0))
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
