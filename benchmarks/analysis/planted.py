"""Spaces with planted failure regions, and ways of spending runs on them."""

from dataclasses import dataclass

import numpy as np

from orchestrator.model.evidence import Evidence, Results
from orchestrator.scenarios.domain import Points
from orchestrator.scenarios.parameters import Parameter
from orchestrator.scenarios.space import Space

KINDS = ("boxes", "diamonds", "categories")
ROADS = ["dry", "wet", "gravel", "snow", "sand", "ice"]


@dataclass(frozen=True)
class Region:
    """Fails within `radii` of `centre` on `axes`, by the norm `order`; with a `road`, only on that one."""

    axes: np.ndarray
    centre: np.ndarray
    radii: np.ndarray
    order: float
    road: int | None = None

    def score(self, x, shift=0.0):
        offsets = (x[:, self.axes] - self.centre - shift) / self.radii
        distance = np.linalg.norm(offsets, self.order, axis=1) if len(self.axes) else np.full(len(x), 0.5)
        score = 0.5 ** (distance**2)
        return score if self.road is None else score * x[:, self.road - len(ROADS)]


class Planted:
    """Two to six numbers, and one to three regions that each depend on at most three of them."""

    threshold = 0.5

    def __init__(self, kind, rng):
        dims = int(rng.integers(2, 7))
        parameters = {f"p{i}": Parameter(low=-float(i), high=10.0 ** (i % 3)) for i in range(dims)}
        if kind == "categories":
            parameters["road"] = Parameter(choices=ROADS)
        self.space = Space(parameters)
        count = int(rng.integers(1, 4))
        roads = rng.permutation(len(ROADS))
        probe = self.space.draw(4000, rng).x
        for _ in range(1000):
            self.regions = [self._region(kind, dims, int(roads[i]), i, rng) for i in range(count)]
            # Regions may cross, but two that nearly coincide or touch along a side are one region.
            near = np.array([region.score(probe) >= 0.5 ** (1.4**2) for region in self.regions])
            if all((own & (near.sum(0) > 1)).sum() <= 0.2 * own.sum() for own in near):
                break

    @staticmethod
    def _region(kind, dims, road, place, rng):
        if kind == "categories" and place < 2:
            axes = rng.permutation(dims)[: rng.integers(0, 2) if place == 0 else 1]
            return Region(axes, rng.integers(0, 2, len(axes)), rng.uniform(0.3, 0.5, len(axes)), np.inf, road)
        axes = rng.permutation(dims)[: 3 if kind == "boxes" and dims > 2 and rng.random() < 0.3 else 2]
        volume = rng.uniform(0.02, 0.06) * (2 if kind == "diamonds" else 1)
        stretch = np.exp(rng.uniform(-0.3, 0.3, len(axes)))
        radii = volume ** (1 / len(axes)) / 2 * stretch / stretch.prod() ** (1 / len(axes))
        return Region(axes, rng.uniform(radii, 1 - radii), radii, 1 if kind == "diamonds" else np.inf)

    def scores(self, x, shift=0.0):
        """(regions, n)"""
        return np.array([region.score(x, shift) for region in self.regions])

    def target(self, x):
        return self.scores(x).max(0)

    def proxy(self, x, rng):
        return self.scores(x, 0.04).max(0) + 0.05 * rng.standard_normal(len(x))

    def random_runs(self, count, rng):
        return self.space.draw(count, rng)

    def searched_runs(self, strategy, count, rng):
        """Ten random runs, then batches of five, guided by 1,000 runs of a misplaced, noisy proxy."""
        sample = self.space.draw(1000, rng, even=True)
        proxy = Results(sample, self.proxy(sample.x, rng))
        points = self.space.draw(10, rng)
        while len(points) < count:
            target = Results(points, self.target(points.x))
            left = count - len(points)
            evidence = Evidence(self.space, self.threshold, target, (proxy,), points, points[:0], left)
            points = Points.join([points, strategy.propose(evidence, 5, rng).points])
        return points
