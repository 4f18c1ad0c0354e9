"""What the peers share: the proxy's help, and the way from a suggestion to a scenario."""

from abc import abstractmethod

import numpy as np

from orchestrator.model.evidence import Evidence, Lookup
from orchestrator.model.gp import squared_distances
from orchestrator.scenarios.domain import Floats, Points
from orchestrator.strategies.base import Choices, Strategy, fill_at_random
from orchestrator.strategies.baselines import worst_on_proxies


def unit(x: Floats) -> Floats:
    return (x - x.min(0)) / np.maximum(np.ptp(x, axis=0), 1e-12)


def principal_components(x: Floats, count: int) -> Floats:
    """x (n, d) on its `count` main axes, scaled as a whole into the unit cube."""
    centred = x - x.mean(0)
    projected = centred @ np.linalg.eigh(centred.T @ centred)[1][:, : -count - 1 : -1]
    return (projected - projected.min(0)) / np.ptp(projected, axis=0).max()


def pool_inputs(evidence: Evidence, most_dims: int | None = None) -> Floats:
    """Each row of a pool as an optimiser sees it: its features, and the score of each proxy known in full."""
    members = evidence.domain.members
    assert members is not None
    x = members.x
    if most_dims and x.shape[1] > most_dims:
        x = principal_components(x, most_dims)
    scores = [Lookup(proxy)(members) for proxy in evidence.proxies]
    return np.hstack([x, *(unit(y[:, None]) for y in scores if not np.isnan(y).any())])


def nearest_open(evidence: Evidence, inputs: Floats, wanted: Floats) -> Points:
    """For each of wanted (m, k) in turn, the untested row of the pool whose inputs (n, k) are nearest."""
    members = evidence.domain.members
    assert members is not None
    free = np.isin(members.member, evidence.domain.untaken_members(evidence.taken))
    rows = []
    for distances in squared_distances(wanted[: free.sum()], inputs):
        rows.append(int(np.where(free, distances, np.inf).argmin()))
        free[rows[-1]] = False
    return members[rows]


def snapped(evidence: Evidence, x: Floats) -> Points:
    points, valid = evidence.domain.snap(x)
    return points[valid]


class Peer(Strategy):
    """With `warm_start`, its first batch is the proxy's worst scenarios, as a user would enqueue them."""

    warm_start = True

    def __init__(self, settings: object = None) -> None:
        super().__init__(settings)
        self._batches = 0

    @abstractmethod
    def suggest(self, evidence: Evidence, count: int, rng: np.random.Generator) -> Points: ...

    def propose(self, evidence: Evidence, count: int, rng: np.random.Generator) -> Choices:
        self._batches += 1
        if self.warm_start and self._batches == 1 and evidence.proxies:
            points = worst_on_proxies(evidence, count, rng)[0]
        else:
            points = self.suggest(evidence, count, rng).without(evidence.taken)
        choices = Choices(points, (type(self).__name__,) * len(points))
        return fill_at_random(choices, evidence, count, rng, "in place of a repeat")
