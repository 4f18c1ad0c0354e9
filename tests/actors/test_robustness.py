import math
import operator
import random
import subprocess
import sys
from bisect import bisect_right
from collections import Counter
from itertools import accumulate

import numpy as np
import pytest

from actors.robustness import BARELY_BROKEN, TEMPORAL, moment_of_violation, parts, robustness
from actors.traces import TraceError
from orchestrator.campaign.formulas import MAX_DEPTH, parse_formula
from tests.support.formulas import (
    SIGNALS,
    formula_for_both,
    random_formula,
    random_trace,
    rtamt_specification,
)
from tests.support.project import ROOT

ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "abs": abs,
    "sqrt": math.sqrt,
    "exp": math.exp,
    "pow": math.pow,
}
COMPARISONS = {  # the truth, and the robustness
    "<": (operator.lt, lambda a, b: b - a),
    "<=": (operator.le, lambda a, b: b - a),
    ">": (operator.gt, lambda a, b: a - b),
    ">=": (operator.ge, lambda a, b: a - b),
    "==": (operator.eq, lambda a, b: -abs(a - b)),
    "!=": (operator.ne, lambda a, b: abs(a - b)),
}


def judge(text, **trace):
    trace.setdefault("time", list(range(len(next(iter(trace.values()))))))
    return robustness(parse_formula(text), trace)


def by_definition(formula, trace, boolean=False):
    """The value at each whole time, and between it and the next, by looking at all of every window.

    Times and bounds are whole. A window ends with the trace.
    """
    name, *operands = formula
    times = trace["time"]
    cells = range(2 * times[-1] + 1)
    if name == "signal":
        return [trace[operands[0]][bisect_right(times, cell / 2) - 1] for cell in cells]
    if name == "number":
        return operands * len(cells)
    bounds = operands.pop(0) if name in ("always", "eventually", "until") else None
    columns = [by_definition(operand, trace, boolean) for operand in operands]
    if name in COMPARISONS and boolean:
        return [1 if truth else -1 for truth in map(COMPARISONS[name][0], *columns)]
    pointwise = {
        **ARITHMETIC,
        **{symbol: functions[1] for symbol, functions in COMPARISONS.items()},
        "not": operator.neg,
        "and": min,
        "or": max,
        "implies": lambda a, b: max(-a, b),
    }
    if name in pointwise:
        return list(map(pointwise[name], *columns))
    low, high = (2 * int(bound) for bound in bounds or (0, times[-1]))
    left, right, values = columns[0], columns[-1], []
    for now in cells:
        window = slice(now + low, now + high + 1)
        if name == "always":
            values.append(min(right[window], default=math.inf))
        elif name == "eventually":
            values.append(max(right[window], default=-math.inf))
        else:
            before = list(accumulate(left[now:], min, initial=math.inf))
            opens = low + 1 if low and now % 2 else 0  # between two whole times, part of the cell comes first
            found = (min(right[cell], before[max(cell - now, opens)]) for cell in cells[window])
            values.append(max(found, default=-math.inf))
    return values


def uneven_times(rng, count):
    return list(accumulate((rng.choice([1, 1, 2, 3, 4]) for _ in range(count - 1)), initial=0))


def verdict(formula, trace):
    """None where the samples decide nothing."""
    try:
        return robustness(formula, trace)
    except TraceError as error:
        assert "neither broken nor met" in str(error) or "no pass" in str(error)
        return None


def dense_time(text, trace):
    signals = [[name, list(map(list, zip(trace["time"], trace[name], strict=True)))] for name in SIGNALS]
    return rtamt_specification(text).evaluate(*signals)[0][1]


@pytest.mark.slow
def test_uneven_traces_agree_with_rtamts_dense_time():
    rng, compared = random.Random(0), 0
    for _ in range(700):
        ours, theirs = formula_for_both(rng, 3)
        # Eighths and sixteenths are exact, and RTAMT allows for no rounding.
        trace = random_trace(rng, [time / 8 for time in uneven_times(rng, 60)])
        if (value := verdict(parse_formula(ours), trace)) is not None:
            assert value == pytest.approx(dense_time(theirs, trace), rel=1e-9, abs=2e-12), (ours, trace)
            compared += 1
    assert compared > 650


