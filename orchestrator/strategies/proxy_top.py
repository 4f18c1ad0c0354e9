"""`proxy-top`: run what looked worst in simulation."""

import numpy as np

from orchestrator.domain import Floats, Points
from orchestrator.strategies.base import Choices, Evidence, Results, Strategy
from orchestrator.strategies.candidates import Lookup, fill_at_random, highest


def share_below(values: Floats, ordered: Floats) -> Floats:
    """The share of the sorted `ordered` that lies under each value, ties counting half."""
    return (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / (2 * len(ordered))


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
