"""What counts as a failure: one requirement, and all of a campaign together."""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from actors.judging import as_robustness
from actors.protocol import Needs
from actors.robustness import Formula, signals_of
from orchestrator.campaign.formulas import alternatives, parse_formula
from orchestrator.campaign.outcome import Outcome
from orchestrator.scenarios.domain import Floats
from orchestrator.scenarios.section import Name, Section

# What counts as a failure. No other module knows which way a metric points, or where its limit lies.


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
    unit: str = Field(default="", description="Of the metric. It is only shown, and never converted.")
    description: str = Field(default="", description="What must hold, in words. The report opens with it.")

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
    def alternatives(self) -> list[Formula]:
        """Where a run must break several parts of its formula to fail: those parts."""
        found = alternatives(parse_formula(self.holds)) if self.holds else []
        return found if len(found) > 1 else []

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


# A campaign's requirements, taken together.


AGREEMENT = 0.1  # by this share, a typed value may differ from its log's, as another tool's may


class Requirements(Mapping[str, Requirement]):
    """By name, in the file's order. A run is a *failure* if it breaks any of them."""

    def __init__(self, by_name: Mapping[str, Requirement], layout: Mapping[str, Any] | None = None) -> None:
        """`layout` is the campaign's `[trace]`."""
        self._by_name, self._layout = dict(by_name), dict(layout or {})

    def __getitem__(self, name: str) -> Requirement:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def __str__(self) -> str:
        return " or ".join(map(str, self.values()))

    @property
    def first(self) -> Requirement:
        """Its value is what the export calls a run's `score`."""
        return next(iter(self._by_name.values()))

    @property
    def keys_by_metric(self) -> dict[str, str]:
        """For each name under which people give and see a value, that value's key in an outcome."""
        return {requirement.metric: requirement.key for requirement in self.values()}

    @property
    def needs(self) -> Needs:
        formulas = {r.key: parse_formula(r.holds) for r in self.values() if r.holds}
        return {
            "metrics": list(dict.fromkeys(r.metric for r in self.values() if not r.holds)),
            "formulas": formulas,
            "names": self.formula_names,
            "log": {"names": [name for f in formulas.values() for name in signals_of(f)], **self._layout},
        }

    @property
    def formula_names(self) -> dict[str, str]:
        """By the key of each formula's robustness."""
        return {r.key: r.metric for r in self.values() if r.holds}

    def keyed(self, values: Mapping[str, float]) -> dict[str, float]:
        """Values that a person gave by name, as numbers under their keys in an outcome. A value may be a bool."""
        keys, formulas = self.keys_by_metric, {r.metric for r in self.values() if r.holds}
        return {
            keys.get(name, name): as_robustness(value) if name in formulas else float(value)
            for name, value in values.items()
        }

    def require_telling(self, values: Mapping[str, float]) -> None:
        """Raises ValueError for a metric's FALSE that would pass just as TRUE does."""
        for name, value in values.items():
            limits = [r for r in self.values() if r.metric == name and not r.holds]
            if value is False and limits and not any(r.fails(0.0) or r.fails(1.0) for r in limits):
                raise ValueError(
                    f"FALSE and TRUE count as 0 and 1, which both pass, as a run fails where {limits[0]}. "
                    "Give a number, or set the limit to 0.5"
                )

    def agree(self, name: str, typed: float, logged: float) -> bool:
        """Whether a typed value is the log's, but for rounding. A formula's bool need only have its verdict."""
        judging = [r for r in self.values() if r.metric == name]
        (number,) = self.keyed({name: typed}).values()
        if any(r.fails(number) != r.fails(logged) for r in judging):
            return False
        if isinstance(typed, bool) or math.isclose(number, logged, rel_tol=AGREEMENT):
            return True
        last_digit = Decimal(repr(number)).normalize().as_tuple().exponent
        return isinstance(last_digit, int) and abs(number - logged) <= 0.5 * 10.0 ** min(last_digit, 0)

    def require_agreement(self, typed: Mapping[str, float], logged: Mapping[str, float]) -> None:
        """Raises ValueError for a typed value that its log contradicts. Both are by name."""
        for name, value in typed.items():
            if name in logged and not self.agree(name, value, logged[name]):
                shown = str(value).upper() if isinstance(value, bool) else f"{value:.15g}"
                raise ValueError(
                    f"{name} is given as {shown}, but the log gives {logged[name]:.6g}. "
                    "Leave the value out, or give the right log"
                )

    def named(self, metrics: Mapping[str, Any]) -> dict[str, Any]:
        """The inverse of `keyed`. The robustness of a formula that is no longer required is left out."""
        plain = {key: value for key, value in metrics.items() if not key.startswith(ROBUSTNESS)}
        formulas = {r.metric: metrics[r.key] for r in self.values() if r.holds and r.key in metrics}
        return plain | formulas

    def broken(self, outcome: Outcome) -> list[str]:
        return [name for name, requirement in self._by_name.items() if requirement.broken_by(outcome)]

    def unjudged(self, outcome: Outcome) -> dict[str, str]:
        """The requirements that the outcome has no value for, each with the reason."""
        return {
            name: outcome.unjudged.get(r.key) or f"the run has no {'trace' if r.holds else r.metric}"
            for name, r in self._by_name.items()
            if r.value(outcome) is None
        }

    def failed(self, outcome: Outcome) -> bool | None:
        """None where nothing is broken but not all could be judged, which is no pass."""
        verdicts = [requirement.broken_by(outcome) for requirement in self._by_name.values()]
        return True if any(verdicts) else None if None in verdicts else False

    def values_of(self, outcomes: Sequence[Outcome]) -> Floats:
        """(runs, requirements), with NaN where there is none."""
        rows = [[requirement.value(outcome) for requirement in self.values()] for outcome in outcomes]
        return np.array(rows, dtype=np.float64).reshape(len(outcomes), len(self))

    def fails(self, values: Floats) -> np.ndarray:
        """Whether each of the values (runs, requirements) breaks its requirement."""
        return np.column_stack([r.fails(column) for r, column in zip(self.values(), values.T, strict=True)])

    def any_fails(self, values: Floats) -> np.ndarray:
        """Whether each run, given by its values (runs, requirements), is a failure."""
        return np.asarray(self.fails(values).any(axis=1))

    def missed(self, target: Floats, proxy: Floats) -> np.ndarray:
        """(runs, requirements): which the target breaks and the proxy doesn't. An alarm on another is no catch."""
        return np.asarray(self.fails(target) & ~self.fails(proxy))

    @property
    def combined(self) -> Requirement:
        """The one requirement whose severities `severities` gives."""
        return self.first if len(self) == 1 else Requirement(metric="worst normalised margin", above=0.0)

    def finite(self, values: Floats) -> Floats:
        """One system's values (runs, requirements), with `Requirement.finite` applied to each column."""
        return np.column_stack([r.finite(column) for r, column in zip(self.values(), values.T, strict=True)])

    def severities(self, *systems: Floats) -> list[Floats]:
        """One finite number for each run of each system, from its values (runs, requirements); NaN where it has none.

        With one requirement it is the severity. With several it is the worst margin, each divided by the standard
        deviation of that requirement's margins over all the runs given.
        """
        systems = tuple(map(self.finite, systems))
        if len(self) == 1:
            return [self.first.severity(values[:, 0]) for values in systems]
        worst = np.full(sum(map(len, systems)), np.nan)
        for requirement, values in zip(self.values(), np.concatenate(systems).T, strict=True):
            margins = requirement.margin_of(values)
            known = margins[~np.isnan(margins)]
            size = np.abs(known).max(initial=0.0) or 1.0
            spread = np.std(known / size) if len(known) else 0.0  # divided first, so that no square overflows
            scale = size * (spread or 1.0)
            # A margin just under 0 must not be rounded up to a failure.
            worst = np.fmax(
                worst, np.where(margins < 0, np.minimum(margins / scale, -1e-300), margins / scale)
            )
        return np.split(worst, np.cumsum([len(values) for values in systems])[:-1])
