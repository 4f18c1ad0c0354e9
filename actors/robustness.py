"""The robustness of a formula (see `orchestrator.campaign.formulas`) on a trace: positive where it holds.

Each signal holds its value until its next sample, and the formula is evaluated exactly on that, in dense time.
Where the trace says nothing (after its end, at a NaN, in a gap) a comparison may have any value. So the robustness has
a lower and an upper bound, and there is a verdict only where both have the same sign.

NumPy is imported inside the functions, so that a worker with no formula to judge never loads it.
"""

from __future__ import annotations

import bisect
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from actors.traces import TIME, Column, TraceError, missing_signal, samples_of

if TYPE_CHECKING:
    from numpy import ndarray as Array

Formula = list[Any]

UNDECIDED = "The samples show the formula neither broken nor met."
BARELY_BROKEN = -1e-12
# A comparison whose sides are equal gets this robustness, signed by its truth. The operators above it only
# select and negate, so the sign that reaches the top is the formula's Boolean value.
_TIE = sys.float_info.min
GAP = 5  # times a signal's usual step: a shorter silence is never a gap
SILENT_SHARE = 0.1  # of the trace: a signal that is silent for longer, while the log goes on, has a gap
STEADY_SAMPLES = 10  # a signal with as many at a steady rate is written by a clock, and not when it changes
_PART = 2**18  # samples

TEMPORAL = ("always", "eventually", "until")
COMPARATORS = ("<", "<=", ">", ">=", "==", "!=")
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

# What a window makes of the time after the trace's end. Under an unbounded `always` the trace is the whole run, and
# windows are `cut` at its end. Anywhere else that time is `unknown`. `open` is above any such `always`.
_End = Literal["open", "cut", "unknown"]


def robustness(formula: Formula, trace: Mapping[str, Column]) -> float:
    """At the trace's first time. The formula holds exactly if it is 0 or more.

    Where part of the trace is unknown, it is the bound nearer to 0. Raises TraceError if the samples decide nothing.
    """
    return _Monitor(formula, trace).robustness()


def moment_of_violation(formula: Formula, trace: Mapping[str, Column]) -> float | None:
    """The time of the first sample with which the formula is broken, whatever follows. None if it holds."""
    monitor = _Monitor(formula, trace)
    if monitor.robustness() >= 0:
        return None
    ticks = monitor.clock.ticks
    last = bisect.bisect_left(ticks[1:], True, key=lambda tick: monitor.bound(math.inf, known_until=tick) < 0)
    return float(trace[TIME][last])


def held(trace: Mapping[str, Column], name: str) -> Array:
    """A signal's value at each of the trace's times; NaN in a gap."""
    clock = _Clock(trace[TIME])
    return clock.signal(trace[name], math.inf)[0].at(clock.ticks)


def require_seconds(formula: Formula, trace: Mapping[str, Column]) -> None:
    """For a trace whose time has no unit. Raises TraceError if the formula's bounds suggest that it isn't seconds."""
    import numpy as np

    if not (horizon := _horizon(formula)) or len(trace[TIME]) < 3:
        return
    times = np.asarray(trace[TIME], dtype=float)
    step, duration = _usual(np.diff(times), 0.5), times[-1] - times[0]
    # A log in whole milliseconds that is about as long as the bounds looks a thousand times longer.
    counts = duration >= 500 * horizon and (step > 1 or _is_bounded(formula)) and not (times % 1).any()
    if horizon < step * (1 - 1e-3) or counts or abs(times[0]) > 1e11:
        raise TraceError(
            f"The trace's time has no unit. It runs from {times[0]:.15g} to {times[-1]:.15g} in steps of {step:g}, "
            f"and the formula looks {horizon:g} s ahead. Say the unit in the heading, as in `time (ms)`, or in "
            'the campaign: [trace] unit = "ms" (or "s", "us", "ns").'
        )


def parts(formula: Formula) -> Iterator[Formula]:
    """The formula, and all within it, from the left."""
    yield formula
    if formula[0] not in ("signal", "number"):
        for operand in operands(formula):
            yield from parts(operand)


def operands(formula: Formula) -> list[Formula]:
    return formula[2:] if formula[0] in TEMPORAL else formula[1:]


def signals_of(formula: Formula) -> list[str]:
    """The signals that the formula uses, in the order in which it first names them."""
    return list(dict.fromkeys(part[1] for part in parts(formula) if part[0] == "signal"))


def reads_first_sample(formula: Formula) -> bool:
    """Whether it has a comparison that no temporal operator covers."""
    if formula[0] in TEMPORAL:
        return False
    return formula[0] in COMPARATORS or any(map(reads_first_sample, formula[1:]))


