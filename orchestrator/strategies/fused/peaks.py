"""A proxy's local maxima. A mode that the proxy underrates may still show there, as a bump that passes."""

import numpy as np

from orchestrator.domain import Bools, Floats, Points
from orchestrator.strategies.base import Evidence
from orchestrator.strategies.candidates import highest
from orchestrator.surrogates.kernels import squared_distances

_WORST_RUNS = 200  # of each proxy, among which peaks are sought
_NEIGHBOURS = 20


def at_untried_peak(evidence: Evidence, points: Points, relevance: Floats) -> Bools:
    """(m,): which points are worse on some proxy than the runs around them, with no target run as near."""
    stretch, found = np.sqrt(relevance), np.zeros(len(points), dtype=bool)
    for proxy in evidence.proxies:
        if len(proxy) <= _NEIGHBOURS:
            continue
        rows = highest(proxy.y, 10 * _WORST_RUNS)  # the worst first
        x, y, count = proxy.points.x[rows] * stretch, proxy.y[rows], min(_WORST_RUNS, len(proxy) // 2)
        apart = squared_distances(x[:count], x)
        radius = np.partition(apart, _NEIGHBOURS, axis=1)[:, _NEIGHBOURS]
        alone_on_top = ((apart <= radius[:, None]) & (y >= y[:count, None])).sum(1) == 1
        untried = squared_distances(x[:count], evidence.taken.x * stretch).min(1, initial=np.inf) > radius / 4
        peaks = proxy.points[rows[:count][alone_on_top & untried]]
        found |= np.isin(points.identities(), peaks.identities())
    return found
