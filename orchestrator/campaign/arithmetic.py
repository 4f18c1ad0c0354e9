"""Arithmetic that tracks its own rounding error, so that equal forms of a constraint agree.

In floating point, `1 - 0.3 - 0.3 - 0.4` is under 0, though `0.3 + 0.3 + 0.4 <= 1` holds.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

EPSILON = float(np.finfo(np.float64).eps)


class Inexact(NamedTuple):
    """Values, and a bound on how far each lies from what exact arithmetic would give."""

    value: Any
    error: Any = 0.0


def rounded(value: Any, error: Any = 0.0) -> Inexact:
    """Adds the error of holding a value as a float. A whole number that came from exact ones has none."""
    exact = (error == 0) & (value == np.rint(value))
    total = error + EPSILON * np.abs(value)
    return Inexact(value, np.where(exact | ~np.isfinite(total), 0.0, total))


def apply(function: Callable[..., Any], *operands: Inexact) -> Inexact:
    if function in (operator.floordiv, operator.mod):
        return _divide_with_remainder(*operands)[function is operator.mod]
    values = [operand.value for operand in operands]
    result = function(*values)
    if function in (operator.add, operator.sub):
        total = rounded(result, operands[0].error + operands[1].error)
        return Inexact(np.where(np.abs(result) <= total.error, 0.0, result), total.error)
    error = 0.0
    for place, operand in enumerate(operands):
        if np.any(operand.error):
            moved = function(*values[:place], operand.value + operand.error, *values[place + 1 :])
            error = error + np.abs(moved - result)
    return rounded(result, error)


def _divide_with_remainder(left: Inexact, right: Inexact) -> tuple[Inexact, Inexact]:
    """0.1 goes into 0.3 three times, with nothing left."""
    times = np.rint(left.value / right.value)
    error = left.error + np.abs(times) * right.error
    divides = np.abs(left.value - times * right.value) < 2 * error
    quotient, remainder = np.divmod(left.value, right.value)
    return Inexact(np.where(divides, times, quotient)), rounded(np.where(divides, 0.0, remainder), error)


def close(first: Inexact, second: Inexact) -> Any:
    within_error = np.abs(first.value - second.value) <= first.error + second.error
    return within_error | np.isclose(first.value, second.value, rtol=1e-14, atol=0)
