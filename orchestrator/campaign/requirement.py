"""What counts as a failure. No other module knows which way a metric points, or where its limit lies."""

import math
import sys
from typing import Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from orchestrator.campaign.outcome import Outcome
from orchestrator.campaign.section import Name, Section
from orchestrator.domain import Floats
from orchestrator.formulas import parse_formula

ROBUSTNESS = "holds: "  # begins the key of a formula's value


class Requirement(Section):
    """A limit on one metric, or a formula that a trace must satisfy.

    Its *value* is the metric, in the user's units and sign, or the formula's robustness. There are two other scales:

    - the *severity* is the value or its negative, so that higher is always worse;
    - the *margin* is how far the requirement is broken: at or above 0 is a failure, and under 0 a pass.

    The methods that take values accept one number or an array. NaN, for no value, breaks nothing. An infinite
    value passes or fails by its sign.
    """

    metric: Name = Field(
        default="score",
        description="The key to read where a system returns several. In `[requirements]`, the default is the name.",
    )
    above: float | None = Field(default=None, description="A run fails where the metric is at or above this.")
    below: float | None = Field(default=None, description="A run fails where the metric is under this.")
    holds: Name | None = Field(
        default=None,
        description="A formula that the run's trace must satisfy. `metric` then names its robustness.",
    )

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        if [self.above, self.below, self.holds].count(None) != 2:
            raise ValueError("give exactly one of `above` and `below`, or a formula in `holds`")
        return self

    @field_validator("holds")
    @classmethod
    def _is_a_formula(cls, text: str | None) -> str | None:
        if text is not None:
            parse_formula(text)
        return text

    @property
    def key(self) -> str:
        """Of its value among an outcome's metrics. A formula's has its text, so a changed one has no stale value."""
        return f"{ROBUSTNESS}{' '.join(self.holds.split())}" if self.holds else self.metric

    @property
    def higher_is_worse(self) -> bool:
        return self.above is not None

    @property
    def limit(self) -> float:
        """In the user's units, as the campaign gives it. A formula is broken where its robustness is under 0."""
        return next(limit for limit in (self.above, self.below, 0.0) if limit is not None)

    @property
    def threshold(self) -> float:
        """The lowest severity that fails. A value that equals `below` still passes."""
        return self.limit if self.higher_is_worse else math.nextafter(-self.limit, math.inf)

    def value(self, outcome: Outcome) -> float | None:
        return None if outcome.error else outcome.metrics.get(self.key)

    def margin(self, outcome: Outcome) -> float | None:
        """None where the outcome has no value to judge."""
        value = self.value(outcome)
        return None if value is None else self.margin_of(value)

    def broken_by(self, outcome: Outcome) -> bool | None:
        value = self.value(outcome)
        return None if value is None else bool(self.fails(value))

    def severity(self, values: Any) -> Any:
        return values if self.higher_is_worse else -values

    def finite(self, values: Floats) -> Floats:
        """One system's values (n,) for a model or a plot: each infinite one is put just beyond all the others.

        That is a tenth of their range past the most extreme value, or past the limit, so it keeps its verdict.
        """
        if not np.isinf(values).any():
            return values
        known = np.append(values[np.isfinite(values)], self.limit)
        low, high, largest = float(known.min()), float(known.max()), sys.float_info.max
        gap = max(high / 10 - low / 10, 1e-6 * abs(self.limit)) if high > low else max(abs(self.limit), 1.0)
        return np.clip(values, max(low - gap, -largest), min(high + gap, largest))

    def value_at(self, severities: Any) -> Any:
        """The inverse of `severity`."""
        return self.severity(severities)

    def margin_of(self, values: Any) -> Any:
        return self.severity(values) - self.threshold

    def fails(self, values: Any) -> Any:
        return self.severity(values) >= self.threshold

    def __str__(self) -> str:
        """Where it is broken, as in `min_ttc < 0.3`."""
        if self.holds:
            return f"not ({self.key.removeprefix(ROBUSTNESS)})"
        return f"{self.metric} {'>=' if self.higher_is_worse else '<'} {self.limit:.15g}"
