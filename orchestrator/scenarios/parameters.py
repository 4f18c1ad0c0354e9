"""A space's parameters: their keys in the campaign file, and a class for each kind.

A kind checks its keys, draws values, and encodes them. Values are drawn evenly over the bounds, on the parameter's
own scale, or else `in_service`, by its distribution.
"""

import math
import sys
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from orchestrator.formatting import number
from orchestrator.scenarios.distribution import MIN_MASS, CutDistribution
from orchestrator.scenarios.domain import Floats, Scale
from orchestrator.scenarios.section import Name, Positive, Section
from orchestrator.scenarios.signals import MAX_POINTS, Signal

DIGITS = 8  # values without a step are rounded to as many, so that they survive a spreadsheet
MAX_DECIMALS = 22  # beyond this, powers of ten are not exact
DENSITY_CELLS = 4096
SHOWN_CHOICES = 8
SIGNAL_KEYS = ("points", "duration", "interpolation", "max_rate")


class Parameter(Section):
    low: float | None = Field(default=None, description="The smallest value.")
    high: float | None = Field(
        default=None, description="The largest value. Equal to `low`, it holds the parameter fixed."
    )
    step: Positive | None = Field(
        default=None, description="The finest setting that can be made, counted from `low`."
    )
    log: bool = Field(default=False, description="Sample on a logarithmic scale.")
    integer: bool = Field(default=False, description="Whole numbers only.")
    choices: list[Any] | None = Field(
        default=None, description="Texts, numbers or booleans, in place of a range."
    )
    distribution: dict[str, Any] | None = Field(
        default=None,
        description="How often a range's values occur in service: a `name` from scipy.stats, and its arguments.",
    )
    weights: list[Annotated[float, Field(ge=0)]] | None = Field(
        default=None, description="How often each of the `choices` occurs in service."
    )
    when: Name | None = Field(
        default=None, description="A condition on other parameters. Where it fails, this one is absent."
    )
    nominal: Any = Field(
        default=None,
        description="The everyday value. Default: the median, or the first of the likeliest choices.",
    )
    unit: str = Field(default="", description="Shown in the report.")
    periodic: bool = Field(default=False, description="`high` is the same as `low`, as with an angle.")
    changeover: Positive | None = Field(
        default=None, description="Seconds that it takes to change this at the rig."
    )
    points: int | None = Field(
        default=None, description="Makes it a signal, with so many values over its `duration`."
    )
    duration: Positive | None = Field(default=None, description="Of a signal, in seconds.")
    interpolation: Literal["step", "linear", "smooth"] | None = Field(
        default=None, description="Between a signal's points: `step`, `smooth`, or by default `linear`."
    )
    max_rate: Positive | None = Field(
        default=None, description="The most by which a signal changes in a second."
    )

    @property
    def kind(self) -> type["Axis"]:
        """For a signal, that of its points."""
        if self.choices is not None:
            return (
                OrderedAxis if len(self.choices) > 1 and all(map(_is_quantity, self.choices)) else ChoiceAxis
            )
        if self.low == self.high:
            return FixedAxis
        if self.step or self.integer:
            return PeriodicSteppedAxis if self.periodic else SteppedAxis
        return PeriodicAxis if self.periodic else ContinuousAxis

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        if any(getattr(self, key) is not None for key in SIGNAL_KEYS):
            self._check_signal()
        if self.periodic and (self.choices is not None or self.log):
            raise ValueError("`periodic` joins the ends of a plain range; remove it, or `choices` and `log`")
        self.kind.check(self)
        return self

    def signal(self, name: str) -> Signal:
        """For one that has `points`."""
        assert self.points and self.duration
        return Signal(name, self.points, self.duration, self.interpolation or "linear", self.max_rate)

    def _check_signal(self) -> None:
        if self.choices is not None:
            raise ValueError(
                "a signal has a range, and no `choices`; give `low` and `high`, with a `step` if need be"
            )
        if self.points is None:
            raise ValueError("a signal needs `points`, the number of values that it has over its `duration`")
        if self.points < 2:
            raise ValueError(
                "a signal has 2 `points` or more; for a constant, leave out `points` and `duration`"
            )
        if self.points > MAX_POINTS:
            raise ValueError(
                f"a signal has at most {MAX_POINTS} `points`; give fewer, or shorten its `duration`"
            )
        if self.duration is None:
            raise ValueError("a signal needs a `duration`, in seconds")
        if self.periodic or self.changeover:
            raise ValueError("a signal can't be `periodic`, or have a `changeover`; remove that key")
        if self.max_rate and self.interpolation == "step":
            raise ValueError(
                'a step is a jump, which no `max_rate` allows; remove it, or interpolate "linear"'
            )
        step, signal = self.step or self.integer, self.signal("")
        if step > signal.max_change * (1 + 1e-9):
            raise ValueError(
                f"with this `max_rate` it changes by at most {signal.max_change:.4g} between two points, which is "
                "under its `step`; raise `max_rate`, or give fewer `points` or a finer `step`"
            )