def test_uneven_steps_agree_with_the_definition_in_value_and_in_truth():
    rng, ties, exact = random.Random(1), 0, 0
    for _ in range(400):
        text = random_formula(rng, 3, lambda: rng.randint(0, 6))
        formula, trace = parse_formula(text), random_trace(rng, uneven_times(rng, 25))
        if (value := verdict(formula, trace)) is None:
            continue
        expected = by_definition(formula, trace)[0]
        holds = by_definition(formula, trace, boolean=True)[0] > 0
        assert (value >= 0) == holds == (moment_of_violation(formula, trace) is None), text
        is_exact = value == pytest.approx(expected, rel=1e-9, abs=2e-12)
        # Only an unbounded operator reaches the trace's end, where the value is the bound nearer to 0.
        assert is_exact or (not is_bounded(formula) and abs(value) < abs(expected)), text
        ties, exact = ties + (expected == 0), exact + is_exact
    assert ties > 10 and exact > 350


def is_bounded(formula):
    return all(part[1] for part in parts(formula) if part[0] in TEMPORAL)


def test_no_continuation_overturns_the_verdict_on_a_short_trace_or_one_that_turns_to_nan():
    rng, verdicts = random.Random(4), Counter()
    while verdicts.total() < 600:
        formula = parse_formula(text := random_formula(rng, 3, lambda: rng.randint(0, 9), bounded=True))
        times, known = uneven_times(rng, 40), rng.randint(2, 5)
        start = random_trace(rng, times[:known])
        with_nan = {"time": times} | {name: start[name] + [math.nan] * (40 - known) for name in SIGNALS}
        for value in (verdict(formula, start), verdict(formula, with_nan)):
            verdicts[None if value is None else value >= 0] += 1
            for size in (1, 1, 1, 100, 100) if value is not None else ():
                rest = random_trace(rng, times)
                whole = {name: start[name] + [size * v for v in rest[name][known:]] for name in SIGNALS}
                final = verdict(formula, whole | {"time": times})
                assert final is None or (final >= value if value >= 0 else final <= value), text
    assert min(verdicts[None], verdicts[True], verdicts[False]) > 60


@pytest.mark.parametrize(
    ("text", "x", "expected"),
    [
        ("always[0,15](x > 0)", [9, 4, -2], -2),
        ("always[0,15](x > 0)", [9, 4, 2], None),
        ("eventually[0,15](x < 3)", [9, 4, 2], 1),
        ("eventually[0,15](x < 1)", [9, 4, 2], None),
        ("always(x > 0)", [9, -1, math.nan], -1),
        ("always(x > 0)", [9, 1, math.nan], None),
        ("always[0,1](x > 0)", [9, 1, math.nan], 1),
        ("always(x > 1 implies x / x > 0.5)", [2, 0, 1], 0.5),
        ("eventually(x < 1)", [9, 4, 2], -1),
        ("always(x < 3 implies eventually[0,1](x > 5))", [9, 4, 2], -1),
        ("always(x < 3 implies always[0,1](x > 0))", [9, 4, 2], 2),
        ("always(x < 3 implies eventually[1,2](x > 5))", [9, 4, 2], None),
        ("always(x < 1 implies eventually[1,2](x > 5))", [9, 4, 2], 1),
        ("eventually(always[0,1](x < 3))", [9, 4, 2], None),
        ("always(x > 0)", [9], None),
        ("always(x > 0)", [-1], -1),
        ("always[0,0.5](x > 0)", [9, 9], None),
        ("always[0,0](x > 0)", [9, -1], 9),
    ],
)
def test_the_samples_decide_what_they_can(text, x, expected):
    assert verdict(parse_formula(text), {"time": range(len(x)), "x": x}) == expected


