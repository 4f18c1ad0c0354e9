"""The robustness of a formula (see `orchestrator.formulas`) on a checked trace: positive where it holds.

Every part of the formula is evaluated at the trace's own times, and holds its value until the next one.
NumPy is imported inside the functions, so that a worker with no formula to judge never loads it.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from actors.traces import TraceError, missing_signal

if TYPE_CHECKING:
    from numpy import ndarray as Array

Formula = list[Any]

BARELY_BROKEN = -1e-12
# A comparison whose sides are equal gets this robustness, signed by its truth. The operators above it only
# select and negate, so the sign that reaches the top is the formula's Boolean value.
_TIE = sys.float_info.min

_TEMPORAL = ("always", "eventually", "until")
_COMPARATORS = ("<", "<=", ">", ">=", "==", "!=")
_NUMPY_NAMES = {
    "+": "add",
    "-": "subtract",
    "*": "multiply",
    "/": "divide",
    "negative": "negative",
    "abs": "abs",
    "sqrt": "sqrt",
    "exp": "exp",
    "pow": "power",
}


def robustness(formula: Formula, trace: Mapping[str, Sequence[float]]) -> float:
    """The robustness at the trace's first time. The formula holds exactly if it is 0 or more."""
    return _Monitor(trace).robustness(formula)


def moment_of_violation(formula: Formula, trace: Mapping[str, Sequence[float]]) -> float | None:
    """The time of the sample that decides the robustness, or None if the formula holds."""
    monitor = _Monitor(trace)
    if monitor.robustness(formula) >= 0:
        return None
    _, sample = monitor.decider(formula)
    return float(trace["time"][sample])


@dataclass(frozen=True)
class _Windows:
    """For each sample, the samples first:stop whose values are in force between the bounds."""

    first: Array
    stop: Array  # equal to `first` where the window lies wholly past the end


