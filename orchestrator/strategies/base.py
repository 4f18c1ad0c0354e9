"""What a strategy is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from orchestrator.domain import Bools, Domain, Floats, Points


@dataclass(frozen=True)
class Results:
    """One system's finished runs. y (n,) is finite, and oriented so that higher is worse."""

    points: Points
    y: Floats
    kinds: np.ndarray | None = None
    """(n,) texts: what went wrong, with several joined by `+`. None where the system has never said."""
    errors: Points | None = None
    """The scenarios that ended in the system's own error (an exception, a timeout, `invalid`), and have no result.

    None where there is none. Runs that were lost or skipped, and gaps in a pool's column, say nothing of a scenario.
    """
    vectorized: bool = False
    """The system runs many scenarios in one call."""

    def __len__(self) -> int:
        return len(self.y)


@dataclass(frozen=True)
class Evidence:
    """All that is known when a batch is chosen. A run fails where y >= threshold.

    `target` may be empty, may hold a scenario several times (replicates), and may hold imported
    scenarios from outside the domain. A proxy's results may be empty or cover any part of the domain.
    """

    domain: Domain
    threshold: float
    target: Results
    proxies: tuple[Results, ...]
    taken: Points
    """Every scenario that the target was ever given, whatever came of it."""
    pending: Points
    """Those of `taken` whose result is still to come."""
    runs_left: int
    """Target runs left, the batch being chosen included."""
    by_requirement: Mapping[str, "Evidence"] = field(default_factory=dict)
    """Where a campaign has several requirements, the evidence on each. y is then the worst normalised margin."""
    goal: Literal["modes", "failures", "rate"] = "modes"
    """The campaign's `search.goal`: to describe every way of failing, to find many failures, or to give a rate."""
    earlier: tuple[Results, ...] = ()
    """The target's results on earlier builds, the latest last. Like a proxy's, they are only hints."""
    turn: int = 0
    """How many scenarios the search has had, less replicates, audits and the like. It rises by one with each pick."""

    @property
    def hints(self) -> tuple[Results, ...]:
        """All that may predict the target, and is no result of it."""
        return (*self.proxies, *self.earlier)

    def with_runs(self, taken: Points, pending: Points, runs_left: int) -> "Evidence":
        parts = {
            name: part.with_runs(taken, pending, runs_left) for name, part in self.by_requirement.items()
        }
        return replace(self, taken=taken, pending=pending, runs_left=runs_left, by_requirement=parts)

    def fails(self, y: Floats) -> Bools:
        """Which of these scores, be they results or predictions, are failures."""
        return y >= self.threshold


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

    def vectorized_screening_runs(self, proxy_runs: int, target_runs: int) -> int:
        """The same for a vectorized proxy, which runs hundreds of scenarios in the time of one."""
        return self.screening_runs(proxy_runs, target_runs)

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