def _horizon(formula: Formula) -> float:
    """How far ahead the formula's bounds look. An unbounded operator makes do with what there is."""
    if formula[0] in COMPARATORS:
        return 0.0
    bounds = formula[1] if formula[0] in TEMPORAL else None
    return (bounds[1] if bounds else 0.0) + max(map(_horizon, operands(formula)))


def _is_bounded(formula: Formula) -> bool:
    return all(part[1] for part in parts(formula) if part[0] in TEMPORAL)


def _usual(steps: Array, share: float) -> float:
    """That quantile of the steps that are not 0; or 0 if there is none."""
    steps = steps[steps > 0]
    if not len(steps):
        return 0
    place = int(share * (len(steps) - 1))
    steps.partition(place)
    return steps[place].item()


@dataclass(frozen=True)
class _Steps:
    """A function of time: each value holds from its tick until the next. The first tick is 0."""

    ticks: Array
    values: Array

    def at(self, ticks: Array) -> Array:
        if ticks is self.ticks:
            return self.values
        places = self.ticks.searchsorted(ticks, "right")
        places -= 1
        return self.values[places]

    def __neg__(self) -> _Steps:
        return _Steps(self.ticks, -self.values)

    def followed_by(self, tick: int, value: float) -> _Steps:
        import numpy as np

        kept = self.ticks.searchsorted(tick)
        return _Steps(np.append(self.ticks[:kept], max(tick, 0)), np.append(self.values[:kept], value))

    def from_here_on(self, extreme: str) -> _Steps:
        """At each time, the `minimum` or `maximum` until the end."""
        import numpy as np

        pick, later = getattr(np, extreme), self.values[-1]
        ticks, values = list[Any](), list[Any]()
        for start in reversed(range(0, len(self.ticks), _PART)):  # in parts, to save memory
            part = slice(start, start + _PART)
            found = pick(pick.accumulate(self.values[part][::-1])[::-1], later)
            steps, later = _Steps(self.ticks[part], found).without_repeats(), found[0]
            ticks.insert(0, steps.ticks)
            values.insert(0, steps.values)
        return _Steps(np.concatenate(ticks), np.concatenate(values))

    def without_repeats(self) -> _Steps:
        import numpy as np

        changes = np.append(True, self.values[1:] != self.values[:-1])
        return _Steps(self.ticks[changes], self.values[changes])

    def before(self, tick: int) -> _Steps:
        kept = self.ticks.searchsorted(tick)
        return _Steps(self.ticks[:kept], self.values[:kept])


def _union(*rising: Array) -> Array:
    """The distinct ticks, where those under 0 count as 0."""
    import numpy as np

    ticks = np.concatenate(rising)
    ticks.clip(0, out=ticks)
    ticks.sort(kind="stable")  # which merges rising runs in linear time
    return ticks[np.append(True, ticks[1:] > ticks[:-1])]


def _changes(functions: Sequence[_Steps]) -> Array:
    """The ticks at which any may change."""
    import numpy as np

    ticks, *others = sorted((function.ticks for function in functions), key=len, reverse=True)
    for other in (other for other in others if other is not ticks):
        places = ticks.searchsorted(other)
        is_new = ticks.take(places, mode="clip") != other
        ticks = np.insert(ticks, places[is_new], other[is_new]) if is_new.any() else ticks
    return ticks


def _aligned(*functions: _Steps) -> tuple[Array, list[Array]]:
    """Those ticks, and the values of each there. A constant keeps its one value."""
    ticks = _changes(functions)
    return ticks, [f.values if len(f.ticks) == 1 else f.at(ticks) for f in functions]


def _combined(name: str, *functions: _Steps) -> _Steps:
    """It works through a long trace in parts, to save memory."""
    import numpy as np

    ticks = _changes(functions)
    values = np.empty(len(ticks))
    for part in (slice(start, start + _PART) for start in range(0, len(ticks), _PART)):
        arguments = (
            f.values[part] if f.ticks is ticks else f.values if len(f.ticks) == 1 else f.at(ticks[part])
            for f in functions
        )
        getattr(np, name)(*arguments, out=values[part])
    return _Steps(ticks, values)


