"""A parameter that varies in time. The ledger, sheets and the search hold it as one number for each of its points.

Arrays of signals are (n, points).
"""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from itertools import combinations, pairwise
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from orchestrator.formatting import number

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]

MAX_POINTS = 200
ON_A_BOUND = 0.2  # the share of drawn levels that lie on each bound, where failures often do
_SEGMENTS = 8  # at most, between whose ends rules name windows
_SMOOTH_SAMPLES = 8  # from one point to the next
_SMOOTH_PEAK = 1.5  # the steepest slope of a smooth rise, over its mean slope
_JUMP = 1e-6  # the share of a piece that a step takes, since a system's table of times must rise
_SHOWN_PIECES = 6

Statistic = Literal["mean", "min", "max"]
STATISTICS: tuple[Statistic, ...] = ("mean", "min", "max")


class Window(str):
    """A signal's mean or extreme over a stretch of time, named as a constraint writes it: `mean(throttle, 0, 10)`."""

    statistic: Statistic
    signal: str
    start: float
    end: float

    @classmethod
    def of(cls, statistic: Statistic, signal: str, spelled: str, start: float, end: float) -> Self:
        window = cls(f"{statistic}({spelled}, {start:.12g}, {end:.12g})")
        window.statistic, window.signal, window.start, window.end = statistic, signal, start, end
        return window


def feature_of(name: str) -> str:
    """A window's signal; any other name as it is."""
    return name.signal if isinstance(name, Window) else name


@cache
def _point_names(signal: str, interval: float, count: int) -> list[str]:
    return [f"{signal}@{float(f'{interval * place:.4g}'):.12g}s" for place in range(count)]


