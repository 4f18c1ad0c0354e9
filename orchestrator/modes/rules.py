"""A rule: conditions on the user's parameters, written in the grammar of `constraints`."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from orchestrator.scenarios.constraints import spell_name
from orchestrator.scenarios.domain import Bools

MAX_NAMES = 4  # so that a rule can be read aloud


def literal(value: Any) -> str:
    if isinstance(value, bool | str):
        return json.dumps(value, ensure_ascii=False)
    return f"{value + 0:.15g}" if isinstance(value, int | float) else str(value)


def _limited(subject: str, low: float, high: float) -> str:
    if low == high:
        return f"{subject} == {literal(low)}"
    if high == math.inf:
        return f"{subject} >= {literal(low)}"
    upper = f"{subject} <= {literal(high)}"
    return upper if low == -math.inf else f"{literal(low)} <= {upper}"


@dataclass(frozen=True)
class _OnOneName:
    name: str

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    def subject(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        return columns[self.name]


@dataclass(frozen=True)
class Between(_OnOneName):
    low: float = -math.inf
    high: float = math.inf
    derived: bool = False  # the name is no column of the user's, and is written as it stands

    def holds(self, values: np.ndarray) -> Bools:
        return (values >= self.low) & (values <= self.high)

    def __str__(self) -> str:
        return _limited(self.name if self.derived else spell_name(self.name), self.low, self.high)


@dataclass(frozen=True)
class Among(_OnOneName):
    choices: tuple[Any, ...]

    def holds(self, values: np.ndarray) -> Bools:
        return np.fromiter((value in self.choices for value in values.tolist()), bool, len(values))

    def __str__(self) -> str:
        if len(self.choices) == 1:
            return f"{spell_name(self.name)} == {literal(self.choices[0])}"
        return f"{spell_name(self.name)} in [{', '.join(map(literal, self.choices))}]"


@dataclass(frozen=True)
class Slanted:
    """Limits on a weighted sum, as in `speed - 0.4*gap >= 12`. The first name has the weight 1."""

    names: tuple[str, ...]
    weights: tuple[float, ...]
    low: float = -math.inf
    high: float = math.inf

    def subject(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        terms = (weight * columns[name] for name, weight in zip(self.names, self.weights, strict=True))
        return np.asarray(sum(terms))

    def holds(self, values: np.ndarray) -> Bools:
        return (values >= self.low) & (values <= self.high)

    def __str__(self) -> str:
        terms, low, high = list(zip(self.names, self.weights, strict=True)), self.low, self.high
        if sum(weight < 0 for weight in self.weights) > len(terms) / 2:
            # `3*b + 2*c - a >= 9` reads better than `a - 3*b - 2*c <= -9`.
            terms = sorted(((name, -weight) for name, weight in terms), key=lambda term: term[1] < 0)
            low, high = 0.0 - high, 0.0 - low
        text = ""
        for name, weight in terms:
            factor = "" if abs(weight) == 1 else f"{literal(abs(weight))}*"
            text += f" {'+' if weight > 0 else '-'} {factor}{spell_name(name)}"
        return _limited(text.removeprefix(" + "), low, high)


@dataclass(frozen=True)
class Outside(_OnOneName):
    """An angle's range that passes through its ends, from `start` round to `end`."""

    start: float
    end: float

    def holds(self, values: np.ndarray) -> Bools:
        return (values >= self.start) | (values <= self.end)

    def __str__(self) -> str:
        name = spell_name(self.name)
        return f"({name} >= {literal(self.start)} or {name} <= {literal(self.end)})"


Condition = Between | Among | Slanted | Outside


@dataclass(frozen=True)
class Rule:
    conditions: tuple[Condition, ...]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for condition in self.conditions for name in condition.names))

    def holds(self, columns: Mapping[str, np.ndarray]) -> Bools:
        inside = np.ones(len(next(iter(columns.values()))), dtype=bool)
        for condition in self.conditions:
            inside &= condition.holds(condition.subject(columns))
        return inside

    def __str__(self) -> str:
        return " and ".join(map(str, self.conditions)) or "anywhere"


def roundest(start: float, limit: float) -> float:
    """The number with the fewest digits from `start` to `limit`, and of those the nearest to `start`."""
    if start == limit or not math.isfinite(limit - start):
        return start
    low, high = sorted((start, limit))
    outwards = math.ceil if limit > start else math.floor
    coarsest = math.ceil(math.log10(max(abs(start), abs(limit))))
    for power in range(min(coarsest, 307), max(coarsest - 15, -307), -1):
        for step in (10.0**power, 10.0**power / 2):
            for count in (round(start / step), outwards(start / step)):
                if low <= (value := float(f"{count * step:.15g}")) <= high:
                    return value + 0.0
    return start
