"""Drawing from a polytope, by many hit-and-run chains at once (Smith 1984).

Each move picks a line through a chain's position, and a point on the part of that line which lies inside. Where the
density is not flat, the point is found by slice sampling (Neal 2003). Samplers such as hopsy's know no steps,
which the values here must stay on.
"""

import math
from functools import cached_property
from itertools import cycle, islice

import numpy as np

from orchestrator.campaign.polytope import Polytope
from orchestrator.domain import Floats

CHAINS = 1024
MAX_BURN_IN = 4000
MAX_TRIES = 8  # on one line, after which a chain stays where it is


class HitAndRun:
    def __init__(self, polytope: Polytope, *, in_service: bool) -> None:
        self.polytope = polytope
        self._densities = {
            place: density
            for place, axis in enumerate(polytope.axes.values())
            if (density := axis.log_density(in_service=in_service))
        }
        self._free = int(polytope.free.sum())
        self._stepped_pivots = polytope.stepped & ~polytope.free

    @cached_property
    def _mixed_chains(self) -> Floats:
        """Positions (CHAINS, d) that have forgotten their start; none if no position is possible."""
        if self.polytope.start is None:
            return np.empty((0, len(self.polytope.axes)))
        moves = min(MAX_BURN_IN, 300 + 6 * self._free**2)
        chains = self._walk(np.tile(self.polytope.start, (CHAINS, 1)), moves, np.random.default_rng(0))
        return chains[np.isfinite(self._log_density(chains))]

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Positions (count, d), or none. Each round of draws walks on from the last."""
        chains, rounds = self._mixed_chains, []
        for _ in range(math.ceil(count / len(chains)) if len(chains) else 0):
            chains = self._walk(chains, 8 + 4 * self._free, rng)
            rounds.append(rng.permutation(chains))
        return np.concatenate(rounds)[:count] if rounds else chains[:0]

    def _log_density(self, positions: Floats) -> Floats:
        total = np.zeros(len(positions))
        values = self.polytope.unrounded(positions) if self._densities else positions
        for place, density in self._densities.items():
            total += density(values[:, place])
        return total

    def _walk(self, chains: Floats, moves: int, rng: np.random.Generator) -> Floats:
        kinds = [self._one_number, self._two_numbers, self._between_chains]
        if len(set(self.polytope.stepped[self.polytope.free].tolist())) > 1:
            kinds.append(self._between_chains_without_steps)
        for kind in islice(cycle(kinds), moves if self._free else 0):
            chains = self._move(chains, kind(chains, rng), rng)
        return chains

    # Each kind of direction gives a change of the free numbers (chains, free), in whole steps where they have them.

    def _one_number(self, chains: Floats, rng: np.random.Generator) -> Floats:
        return np.eye(self._free)[rng.integers(self._free, size=len(chains))]

    def _two_numbers(self, chains: Floats, rng: np.random.Generator) -> Floats:
        signs = rng.choice([-1.0, 1.0], (len(chains), 1), p=[0.75, 0.25])  # a trade keeps a sum
        return self._one_number(chains, rng) + signs * self._one_number(chains, rng)

    def _between_chains(self, chains: Floats, rng: np.random.Generator) -> Floats:
        """From one other chain to another, which follows the polytope's shape however slanted and thin it is."""
        first, second = rng.integers(len(chains), size=(2, len(chains)))
        change = chains[first] - chains[second]
        return np.where(self.polytope.stepped, np.round(change), change)[:, self.polytope.free]

    def _between_chains_without_steps(self, chains: Floats, rng: np.random.Generator) -> Floats:
        return np.asarray(self._between_chains(chains, rng) * ~self.polytope.stepped[self.polytope.free])

    def _move(self, chains: Floats, changes: Floats, rng: np.random.Generator) -> Floats:
        polytope, count = self.polytope, len(chains)
        directions = changes @ polytope.basis
        low, high = polytope.chord(chains, directions)
        # Along a line that changes a stepped number, t is whole. Each whole t owns the interval that rounds to it.
        whole = np.asarray(changes[:, polytope.stepped[polytope.free]].any(axis=1))
        low = np.where(whole, np.ceil(low - 1e-7) - 0.5, low)
        high = np.where(whole, np.floor(high + 1e-7) + 0.5, high)
        here = np.where(whole, rng.random(count) - 0.5, 0)
        level = self._log_density(chains) - rng.standard_exponential(count)
        moved, waiting = chains.copy(), np.arange(count)
        for _ in range(MAX_TRIES):
            t = low[waiting] + rng.random(len(waiting)) * (high - low)[waiting]
            tried = chains[waiting] + np.where(whole[waiting], np.round(t), t)[:, None] * directions[waiting]
            pivots = tried[:, self._stepped_pivots]
            on_steps = (np.abs(pivots - np.round(pivots)) < 1e-6).all(axis=1)
            taken = on_steps & (self._log_density(tried) >= level[waiting])
            moved[waiting[taken]] = tried[taken]
            waiting, t = waiting[~taken], t[~taken]
            if not len(waiting):
                break
            before = t < here[waiting]
            low[waiting[before]], high[waiting[~before]] = t[before], t[~before]
        return moved
