"""The interface of a strategy, and random choices to fall back on."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from pydantic import BaseModel, ConfigDict

from orchestrator.model.evidence import Evidence
from orchestrator.scenarios.domain import Points


@dataclass(frozen=True)
class Choices:
    """Scenarios in order of preference, each with a one-line reason."""

    points: Points
    reasons: tuple[str, ...]


class Settings(BaseModel):
    """The base of a `[search.settings.NAME]` table."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Strategy(ABC):
    """Picks scenarios. Its choices depend on the evidence and the generator alone.

    A campaign may resume in a new process between any two calls, so a cache must not change a choice.
    """

    settings_type: ClassVar[type[Settings]] = Settings

    def __init__(self, settings: Any = None) -> None:
        self.settings: Any = settings or self.settings_type()

    @abstractmethod
    def propose(self, evidence: Evidence, count: int, rng: np.random.Generator) -> Choices:
        """`count` different valid scenarios not in `evidence.taken`; fewer only if the domain runs out."""

    # A strategy that chooses proxy runs overrides the members below.

    screening_stages: ClassVar[int] = 0
    """How often `screen` is called before each batch. Each call sees the results of the last."""

    def screening_runs(self, proxy_runs: int, target_runs: int) -> int:
        """How many of a proxy's runs to keep back from filling the space, for `screen` to place."""
        return 0

    def screen(self, evidence: Evidence, request: "Screening", rng: np.random.Generator) -> Choices:
        """Up to `request.count` scenarios to run on one proxy before the next batch is proposed."""
        return Choices(evidence.taken[:0], ())


@dataclass(frozen=True)
class Screening:
    """One call for proxy runs."""

    proxy: int
    """Its place in `Evidence.proxies`."""
    count: int
    """The most scenarios to choose."""
    stage: int
    """From 0 to `screening_stages` - 1."""
    batch: int
    """The size of the target batch that follows."""


def fill_at_random(
    choices: Choices, evidence: Evidence, count: int, rng: np.random.Generator, reason: str
) -> Choices:
    """`choices`, topped up to `count` with uniform draws."""
    if (missing := count - len(choices.points)) <= 0:
        return choices
    extra = evidence.domain.draw_untaken(missing, Points.join([evidence.taken, choices.points]), rng)
    return Choices(Points.join([choices.points, extra]), choices.reasons + (reason,) * len(extra))


def at_random(evidence: Evidence, count: int, rng: np.random.Generator, reason: str) -> Choices:
    return fill_at_random(Choices(evidence.taken[:0], ()), evidence, count, rng, reason)
