"""What is known of the target and the proxies, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol

import numpy as np

from orchestrator.scenarios.domain import Bools, Domain, Floats, Ints, Points


@dataclass(frozen=True)
class ProxySettings:
    """A calibrated proxy's p uncertain values, each encoded from 0 to 1."""

    settings: Floats
    """(n, p): those that each result was made with. They were drawn from the posterior of the time."""
    centre: Floats
    """(p,): today's best setting."""
    draws: Floats
    """(draws, p) from today's posterior."""


@dataclass(frozen=True)
class Results:
    """One system's finished runs. y (n,) is finite, and oriented so that higher is worse."""

    points: Points
    y: Floats
    kinds: np.ndarray | None = None
    """(n,) texts: what went wrong, with several joined by `+`. None where the system has never said."""
    errors: Points | None = None
    """The scenarios that ended in the system's own error (an exception, a timeout, `invalid`), and have no result.

    None where there is none. Runs that were lost or skipped, and gaps in a pool's column, say nothing of a scenario.
    """
    physics: ProxySettings | None = None
    """Only for a proxy with a `calibrate` table."""

    def __len__(self) -> int:
        return len(self.y)


class Cache(Protocol):
    """Keeps what took long to work out, for the next process. It may forget."""

    def get(self, key: str) -> bytes:
        """Empty if there is nothing."""

    def put(self, key: str, content: bytes) -> None: ...


@dataclass(frozen=True)
class Evidence:
    """All that is known when a batch is chosen. A run fails where y >= threshold.

    `target` may be empty, may hold a scenario several times (replicates), and may hold imported
    scenarios from outside the domain. A proxy's results may be empty or cover any part of the domain.
    """

    domain: Domain
    threshold: float
    target: Results
    proxies: tuple[Results, ...]
    taken: Points
    """Every scenario that the target was ever given, whatever came of it."""
    pending: Points
    """Those of `taken` whose result is still to come."""
    runs_left: int
    """Target runs left, the batch being chosen included."""
    by_requirement: Mapping[str, "Evidence"] = field(default_factory=dict)
    """Where a campaign has several requirements, the evidence on each. y is then the worst normalised margin."""
    goal: Literal["modes", "failures", "rate"] = "modes"
    """The campaign's `search.goal`: to describe every way of failing, to find many failures, or to give a rate."""
    earlier: tuple[Results, ...] = ()
    """The target's results on earlier builds, the latest last. Like a proxy's, they are only hints."""
    turn: int = 0
    """How many scenarios the search has had, less replicates, audits and the like. It rises by one with each pick."""
    alternatives: tuple[Results, ...] = ()
    """For a formula such as `a implies b`, the target's results on each part. A run fails where all are 0 or more."""
    cache: Cache | None = None
    at_the_rig: Points | None = None
    """The scenario that the rig is set up for when this batch begins, if any parameter has a `changeover`."""

    @property
    def hints(self) -> tuple[Results, ...]:
        """All that may predict the target, and is no result of it."""
        return (*self.proxies, *self.earlier)

    def with_runs(self, taken: Points, pending: Points, runs_left: int) -> "Evidence":
        parts = {
            name: part.with_runs(taken, pending, runs_left) for name, part in self.by_requirement.items()
        }
        return replace(self, taken=taken, pending=pending, runs_left=runs_left, by_requirement=parts)

    def fails(self, y: Floats) -> Bools:
        """Which of these scores, be they results or predictions, are failures."""
        return y >= self.threshold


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


def share_below(values: Floats, ordered: Floats) -> Floats:
    """The share of the sorted `ordered` that lies under each value, ties counting half."""
    return (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / (2 * len(ordered))


def rank_correlation(a: Floats, b: Floats) -> float:
    """Spearman's, or 0 where either never varies. Importing scipy.stats would slow every `ask`."""
    if a.min() == a.max() or b.min() == b.max():
        return 0.0
    return float(np.corrcoef(share_below(a, np.sort(a)), share_below(b, np.sort(b)))[0, 1])
