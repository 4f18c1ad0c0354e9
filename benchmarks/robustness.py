"""How fast robustness is beside RTAMT's, and how its time grows with a trace's length.

    python -m benchmarks.robustness

Both get lists of floats and a parsed formula. Exits with 1 if a goal is missed.
"""

import math
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import rtamt

from actors.robustness import robustness, signals_of
from actors.traces import Trace
from orchestrator.campaign.formulas import parse_formula

FORMULAS = [
    "always(x > -3)",
    "always[0,50] (x > -3)",
    "always((x < -1) implies eventually[0,2] (y > 1))",
    "always[0,70] ((x > -9) until[0.125,0.25] (y > 0))",
]
STEP = 1 / 128  # seconds. RTAMT does not round times, so they must add up exactly.
LEAST_SPEEDUP = 10
MOST_EXPONENT = 1.2  # of time ∝ length^exponent; above 1, since a long trace no longer fits the cache


def random_trace(length: int) -> Trace:
    x, y = np.random.default_rng(0).normal(size=(2, length)).tolist()
    return {"time": (np.arange(length) * STEP).tolist(), "x": x, "y": y}


def fastest(call: Callable[[], float], repeats: int) -> tuple[float, float]:
    """The least processor time in seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = call()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def reference(text: str, trace: Trace) -> Callable[[], float]:
    """RTAMT's dense-time monitor, which takes each signal as pairs of a time and a value."""
    specification, names = rtamt.StlDenseTimeOfflineSpecification(), signals_of(parse_formula(text))
    for name in names:
        specification.declare_var(name, "float")
    specification.spec = text
    specification.parse()
    signals = [[name, list(map(list, zip(trace["time"], trace[name], strict=True)))] for name in names]
    return lambda: specification.evaluate(*signals)[0][1]


def main() -> int:
    short, long, longest = map(random_trace, (10_000, 100_000, 1_000_000))
    print("| Formula | RTAMT, ms | Ours, ms | Speed-up | 10⁵ samples, ms | 10⁶ samples, ms | Exponent |")
    print("|---|---|---|---|---|---|---|")
    met = True
    for text in FORMULAS:
        ours = partial(robustness, parse_formula(text))
        their_seconds, expected = fastest(reference(text, short), 3)
        seconds, value = fastest(partial(ours, short), 20)
        if not math.isclose(value, expected, rel_tol=1e-9):
            raise SystemExit(f"{text}: we give {value}, and RTAMT gives {expected}")
        long_seconds, longest_seconds = (fastest(partial(ours, trace), 5)[0] for trace in (long, longest))
        speedup, exponent = their_seconds / seconds, math.log(longest_seconds / seconds, 100)
        met = met and speedup >= LEAST_SPEEDUP and exponent <= MOST_EXPONENT
        print(
            f"| `{text}` | {their_seconds * 1e3:.1f} | {seconds * 1e3:.2f} | {speedup:.0f}× "
            f"| {long_seconds * 1e3:.0f} | {longest_seconds * 1e3:.0f} | {exponent:.2f} |"
        )
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