class _Clock:
    """A trace's times as whole ticks, so that a time which misses a bound only by rounding lies on it.

    An instant has `2 * after` ticks: one for each sample at that time, and the tick `after` for just after it.
    """

    def __init__(self, times: Column) -> None:
        import numpy as np

        self.times = np.asarray(times, dtype=float)
        elapsed = self.times - self.times[0]
        self.duration = float(elapsed[-1])
        rounding = 1e-6 * self.duration + 4 * math.ulp(max(abs(self.times[0]), abs(self.times[-1])))
        rounding = min(rounding, 1e-4 * _usual(np.diff(elapsed), 0.5))
        finest = self.duration * len(elapsed) * 2.0**-57  # so that no tick overflows
        self._per_second = 10.0 ** -math.ceil(math.log10(max(2 * rounding, finest, 1e-300)))
        # The odd offset keeps times such as 1/64 s, which lie halfway between two instants, on one side.
        instants = np.floor(elapsed * self._per_second + 0.4871).astype(np.int64)
        del elapsed
        repeats = 0 if np.diff(instants).all() else np.arange(len(instants)) - instants.searchsorted(instants)
        self.after = int(np.max(repeats)) + 1
        self.instant = 2 * self.after
        self.ticks = instants * self.instant + repeats
        self._last = int(instants[-1])
        self.end = self._last * self.instant + self.after

    def span(self, seconds: float) -> int:
        """In ticks. All that is longer than the trace is alike."""
        return math.floor(min(seconds * self._per_second + 0.4871, self._last + 1)) * self.instant

    def seconds(self, tick: int) -> float:
        return float(self.times[0] + tick // self.instant / self._per_second)

    def signal(self, column: Column, window: float) -> tuple[_Steps, tuple[int, int] | None]:
        """The held signal, with NaN in its gaps; and the first gap. A gap is an unusual silence over `window` long."""
        import numpy as np

        values, absent = samples_of(column)
        ticks, is_sparse = self.ticks, absent.any()
        if is_sparse:
            ticks, values = ticks[~absent], values[~absent]
        if not len(ticks):
            return _Steps(self.ticks[:1], np.array([np.nan])), (0, self.end)
        silences = np.diff(ticks // self.instant, prepend=0, append=self._last)  # before, between and after
        silences *= self.instant
        usual = _usual(silences[1:-1], 0.75)
        # A state that is written only when it changes may rightly be silent for long.
        on_change = (
            is_sparse
            and np.diff(values).all()
            and np.isfinite(values).all()
            and not (values % 1).any()
            and not (len(values) >= STEADY_SAMPLES and usual < 1.5 * _usual(silences[1:-1], 0.25))
        )
        if on_change or not usual:
            usual = _usual(np.diff(self.ticks // self.instant), 0.75) * self.instant
        is_gap = silences > self.span(window)
        if is_sparse:  # a long silence is a gap too, if the log has rows within it
            for long in np.flatnonzero(silences > SILENT_SHARE * self.end):
                first, stop = self.ticks.searchsorted(self._silence(ticks, long))
                is_gap[long] |= first + (long > 0) < stop
        is_gap &= silences > GAP * usual
        is_gap[1:] &= not on_change
        gaps = np.flatnonzero(is_gap)
        first_gap = self._silence(ticks, gaps[0]) if len(gaps) else None
        if len(gaps):
            starts = np.where(gaps > 0, ticks[gaps - 1] // self.instant * self.instant + usual, 0)
            ticks, values = np.insert(ticks, gaps, starts), np.insert(values, gaps, np.nan)
        if ticks[0]:
            ticks[0] = 0  # a signal that starts a little late has its first value from the start
        return _Steps(ticks, values), first_gap

    def _silence(self, ticks: Array, sample: Any) -> tuple[int, int]:
        """The ticks between which a signal is silent before this sample, or after its last."""
        return ticks[sample - 1] if sample else 0, ticks[sample] if sample < len(ticks) else self.end


class _Monitor:
    def __init__(self, formula: Formula, trace: Mapping[str, Column]) -> None:
        self._formula, self._trace = formula, trace
        self.clock = _Clock(trace[TIME])
        self._horizon = _horizon(formula)
        self._is_short = self.clock.span(self._horizon) >= self.clock.end
        bounds = [part[1] for part in parts(formula) if part[0] in TEMPORAL and part[1] and part[1][1]]
        self._narrowest = min((high - low for low, high in bounds), default=math.inf)
        self._signals: dict[str, _Steps] = {}
        self._comparisons: dict[tuple[int, bool], _Steps] = {}  # by a part's identity, and its negation
        self._doubts: list[str] = []  # what is unknown within the trace, each with its cure
        self._margins: dict[tuple[int, bool, _End], _Steps] = {}
        self._has_iff = any(part[0] == "iff" for part in parts(formula))
        self._unknown, self._known_until = 0.0, self.clock.end

    def robustness(self) -> float:
        value = self.bound(-math.inf)
        if value >= 0:
            self._require_two_samples()
        elif (value := self.bound(math.inf)) >= 0:
            raise TraceError(f"{UNDECIDED} {self._why_undecided()}")
        if abs(value) == _TIE:
            return 0.0 if value > 0 else BARELY_BROKEN
        return value

    def bound(self, unknown: float, known_until: int | None = None) -> float:
        """The lower bound of the robustness if `unknown` is -inf, and the upper if it is inf."""
        import numpy as np

        self._unknown, self._known_until, self._margins = unknown, known_until or self.clock.end, {}
        with np.errstate(all="ignore"):  # NaN is noted where it is made
            return float(
                self._margin(self._formula, False, "unknown" if self._is_short else "open").values[0]
            )

    def _require_two_samples(self) -> None:
        clock = self.clock
        if not clock.duration:
            raise TraceError(
                "The trace has samples at one time only, which is no pass. Record the whole run."
            )
        second = clock.ticks[clock.ticks.searchsorted(clock.instant)]
        if self._horizon and _is_bounded(self._formula) and clock.span(self._horizon) < second:
            raise TraceError(
                f"The formula looks {self._horizon:g} s ahead, and the trace's second sample comes "
                f"{clock.seconds(second) - clock.times[0]:g} s after its first. "
                "One sample is no pass: record more often."
            )

    def _why_undecided(self) -> str:
        if self._doubts:
            return self._doubts[0]
        if self._is_short:
            return (
                f"The trace lasts {self.clock.duration:.10g} s, and the formula looks {self._horizon:.10g} s ahead. "
                "Record for longer, or shorten the bounds."
            )
        return (
            "The window that would decide the formula reaches past the trace's end. Record for longer, or bound the "
            f"outer operator so that it stops {self._horizon:g} s before the end."
        )

    def _signal(self, name: str) -> _Steps:
        if name not in self._signals:
            problem = getattr(self._trace, "problems", {}).get(name)
            if name not in self._trace:
                raise TraceError(problem) if problem else missing_signal(name, list(self._trace))
            self._signals[name], gap = self.clock.signal(self._trace[name], self._narrowest)
            if problem:
                self._doubts.append(problem)
            if gap:
                start, stop = map(self.clock.seconds, gap)
                self._doubts.append(
                    f"The signal {name!r} has no sample between {start:.10g} s and {stop:.10g} s. Record it throughout."
                )
            self._note_nan(self._signals[name], f"The signal {name!r} is", "Record a number at every time.")
        return self._signals[name]

    def _note_nan(self, steps: _Steps, subject: str, cure: str) -> None:
        import numpy as np

        if (is_nan := np.isnan(steps.values)).any():
            time = self.clock.seconds(steps.ticks[is_nan.argmax()])
            self._doubts.append(f"{subject} NaN at {time:.10g} s. {cure}")

    def _quantity(self, formula: Formula) -> _Steps:
        import numpy as np

        operator, *inner = formula
        if operator == "signal":
            return self._signal(inner[0])
        if operator == "number":
            return _Steps(self.clock.ticks[:1], np.array(inner, dtype=float))
        ticks, arguments = _aligned(*map(self._quantity, inner))
        steps = _Steps(ticks, getattr(np, _NUMPY_NAMES[operator])(*arguments))
        if operator == "pow":  # NaN to the power of 0 is 1
            steps.values[np.isnan(arguments[0]) | np.isnan(arguments[1])] = np.nan
        cure = "Rewrite it to avoid 0/0, the root of a negative number and arithmetic on infinities."
        self._note_nan(steps, f"The formula's {operator!r} gives", cure)
        return steps

    def _comparison(self, formula: Formula, negated: bool) -> _Steps:
        if (key := (id(formula), negated)) not in self._comparisons:
            operator, left, right = formula
            difference = _combined("subtract", self._quantity(left), self._quantity(right))
            self._note_nan(
                difference, f"The formula's {operator!r} gives", "Both sides are infinite: cap one."
            )
            values = abs(difference.values) if operator in ("==", "!=") else difference.values
            values = -values if operator in ("<", "<=", "==") else values
            values[values == 0] = _TIE if operator in ("<=", ">=", "==") else -_TIE
            values *= -1 if negated else 1
            self._comparisons[key] = _Steps(difference.ticks, values)
            self._signals.clear()  # those of a long trace are large
        return self._comparisons[key]

    def _margin(self, formula: Formula, negated: bool, end: _End) -> _Steps:
        """A bound on the robustness of the formula, or of its negation, at every time.

        A negation is passed down to the comparisons, so that every operator needs the same bound of its operands.
        """
        if not self._has_iff:  # no part is needed twice, and a long trace's margins are large
            return self._computed(formula, negated, end)
        if (key := (id(formula), negated, end)) not in self._margins:
            self._margins[key] = self._computed(formula, negated, end)
        return self._margins[key]

    def _computed(self, formula: Formula, negated: bool, end: _End) -> _Steps:
        import numpy as np

        operator, *inner = formula
        if operator in COMPARATORS:
            steps = self._comparison(formula, negated)
            if (is_unknown := np.isnan(steps.values)).any():
                steps = _Steps(steps.ticks, np.where(is_unknown, self._unknown, steps.values))
            is_whole = self._known_until == self.clock.end
            return steps if is_whole else steps.followed_by(self._known_until, self._unknown)
        if operator == "not":
            return self._margin(inner[0], not negated, end)
        if operator in TEMPORAL:
            return self._temporal(formula, negated, end)
        both, either = ("maximum", "minimum") if negated else ("minimum", "maximum")

        def implication(left: Formula, right: Formula) -> _Steps:
            return _combined(either, self._margin(left, not negated, end), self._margin(right, negated, end))

        if operator == "implies":
            return implication(*inner)
        if operator == "iff":  # RTAMT's is -|left - right|, which is negative even where both sides hold
            return _combined(both, implication(*inner), implication(*inner[::-1]))
        return _combined(
            both if operator == "and" else either, *(self._margin(f, negated, end) for f in inner)
        )

    def _temporal(self, formula: Formula, negated: bool, end: _End) -> _Steps:
        """`always p` is `not eventually not p`, so each operator is a search for the greatest value."""
        operator, bounds = formula[:2]
        is_always = (operator == "always") != negated
        inside: _End = "unknown" if not is_always else "cut" if end == "open" and not bounds else end
        inner = [self._margin(operand, negated, inside) for operand in operands(formula)]
        if not bounds and len(inner) == 1:
            return inner[0].from_here_on("minimum" if is_always else "maximum")
        inner = [-steps for steps in inner] if is_always else inner
        if not bounds:
            found = _until_the_end(*inner)
            return -found if is_always else found
        unknown = -self._unknown if is_always else self._unknown
        beyond = -math.inf if end == "cut" else unknown
        *left, right = (steps.followed_by(self.clock.end, beyond) for steps in inner)
        low, high = map(self.clock.span, bounds)
        found = self._greatest(right, low, high)
        if left:  # p until[a,b] q = (eventually[a,b] q) and (p until q, from a on) and (p throughout [0,a))
            unbounded = _until_the_end(left[0], right)
            ticks = _union(unbounded.ticks - low)
            found = _combined("minimum", found, _Steps(ticks, unbounded.at(ticks + low)))
            if low:
                found = _combined("minimum", found, -self._greatest(-left[0], 0, low, reaches_high=False))
        if end == "cut" and not is_always and low:  # a window wholly past the end shows nothing
            found = found.followed_by(self.clock.end - low, unknown)
        found = found.before(self.clock.end)
        return -found if is_always else found

    def _greatest(self, steps: _Steps, low: int, high: int, *, reaches_high: bool = True) -> _Steps:
        """At each time t, the greatest value from t + low to t + high."""

        clock = self.clock
        within = steps.ticks % clock.instant
        # All samples at one time enter a window together.
        entering = steps.ticks - within - high + clock.after * ((within == clock.after) | (not reaches_high))
        leading = steps.ticks - low
        ticks = _union(entering, leading)
        first, stop = leading.searchsorted(ticks, "right") - 1, entering.searchsorted(ticks, "right")
        return _Steps(ticks, _window_maxima(steps.values, first, stop)).without_repeats()


def _until_the_end(*inner: _Steps) -> _Steps:
    """`p until q`."""
    import numpy as np

    ticks, values = _aligned(*inner)
    return _Steps(ticks, _until(*np.broadcast_arrays(*values)))


def _window_maxima(values: Array, first: Array, stop: Array) -> Array:
    """The greatest of each values[first:stop].

    Two overlapping spans, each a power of two long, cover a window. One pass doubles the spans.
    """
    import numpy as np

    widths = stop - first
    maxima = np.full(len(first), -np.inf)
    span, span_maxima, widest = 1, values, widths.max()
    while span <= widest:
        covered = np.flatnonzero((widths >= span) & (widths < 2 * span))
        maxima[covered] = np.maximum(span_maxima[first[covered]], span_maxima[stop[covered] - span])
        span_maxima = np.maximum(span_maxima[:-span], span_maxima[span:])
        span *= 2
    return maxima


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
