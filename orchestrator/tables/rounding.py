"""Knowing numbers again after a spreadsheet has saved fewer of their digits."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

Values = tuple[Hashable, ...]
FEWEST_DIGITS = 6  # a spreadsheet saves those that it shows: six or more, unless its user says otherwise


def is_rounding(saved: float, full: float) -> bool:
    return any(saved == float(f"{full:.{digits}g}") for digits in range(FEWEST_DIGITS, 18))


def _same(one: Any, other: Any) -> bool:
    if one == other or not (isinstance(one, int | float) and isinstance(other, int | float)):
        return bool(one == other)
    whole = float(one).is_integer() and float(other).is_integer()  # such as seeds, where each digit counts
    return not whole and (is_rounding(one, other) or is_rounding(other, one))


def _position(value: Hashable) -> float:
    """Close for values that may be the same."""
    if isinstance(value, int | float):
        return math.log(abs(value)) if value and math.isfinite(value) else -1000.0
    return hash(value) % 2**32


def twins(rows: Sequence[Values], known: Sequence[Values]) -> list[list[int]]:
    """For each row, the places of the known rows that equal it but for dropped digits."""
    found: list[list[int]] = [[] for _ in rows]
    for width in {len(row) for row in rows} & {len(row) for row in known}:
        from scipy.spatial import KDTree

        asked, held = ([i for i, row in enumerate(part) if len(row) == width] for part in (rows, known))
        tree = KDTree([[_position(value) for value in known[i]] for i in held])
        points = [[_position(value) for value in rows[i]] for i in asked]
        nearby = tree.query_ball_point(points, 10.0 ** (1 - FEWEST_DIGITS), p=math.inf, return_sorted=True)
        for i, near in zip(asked, nearby, strict=True):
            found[i] = [held[n] for n in near if all(map(_same, rows[i], known[held[n]]))]
    return found
