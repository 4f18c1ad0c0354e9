"""One parameter of a space: from a uniform draw to a value that can be set, and to its encoding.

Values are drawn evenly over the bounds, on the parameter's own scale, or else `in_service`, by its distribution.
"""

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from orchestrator.campaign.model import Parameter
from orchestrator.errors import suggest
from orchestrator.scenarios.domain import Floats

# A distribution of scipy.stats, cut to a parameter's bounds.


MIN_MASS = 1e-6  # within the bounds. Less comes from a wrong unit, and would put every draw on one bound.
BISECTIONS = 60  # as many as a float has digits to settle


class CutDistribution:
    """Raises ValueError, with the cure, for a table that names no usable distribution."""

    def __init__(self, table: Mapping[str, Any], low: float, high: float, *, stepped: bool) -> None:
        frozen = _frozen(table, stepped)
        self._low, self._high = low, high
        with np.errstate(all="ignore"):
            # Far out in the upper tail the CDF rounds to 1, and only the survival function has digits left.
            upper = frozen.cdf(low) > 0.5
            self._cumulative = (lambda values: -frozen.sf(values)) if upper else frozen.cdf
            self._start, end = self._cumulative(np.array([low, high]))
        self.mass = end - self._start
        self._inverse = frozen.ppf if _has_formula(frozen) and not upper else None
        if not self.mass > 0:
            raise ValueError("none of it lies between `low` and `high`; check `loc`, `scale` and their unit")

    def cdf(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            cumulative = self._cumulative(np.clip(values, self._low, self._high))
        return np.asarray((cumulative - self._start) / self.mass)

    def quantile(self, shares: Floats) -> Floats:
        """By SciPy's formula, or else by bisection of all at once, as SciPy's own search takes them one by one."""
        if self._inverse:
            return np.asarray(self._inverse(self._start + shares * self.mass).clip(self._low, self._high))
        low, high = np.full(len(shares), self._low), np.full(len(shares), self._high)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            reached = self.cdf(middle) > shares
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high


def _has_formula(frozen: Any) -> bool:
    """A continuous family that knows its quantiles overrides `_ppf`."""
    from scipy.stats import rv_continuous

    return isinstance(frozen.dist, rv_continuous) and type(frozen.dist)._ppf is not rv_continuous._ppf


def _frozen(table: Mapping[str, Any], stepped: bool) -> Any:
    from scipy import stats

    families = {
        n: f for n, f in vars(stats).items() if isinstance(f, stats.rv_continuous | stats.rv_discrete)
    }
    arguments = dict(table)
    name = arguments.pop("name")
    if name not in families:
        raise ValueError(f"scipy.stats has no distribution {name!r}. {suggest(name, families)}")
    discrete = isinstance(families[name], stats.rv_discrete)
    if discrete and not stepped:
        raise ValueError(f"{name} gives whole numbers; add `integer = true`")
    shapes = (families[name].shapes or "").replace(",", " ").split()
    known = [*shapes, "loc", *([] if discrete else ["scale"])]
    if unknown := sorted(arguments.keys() - known):
        raise ValueError(f"{name} takes {', '.join(known)}, and no {unknown[0]!r}")
    if missing := [shape for shape in shapes if shape not in arguments]:
        raise ValueError(f"{name} needs {' and '.join(missing)} too; see scipy.stats.{name}")
    try:
        frozen = families[name](**arguments)
        with np.errstate(all="ignore"):
            if not np.isnan(frozen.support()).any():
                return frozen
    except (ArithmeticError, IndexError, TypeError, ValueError):
        pass
    raise ValueError(f"these arguments are not valid for {name}; see scipy.stats.{name}")


# Values without a step are rounded to this many digits, so that they survive a spreadsheet.
DIGITS = 8
MAX_DECIMALS = 22  # beyond this, powers of ten are not exact
DENSITY_CELLS = 4096


class NumberAxis:
    width = 1

    def __init__(self, parameter: Parameter) -> None:
        assert parameter.low is not None and parameter.high is not None
        self._parameter = parameter
        self.low, self.high, self.log = parameter.low, parameter.high, parameter.log
        self.integer = parameter.integer
        self.step = parameter.step or (1.0 if parameter.integer else None)
        self.count = math.inf
        self._last = self.high
        if self.step:
            low, step = Decimal(repr(self.low)), Decimal(repr(self.step))
            steps = (Decimal(repr(self.high)) - low) / step
            # A step of 0.6666667 is meant to reach 2.
            slack = 0 if self.integer else min(steps / 10**6, Decimal("0.001"))
            self.count = int(steps + slack) + 1
            self._decimals = max(-int(value.as_tuple().exponent) for value in (low, step))
            if steps - (self.count - 1) > slack:
                self._last = float(low + step * (self.count - 1))
        else:
            self._decimals = DIGITS - 1 - math.floor(math.log10(self.high - self.low))
        self._relative = self.log and not self.step and self.high > 2 * self.low

    @cached_property
    def distribution(self) -> CutDistribution | None:
        """Each step stands for the values that round to it, so the two end steps reach past the bounds."""
        if not (table := self._parameter.distribution):
            return None
        half = (self.step or 0) / 2
        return CutDistribution(table, self.low - half, self._last + half, stepped=bool(self.step))

    @cached_property
    def nominal(self) -> Any:
        given = self._parameter.nominal
        if given is not None:
            return self.settle(np.array([given], np.float64)).item()
        half = np.array([0.5])
        return (
            self.sample(half, in_service=True) if self.distribution else self.decode(half[:, None])
        ).item()

    def levels(self) -> np.ndarray:
        assert self.step
        return self.settle(self.low + self.step * np.arange(self.count))

    def sample(self, uniform: Floats, *, in_service: bool = False) -> np.ndarray:
        if in_service and self.distribution:
            return self.settle(self.distribution.quantile(uniform))
        if self.step and not self.log:  # the two end levels are as likely as the others
            return self.settle(self.low + self.step * np.floor(uniform * self.count))
        return self.decode(uniform[:, None])

    def _cdf(self, in_service: bool) -> Callable[[Floats], Floats] | None:
        """Of `sample`, before it rounds. None where all values are as likely."""
        if in_service and self.distribution:
            return self.distribution.cdf
        return (lambda values: np.clip(self.encode(values)[:, 0], 0, 1)) if self.log else None

    def _step_edges(self) -> Floats:
        assert self.step
        return self.low + self.step * (np.arange(self.count + 1) - 0.5)

    def chances(self, *, in_service: bool) -> Floats:
        """How often `sample` gives each of the `levels`."""
        if cdf := self._cdf(in_service):
            return np.maximum(np.diff(cdf(self._step_edges())), 0)
        return np.full(int(self.count), 1 / self.count)

    def log_density(self, *, in_service: bool) -> Callable[[Floats], Floats] | None:
        """Of `sample`, from a table. None where all values are as likely."""
        if not (cdf := self._cdf(in_service)):
            return None
        spaced = np.geomspace if self.log else np.linspace
        few = self.count <= DENSITY_CELLS
        edges = self._step_edges() if few else spaced(self.low, self.high, DENSITY_CELLS + 1)
        with np.errstate(divide="ignore"):
            table = np.log(np.maximum(np.diff(cdf(edges)), 0) / np.diff(edges))
        return lambda values: table[np.searchsorted(edges[1:-1], values)]

    def settle(self, values: Floats) -> np.ndarray:
        """The nearest values that can be set."""
        if self.step:
            places = np.clip(np.round((values - self.low) / self.step), 0, self.count - 1)
            values = self.low + self.step * places
        if self._relative:
            values = _significant_digits(np.clip(values, self.low, self.high))
        elif abs(self._decimals) <= MAX_DECIMALS:
            values = np.round(values, self._decimals)
        if self.step:
            values = np.where(places == self.count - 1, self._last, values)
        values = np.clip(values, self.low, self.high) + 0.0
        return values.astype(np.int64) if self.integer else values

    def rounding(self, values: np.ndarray) -> Any:
        """How far `settle` may move a value that has no step."""
        if self.step:
            return 0.0
        return 0.5 * (np.abs(values) * 10.0 ** (1 - DIGITS) if self._relative else 10.0**-self._decimals)

    def encode(self, values: Any) -> Floats:
        """(n,) values to (n, 1). A value outside the bounds lands outside [0, 1]."""
        values = np.asarray(values, dtype=np.float64)
        if self.log:
            unit = np.log(np.maximum(values, self.low * 1e-6) / self.low) / math.log(self.high / self.low)
        else:
            unit = (values - self.low) / (self.high - self.low)
        return unit[:, None]

    def decode(self, x: Floats) -> np.ndarray:
        unit = np.clip(x[:, 0], 0, 1)
        if self.log:
            return self.settle(self.low * (self.high / self.low) ** unit)
        return self.settle(self.low + unit * (self.high - self.low))


def _significant_digits(values: Floats) -> Floats:
    """Positive values, rounded to `DIGITS` digits."""
    decimals = DIGITS - 1 - np.floor(np.log10(values))
    if not (np.abs(decimals) <= MAX_DECIMALS).all():
        return np.array([float(f"{value:.{DIGITS}g}") for value in values.tolist()])
    power = np.array([float(10**n) for n in range(MAX_DECIMALS + 1)])[np.abs(decimals).astype(int)]
    return np.where(decimals >= 0, np.round(values * power) / power, np.round(values / power) * power)


class FixedAxis:
    """A number with `low == high`. Results from before it was fixed have other values, which stay apart."""

    width = count = 1

    def __init__(self, parameter: Parameter) -> None:
        assert parameter.low is not None
        self.nominal = int(parameter.low) if parameter.integer else parameter.low

    def levels(self) -> np.ndarray:
        return np.array([self.nominal])

    def sample(self, uniform: Floats, *, in_service: bool = False) -> np.ndarray:
        return np.full(len(uniform), self.nominal)

    def chances(self, *, in_service: bool) -> Floats:
        return np.ones(1)

    def encode(self, values: Any) -> Floats:
        """The value itself is 0.5. With no range to scale by, others grow with their relative distance from it."""
        offsets = np.asarray(values, dtype=np.float64) - self.nominal
        return 0.5 + np.arcsinh(offsets / (abs(self.nominal) or 1))[:, None] / 2

    def decode(self, x: Floats) -> np.ndarray:
        return np.full(len(x), self.nominal)


class ChoiceAxis:
    def __init__(self, choices: list[Any], weights: list[float] | None = None, nominal: Any = None) -> None:
        self.choices = choices
        self.count = self.width = len(self.choices)
        self._values = np.array(self.choices, dtype=object)
        self._places = {choice: place for place, choice in enumerate(self.choices)}
        self._weights = np.array(weights) / max(weights) if weights else np.ones(self.count)
        self.nominal = choices[int(self._weights.argmax()) if nominal is None else self._places[nominal]]

    def levels(self) -> np.ndarray:
        return self._values

    def sample(self, uniform: Floats, *, in_service: bool = False) -> np.ndarray:
        ends = np.cumsum(self._weights if in_service else np.ones(self.count))
        return self._values[np.searchsorted(ends[:-1], uniform * ends[-1], side="right")]

    def chances(self, *, in_service: bool) -> Floats:
        return self._weights / self._weights.sum() if in_service else np.full(self.count, 1 / self.count)

    def encode(self, values: Any) -> Floats:
        """(n,) values to one-hot (n, choices). A value that is no choice is all zeros."""
        places = np.array([self._places.get(value, -1) for value in values], dtype=np.int64)
        return (places[:, None] == np.arange(self.count)).astype(np.float64)

    def decode(self, x: Floats) -> np.ndarray:
        return self._values[np.argmax(x, axis=1)]


Axis = NumberAxis | FixedAxis | ChoiceAxis


def axis_of(parameter: Parameter) -> Axis:
    if parameter.choices:
        return ChoiceAxis(parameter.choices, parameter.weights, parameter.nominal)
    return FixedAxis(parameter) if parameter.low == parameter.high else NumberAxis(parameter)