class Signal:
    def __init__(
        self, name: str, count: int, duration: float, interpolation: str, max_rate: float | None
    ) -> None:
        self.name, self.count, self.duration = name, count, duration
        self.interpolation, self.max_rate = interpolation, max_rate
        self.interval = self.duration / (self.count - (self.interpolation != "step"))
        self.times = self.interval * np.arange(self.count)
        self.names = _point_names(name, self.interval, self.count)
        """Of its points."""

    @property
    def max_change(self) -> float:
        """From one point to the next."""
        peak = _SMOOTH_PEAK if self.interpolation == "smooth" else 1
        return (self.max_rate or np.inf) * self.interval / peak

    # As a function of time

    @cached_property
    def _dense(self) -> tuple[Floats, Floats]:
        """Times (t,) between which it is linear, and each point's part (points, t) in its value at each."""
        if self.interpolation == "step":
            starts = np.arange(self.count)
            places, shares = (
                np.c_[starts, starts + 1 - _JUMP].ravel(),
                np.repeat(np.eye(self.count), 2, axis=1),
            )
            return np.r_[places[:-1] * self.interval, self.duration], shares
        samples = _SMOOTH_SAMPLES if self.interpolation == "smooth" else 1
        places = np.arange((self.count - 1) * samples + 1) / samples
        near = np.maximum(1 - np.abs(places - np.arange(self.count)[:, None]), 0)
        return np.r_[places[:-1] * self.interval, self.duration], near * near * (3 - 2 * near)

    @property
    def time(self) -> Floats:
        return self._dense[0]

    def values(self, points: Floats) -> Floats:
        """(n, t), at each of `time`. A level piece keeps its value to the last digit."""
        shares = self._dense[1]
        nearest, other = np.argsort(-shares, axis=0, kind="stable")[:2]
        part = shares[other, np.arange(len(other))]
        return np.asarray(points[:, nearest] + part * (points[:, other] - points[:, nearest]))

    def points_of(self, columns: Mapping[str, Any]) -> Floats:
        """From a column, or one value, for each point. NaN where the signal is absent."""
        return np.column_stack([np.asarray(columns.get(name), np.float64) for name in self.names])

    def for_a_system(self, scenario: Mapping[str, Any]) -> dict[str, list[float]]:
        return {"time": self.time.tolist(), "value": self.values(self.points_of(scenario))[0].tolist()}

    def from_a_user(self, given: Any) -> dict[str, float]:
        """Its points, from a list of their values or from what a system gets. Raises ValueError, with the cure."""
        cure = (
            f'give {self.count} numbers, or {{"time": [...], "value": [...]}} from 0 to {self.duration:g} s'
        )
        try:
            if isinstance(given, Mapping):
                time, values = (np.asarray(given[key], np.float64) for key in ("time", "value"))
                if (np.diff(time) < 0).any() or time[0] > 0 or time[-1] < self.times[-1] * (1 - 1e-9):
                    raise ValueError
                given = np.interp(self.times, time, values)
            return dict(zip(self.names, map(float, given), strict=True))
        except (LookupError, TypeError, ValueError):
            raise ValueError(f"{self.name} is a signal; {cure}") from None

    def over(self, statistic: Statistic, start: float, end: float, points: Floats) -> Floats:
        """(n,): the mean or the extreme from `start` to `end`. A step at `end` comes after it."""
        time, shares = self._dense
        if self.interpolation == "step":
            overlaps = np.minimum(self.times + self.interval, end) - np.maximum(self.times, start)
            inside = overlaps > 1e-9 * self.interval
            shares, weights = np.eye(self.count)[:, inside], overlaps[inside]
        else:
            at = np.r_[start, time[(time > start) & (time < end)], end]
            shares = np.array([np.interp(at, time, row) for row in shares])
            weights = np.convolve(np.diff(at), [1, 1])
        if statistic == "mean":  # about one point, so that a constant's mean is exact
            anchor = points[:, [shares[:, 0].argmax()]]
            return np.asarray(anchor[:, 0] + (points - anchor) @ (shares @ weights / weights.sum()))
        return np.asarray((np.min if statistic == "min" else np.max)(points @ shares, axis=1))

    def windows(self, spelled: str) -> list[Window]:
        """Those that a rule may name. `spelled` is its name as a constraint writes it."""
        pieces = round(self.duration / self.interval)
        marks = np.unique(np.linspace(0, pieces, min(pieces, _SEGMENTS) + 1).round()) * self.interval
        ends = [*(float(f"{mark:.3g}") for mark in marks[:-1]), self.duration]
        means = [
            Window.of("mean", self.name, spelled, *pair) for pair in combinations(dict.fromkeys(ends), 2)
        ]
        return [*means, *(Window.of(each, self.name, spelled, 0, self.duration) for each in STATISTICS[1:])]

    # Drawing and changing

    @cached_property
    def piece_counts(self) -> list[int]:
        """That a drawn signal may have, each as likely: 1, 2, 3, 6, 12 and so on."""
        return sorted({min(count, self.count) for count in (1, 2, 3, 6, 12, 25, 50, 100, MAX_POINTS)})

    def pieces(self, uniform: Floats, rng: np.random.Generator) -> np.ndarray:
        """(n, points): the level piece that each point belongs to, from one draw (n,) from [0, 1) for each signal."""
        counts = np.array(self.piece_counts)[(uniform * len(self.piece_counts)).astype(int)]
        switches = rng.random((len(uniform), self.count - 1)).argsort(1).argsort(1) < counts[:, None] - 1
        return np.c_[np.zeros(len(uniform), int), switches.cumsum(1)]

    def keeps_its_rate(self, points: Floats) -> Bools:
        return np.asarray(~(np.abs(np.diff(points)) > self.max_change * (1 + 1e-6)).any(1))

    # In words

    def describe(self) -> str:
        counts = ", ".join(map(str, self.piece_counts[:-1]))
        rate = f", changing by at most {self.max_rate:g} a second" if self.max_rate else ""
        return f", as a signal of {counts} or {self.count} level pieces in {self.duration:g} s{rate}"

    def spell(self, values: Sequence[float]) -> str:
        """Such as `100, 20 from 10 s`."""
        changes = [place + 1 for place, (before, after) in enumerate(pairwise(values)) if before != after]
        word, parts = "from" if self.interpolation == "step" else "at", [number(values[0])]
        for place in changes[: _SHOWN_PIECES - 1]:
            if self.interpolation != "step" and place > 1 and place - 1 not in changes:
                parts[-1] += f" until {self.times[place - 1]:.4g} s"
            parts.append(f"{number(values[place])} {word} {self.times[place]:.4g} s")
        return ", ".join(parts) + (", ..." if len(changes) >= _SHOWN_PIECES else "")


def with_signals(signals: Mapping[str, Signal], scenario: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario as a system gets it, with each signal in the place of its points."""
    owners, given = {point: signal for signal in signals.values() for point in signal.names}, {}
    for name, value in scenario.items():
        if name not in owners:
            given[name] = value
        elif (signal := owners[name]).name not in given:
            given[signal.name] = signal.for_a_system(scenario)
    return given


def inputs_of(signals: Mapping[str, Signal], scenario: Mapping[str, Any]) -> dict[str, Any]:
    """Those signals alone."""
    return {name: value for name, value in with_signals(signals, scenario).items() if name in signals}


def with_points(signals: Mapping[str, Signal], scenario: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario from Python, with points in the place of each signal. Raises ValueError, with the cure."""
    flat: dict[str, Any] = {}
    for name, value in scenario.items():
        if name not in signals:
            flat[name] = value
        else:
            flat |= dict.fromkeys(signals[name].names) if value is None else signals[name].from_a_user(value)
    return flat


def in_words(signals: Mapping[str, Signal], scenario: Mapping[str, Any]) -> dict[str, Any]:
    """A scenario as a person reads it, with a text in the place of each signal's points."""
    owners, shown = {point: signal for signal in signals.values() for point in signal.names}, {}
    for name, value in scenario.items():
        if name not in owners:
            shown[name] = value
        elif value is not None and (signal := owners[name]).name not in shown:
            shown[signal.name] = signal.spell([scenario[point] for point in signal.names])
    return shown
