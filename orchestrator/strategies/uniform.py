"""`random`: the baseline that learns nothing."""

import numpy as np

from orchestrator.strategies.base import Choices, Evidence, Strategy
from orchestrator.strategies.candidates import fill_at_random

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
