"""Searching with a plentiful proxy: a vectorized one that has run thousands of scenarios.

Its value need not be guessed for any candidate. The fill stands in for fresh draws, screening runs the other
candidates by the hundred, and the target is given only scenarios that the proxy has run.
"""

import numpy as np

from orchestrator.model.evidence import Evidence, Results, highest
from orchestrator.scenarios.domain import Bools, Points

_PLENTY = 4000  # results, so that a sample of them is as good as fresh draws
_SAMPLED, _FAILING, _WORST, _LATEST = 1200, 400, 200, 1000  # of a proxy's runs
_PER_TARGET_RUN, _MOST, _LARGEST_SHARE = 100, 20_000, 0.25  # each screening run is an entry in the ledger


def screening_runs(proxy_runs: int, target_runs: int) -> int:
    if proxy_runs < 2 * _PLENTY:
        return 0
    return min(_PER_TARGET_RUN * target_runs, _MOST, int(_LARGEST_SHARE * proxy_runs))


def plentiful(evidence: Evidence) -> list[Results]:
    """A finite domain has no fresh draws to replace, so it counts none."""
    endless = not evidence.domain.is_finite
    return [proxy for proxy in evidence.proxies if endless and proxy.vectorized and len(proxy) >= _PLENTY]


def from_proxies(evidence: Evidence, rng: np.random.Generator) -> Points:
    """A sample of each one's runs and of its failures, its worst runs, and those that were screened last."""
    parts = []
    for proxy in plentiful(evidence):
        failing = np.flatnonzero(evidence.fails(proxy.y))
        places = np.r_[
            rng.choice(len(proxy), _SAMPLED, replace=False),
            rng.choice(failing, min(len(failing), _FAILING), replace=False),
            highest(proxy.y, _WORST),
            np.arange(len(proxy) - _LATEST, len(proxy)),
        ]
        points = proxy.points[np.unique(places)]
        parts.append(points[evidence.domain.contains(points)])
    return Points.join(parts).without(evidence.taken)


def screened(evidence: Evidence, points: Points) -> Bools:
    return np.asarray(np.any([points.places_in(proxy.points) >= 0 for proxy in plentiful(evidence)], axis=0))
