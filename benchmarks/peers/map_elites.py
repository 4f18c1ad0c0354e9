"""pyribs' CVT-MAP-Elites with the Iso+LineDD emitter. The measures are the scenario itself.

Fifty runs are far too few for it, so it evolves on the proxy, and the target gets the best elites. Where
there is no proxy, or the paired runs show it to be useless, it evolves on the target.
"""

import numpy as np
from ribs.archives import CVTArchive
from ribs.emitters import IsoLineEmitter
from scipy.stats import spearmanr

from benchmarks.peers.common import Peer, nearest_open, principal_components, snapped
from orchestrator.model.evidence import Evidence, Lookup, Results, highest
from orchestrator.scenarios.domain import Floats, Points
from orchestrator.strategies.base import Choices, Screening

_CELLS = 25
_MOST_MEASURES = 24
_USEFUL = 0.2  # rank correlation


class MapElites(Peer):
    warm_start = False
    screening_stages = 2

    def __init__(self, settings: object = None) -> None:
        super().__init__(settings)
        self._centroids: Floats | None = None
        self._pool: Floats | None = None

    def screening_runs(self, proxy_runs: int, target_runs: int) -> int:
        return proxy_runs * 2 // 3

    def screen(self, evidence: Evidence, request: Screening, rng: np.random.Generator) -> Choices:
        proxy = evidence.proxies[request.proxy]
        points = self._offspring(evidence, proxy, request.count, rng).without(proxy.points)
        return Choices(points, ("an elite's offspring",) * len(points))

    def suggest(self, evidence: Evidence, count: int, rng: np.random.Generator) -> Points:
        if not evidence.proxies or not _agrees(evidence.proxies[0], evidence.target):
            return self._offspring(evidence, evidence.target, count, rng)
        proxy = evidence.proxies[0]
        untested = proxy.points.new_places(evidence.taken)
        elites = self._archive(evidence, Results(proxy.points[untested], proxy.y[untested]), rng).data()
        return proxy.points[untested[elites["place"][highest(elites["objective"], count)]]]

    def _coordinates(self, evidence: Evidence, points: Points) -> Floats:
        members = evidence.domain.members
        if members is None or evidence.domain.dims <= _MOST_MEASURES:
            return points.x
        if self._pool is None:
            self._pool = principal_components(members.x, _MOST_MEASURES)
        return self._pool[points.member]

    def _archive(self, evidence: Evidence, results: Results, rng: np.random.Generator) -> CVTArchive:
        x = self._coordinates(evidence, results.points)
        shape = {
            "solution_dim": x.shape[1],
            "ranges": [(0, 1)] * x.shape[1],
            "seed": int(rng.integers(2**31)),
        }
        if self._centroids is None:
            samples = self._coordinates(evidence, evidence.domain.draw(2000, rng))
            self._centroids = CVTArchive(centroids=_CELLS, samples=samples, **shape).centroids
        archive = CVTArchive(centroids=self._centroids, extra_fields={"place": ((), np.int64)}, **shape)
        archive.add(x, results.y, x, place=np.arange(len(x)))
        return archive

    def _offspring(
        self, evidence: Evidence, results: Results, count: int, rng: np.random.Generator
    ) -> Points:
        archive = self._archive(evidence, results, rng)
        emitter = IsoLineEmitter(
            archive,
            x0=np.full(archive.measure_dim, 0.5),
            bounds=[(0, 1)] * archive.measure_dim,
            batch_size=count,
            seed=int(rng.integers(2**31)),
        )
        members = evidence.domain.members
        if members is None:
            return snapped(evidence, emitter.ask())
        return nearest_open(evidence, self._coordinates(evidence, members), emitter.ask())


def _agrees(proxy: Results, target: Results) -> bool:
    scores = Lookup(proxy)(target.points)
    paired = ~np.isnan(scores)
    if len(np.unique(scores[paired])) < 2 or len(np.unique(target.y[paired])) < 2:
        return True
    return bool(spearmanr(scores[paired], target.y[paired]).statistic > _USEFUL)
