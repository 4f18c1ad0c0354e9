"""Infinite scores in JSON, which has no such number. Python's `float` and JavaScript's `Number` read these texts."""

import math
from typing import Any

INFINITIES = {"Infinity": math.inf, "-Infinity": -math.inf}


def with_infinity_spelled(value: Any) -> Any:
    """The same plain data, with a text for each infinite number."""
    if isinstance(value, float):
        return "Infinity" if value == math.inf else "-Infinity" if value == -math.inf else value
    if isinstance(value, dict):
        return {key: with_infinity_spelled(item) for key, item in value.items()}
    return list(map(with_infinity_spelled, value)) if isinstance(value, list) else value
