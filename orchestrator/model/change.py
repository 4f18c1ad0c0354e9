"""Where a build fails that an earlier build passed: a posterior over the regions that a short rule can describe.

A Gaussian process blurs an abrupt edge, and needs many runs to see that most parameters don't matter. Here the new
score is the greater of the earlier build's and a region's own, which rises through its edge at any steepness.
Regions are drawn by sequential Monte Carlo (Del Moral, Doucet and Jasra 2006).
"""

from itertools import pairwise

import numpy as np

from orchestrator.model.evidence import Results, share_below
from orchestrator.model.failure import FailureModel
from orchestrator.model.gp import subsample_keeping_worst
from orchestrator.model.warp import Warp
from orchestrator.scenarios.domain import Bools, Domain, Floats, Points

# The prior. Scores are on the earlier build's `Warp`, where they have a spread of 1.
_CONDITIONS = 1.0, 0.8, 0.15  # the chance that a region has a first, a second and a third
_SLANTED, _TWO_SIDED = 0.2, 0.4  # the chance that a condition is so
_STEEPNESS = 2.0, 500.0  # log-uniform: the rise in a region's score over a parameter's whole range
_BLUR = 0.3  # how closely a region gives a score
_FLUKE = 0.02  # the chance of a result that neither the earlier build nor the region explains

_DRAWS, _STAGES = 2048, 8
_MOST_CHANGES, _MOST_RUNS = 4, 200


