"""The baselines that fit no model: `random`, and `proxy-top`, which runs what looked worst in simulation."""

import numpy as np

from orchestrator.model.evidence import Evidence, Lookup, Results, highest, share_below
from orchestrator.scenarios.domain import Floats, Points
from orchestrator.strategies.base import Choices, Strategy, fill_at_random

REASON = "drawn at random"


class Uniform(Strategy):
    """Draws among the scenarios not yet run, as they occur in service."""

    def propose(self, evidence: Evidence, count: int, rng: np.random.Generator) -> Choices:
        points = evidence.domain.sample_untaken(count, evidence.taken, rng)
        choices = Choices(points, (REASON,) * len(points))
        return (
            fill_at_random(choices, evidence, count, rng, REASON)
            if evidence.domain.has_distribution
            else choices
        )


def worst_on_proxies(evidence: Evidence, count: int, rng: np.random.Generator) -> tuple[Points, Floats]:
    """Up to `count` open scenarios, worst first, and their mean rank (0 to 1) on the proxies."""
    proxies = [proxy for proxy in evidence.proxies if len(proxy)]
    if not proxies:
        return evidence.taken[:0], np.empty(0)
    reach = 50 * (count + len(evidence.taken))
    points = Points.join([_worst(proxy, reach, rng) for proxy in proxies])
    points = points[evidence.domain.contains(points)].without(evidence.taken)
    ranks = []
    for proxy in proxies:
        values = Lookup(proxy)(points)
        ranks.append(np.where(np.isnan(values), np.nan, share_below(values, np.sort(proxy.y))))
    rank = np.nanmean(ranks, axis=0)
    best = np.lexsort((rng.random(len(rank)), -rank))[:count]
    return points[best], rank[best]


def _worst(results: Results, count: int, rng: np.random.Generator) -> Points:
    # Shuffled first, so that ties, as from a pass/fail proxy, don't follow the order of the file.
    order = rng.permutation(len(results))
    return results.points[order[highest(results.y[order], count)]]


class ProxyTop(Strategy):
    """Takes the scenarios with the worst proxy results first. It never looks at the target's."""

    def propose(self, evidence: Evidence, count: int, rng: np.random.Generator) -> Choices:
        points, ranks = worst_on_proxies(evidence, count, rng)
        reasons = tuple(f"the worst left on the proxy: worse than {rank:.1%} of its runs" for rank in ranks)
        return fill_at_random(
            Choices(points, reasons), evidence, count, rng, "drawn at random: no proxy result is left"
        )