@pytest.mark.parametrize("step", [0.1, 0.05, 0.01])
def test_a_window_that_is_shorter_than_a_step_sees_the_edge(step):
    text = "always[0,1](((pedal < 10) and eventually[0,0.05](pedal > 40)) implies always[0.2,0.5](abs(e) < 0.01))"
    time = np.arange(round(2 / step) + 1) * step
    pressed = time > 0.499
    assert judge(text, time=time, pedal=5 + 45 * pressed, e=0.5 * pressed) == pytest.approx(-0.49)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("always(x > 0)", -4),
        ("always[0,1](x > 0)", -4),
        ("always[1,2](x > 0)", -4),
        ("always[1.5,2](x > 0)", 3),
    ],
)
@pytest.mark.parametrize("at_the_event", [[-4, 3], [3, -4, 3]])
def test_every_sample_at_an_event_counts(text, expected, at_the_event):
    assert judge(text, time=[0, *[1] * len(at_the_event), 2], x=[5, *at_the_event, 3]) == expected


def test_a_gap_that_swallows_a_window_is_no_pass():
    time = [0, 1, 2, 3, 30, 31, 32]
    with pytest.raises(TraceError, match="between 3 s and 30 s"):
        judge("always[10,20](x > 0)", time=time, x=[1] * 7)
    assert judge("always[0,3](x > 0)", time=time, x=[1] * 7) == 1
    assert judge("always[0,31](x > 0)", time=time, x=[1] * 7) == 1
    assert judge("always[0,20](x > 0)", time=time, x=[1, -2, 1, 1, 1, 1, 1]) == -2


@pytest.mark.parametrize(
    ("samples", "expected"),
    [
        (dict.fromkeys(range(3, 100, 20), 1.5), 1.5),  # a slower signal, which starts a little later
        ({0: 1, 10: 2, 11: 1, 12: 2}, 1),  # a state, written when it changes
        (dict.fromkeys(range(70), 1.5), None),  # the sensor died
        (dict.fromkeys(range(30, 100), 1.5), None),
        ({0: 1.5}, None),
        ({}, None),
    ],
)
def test_a_signal_holds_between_its_samples_but_not_through_a_silence(samples, expected):
    x = [samples.get(time) for time in range(100)]
    for column in (x, np.ma.masked_invalid(np.array(x, dtype=float))):
        assert verdict(parse_formula("always(x > 0)"), {"time": range(100), "x": column}) == expected


@pytest.mark.parametrize(
    "times",
    [
        [0.1 * i for i in range(80)],
        list(accumulate([0.1] * 79, initial=0.0)),
        [1.7e9 + 0.1 * i for i in range(80)],
        (np.arange(80) / 10).astype(np.float32).tolist(),
    ],
    ids=["multiplied", "summed", "epoch", "float32"],
)
def test_rounding_in_times_moves_no_sample_out_of_a_window(times):
    rng = random.Random(3)
    for _ in range(100):
        low, high = sorted([rng.randint(0, 9), rng.randint(0, 9)])
        text = rng.choice(["G[0,{2}](F[{0},{1}] x > 0)", "F[0,{2}](x > 0 U[{0},{1}] y > 0)"])
        trace = random_trace(rng, list(range(80)))
        in_tenths = text.format(low / 10, high / 10, (79 - high) / 10)
        assert judge(in_tenths, **{**trace, "time": times}) == judge(
            text.format(low, high, 79 - high), **trace
        )


def test_a_sample_that_is_really_late_stays_outside_its_window():
    assert judge("eventually[0,10](x > 0)", time=[0, 10.001], x=[-1, 1]) == -1


@pytest.mark.parametrize(
    ("text", "crashed", "expected"),
    [
        ("always(crashed == 0)", [0, 0], 0.0),
        ("always(crashed < 1)", [0, 1], BARELY_BROKEN),
        ("always(crashed <= 1)", [0, 1], 0.0),
        ("not eventually(crashed >= 1)", [0, 1], BARELY_BROKEN),
        ("always(not crashed)", [0, 0], 0.0),
        ("always(not crashed)", [0, 1], -1.0),
        ("eventually(crashed)", [0, 0], BARELY_BROKEN),
    ],
)
def test_a_robustness_of_zero_is_decided_by_truth(text, crashed, expected):
    assert repr(judge(text, crashed=crashed)) == repr(expected)


