import math
import operator
import random
import subprocess
import sys
from itertools import accumulate

import numpy as np
import pytest

from actors.robustness import BARELY_BROKEN, moment_of_violation, robustness
from actors.traces import TraceError
from orchestrator.formulas import MAX_DEPTH, parse_formula
from tests.support.formulas import SIGNALS, random_formula, random_trace, rtamt_specification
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
    """The value at every sample, by looking at every tick of every window. Times and bounds are whole."""
    name, *operands = formula
    times = trace["time"]
    if name in ("signal", "number"):
        return trace[operands[0]] if name == "signal" else operands * len(times)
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
    low, high = map(int, bounds or (0, times[-1]))
    held = [sum(time <= tick for time in times) - 1 for tick in range(times[-1] + 1)]
    left, right = ([column[sample] for sample in held] for column in (columns[0], columns[-1]))
    values = []
    for now in times:
        window = range(now + low, min(now + high, times[-1]) + 1)
        if name == "always":
            values.append(min((right[tick] for tick in window), default=math.inf))
        elif name == "eventually":
            values.append(max((right[tick] for tick in window), default=-math.inf))
        else:
            values.append(max((min([right[tick], *left[now:tick]]) for tick in window), default=-math.inf))
    return values


def uneven_times(rng, count):
    return list(accumulate((rng.choice([1, 1, 2, 3, 7]) for _ in range(count - 1)), initial=0))


def assert_agrees(text, trace, expected):
    if math.isinf(expected):
        with pytest.raises(TraceError, match="wholly past"):
            judge(text, **trace)
    else:
        assert judge(text, **trace) == pytest.approx(expected, rel=1e-9, abs=2e-12), (text, trace)


@pytest.mark.slow
def test_even_steps_agree_with_rtamt():
    rng, finite = random.Random(0), 0
    for _ in range(2500):
        step = rng.choice([1000, 500, 250])
        text = random_formula(rng, 3, lambda step=step: rng.randint(0, 5) * step / 1000)
        reference = rtamt_specification(text, step)
        for _ in range(2):
            trace = random_trace(rng, [i * step / 1000 for i in range(rng.randint(36, 60))])
            expected = reference.evaluate({name: list(values) for name, values in trace.items()})[0][1]
            assert_agrees(text, trace, expected)
            finite += math.isfinite(expected)
    assert finite > 4500


def test_uneven_steps_agree_with_the_definition_in_value_and_in_truth():
    rng, ties = random.Random(1), 0
    for _ in range(600):
        text = random_formula(rng, 3, lambda: rng.randint(0, 8))
        formula, trace = parse_formula(text), random_trace(rng, uneven_times(rng, 30))
        expected = by_definition(formula, trace)[0]
        assert_agrees(text, trace, expected)
        if math.isfinite(expected):
            holds = by_definition(formula, trace, boolean=True)[0] > 0
            assert (robustness(formula, trace) >= 0) == holds, text
            assert (moment_of_violation(formula, trace) is None) == holds, text
            ties += expected == 0
    assert ties > 10


@pytest.mark.parametrize(
    "text",
    [
        "always[2.5,9.5](x > -2)",
        "eventually[1.25,1.5](x > y)",
        "always((x > 0) or eventually(y > 1))",
        "always[0,20]((x > 1) implies eventually[0,4.5](y > 0))",
    ],
)
def test_uneven_steps_agree_with_rtamts_dense_time(text):
    rng = random.Random(2)
    for _ in range(40):
        trace = random_trace(rng, uneven_times(rng, 30))
        signals = [[name, list(map(list, zip(trace["time"], trace[name], strict=True)))] for name in SIGNALS]
        assert_agrees(text, trace, rtamt_specification(text).evaluate(*signals)[0][1])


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
    assert judge("x > 0 iff y > 0", x=[x], y=[y]) == expected


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("always(x > 0)", 13),
        ("always(x > -4)", 13),
        ("always(x > -5)", None),
        ("always[0,2](x > 0)", 12),
        ("eventually(y > 9)", 14),
        ("always(x > 0) and always(y > 6)", 10),
        ("always(x < 0 implies eventually[0,1](y > 3.5))", 13),
        ("x > 0 until y > 4", 12),
        ("not eventually(-x > 1)", 13),
        ("always(x > 0 iff y > 0)", 13),
    ],
)
def test_the_moment_of_violation_is_the_deciding_sample(text, moment):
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
        ("gap > 0 or hole > 0", r"'hole' is NaN at sample 2 \(time 0.5\)"),
        ("always(sqrt(gap) > 0)", "'sqrt' gives NaN at sample 3"),
        ("always(pow(gap / gap, 0) > 0)", "'/' gives NaN at sample 2"),
        ("always(ttc >= ttc)", "'>=' gives NaN at sample 1"),
        ("always[0,2](gap > -9)", "lasts 1, .* look 2 ahead"),
        ("always[0,1](eventually[0,0.5](gap > -9))", "look 1.5 ahead"),
        ("always(gap > 5 implies gap > 0 until[0,3] gap > 1)", "too short"),
        ("always(eventually[0.5,1](gap > 0))", r"eventually\[0.5,1\] lies wholly past .* sample 3"),
        ("eventually(always[0.5,1](gap > 0))", r"always\[0.5,1\] lies wholly past"),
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
