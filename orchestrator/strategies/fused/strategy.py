"""Chooses the target's runs, and the proxy runs that prepare them."""

from typing import Annotated

import numpy as np
from pydantic import Field

from orchestrator.domain import Points
from orchestrator.strategies.base import Choices, Evidence, Screening, Settings, Strategy
from orchestrator.strategies.candidates import fill_at_random
from orchestrator.strategies.fused import reasons
from orchestrator.strategies.fused.model import FailureModel
from orchestrator.strategies.fused.search import Aim, search

_SCREENED_PER_TARGET_RUN = 6


class FusedSettings(Settings):
    variety: Annotated[float, Field(ge=0, le=10)] = 1.0
    screening: Annotated[float, Field(ge=0, le=0.9)] = 0.7


class Fused(Strategy):
    """Takes the scenarios most likely to fail in a way not yet seen."""

    settings_type = FusedSettings
    settings: FusedSettings
    screening_stages = 2

    def propose(self, evidence: Evidence, count: int, rng: np.random.Generator) -> Choices:
        model = FailureModel(evidence)
        aim = Aim(count, evidence.taken, self.settings.variety)
        points, exploring = search(evidence, model, aim, rng)
        choices = Choices(points, reasons.for_target(evidence, model, points, exploring))
        return fill_at_random(choices, evidence, count, rng, "drawn at random: the search found too few")

    def screening_runs(self, proxy_runs: int, target_runs: int) -> int:
        return min(int(self.settings.screening * proxy_runs), _SCREENED_PER_TARGET_RUN * target_runs)

    def screen(self, evidence: Evidence, request: Screening, rng: np.random.Generator) -> Choices:
        """First a wide, hopeful look; then the finalists. A proxy run is cheap, so half of them explore."""
        ran, tested = evidence.proxies[request.proxy].points, evidence.target.points
        unpaired = tested[tested.new_places(ran)]
        unpaired = unpaired[evidence.domain.contains(unpaired)][: request.count // 2]
        last = request.stage == self.screening_stages - 1
        aim = Aim(
            request.count - len(unpaired),
            Points.join([evidence.taken, ran]),
            self.settings.variety * (1 if last else 1.5),
            cheap=True,
            optimism=0.5 if last else 1.0,
        )
        model = FailureModel(evidence)
        points, exploring = search(evidence, model, aim, rng)
        pairing = ("the target has run it: shows how far the proxy can be trusted",) * len(unpaired)
        return Choices(
            Points.join([unpaired, points]), pairing + reasons.for_proxy(model, points, exploring, last)
        )