def flattened(space: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """A space's parameters, with each signal's points in its place."""
    flat: dict[str, Parameter] = {}
    for name, parameter in space.items():
        if parameter.points:
            point = parameter.model_copy(update=dict.fromkeys(SIGNAL_KEYS))
            flat |= dict.fromkeys(parameter.signal(name).names, point)
        else:
            flat[name] = parameter
    return flat


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) <= sys.float_info.max


def _is_quantity(value: object) -> bool:
    return _is_number(value) and not isinstance(value, bool)


class Axis(Scale):
    """A kind of parameter. Arrays of values are (n,), and their encodings (n, width)."""

    width = 1

    def __init__(self, parameter: Parameter) -> None:
        self.parameter, self.when = parameter, parameter.when

    @staticmethod
    @abstractmethod
    def check(parameter: Parameter) -> None:
        """Raises ValueError, with the cure, if the keys don't make a parameter of this kind."""

    @staticmethod
    @abstractmethod
    def has_type(value: object) -> bool:
        """Whether a run may be recorded with it, whatever the bounds or choices."""

    @abstractmethod
    def is_within_bounds(self, value: Any) -> bool: ...

    @abstractmethod
    def describe(self) -> str:
        """The words after its name, such as `from 5 to 30 m/s`."""

    @abstractmethod
    def sample(self, uniform: Floats, *, in_service: bool = False) -> np.ndarray:
        """A value for each draw from [0, 1)."""

    @abstractmethod
    def encode(self, values: Any) -> Floats: ...

    @abstractmethod
    def decode(self, x: Floats) -> np.ndarray:
        """The nearest values that can be set."""

    def levels(self) -> np.ndarray:
        """All values, where `count` is finite."""
        raise NotImplementedError

    def chances(self, *, in_service: bool) -> Floats:
        """How often `sample` gives each of the `levels`."""
        return np.full(int(self.count), 1 / self.count)

    def rounding(self, values: np.ndarray) -> Any:
        """How far each may lie from the value that was drawn, which a constraint then allows for."""
        return 0.0

    def require_draws(self) -> None:
        """Raises ValueError if its distribution is unusable. Unlike `check`, this may take seconds."""

    def positions(self, values: Sequence[float]) -> list[float]:
        return list(self.encode(values)[:, 0].tolist())


