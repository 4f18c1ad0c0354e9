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
from orchestrator.strategies.fused.turns import in_turns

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
        def choose(part: Evidence, share: int, chosen: Points) -> Choices:
            if len(chosen):
                part = part.with_runs(Points.join([part.taken, chosen]), part.pending, part.runs_left)
            model = FailureModel(part)
            points, exploring = search(part, model, Aim(share, part.taken, self.settings.variety), rng)
            return Choices(points, reasons.for_target(part, model, points, exploring))

        choices = in_turns(evidence, count, choose)
        return fill_at_random(choices, evidence, count, rng, "drawn at random: the search found too few")

    def screening_runs(self, proxy_runs: int, target_runs: int) -> int:
        return min(int(self.settings.screening * proxy_runs), _SCREENED_PER_TARGET_RUN * target_runs)

    def screen(self, evidence: Evidence, request: Screening, rng: np.random.Generator) -> Choices:
        """First a wide, hopeful look; then the finalists. A proxy run is cheap, so half of them explore."""
        ran, tested = evidence.proxies[request.proxy].points, evidence.target.points
        unpaired = tested[tested.new_places(ran)]
        unpaired = unpaired[evidence.domain.contains(unpaired)][: request.count // 2]
        last = request.stage == self.screening_stages - 1
        variety, optimism = self.settings.variety * (1 if last else 1.5), 0.5 if last else 1.0

        def choose(part: Evidence, share: int, chosen: Points) -> Choices:
            aim = Aim(
                share, Points.join([evidence.taken, ran, chosen]), variety, cheap=True, optimism=optimism
            )
            model = FailureModel(part)
            points, exploring = search(part, model, aim, rng)
            return Choices(points, reasons.for_proxy(model, points, exploring, last))

        choices = in_turns(evidence, request.count - len(unpaired), choose)
        pairing = ("the target has run it: shows how far the proxy can be trusted",) * len(unpaired)
        return Choices(Points.join([unpaired, choices.points]), pairing + choices.reasons)
