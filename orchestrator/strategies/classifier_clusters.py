"""`bnn-c` and `gp-c` (Parashar et al. 2024): look for failures where the proxy sees none."""

import numpy as np

from orchestrator.model.evidence import Evidence, Lookup, Results
from orchestrator.scenarios.domain import Bools, Points
from orchestrator.strategies.base import Choices, Strategy, fill_at_random
from orchestrator.strategies.clustering import kmeans
from orchestrator.strategies.surrogates import ProxySurrogates, SurrogateSettings


class BnnC(Strategy):
    """Clusters the scenarios that the proxy passes, and takes from each the one predicted worst."""

    settings_type = SurrogateSettings
    settings: SurrogateSettings

    def __init__(self, settings: SurrogateSettings | None = None) -> None:
        super().__init__(settings)
        self._classifier = ProxySurrogates(self.settings)

    def propose(self, evidence: Evidence, count: int, rng: np.random.Generator) -> Choices:
        candidates = evidence.domain.spread_untaken(self.settings.candidates, evidence.taken, rng)
        passed = candidates[self._passes_proxies(evidence, candidates)]
        picks = []
        if len(passed) and len(evidence.target):
            predicted = self.settings.fit(evidence.target.points.x, evidence.target.y, rng).mean(passed.x)
            picks = [int(rows[np.argmax(predicted[rows])]) for rows in kmeans(passed.x, count, rng)]
            picks.sort(key=lambda place: -predicted[place])
        reasons = ("predicted worst in its group of scenarios that the proxy passes",) * len(picks)
        return fill_at_random(
            Choices(passed[picks], reasons), evidence, count, rng, "drawn at random: no group is left"
        )

    def _passes_proxies(self, evidence: Evidence, points: Points) -> Bools:
        """By a proxy's own verdict where it has run, and elsewhere by a least-squares classifier."""
        passes = np.ones(len(points), dtype=bool)
        for place, proxy in enumerate(evidence.proxies):
            if len(proxy):
                verdicts = Results(proxy.points, evidence.fails(proxy.y).astype(float))
                fails = Lookup(verdicts)(points)
                if (unknown := np.isnan(fails)).any():
                    fails[unknown] = self._classifier(place, verdicts).mean(points.x[unknown])
                passes &= fails < 0.5
        return passes


class GpSettings(SurrogateSettings):
    surrogate: str = "gp"


class GpC(BnnC):
    """The same with a Gaussian process, as its authors had it."""

    settings_type = GpSettings