class ChoiceAxis(Axis):
    """Texts or booleans in no order, encoded one-hot. There may be numbers among them."""

    is_category = True

    def __init__(self, parameter: Parameter) -> None:
        super().__init__(parameter)
        choices, weights, nominal = parameter.choices or [], parameter.weights, parameter.nominal
        self.count = self.width = len(choices)
        self._values = np.array(choices, dtype=object)
        self._places = {choice: place for place, choice in enumerate(choices)}
        self._weights = np.array(weights) / max(weights) if weights else np.ones(self.width)
        self.nominal = choices[int(self._weights.argmax()) if nominal is None else self._places[nominal]]

    @staticmethod
    def check(parameter: Parameter) -> None:
        choices, weights, nominal = parameter.choices, parameter.weights, parameter.nominal
        if (
            (parameter.low, parameter.high, parameter.step) != (None,) * 3
            or parameter.log
            or parameter.integer
        ):
            raise ValueError("give either `choices` or a range, not both")
        if not choices or not all(map(ChoiceAxis.has_type, choices)):
            raise ValueError("`choices` must be a list of one or more texts, numbers or booleans")
        if len(set(choices)) < len(choices):
            raise ValueError("`choices` names a value twice; remove one")
        if weights is not None and (len(weights) != len(choices) or not any(weights)):
            raise ValueError(f"give {len(choices)} `weights`, one for each choice, and not all 0")
        if parameter.distribution is not None:
            raise ValueError("`distribution` belongs to a range; `choices` take `weights`")
        if nominal is not None and not any(
            nominal == choice and isinstance(nominal, bool) == isinstance(choice, bool) for choice in choices
        ):
            raise ValueError(f"`nominal` must be one of the choices, and {nominal!r:.60} is none")

    @staticmethod
    def has_type(value: object) -> bool:
        return isinstance(value, str) or _is_number(value)

    def is_within_bounds(self, value: Any) -> bool:
        return value in self._values.tolist()

    def describe(self) -> str:
        more, weights = ", …" if self.count > SHOWN_CHOICES else "", self.parameter.weights
        odds = f" in the ratio {' : '.join(map(number, weights[:SHOWN_CHOICES]))}{more}" if weights else ""
        return f"among {', '.join(map(number, self._values[:SHOWN_CHOICES]))}{more}{odds}"

    def levels(self) -> np.ndarray:
        return self._values

    def sample(self, uniform: Floats, *, in_service: bool = False) -> np.ndarray:
        ends = np.cumsum(self._weights if in_service else np.ones(len(self._values)))
        return self._values[np.searchsorted(ends[:-1], uniform * ends[-1], side="right")]

    def chances(self, *, in_service: bool) -> Floats:
        return self._weights / self._weights.sum() if in_service else super().chances(in_service=False)

    def encode(self, values: Any) -> Floats:
        return one_hot(values, self._places)

    def decode(self, x: Floats) -> np.ndarray:
        return self._values[np.argmax(x, axis=1)]


class OrderedAxis(ChoiceAxis):
    """Choices that are all numbers, encoded by their rank from 0 to 1."""

    is_category = False

    def __init__(self, parameter: Parameter) -> None:
        super().__init__(parameter)
        self.width, self._rising = 1, np.array(sorted(self._values), dtype=object)
        self.low, self.high = self._rising[0], self._rising[-1]

    def encode(self, values: Any) -> Floats:
        """A number that is no choice any more lies between its neighbours, or beyond the ends."""
        numbers = np.array([v if _is_number(v) else -np.inf for v in values], np.float64)
        ranks = np.interp(numbers, self._rising.astype(np.float64), np.linspace(0, 1, len(self._rising)))
        beyond = (numbers - numbers.clip(self.low, self.high)) / (self.high - self.low)
        return np.asarray(ranks + beyond.clip(-1, 1))[:, None]

    def decode(self, x: Floats) -> np.ndarray:
        return self._rising[np.round(x[:, 0].clip(0, 1) * (len(self._rising) - 1)).astype(np.int64)]


def one_hot(values: Any, places: Mapping[Any, int]) -> Floats:
    """(n,) values to (n, choices). A value that is no choice is all zeros."""
    found = np.array([places.get(value, -1) for value in values], dtype=np.int64)
    return (found[:, None] == np.arange(len(places))).astype(np.float64)


