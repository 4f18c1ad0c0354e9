"""`[compare]`: the candidates of a comparison, and what they are judged by."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from orchestrator.scenarios.domain import Floats
from orchestrator.scenarios.section import Name, Section

MAX_CANDIDATES = 20


class Compare(Section):
    candidates: list[Name] = Field(
        description="Two or more names. A system gets one of them as `candidate` in its scenario."
    )
    metric: Name | None = Field(
        default=None, description="What they are judged by. Default: whether a run meets all requirements."
    )
    worst: float | None = Field(default=None, description="One end of the metric's range.")
    best: float | None = Field(default=None, description="The other end, which may be the lower.")
    tolerance: Annotated[float, Field(ge=0)] = Field(
        default=0,
        description="A smaller difference doesn't matter: in the metric, or in the share of runs that pass.",
    )

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        if not 2 <= len(self.candidates) <= MAX_CANDIDATES:
            raise ValueError(f"name 2 to {MAX_CANDIDATES} `candidates`")
        if len({name.strip().casefold() for name in self.candidates}) < len(self.candidates):
            raise ValueError("two `candidates` have the same name; rename one")
        if self.metric and (self.worst is None or self.best is None or self.worst == self.best):
            raise ValueError("give the metric's range as `worst` and `best`, such as worst = 0 and best = 1")
        if not self.metric and self.ends != (0, 1):
            raise ValueError("`worst` and `best` are the range of a `metric`; name it, or remove them")
        if self.tolerance >= self.span:
            raise ValueError(
                f"`tolerance` must be under the whole range, {self.span:g}; a share is written as 0.05"
            )
        return self

    @property
    def ends(self) -> tuple[float, float]:
        return 0.0 if self.worst is None else self.worst, 1.0 if self.best is None else self.best

    @property
    def span(self) -> float:
        return abs(self.ends[1] - self.ends[0])

    def scores(self, values: Floats) -> Floats:
        """From 0 for the worst to 1 for the best. A value beyond an end counts as that end."""
        worst, best = self.ends
        return np.clip((values - worst) / (best - worst), 0, 1)

    def score(self, value: float) -> float:
        return float(self.scores(np.array(value)))

    def value(self, score: float) -> float:
        worst, best = self.ends
        return worst + score * (best - worst)
