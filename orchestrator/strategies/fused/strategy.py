"""Chooses the target's runs, and the proxy runs that prepare them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from orchestrator.model.evidence import Evidence
from orchestrator.scenarios.domain import Points
from orchestrator.strategies.base import Choices, Screening, Settings, Strategy, fill_at_random
from orchestrator.strategies.fused import reasons
from orchestrator.strategies.fused.acquisition import SearchConstants
from orchestrator.strategies.fused.search import Request, Search


# Sharing runs among a campaign's requirements, so that an easy one doesn't starve a hard one.
def in_turns(evidence: Evidence, count: int, choose: Callable[[Evidence, int, Points], Choices]) -> Choices:
    """Each requirement gets an equal share, which carries over from batch to batch.

    `choose` is given the evidence on one requirement, a count, and the scenarios chosen for the others so far.
    A requirement that neither system gives a value for is left out.
    """
    parts = {
        name: part
        for name, part in evidence.by_requirement.items()
        if len(part.target) or any(map(len, part.hints))
    }
    points, reasons = evidence.taken[:0], tuple[str, ...]()
    if not parts:
        return choose(evidence, count, points)
    turns = [(evidence.turn + place) % len(parts) for place in range(count)]
    for index, (name, part) in enumerate(parts.items()):
        if share := turns.count(index):
            choices = choose(part, share, points)
            points = Points.join([points, choices.points])
            reasons += tuple(f"for {name}: {reason}" for reason in choices.reasons)
    return Choices(points, reasons)


_SCREENED_PER_TARGET_RUN = 6
_OPTIMISM = 0.75  # in standard deviations of a proxy result that is not yet known


class FusedSettings(Settings):
    variety: Annotated[float, Field(ge=0, le=10)] = 1.0
    screening: Annotated[float, Field(ge=0, le=0.9)] = 0.7


class Fused(Strategy):
    """Finds the ways in which the target fails and maps each; or, by `search.goal`, finds many failures."""

    settings_type = FusedSettings
    settings: FusedSettings
    screening_stages = 1
    constants = SearchConstants()

    def propose(self, evidence: Evidence, count: int, rng: np.random.Generator) -> Choices:
        def choose(part: Evidence, share: int, chosen: Points) -> Choices:
            if len(chosen):
                part = part.with_runs(Points.join([part.taken, chosen]), part.pending, part.runs_left)
                part = part if part.at_the_rig is None else replace(part, at_the_rig=chosen[-1:])
            search = Search(part, Request(share, part.taken, self.settings.variety, self.constants), rng)
            points, aims = search.choose()
            return Choices(points, reasons.for_target(part, search.model, points, aims))

        choices = in_turns(evidence, count, choose)
        return fill_at_random(choices, evidence, count, rng, "drawn at random: the search found too few")

    def screening_runs(self, proxy_runs: int, target_runs: int) -> int:
        return min(int(self.settings.screening * proxy_runs), _SCREENED_PER_TARGET_RUN * target_runs)

    def screen(self, evidence: Evidence, request: Screening, rng: np.random.Generator) -> Choices:
        """The runs that the target would be given, if the proxy came out somewhat worse than expected."""
        ran, tested = evidence.proxies[request.proxy].points, evidence.target.points
        unpaired = tested[tested.new_places(ran)]
        unpaired = unpaired[evidence.domain.contains(unpaired)][: request.count // 2]

        def choose(part: Evidence, share: int, chosen: Points) -> Choices:
            excluded = Points.join([evidence.taken, ran, chosen])
            search = Search(
                part,
                Request(
                    share, excluded, self.settings.variety, self.constants, for_proxy=True, optimism=_OPTIMISM
                ),
                rng,
            )
            points, aims = search.choose()
            return Choices(points, reasons.for_proxy(search.model, points, aims))

        choices = in_turns(evidence, request.count - len(unpaired), choose)
        pairing = ("the target has run it: shows how far the proxy can be trusted",) * len(unpaired)
        return Choices(Points.join([unpaired, choices.points]), pairing + choices.reasons)