class NumberAxis(Axis):
    """What all numbers share."""

    def __init__(self, parameter: Parameter) -> None:
        super().__init__(parameter)
        assert parameter.low is not None and parameter.high is not None
        self.low, self.high = parameter.low, parameter.high
        self.log, self.integer = parameter.log, parameter.integer

    @staticmethod
    def check(parameter: Parameter) -> None:
        low, high, step, nominal = parameter.low, parameter.high, parameter.step, parameter.nominal
        if low is None or high is None:
            raise ValueError("give `low` and `high`, or `choices`")
        if low > high:
            raise ValueError("`low` must be under `high`, or equal to it for a fixed value")
        if not math.isfinite(high / low if parameter.log and low > 0 else high - low):
            raise ValueError("the range is too wide to compute with; narrow it")
        if parameter.log and low <= 0:
            raise ValueError("`log` needs `low` above 0")
        if parameter.integer and any(value % 1 or abs(value) > 2**53 for value in (low, high, step or 1)):
            raise ValueError("with `integer`, `low`, `high` and `step` must be whole numbers within ±2^53")
        if parameter.weights is not None:
            raise ValueError("`weights` belong to `choices`; a range takes a `distribution`")
        if (table := parameter.distribution) is not None:
            arguments = [value for key, value in table.items() if key != "name"]
            if not isinstance(table.get("name"), str) or not all(map(_is_quantity, arguments)):
                raise ValueError('write `distribution` as { name = "norm", loc = 14, scale = 4 }')
        if nominal is not None and low < high and not (_is_quantity(nominal) and low <= nominal <= high):
            raise ValueError(f"`nominal` must be a number from {low:g} to {high:g}")

    has_type = staticmethod(_is_number)

    def is_within_bounds(self, value: Any) -> bool:
        return bool(self.low <= value <= self.high)

    def typed(self, number: float) -> float:
        if self.integer and not (number.is_integer() and abs(number) <= 2**53):
            raise ValueError(f"it is a whole number, and {number:g} is none; correct it")
        if self.log and number <= 0:
            raise ValueError("on a logarithmic scale it is above 0; correct it")
        return int(number) if self.integer else number


class FixedAxis(NumberAxis):
    """A number with `low == high`. Results from before it was fixed have other values, which stay apart."""

    count = 1

    @cached_property
    def nominal(self) -> Any:
        return int(self.low) if self.integer else self.low

    def describe(self) -> str:
        return f"at {self.low:.15g} {self.parameter.unit}".rstrip()

    def levels(self) -> np.ndarray:
        return np.array([self.nominal])

    def sample(self, uniform: Floats, *, in_service: bool = False) -> np.ndarray:
        return np.full(len(uniform), self.nominal)

    def encode(self, values: Any) -> Floats:
        """The value itself is 0.5. With no range to scale by, others grow with their relative distance from it."""
        offsets = np.asarray(values, dtype=np.float64) - self.nominal
        return 0.5 + np.arcsinh(offsets / (abs(self.nominal) or 1))[:, None] / 2

    def decode(self, x: Floats) -> np.ndarray:
        return np.full(len(x), self.nominal)