class _Monitor:
    def __init__(self, trace: Mapping[str, Sequence[float]]) -> None:
        self._trace = trace
        self._signals: dict[str, Array] = {}
        self._conditions: dict[int, Array] = {}  # by the identity of a part of the formula
        self._samples_after: dict[float, Array] = {}
        times = self._signal("time")
        self._length = len(times)
        self._elapsed = times - times[0]
        self._noise = _time_noise(times)

    def robustness(self, formula: Formula) -> float:
        import numpy as np

        with np.errstate(all="ignore"):  # NaN is reported where it is made
            value = float(self._condition(formula)[0])
        needed, duration = _horizon(formula), self._elapsed[-1]
        if needed > duration + self._noise[-1]:
            raise TraceError(
                f"The trace is too short: it lasts {duration:.10g}, and the formula's bounds look {needed:.10g} "
                "ahead. Record for longer, or shorten the bounds, which are in the units of 'time'."
            )
        if math.isinf(value):
            self._refuse_empty_window(formula)
        if abs(value) == _TIE:
            return 0.0 if value > 0 else BARELY_BROKEN
        return value

    def decider(self, formula: Formula) -> tuple[Formula, int]:
        """The comparison and the sample that give the robustness, or else the operator whose window is empty."""
        sample = 0
        while formula[0] not in _COMPARATORS:
            sources = self._sources(formula, sample)
            if not sources:
                break
            formula, sample = min(sources, key=lambda source: source[1])
        return formula, sample

    def _sources(self, formula: Formula, sample: int) -> list[tuple[Formula, int]]:
        """The operands, each with a sample, from which the formula takes its value at `sample`."""
        import numpy as np

        operator, value = formula[0], self._condition(formula)[sample]
        if operator == "not":
            return [(formula[1], sample)]
        if operator == "iff":
            return [
                (side, sample) for side in formula[1:] if abs(self._condition(side)[sample]) == abs(value)
            ]
        if operator not in _TEMPORAL:
            left, right = (self._condition(operand)[sample] for operand in formula[1:])
            left = -left if operator == "implies" else left
            return [(formula[1] if left == value and right != value else formula[2], sample)]
        first, stop = sample, self._length
        if formula[1] is not None:
            windows = self._windows(*formula[1])
            first, stop = int(windows.first[sample]), int(windows.stop[sample])
        if first == stop:
            return []
        searched = [(formula[-1], first)]
        if operator == "until":
            searched.append((formula[2], sample))
        return [
            (operand, start + int(match))
            for operand, start in searched
            for match in np.flatnonzero(self._condition(operand)[start:stop] == value)[:1]
        ]

    def _refuse_empty_window(self, formula: Formula) -> None:
        """An infinite signal gives an ordinary verdict. A window with no samples gives one that rests on nothing."""
        part, sample = self.decider(formula)
        if part[0] in _COMPARATORS:
            return
        low, high = part[1]
        raise TraceError(
            f"The robustness is infinite, because the window of {part[0]}[{low:g},{high:g}] lies wholly past "
            f"the trace's end at {self._place(sample)}. Bound the operator around it so that it stops "
            f"{high:g} before the end, or start this window at 0."
        )

    def _place(self, sample: int) -> str:
        return f"sample {sample + 1} (time {self._trace['time'][sample]:.15g})"

    def _signal(self, name: str) -> Array:
        import numpy as np

        if name not in self._signals:
            if name not in self._trace:
                raise missing_signal(name, list(self._trace))
            column = self._trace[name]
            self._signals[name] = np.fromiter(column, float, len(column))
            self._refuse_nan(self._signals[name], f"The signal {name!r} is", "Record a number at every time.")
        return self._signals[name]

    def _refuse_nan(self, values: Array, subject: str, cure: str) -> None:
        import numpy as np

        if (is_nan := np.isnan(values)).any():
            raise TraceError(f"{subject} NaN at {self._place(int(is_nan.argmax()))}. {cure}")

    def _quantity(self, formula: Formula) -> Array:
        import numpy as np

        operator, *operands = formula
        if operator == "signal":
            return self._signal(operands[0])
        if operator == "number":
            return np.full(self._length, operands[0])
        values = getattr(np, _NUMPY_NAMES[operator])(*map(self._quantity, operands))
        self._refuse_nan(
            values,
            f"The formula's {operator!r} gives",
            "Rewrite it to avoid 0/0, the root of a negative number and arithmetic on infinities.",
        )
        return values

    def _comparison(self, operator: str, left: Formula, right: Formula) -> Array:
        values = self._quantity(left) - self._quantity(right)
        self._refuse_nan(values, f"The formula's {operator!r} gives", "Both sides are infinite: cap one.")
        if operator in ("==", "!="):
            values = abs(values)
        if operator in ("<", "<=", "=="):
            values = -values
        values[values == 0] = _TIE if operator in ("<=", ">=", "==") else -_TIE
        return values

    def _condition(self, formula: Formula) -> Array:
        """The robustness at every sample."""
        if id(formula) not in self._conditions:
            operator, *operands = formula
            if operator in _COMPARATORS:
                values = self._comparison(operator, *operands)
            elif operator in _TEMPORAL:
                values = self._temporal(operator, operands[0], *map(self._condition, operands[1:]))
            else:
                values = _connective(operator, *map(self._condition, operands))
            self._conditions[id(formula)] = values
        return self._conditions[id(formula)]

    def _temporal(self, operator: str, bounds: list[float] | None, *operands: Array) -> Array:
        import numpy as np

        if operator == "always":
            return self._always(bounds, operands[0])
        if operator == "eventually":
            return -self._always(bounds, -operands[0])
        left, right = operands
        unbounded = _until(left, right)
        if bounds is None:
            return unbounded
        # p until[a,b] q = (p throughout [0,a)) and (eventually[a,b] q) and (p until q, from a on)
        samples, first = np.arange(self._length), self._windows(*bounds).first
        opens_after_sample = self._elapsed + bounds[0] > self._elapsed[first] + self._noise[first]
        lead_in = _window_minima(left, _Windows(samples, first + opens_after_sample))
        return np.minimum(np.minimum(lead_in, -self._always(bounds, -right)), unbounded[first])

    def _always(self, bounds: list[float] | None, values: Array) -> Array:
        import numpy as np

        if bounds is None:
            return np.minimum.accumulate(values[::-1])[::-1]
        return _window_minima(values, self._windows(*bounds))

    def _windows(self, low: float, high: float) -> _Windows:
        import numpy as np

        first, last = self._sample_after(low), self._sample_after(high)
        past_the_end = self._elapsed + low > self._elapsed[-1] + self._noise[-1]
        return _Windows(first, np.where(past_the_end, first, last + 1))

    def _sample_after(self, delay: float) -> Array:
        """For each sample, the one whose value is in force `delay` later."""
        import numpy as np

        if delay == 0:
            return np.arange(self._length)
        if delay not in self._samples_after:
            # A stable sort merges two rising runs in linear time, which a search for each time would not.
            merged = np.concatenate([self._elapsed - self._noise, self._elapsed + delay])
            places = np.flatnonzero(merged.argsort(kind="stable") >= self._length)
            self._samples_after[delay] = places - np.arange(1, self._length + 1)
        return self._samples_after[delay]


