"""A rule's cuts as conditions in the user's units, with the roundest numbers that cost next to nothing."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from orchestrator.analysis.columns import Column
from orchestrator.analysis.rule_search import Cut
from orchestrator.analysis.rules import Among, Between, Condition, Rule, Slanted, roundest
from orchestrator.domain import Floats

_TOLERANCE = 0.01  # of a rule's gain, which each limit may give up for a rounder number
_FEW_LEVELS = 30


def rounded_rule(
    cuts: Sequence[Cut], columns: Sequence[Column], scales: Floats, gain: Floats, run: int
) -> Rule:
    """It still holds the `run`. `gain` (m,) is on the columns' sample, and `scales` (d,) standardised them."""
    sample = {column.name: column.everywhere for column in columns}
    own = {column.name: column.values[run : run + 1] for column in columns}
    cuts = sorted(cuts, key=lambda cut: sorted(cut.columns))
    conditions = [_condition(cut, columns, scales) for cut in cuts]
    for place, condition in enumerate(conditions):
        if not isinstance(condition, Among):
            others = Rule((*conditions[:place], *conditions[place + 1 :])).holds(sample)
            conditions[place] = _with_round_limits(condition, sample, np.where(others, gain, 0), own)
    return Rule(tuple(conditions))


def _condition(cut: Cut, columns: Sequence[Column], scales: Floats) -> Condition:
    """The same cut in the user's units. A slanted one's weights are rounded to two digits."""
    first = columns[cut.weights[0][0]]
    if cut.choices:
        return Among(first.name, tuple(first.choices[index] for index in cut.choices))
    if not cut.is_slanted:
        low, high = (first.value_at(rank) if math.isfinite(rank) else rank for rank in (cut.low, cut.high))
        return Between(first.name, low, high)
    terms = sorted(cut.weights, key=lambda term: -abs(term[1]))
    sizes = [abs(weight / scales[place]) for place, weight in terms]
    if min(sizes) < 0.1 * sizes[0]:  # 5000*a + b reads better than a + 0.0002*b
        terms.insert(0, terms.pop(int(np.argmin(sizes))))
    names = tuple(columns[place].name for place, _ in terms)
    weights = np.array([weight / scales[place] for place, weight in terms])
    rounded = np.array([float(f"{weight:.2g}") for weight in weights / weights[0]])
    middle = rounded @ [np.nanmean(columns[place].everywhere) for place, _ in terms]
    low, high = sorted(float(middle + limit / weights[0]) for limit in (cut.low, cut.high))
    return Slanted(names, tuple(rounded.tolist()), low, high)


def _with_round_limits(
    condition: Between | Slanted,
    sample: Mapping[str, np.ndarray],
    gain: Floats,
    own: Mapping[str, np.ndarray],
) -> Between | Slanted:
    values, held = condition.subject(sample).astype(np.float64), float(condition.subject(own)[0])
    slack = _TOLERANCE * max(gain[condition.holds(values)].sum(), 0)
    values, gain = values[~np.isnan(values)], gain[~np.isnan(values)]
    low, high = condition.low, condition.high
    if math.isfinite(low):
        low = -_upper_limit(-values, gain, -held, -low, slack) + 0.0
    if math.isfinite(high):
        high = _upper_limit(values, gain, held, high, slack)
    return replace(condition, low=low, high=high)


def _upper_limit(values: Floats, gain: Floats, held: float, start: float, slack: float) -> float:
    """A round number near `start`, at least `held`, under which the gain is at most `slack` less."""
    levels, level_of = np.unique(values, return_inverse=True)
    start = max(start, held)
    place = max(int(np.searchsorted(levels, start, "right")) - 1, 0)
    if len(levels) <= _FEW_LEVELS:
        return max(float(levels[place]), held)
    gathered = np.cumsum(np.bincount(level_of, gain))
    too_poor = np.flatnonzero(gathered < gathered[place] - slack)
    # Where the other conditions leave no scenario the gain is flat, and the limit mustn't stray there.
    reach = len(levels) // 20 + 1
    first = max(too_poor[too_poor < place].max(initial=-1) + 1, place - reach)
    last = min(too_poor[too_poor > place].min(initial=len(levels)) - 1, place + reach)
    last = min(max(last, place + len(levels) // 200 + 1), len(levels) - 1)
    start = max(float(levels[place]), held)
    options = (
        roundest(start, max(float(levels[first]), held)),
        roundest(start, max(float(levels[last]), start)),
    )
    return min(options, key=lambda option: (_digits(option), abs(option - start)))


def _digits(value: float) -> int:
    return len(f"{abs(value):.14e}".partition("e")[0].replace(".", "").rstrip("0"))