class ChangeModel:
    """A function of the results alone. `old` is the earlier build's model, and `old_y` are its scores.

    A region is coded as (3, 7) numbers from 0 to 1, a row for each condition, so that the prior is uniform.
    The sampler makes `moves` at each stage.
    """

    def __init__(
        self,
        domain: Domain,
        threshold: float,
        new: Results,
        old: FailureModel,
        old_y: Floats,
        moves: int = 10,
    ) -> None:
        self._old, self._rng = old, np.random.default_rng(0)
        self._sample = np.sort(self._columns(domain.sample(_DRAWS // 2, self._rng)))
        features = [(f.columns.start, f.columns.stop) for f in domain.features]
        # One condition in five is on the last of `_columns`.
        self._features = np.array(features * 4 + [(domain.dims, domain.dims + 1)] * len(features)).T
        rows = subsample_keeping_worst(new.y, _MOST_RUNS)
        points, y = new.points[rows], new.y[rows]
        _, scenario, repeats = np.unique(points.identities(), return_inverse=True, return_counts=True)
        self._runs, self._weights = self._ranks(points), np.float32(1) / repeats[scenario]
        passing = 1 - old.search_probability(points)
        self._levels, self._under = _brackets(points, y, passing, threshold, old, Warp.of(old_y, threshold))

        self.left_out = np.full(len(new), np.nan)
        """Each result's chance of failure (n,), given all the others. NaN for one that was repeated, or not read."""
        self.found: list[Floats] = []
        """For each change that the runs point to, draws (p, 3, 7) of its region."""
        while True:
            regions, fit = self._drawn(moves)
            better = fit > 1  # than no further change, by a factor of e
            if better.mean() < 1 / 4 or len(self.found) == _MOST_CHANGES:
                break
            self.found.append(regions[better])
            without = 1 / self._ratios(regions)  # importance weights that take each result out again
            passing *= np.average(~self.inside(regions, points), axis=0, weights=without)
            self._under *= self._region_under(regions[better]).mean(1)
        self.unseen = regions
        """Draws of the regions in which one more change may still hide."""
        self.left_out[rows] = np.where(repeats[scenario] == 1, 1 - passing, np.nan)

    def inside(self, regions: Floats, points: Points) -> Bools:
        """(p, m): which of the scenarios each region holds."""
        return self._scores(regions, self._ranks(points)) > 0

    def chances(self, points: Points) -> Floats:
        """That each scenario (m,) lies in the region of a change that was found."""
        ranks = self._ranks(points)
        outside = ((self._scores(regions, ranks) <= 0).mean(0) for regions in self.found)
        return np.asarray(1 - np.prod([np.ones(len(points)), *outside], axis=0))

    def _columns(self, points: Points) -> Floats:
        """(d + 1, m). The last is the earlier build's chance of failure, since a failing region may simply grow."""
        return np.vstack([points.x.T, self._old.search_probability(points)])

    def _ranks(self, points: Points) -> np.ndarray:
        """(d + 1, m), from −1/2 to 1/2. In single precision, like all that is computed for each region."""
        return np.array(list(map(share_below, self._columns(points), self._sample)), dtype=np.float32) - 0.5

    def _scores(self, regions: Floats, ranks: np.ndarray) -> np.ndarray:
        """(p, m): steepness · the distance inside the nearest limit."""
        (starts, stops), codes = self._features, regions.astype(np.float32)
        depth = np.full((len(regions), ranks.shape[1]), np.inf, dtype=np.float32)
        for condition, chance in enumerate(_CONDITIONS):
            rows = np.flatnonzero(regions[:, condition, 0] < chance)
            # Each parameter is as likely as any other, however many columns encode it.
            within, feature = np.modf(regions[rows, condition, 1:3].T * len(starts) % len(starts))
            a, b = (starts[feature.astype(int)] + within * (stops - starts)[feature.astype(int)]).astype(int)
            slant, form, one, other = codes[rows, condition, 3:].T[:, :, None]
            weight = np.where(slant < _SLANTED, 2 * slant / _SLANTED - 1, 0)
            along = (1 - np.abs(weight)) * ranks[a] + weight * ranks[b] + 0.5
            other = np.where(form < _TWO_SIDED, other, np.copysign(np.inf, other - 0.5))
            inside = np.minimum(along - np.minimum(one, other), np.maximum(one, other) - along)
            depth[rows] = np.minimum(depth[rows], inside)
        least, most = _STEEPNESS  # its code is the first condition's first, which is otherwise spare
        return np.asarray(depth * least * (most / least) ** codes[:, 0, :1])

    def _region_under(self, regions: Floats) -> np.ndarray:
        """(2, p, n): the chance that a region's own score at each run is under that run's levels."""
        return (
            np.asarray(1 + np.tanh((self._levels[:, None] - self._scores(regions, self._runs)) / _BLUR)) / 2
        )

    def _ratios(self, regions: Floats) -> np.ndarray:
        """(p, n): each result's likelihood with each region, over that without it."""
        low, high = self._under[:, None] * self._region_under(regions)
        changed, unchanged = (
            np.maximum(p, 0) + _FLUKE for p in (high - low, self._under[1] - self._under[0])
        )
        return np.asarray(changed / unchanged)

    def _fit(self, regions: Floats) -> Floats:
        """(p,): the log likelihood ratio. A scenario counts once, however often it was run."""
        return np.asarray(np.log(self._ratios(regions)) @ self._weights)

    def _drawn(self, moves: int) -> tuple[Floats, Floats]:
        """Regions from the posterior, and their `_fit`. The likelihood comes in by stages, with Metropolis moves."""
        rng, every = self._rng, np.arange(_DRAWS)
        regions = rng.random((_DRAWS, len(_CONDITIONS), 7))
        fit = self._fit(regions)
        for before, power in pairwise(np.linspace(0, 1, _STAGES + 1) ** 1.5):
            weights = np.cumsum(np.exp((power - before) * (fit - fit.max())))
            kept = np.searchsorted(weights / weights[-1], (every + 0.5) / _DRAWS)
            regions, fit = regions[kept], fit[kept]
            for _ in range(moves):
                # A short step changes a few of one condition's numbers, and a long one draws it afresh.
                size = 10 ** rng.uniform(-1.7, 0.5, (_DRAWS, 1))
                step = (
                    size * rng.standard_normal((_DRAWS, 7)) * ((rng.random((_DRAWS, 7)) < 0.3) | (size > 1))
                )
                moved, condition = regions.copy(), rng.integers(len(_CONDITIONS), size=_DRAWS)
                moved[every, condition] = (moved[every, condition] + step) % 1
                new = self._fit(moved)
                taken = power * (new - fit) > -rng.standard_exponential(_DRAWS)
                regions[taken], fit[taken] = moved[taken], new[taken]
        some = rng.choice(_DRAWS, _DRAWS // 2, replace=False)
        return regions[some], fit[some]


def _brackets(
    points: Points, y: Floats, passing: Floats, threshold: float, old: FailureModel, warp: Warp
) -> tuple[np.ndarray, np.ndarray]:
    """Each (2, n): two levels between which each result lies, and the earlier build's chance of scoring under them.

    Failure begins at 0. How badly a run failed is not read, since an abrupt fault's score says nothing of its edge.
    """
    if not len(y):
        return np.zeros((2, 0), np.float32), np.zeros((2, 0), np.float32)
    failed = y >= threshold
    levels, under = np.array([[-np.inf], [0]]), np.array([0 * passing, passing])
    if not warp.verdicts:
        z = warp(y) + np.array([[-_BLUR], [_BLUR]])
        low, high = warp.inverse(z)
        levels = np.minimum(z - warp(np.array(threshold)), 0)
        under = np.minimum([1 - old.chance_as_bad(points, low), old.chance_as_mild(points, high)], passing)
    levels = np.where(failed, np.array([[0], [np.inf]]), levels)
    return levels.astype(np.float32), np.where(failed, [passing, np.ones(len(y))], under).astype(np.float32)
