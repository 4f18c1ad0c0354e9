"""What a planted problem is made of: parameters, causes of failure, a score and a flawed proxy.

It works on columns of scenarios, and needs nothing of weakspot, so that any release can play it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

Columns = Mapping[str, np.ndarray]
"""Scenarios, with an array (n,) for each parameter in the user's units."""
Positions = Mapping[str, np.ndarray]
"""The same with numbers scaled to [0, 1], and a 0/1 column such as `road=ice` for each choice."""

_CALIBRATION_DRAWS = 40_000


@dataclass(frozen=True)
class Number:
    low: float
    high: float
    nominal: float
    unit: str = ""

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(self.low, self.high, count)

    def positions(self, name: str, values: np.ndarray) -> Positions:
        return {name: (values - self.low) / (self.high - self.low)}

    def table(self) -> dict[str, Any]:
        return {"low": float(self.low), "high": float(self.high), "nominal": self.nominal, "unit": self.unit}


@dataclass(frozen=True)
class Category:
    choices: Sequence[str]
    nominal: str

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(self.choices, count)

    def positions(self, name: str, values: np.ndarray) -> Positions:
        return {f"{name}={choice}": (values == choice).astype(float) for choice in self.choices}

    def table(self) -> dict[str, Any]:
        return {"choices": list(self.choices), "nominal": self.nominal}


@dataclass(frozen=True)
class Slope:
    """A half-space, which is slanted where it has several weights."""

    terms: Mapping[str, float]

    def height(self, at: Positions) -> np.ndarray:
        return sum(weight * at[name] for name, weight in self.terms.items())


@dataclass(frozen=True)
class Corner:
    """A box in a corner. A term's sign says at which end, and a larger term makes that side shorter."""

    terms: Mapping[str, float]

    def height(self, at: Positions) -> np.ndarray:
        return -np.max([abs(weight * (at[name] - (weight > 0))) for name, weight in self.terms.items()], 0)


@dataclass(frozen=True)
class Blob:
    """An ellipsoid, with a centre and a relative radius for each parameter."""

    terms: Mapping[str, tuple[float, float]]

    def height(self, at: Positions) -> np.ndarray:
        return -np.sqrt(sum(((at[name] - mid) / radius) ** 2 for name, (mid, radius) in self.terms.items()))


@dataclass(frozen=True)
class Band:
    """A thin slab in which the weighted sum is near `level`."""

    terms: Mapping[str, float]
    level: float

    def height(self, at: Positions) -> np.ndarray:
        return -np.abs(Slope(self.terms).height(at) - self.level)


@dataclass(frozen=True)
class Cause:
    """Fails on the `share` of the space in which its shape is highest."""

    name: str
    shape: Slope | Corner | Blob | Band
    share: float
    steepness: float = 1.0  # the margin's standard deviation; a steeper cause gives less warning from afar
    only: str | None = None  # a choice, such as `road=ice`, without which it never fails

    @property
    def parameters(self) -> set[str]:
        terms = [*self.shape.terms, self.only] if self.only else self.shape.terms
        return {term.partition("=")[0] for term in terms}


@dataclass(frozen=True)
class Score:
    """Turns the worst margin into the user's metric, which fails on one `side` of the limit."""

    metric: str
    side: Literal["above", "below"]
    limit: float
    form: Literal["linear", "skewed", "pass/fail"] = "linear"

    def value(self, margin: np.ndarray) -> np.ndarray:
        signed = margin if self.side == "above" else -margin
        if self.form == "pass/fail":
            return (signed >= 0).astype(float)
        return self.limit * (np.exp(0.6 * signed) if self.form == "skewed" else 1 + 0.25 * signed)

    def fails(self, values: np.ndarray) -> np.ndarray:
        return values >= self.limit if self.side == "above" else values < self.limit


@dataclass(frozen=True)
class Flaws:
    """The proxy's margin is `gain` × the worst margin that it sees + `bias` + drift + noise."""

    gain: float = 1.0  # 0 makes it useless, and a negative one reversed
    bias: float = 0.0
    shift: float = 0.0  # it misplaces every number by this share of its range, up and down in turn
    drift: float = 0.1  # the standard deviation of a smooth error
    noise: float = 0.05  # that of a rough one, which a scenario always repeats
    blind_to: Sequence[str] = ()