class RangeAxis(NumberAxis):
    """A number from `low` to `high`, encoded from 0 to 1. Linear constraints are solved for these."""

    step = 0.0

    @abstractmethod
    def settle(self, values: Floats) -> np.ndarray:
        """The nearest values that can be set."""

    def _reach(self) -> tuple[float, float]:
        """The range of the values that `settle` takes to one of its own."""
        return self.low, self.high

    @cached_property
    def distribution(self) -> CutDistribution | None:
        table = self.parameter.distribution
        return CutDistribution(table, *self._reach(), stepped=bool(self.step)) if table else None

    def require_draws(self) -> None:
        if self.distribution and self.distribution.mass < MIN_MASS:
            raise ValueError(
                "under a millionth of it lies between `low` and `high`; check `loc`, `scale` and their unit"
            )

    @cached_property
    def nominal(self) -> Any:
        if (given := self.parameter.nominal) is not None:
            return self.settle(np.array([given], np.float64)).item()
        half = np.array([0.5])
        return (self.sample(half, in_service=True) if self.distribution else self._at(half)).item()

    def describe(self) -> str:
        shape = " on a log scale" if self.log else ""
        if table := self.parameter.distribution:
            arguments = ", ".join(f"{key}={value:g}" for key, value in table.items() if key != "name")
            shape = f" as {table['name']}({arguments})"
        return f"from {self.low:.15g} to {self.high:.15g} {self.parameter.unit}".rstrip() + shape

    def sample(self, uniform: Floats, *, in_service: bool = False) -> np.ndarray:
        if in_service and self.distribution:
            return self.settle(self.distribution.quantile(uniform))
        return self._sample_evenly(uniform)

    def _sample_evenly(self, uniform: Floats) -> np.ndarray:
        return self._at(uniform)

    def _cdf(self, in_service: bool) -> Callable[[Floats], Floats] | None:
        """Of `sample`, before it rounds. None where all values are as likely."""
        if in_service and self.distribution:
            return self.distribution.cdf
        return (lambda values: np.clip(self.encode(values)[:, 0], 0, 1)) if self.log else None

    def _density_edges(self) -> Floats:
        return (np.geomspace if self.log else np.linspace)(self.low, self.high, DENSITY_CELLS + 1)

    def log_density(self, *, in_service: bool) -> Callable[[Floats], Floats] | None:
        """Of `sample`, from a table. None where all values are as likely."""
        if not (cdf := self._cdf(in_service)):
            return None
        edges = self._density_edges()
        with np.errstate(divide="ignore"):
            table = np.log(np.maximum(np.diff(cdf(edges)), 0) / np.diff(edges))
        return lambda values: table[np.searchsorted(edges[1:-1], values)]

    def encode(self, values: Any) -> Floats:
        return self._along(values)[:, None]

    def positions(self, values: Sequence[float]) -> list[float]:
        return list(self._along(values).tolist())

    def _along(self, values: Any) -> Floats:
        """A value outside the bounds lands outside [0, 1]."""
        values = np.asarray(values, dtype=np.float64)
        if self.log:
            unit = np.log(np.maximum(values, self.low * 1e-6) / self.low) / math.log(self.high / self.low)
        else:
            unit = (values - self.low) / (self.high - self.low)
        return np.asarray(unit)

    def decode(self, x: Floats) -> np.ndarray:
        return self._at(np.clip(x[:, 0], 0, 1))

    def _at(self, unit: Floats) -> np.ndarray:
        if self.log:
            return self.settle(self.low * (self.high / self.low) ** unit)
        return self.settle(self.low + unit * (self.high - self.low))


class ContinuousAxis(RangeAxis):
    def __init__(self, parameter: Parameter) -> None:
        super().__init__(parameter)
        self._decimals = DIGITS - 1 - math.floor(math.log10(self.high - self.low))
        self._relative = self.log and self.high > 2 * self.low

    def settle(self, values: Floats) -> np.ndarray:
        if self._relative:
            values = _significant_digits(np.clip(values, self.low, self.high))
        elif abs(self._decimals) <= MAX_DECIMALS:
            values = np.round(values, self._decimals)
        return np.clip(values, self.low, self.high) + 0.0

    def rounding(self, values: np.ndarray) -> Any:
        return 0.5 * (np.abs(values) * 10.0 ** (1 - DIGITS) if self._relative else 10.0**-self._decimals)


def _significant_digits(values: Floats) -> Floats:
    """Positive values, rounded to `DIGITS` digits."""
    decimals = DIGITS - 1 - np.floor(np.log10(values))
    if not (np.abs(decimals) <= MAX_DECIMALS).all():
        return np.array([float(f"{value:.{DIGITS}g}") for value in values.tolist()])
    power = np.array([float(10**n) for n in range(MAX_DECIMALS + 1)])[np.abs(decimals).astype(int)]
    return np.where(decimals >= 0, np.round(values * power) / power, np.round(values / power) * power)


