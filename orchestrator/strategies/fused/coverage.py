"""How well runs cover each pair of parameters. Most faults turn on one or two, and nothing says which."""

from itertools import combinations

import numpy as np

from orchestrator.domain import Domain, Floats
from orchestrator.surrogates.kernels import squared_distances

_REACH = 0.3  # the squared distance that a run speaks for, where that of two random scenarios is 2
_MAX_PAIRS, _REMEMBERED = 64, 500


class PairCoverage:
    """For m candidates x (m, d), given the runs (n, d) so far."""

    def __init__(self, domain: Domain, x: Floats, runs: Floats, rng: np.random.Generator) -> None:
        varying = [f.columns for f in domain.features if x[:, f.columns].var(0).sum() > 1e-12]
        scales = [np.sqrt(2 * x[:, columns].var(0).sum()) for columns in varying]
        self._parts = list(zip(varying, scales, strict=True))
        pairs = list(combinations(range(len(varying)), 2))
        self._pairs = rng.permutation(pairs or [(0, 0)] * len(varying))[:_MAX_PAIRS].tolist()
        self._x, self._nearest = x, np.full((len(self._pairs), len(x)), _REACH)
        self.add(runs[-_REMEMBERED:])

    def add(self, runs: Floats) -> None:
        apart = {}
        for feature in {feature for pair in self._pairs for feature in pair}:
            columns, scale = self._parts[feature]
            apart[feature] = squared_distances(self._x[:, columns] / scale, runs[:, columns] / scale)
        for nearest, (a, b) in zip(self._nearest, self._pairs, strict=True):
            np.minimum(nearest, (apart[a] + apart[b]).min(1, initial=_REACH), out=nearest)

    @property
    def untested(self) -> Floats:
        """(m,): from 0 for a scenario that was run, to 1 where no run is near in any pair of parameters."""
        return self._nearest.mean(0) / _REACH if self._pairs else np.ones(len(self._x))