@dataclass(frozen=True)
class Planted:
    """A campaign whose target fails where any cause's margin, plus noise, reaches 0."""

    name: str
    space: Mapping[str, Number | Category]
    causes: Sequence[Cause]
    score: Score
    flaws: Flaws
    target_runs: int
    proxy_runs: int
    noise: float = 0.0  # the standard deviation of the target's margin from one seed to the next
    reports_kind: bool = False  # a failing run then names its worst cause

    @property
    def idle(self) -> list[str]:
        """The parameters that the target ignores."""
        return [name for name in self.space if not any(name in cause.parameters for cause in self.causes)]

    @property
    def nominal(self) -> dict[str, Any]:
        """An everyday scenario, which passes."""
        return {name: parameter.nominal for name, parameter in self.space.items()}

    def campaign(self) -> dict[str, Any]:
        """As in a campaign file, less what says how the systems are called."""
        return {
            "name": self.name,
            "failure": {"metric": self.score.metric, self.score.side: self.score.limit},
            "space": {name: parameter.table() for name, parameter in self.space.items()},
            "proxy": {"runs": self.proxy_runs},
            "target": {"runs": self.target_runs, "repeatable": True},
            "search": {"initial": 10, "batch": 5},
        }

    def draw(self, count: int, rng: np.random.Generator) -> Columns:
        return {name: parameter.draw(count, rng) for name, parameter in self.space.items()}

    def regions(self, columns: Columns) -> dict[str, np.ndarray]:
        """For each cause, which scenarios (n,) lie in its region."""
        return {name: margin >= 0 for name, margin in self._margins(self._positions(columns)).items()}

    def margin(self, scenario: Mapping[str, Any]) -> float:
        """The worst cause's, with no noise."""
        return float(np.max(list(self._margins(self._positions(_one_row(scenario))).values())))

    def target_results(self, columns: Columns, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The metric (n,), and the kind (n,) or an empty text."""
        margins = self._margins(self._positions(columns))
        worst = np.max(list(margins.values()), axis=0)
        return self._results(margins, worst + self.noise * rng.standard_normal(len(worst)))

    def proxy_results(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        flaws, at = self.flaws, dict(self._positions(columns))
        x = np.column_stack(list(at.values()))
        for place, name in enumerate(self.space):
            if isinstance(self.space[name], Number):
                at[name] = at[name] + flaws.shift * (-1) ** place
        margins = {name: margin for name, margin in self._margins(at).items() if name not in flaws.blind_to}
        drift, noise = (np.cos(x @ rates + phases).sum(1) / np.sqrt(12) for rates, phases in self._waves)
        seen = flaws.gain * np.max(list(margins.values()), axis=0) + flaws.bias
        return self._results(margins, seen + flaws.drift * drift + flaws.noise * noise)

    def target(self, scenario: Mapping[str, Any], seed: int = 0) -> dict[str, Any]:
        return self._reply(*self.target_results(_one_row(scenario), np.random.default_rng(seed)))

    def proxy(self, scenario: Mapping[str, Any], seed: int = 0) -> dict[str, Any]:
        return self._reply(*self.proxy_results(_one_row(scenario)))

    def _reply(self, values: np.ndarray, kinds: np.ndarray) -> dict[str, Any]:
        reply: dict[str, Any] = {self.score.metric: float(values[0])}
        if kinds[0]:
            reply["kind"] = str(kinds[0])
        return reply

    def _results(self, margins: Mapping[str, np.ndarray], worst: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self.score.value(worst)
        worst_cause = np.array(list(margins))[np.argmax(list(margins.values()), axis=0)]
        return values, np.where(self.score.fails(values) & self.reports_kind, worst_cause, "")

    def _positions(self, columns: Columns) -> Positions:
        parts = [axis.positions(name, np.asarray(columns[name])) for name, axis in self.space.items()]
        return {name: values for part in parts for name, values in part.items()}

    def _margins(self, at: Positions) -> dict[str, np.ndarray]:
        margins = {}
        for cause, (edge, spread) in zip(self.causes, self._scales, strict=True):
            margin = cause.steepness * (cause.shape.height(at) - edge) / spread
            if cause.only:
                margin = np.where(at[cause.only] > 0, margin, np.minimum(margin, 0) - 1)
            margins[cause.name] = margin
        return margins

    @cached_property
    def _scales(self) -> list[tuple[float, float]]:
        """For each cause, the height at which it has its share, and the standard deviation of its heights."""
        at = self._positions(self.draw(_CALIBRATION_DRAWS, np.random.default_rng(0)))
        scales = []
        for cause in self.causes:
            heights = cause.shape.height(at)
            possible = np.where(at[cause.only] > 0, heights, heights.min()) if cause.only else heights
            scales.append((float(np.quantile(possible, 1 - cause.share)), float(heights.std())))
        return scales

    @cached_property
    def _waves(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rates and phases of 24 long waves and of 24 short ones. Each sum has a variance of 12."""
        rng = np.random.default_rng(list(self.name.encode()))
        dims = len(self._positions(_one_row(self.nominal)))
        lengths = (0.3 * np.sqrt(dims), 1e-4)
        return [(rng.normal(0, 1 / length, (dims, 24)), rng.uniform(0, 2 * np.pi, 24)) for length in lengths]


def _one_row(scenario: Mapping[str, Any]) -> Columns:
    return {name: np.array([value]) for name, value in scenario.items()}
