"""Where strategies get scenarios that the target has not had."""

import numpy as np

from orchestrator.domain import Floats, Ints, Points
from orchestrator.strategies.base import Choices, Evidence, Results


def fill_at_random(
    choices: Choices, evidence: Evidence, count: int, rng: np.random.Generator, reason: str
) -> Choices:
    """`choices`, topped up to `count` with uniform draws."""
    if (missing := count - len(choices.points)) <= 0:
        return choices
    extra = evidence.domain.draw_untaken(missing, Points.join([evidence.taken, choices.points]), rng)
    return Choices(Points.join([choices.points, extra]), choices.reasons + (reason,) * len(extra))


def at_random(evidence: Evidence, count: int, rng: np.random.Generator, reason: str) -> Choices:
    return fill_at_random(Choices(evidence.taken[:0], ()), evidence, count, rng, reason)


def highest(values: Floats, count: int) -> Ints:
    """The places of the `count` highest values, highest first."""
    if len(values) <= count:
        return np.argsort(-values, kind="stable")
    top = np.argpartition(-values, count)[:count]
    return top[np.argsort(-values[top], kind="stable")]


class Lookup:
    """A system's mean result at the scenarios that it has run."""

    def __init__(self, results: Results) -> None:
        self._known, group = np.unique(results.points.identities(), return_inverse=True)
        self._means = np.bincount(group, results.y / np.bincount(group)[group])

    def __call__(self, points: Points) -> Floats:
        """(m,), NaN where the system has not run."""
        if not len(self._known):
            return np.full(len(points), np.nan)
        keys = points.identities()
        place = np.minimum(np.searchsorted(self._known, keys), len(self._known) - 1)
        return np.where(self._known[place] == keys, self._means[place], np.nan)