def _time_noise(times: Array) -> Array:
    """How far each time may miss a bound and still count as on it: rounding, but never a real part of a step."""
    import numpy as np

    if len(times) == 1:
        return np.zeros(1)
    rounding = 1e-6 * (times[-1] - times[0]) + 4 * math.ulp(max(abs(times[0]), abs(times[-1])))
    steps = np.diff(times)
    return np.minimum(rounding, 1e-3 * np.concatenate([steps[:1], steps]))


def _horizon(formula: Formula) -> float:
    """How far ahead the formula's bounds look. An unbounded operator makes do with what there is."""
    operator, *operands = formula
    if operator in _COMPARATORS:
        return 0.0
    bounds = operands.pop(0) if operator in _TEMPORAL else None
    return (bounds[1] if bounds else 0.0) + max(map(_horizon, operands))


def _connective(operator: str, *operands: Array) -> Array:
    import numpy as np

    if operator == "not":
        return -operands[0]
    left, right = operands
    if operator == "and":
        return np.minimum(left, right)
    if operator == "or":
        return np.maximum(left, right)
    if operator == "implies":
        return np.maximum(-left, right)
    # RTAMT's iff is -|left - right|, which is negative even where both sides hold.
    return np.minimum(np.maximum(-left, right), np.maximum(left, -right))


def _window_minima(values: Array, windows: _Windows) -> Array:
    """The least value in each window, or infinity in an empty one.

    Two overlapping spans, each a power of two long, cover a window. One pass doubles the spans.
    """
    import numpy as np

    widths = windows.stop - windows.first
    minima = np.full(len(values), np.inf)
    span, span_minima, widest = 1, values, widths.max()
    while span <= widest:
        covered = np.flatnonzero((widths >= span) & (widths < 2 * span))
        first, stop = windows.first[covered], windows.stop[covered]
        minima[covered] = np.minimum(span_minima[first], span_minima[stop - span])
        span_minima = np.minimum(span_minima[:-span], span_minima[span:])
        span *= 2
    return minima


def _until(left: Array, right: Array) -> Array:
    """Solves until[i] = max(right[i], min(left[i], until[i + 1])) in linear time.

    Two neighbouring steps make one step of the same form, which halves the problem.
    """
    import numpy as np

    length = len(left)
    if length == 1:
        return right
    if length % 2:
        left, right = np.append(left, np.inf), np.append(right, -np.inf)
    until = np.full(len(left) + 1, -np.inf)
    until[:-1:2] = _until(
        np.minimum(left[::2], left[1::2]), np.maximum(right[::2], np.minimum(left[::2], right[1::2]))
    )
    until[1::2] = np.maximum(right[1::2], np.minimum(left[1::2], until[2::2]))
    return until[:length]