class SteppedAxis(RangeAxis):
    """A number with a `step`, or a whole number."""

    def __init__(self, parameter: Parameter) -> None:
        super().__init__(parameter)
        self.step = parameter.step or 1.0
        low, step = Decimal(repr(self.low)), Decimal(repr(self.step))
        steps = (Decimal(repr(self.high)) - low) / step
        slack = 0 if self.integer else min(steps / 10**6, Decimal("0.001"))  # 0.6666667 is meant to reach 2
        self.count = count = int(steps + slack) + 1
        self._decimals = max(-int(value.as_tuple().exponent) for value in (low, step))
        self._last = float(low + step * (count - 1)) if steps - (count - 1) > slack else self.high

    @staticmethod
    def check(parameter: Parameter) -> None:
        NumberAxis.check(parameter)
        low, high, step = parameter.low, parameter.high, parameter.step or 1.0
        assert low is not None and high is not None
        if parameter.step and step * 2**53 < high - low:
            raise ValueError("`step` is too fine for the range to compute with; leave it out")
        if step > (high - low) * (1 + 1e-9):
            raise ValueError("`step` is larger than the range; make it smaller")
        steps = 0 if parameter.nominal is None else (parameter.nominal - low) / step
        if abs(steps - round(steps)) > 1e-6:
            below = low + step * math.floor(steps)
            raise ValueError(f"`nominal` lies between two steps; give one such as {below:.12g}")

    def _reach(self) -> tuple[float, float]:
        return self.low - self.step / 2, self._last + self.step / 2

    def levels(self) -> np.ndarray:
        return self.settle(self.low + self.step * np.arange(self.count))

    def _sample_evenly(self, uniform: Floats) -> np.ndarray:
        if self.log:
            return super()._sample_evenly(uniform)
        return self.settle(self.low + self.step * np.floor(uniform * self.count))  # the ends are as likely

    def _step_edges(self) -> Floats:
        return self.low + self.step * (np.arange(self.count + 1) - 0.5)

    def _density_edges(self) -> Floats:
        return self._step_edges() if self.count <= DENSITY_CELLS else super()._density_edges()

    def chances(self, *, in_service: bool) -> Floats:
        cdf = self._cdf(in_service)
        return np.maximum(np.diff(cdf(self._step_edges())), 0) if cdf else super().chances(in_service=False)

    def settle(self, values: Floats) -> np.ndarray:
        places = np.clip(np.round((values - self.low) / self.step), 0, self.count - 1)
        values = self.low + self.step * places
        if abs(self._decimals) <= MAX_DECIMALS:
            values = np.round(values, self._decimals)
        values = np.clip(np.where(places == self.count - 1, self._last, values), self.low, self.high) + 0.0
        return values.astype(np.int64) if self.integer else values


class _OnACircle(RangeAxis):
    """A `periodic` number is encoded as a point on a circle, so that its two ends are neighbours."""

    width, periodic = 2, True

    def encode(self, values: Any) -> Floats:
        angles = 2 * np.pi * (self._along(values) % 1)
        return np.asarray(0.5 + np.c_[np.cos(angles), np.sin(angles)] / 2)

    def decode(self, x: Floats) -> np.ndarray:
        return self._at(np.arctan2(x[:, 1] - 0.5, x[:, 0] - 0.5) / (2 * np.pi) % 1)

    def _wrapped(self, values: Floats) -> Floats:
        """What would be set to `high` is set to `low`."""
        return np.where(values >= self.high - self.step / 2, self.low, values)


class PeriodicAxis(_OnACircle, ContinuousAxis):
    def settle(self, values: Floats) -> np.ndarray:
        return self._wrapped(super().settle(values))


class PeriodicSteppedAxis(_OnACircle, SteppedAxis):
    def __init__(self, parameter: Parameter) -> None:
        super().__init__(parameter)
        if self._last == self.high:  # which is `low` again
            self.count -= 1
            self._last = round(self.low + self.step * (self.count - 1), self._decimals)

    def settle(self, values: Floats) -> np.ndarray:
        return super().settle(self._wrapped(values))
