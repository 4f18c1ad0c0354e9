"""What counts as a failure. No other module knows which way a metric points, or where its limit lies."""

import math
from typing import Any, Self

from pydantic import Field, model_validator

from orchestrator.campaign.outcome import Outcome
from orchestrator.campaign.section import Name, Section


class Requirement(Section):
    """A limit on one metric. It turns a metric's *value*, in the user's units and sign, into two other scales:

    - the *severity* is the value or its negative, so that higher is always worse;
    - the *margin* is how far the requirement is broken: at or above 0 is a failure, and under 0 a pass.

    The methods that take values accept one number or an array. NaN, for no value, breaks nothing.
    """

    metric: Name = Field(default="score", description="The key to read where a system returns several.")
    above: float | None = Field(default=None, description="A run fails where its score is at or above this.")
    below: float | None = Field(default=None, description="A run fails where its score is under this.")

    @model_validator(mode="after")
    def _one_threshold(self) -> Self:
        if (self.above is None) == (self.below is None):
            raise ValueError("give exactly one of `above` and `below`")
        return self

    @property
    def higher_is_worse(self) -> bool:
        return self.below is None

    @property
    def limit(self) -> float:
        """In the user's units, as the campaign gives it."""
        limit = self.above if self.below is None else self.below
        assert limit is not None
        return limit

    @property
    def threshold(self) -> float:
        """The lowest severity that fails. A value that equals `below` still passes."""
        return self.limit if self.higher_is_worse else math.nextafter(-self.limit, math.inf)

    def value(self, outcome: Outcome) -> float | None:
        return outcome.metrics.get(self.metric)

    def margin(self, outcome: Outcome) -> float | None:
        """None where the outcome has no value to judge."""
        value = self.value(outcome)
        return None if value is None else self.margin_of(value)

    def broken_by(self, outcome: Outcome) -> bool | None:
        value = self.value(outcome)
        return None if value is None else bool(self.fails(value))

    def severity(self, values: Any) -> Any:
        return values if self.higher_is_worse else -values

    def value_at(self, severities: Any) -> Any:
        """The inverse of `severity`."""
        return self.severity(severities)

    def margin_of(self, values: Any) -> Any:
        return self.severity(values) - self.threshold

    def fails(self, values: Any) -> Any:
        return self.severity(values) >= self.threshold

    def __str__(self) -> str:
        """Where it is broken, as in `min_ttc < 0.3`."""
        return f"{self.metric} {'>=' if self.higher_is_worse else '<'} {self.limit:.15g}"
