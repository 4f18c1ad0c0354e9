"""How new a failure at each scenario would be in its kind."""

import numpy as np

from orchestrator.domain import Floats, Points
from orchestrator.kinds import split_kinds
from orchestrator.strategies.base import Evidence, Results
from orchestrator.surrogates.gp import telling_rows
from orchestrator.surrogates.kernels import squared_distances

_EXAMPLES = 600  # of each system's runs with a kind
_NEIGHBOURS = 3


class KindNovelty:
    """A failure of a kind that was found n times is worth 1 / (1 + n).

    The kind to expect is a proxy's where it has run the scenario and names one. Elsewhere it is that of the
    nearest failures, of the target or of a proxy.
    """

    def __init__(self, evidence: Evidence, relevance: Floats) -> None:
        self._stretch = np.sqrt(relevance)
        target = evidence.target
        failed = [] if target.kinds is None else target.kinds[evidence.fails(target.y)].tolist()
        self._found = [kind for text in failed for kind in split_kinds(text)]
        self._proxies = [self._named(results) for results in evidence.hints if results.kinds is not None]
        examples = [
            self._named(r, evidence.fails(r.y)) for r in (target, *evidence.hints) if r.kinds is not None
        ]
        thinned = [(points, worth, telling_rows(worth, _EXAMPLES)) for points, worth in examples]
        self._x = np.concatenate([target.points.x[:0], *(points.x[rows] for points, _, rows in thinned)])
        self._worth = np.concatenate([[], *(worth[rows] for _, worth, rows in thinned)])

    def _named(self, results: Results, among: np.ndarray | bool = True) -> tuple[Points, Floats]:
        """The runs that name a kind, and what a failure of their rarest one is worth."""
        assert results.kinds is not None
        named = (results.kinds != "") & among
        texts = results.kinds[named].tolist()
        worth = {text: max(1 / (1 + self._found.count(k)) for k in split_kinds(text)) for text in set(texts)}
        return results.points[named], np.array([worth[text] for text in texts], dtype=np.float64)

    def __call__(self, points: Points) -> Floats:
        """(m,) from 0 to 1. It is 1 everywhere while no two kinds differ in worth."""
        if not len(points) or not len(self._worth) or not np.ptp(self._worth):
            return np.ones(len(points))
        apart = squared_distances(points.x * self._stretch, self._x * self._stretch)
        count = min(_NEIGHBOURS, len(self._worth))
        nearest = np.argpartition(apart, count - 1, axis=1)[:, :count]
        # The geometric mean, so that one rare neighbour among common ones counts for little.
        worth = np.exp(np.log(self._worth[nearest]).mean(axis=1))
        for ran, named in self._proxies:
            places = points.places_in(ran)
            worth[places >= 0] = named[places[places >= 0]]
        return np.minimum(worth / self._worth.max(), 1)
