"""The hunt for regressions: scenarios that this build may fail, where the latest earlier build passed."""

from dataclasses import replace

import numpy as np

from orchestrator.domain import Bools, Floats, Points
from orchestrator.strategies.base import Evidence
from orchestrator.strategies.fused.model import FailureModel


class Baseline:
    """What is believed of the latest earlier build."""

    def __init__(self, evidence: Evidence) -> None:
        *older, latest = evidence.earlier
        failed = evidence.fails(latest.y)
        self._model = FailureModel(replace(evidence, target=latest, earlier=tuple(older)))
        passes = latest.points[~failed].without(latest.points[failed])
        self.passes = passes[evidence.domain.contains(passes)]

    def chances(self, points: Points) -> Floats:
        """That it failed (m,)."""
        return self._model.promise(points) if len(points) else np.zeros(0)

    def paired(self, points: Points) -> Bools:
        """Which (m,) it ran, and passed."""
        return points.places_in(self.passes) >= 0
