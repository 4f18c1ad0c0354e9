"""Sharing runs among a campaign's requirements, so that an easy one doesn't starve a hard one."""

from collections.abc import Callable

from orchestrator.domain import Points
from orchestrator.strategies.base import Choices, Evidence


def in_turns(evidence: Evidence, count: int, choose: Callable[[Evidence, int, Points], Choices]) -> Choices:
    """Each requirement gets an equal share, which carries over from batch to batch.

    `choose` is given the evidence on one requirement, a count, and the scenarios chosen for the others so far.
    A requirement that neither system gives a value for is left out.
    """
    parts = {
        name: part
        for name, part in evidence.by_requirement.items()
        if len(part.target) or any(map(len, part.hints))
    }
    points, reasons = evidence.taken[:0], tuple[str, ...]()
    if not parts:
        return choose(evidence, count, points)
    turns = [(evidence.turn + place) % len(parts) for place in range(count)]
    for index, (name, part) in enumerate(parts.items()):
        if share := turns.count(index):
            choices = choose(part, share, points)
            points = Points.join([points, choices.points])
            reasons += tuple(f"for {name}: {reason}" for reason in choices.reasons)
    return Choices(points, reasons)