@pytest.mark.parametrize(("x", "y", "expected"), [(1, 3, 1), (-2, -3, 2), (1, -3, -1), (-3, 2, -2)])
def test_iff_is_positive_where_both_sides_agree(x, y, expected):
    assert judge("x > 0 iff y > 0", x=[x, x], y=[y, y]) == expected


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("always(x > 0)", 12),
        ("always(x > -4)", 13),
        ("always(x > -5)", None),
        ("always[0,2](x > 0)", 12),
        ("eventually(y > 9)", 14),
        ("always(x > 0) and always(y > 6)", 10),
        ("always(x < 0 implies eventually[0,1](y > 3.5))", 13),
        ("x > 0 until y > 4", 12),
        ("not eventually(-x > 0.5)", 12),
        ("always(x > 0 iff y > 0)", 12),
    ],
)
def test_the_moment_of_violation_is_the_first_sample_that_breaks_the_formula(text, moment):
    trace = {"time": [10, 11, 12, 13, 14], "x": [3, 2, -1, -4, 1], "y": [0.5, 1, 2, 3, 5]}
    if "implies" in text:
        trace["y"] = [0, 0, 2, 3, 2]
    assert moment_of_violation(parse_formula(text), trace) == moment


@pytest.mark.parametrize("function", [robustness, moment_of_violation])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("always(gapp > 0)", "no signal 'gapp'. Did you mean 'gap'"),
        ("always(w > 0)", "has: time, gap, hole, ttc"),
        ("always(hole > 0)", "'hole' is NaN at 0.5 s"),
        ("always(sqrt(gap) > -1)", "'sqrt' gives NaN at 1 s"),
        ("always(pow(gap / gap, 0) > 0)", "'/' gives NaN at 0.5 s"),
        ("always(ttc >= ttc)", "'>=' gives NaN at 0 s"),
        ("always[0,2](gap > -9)", "lasts 1 s, .* looks 2 s ahead"),
        ("always[0,1](eventually[0.1,0.5](gap > -9))", "looks 1.5 s ahead"),
        ("always(eventually[0.5,1](gap > -9))", "past the trace's end"),
        ("eventually(always[0.5,1](gap > 0))", "past the trace's end"),
    ],
)
def test_what_cannot_be_judged_is_an_error(function, text, message):
    trace = {"time": [0, 0.5, 1], "gap": [1, 0, -1], "hole": [1, math.nan, 1], "ttc": [math.inf] * 3}
    with pytest.raises(TraceError, match=message):
        function(parse_formula(text), trace)


def test_an_infinite_signal_gives_an_infinite_robustness():
    assert judge("always(ttc > 2)", ttc=[math.inf, math.inf]) == math.inf
    assert judge("eventually(ttc < 2)", ttc=[math.inf, math.inf]) == -math.inf


def test_unused_nans_and_undecisive_infinities_do_no_harm():
    assert judge("always(ttc > 2)", ttc=[math.inf, 3], other=[math.nan, 1]) == 1


def test_the_deepest_formula_can_be_judged():
    formula = parse_formula("always[0,0] " * (MAX_DEPTH - 1) + "x > 0")
    assert moment_of_violation(formula, {"time": [4, 5], "x": [-1, 1]}) == 4


def test_importing_it_loads_no_numpy():
    code = "import sys, actors.robustness; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_a_trace_that_is_worked_through_in_parts_gives_the_same(monkeypatch):
    x, y = np.random.default_rng(0).normal(size=(2, 50)).tolist()
    trace = {"time": list(range(50)), "x": x, "y": [None if row % 3 else v for row, v in enumerate(y)]}
    texts = [
        "always[0,30] (eventually (x > y))",
        "always (x > 0 implies y > 0)",
        "eventually[20,30] (always (x < 1))",
    ]
    whole = [robustness(parse_formula(text), trace) for text in texts]
    monkeypatch.setattr("actors.robustness._PART", 4)
    assert [robustness(parse_formula(text), trace) for text in texts] == whole
