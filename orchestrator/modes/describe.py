"""The rule for a group of runs, where no model describes them. It errs on the small side."""

import math
from collections.abc import Sequence

import numpy as np

from orchestrator.modes.boxes import Boxes, Side
from orchestrator.modes.rules import MAX_NAMES, Among, Between, Rule, roundest
from orchestrator.scenarios.columns import Column, distances, positions, thin_out
from orchestrator.scenarios.domain import Bools, Floats, Ints

FEW = 3  # with fewer failures than this, nothing tells which parameters matter
_FAILURES, _PASSES = 300, 2000  # that a rule is fitted to
CONDITION_PENALTY = 0.6  # a side too many costs a rule less than a side too few
_PURITY = 0.9
_KEPT = 2 / 3  # the share of a group that its rule must hold
_ROUNDING = 0.015  # how far a limit may move out to reach a round number, as a share of all scenarios
_LONE_ROUNDING = 0.05


def describe(columns: Sequence[Column], group: Ints, failed: Bools, severity: Floats) -> Rule:
    group, passes = thin_out(group, _FAILURES), thin_out(np.flatnonzero(~failed), _PASSES)
    shared = [Side(index, "among") for index, column in enumerate(columns) if _is_shared(column, group)]
    box = Boxes(columns, group, passes).fit(frozenset(group.tolist()), CONDITION_PENALTY, shared[:1])
    used = [side.column for side in box.sides]
    if len(group) < FEW:  # say where they are
        used += range(len(columns))
    bounded = [columns[index] for index in sorted(list(dict.fromkeys(used))[:MAX_NAMES])]
    if not bounded:
        return Rule(())
    core = _core(bounded, group, passes, severity)
    conditions = [_condition(column, core, passes, bounded) for column in bounded]
    return Rule(tuple(condition for condition in conditions if condition))


def _is_shared(column: Column, group: Ints) -> bool:
    """One category for the whole group, beyond chance. It says more than the numbers that go with it."""
    if not column.is_category or np.ptp(column.at[group]):
        return False
    return bool(np.mean(column.everywhere_at == column.at[group[0]]) ** (len(group) - 1) < 0.001)


def _within(columns: Sequence[Column], core: Floats, points: Floats) -> Bools:
    """(m, d): whether each point lies within the core's extent in each column."""
    inside = (points >= core.min(0)) & (points <= core.max(0))
    for index, column in enumerate(columns):
        if column.is_category:
            inside[:, index] = np.isin(points[:, index], core[:, index])
    return inside


def _likely_fails(
    columns: Sequence[Column], group: Ints, passes: Ints, severity: Floats, probes: Floats
) -> Bools:
    """Whether the run nearest to each probe failed, and the scores don't fall off to a pass there."""
    at = positions(columns)
    to_pass = distances(columns, probes, at[passes])
    fails = distances(columns, probes, at[group]).min(1) < to_pass.min(1, initial=np.inf)
    if not len(passes) or severity[group].min() <= severity[passes].max() or not np.ptp(severity[group]):
        return fails
    near = np.r_[group, passes[np.argsort(to_pass.min(0))[:_FAILURES]]]
    margin = severity[near] - (severity[group].min() + severity[passes].max()) / 2
    margin = np.arcsinh(margin / np.median(margin[: len(group)]))
    apart = distances(columns, at[group], at[group])
    length = max(2 * np.median(apart), apart.max(), 0.1)

    def matern(points: Floats) -> Floats:
        scaled = distances(columns, points, at[near]) / length
        return (1 + 3 * scaled) * np.exp(-3 * scaled)

    far = np.median(margin[len(group) :])
    weights = np.linalg.solve(matern(at[near]) + 0.01 * np.eye(len(near)), margin - far)
    return fails & (far + matern(probes) @ weights > 0)


def _core(columns: Sequence[Column], group: Ints, passes: Ints, severity: Floats) -> Ints:
    """The group less its outermost runs, where their box would reach in among passes, as a diamond's does."""
    at, rng = positions(columns), np.random.default_rng(0)
    probes = rng.uniform(at[group].min(0), at[group].max(0), (1500, len(columns)))
    for index, column in enumerate(columns):
        if column.is_category or len(np.unique(column.everywhere_at)) < 30:
            probes[:, index] = rng.choice(at[group, index], len(probes))
    fails = _likely_fails(columns, group, passes, severity, probes)

    def purity(core: Ints) -> float:
        inside = _within(columns, at[core], probes).all(1)
        seen = len(core) / (len(core) + _within(columns, at[core], at[passes]).all(1).sum())
        return min(seen, fails[inside].mean()) if inside.any() else 0.0

    best, core = (purity(group), group), group
    while best[0] < _PURITY:
        peeled = [
            core[along > np.sort(along)[len(group) // 30]]
            for index, column in enumerate(columns)
            for along in (at[core, index], -at[core, index])
            if not column.is_category
        ]
        if not (peeled := [rest for rest in peeled if len(rest) >= max(3, _KEPT * len(group))]):
            break
        core = max(peeled, key=purity)
        if purity(core) > best[0] + 0.02:
            best = purity(core), core
    return best[1]


def _condition(column: Column, core: Ints, passes: Ints, bounded: Sequence[Column]) -> Between | Among | None:
    if column.is_category:
        found = set(column.values[core].tolist())
        choices = tuple(choice for choice in column.choices if choice in found)
        return Among(column.name, choices) if len(choices) < len(column.choices) else None
    at, values = positions(bounded), column.values.astype(np.float64)
    if np.isnan(values[core]).any():  # a limit would leave out the runs that lack this parameter
        return None
    others = [other is not column for other in bounded]
    beside = values[passes[_within(bounded, at[core], at[passes])[:, others].all(1)]]
    low = -math.inf if column.one_sided else -_limit(-values[core], -beside, -column.ordered[::-1])
    high = _limit(values[core], beside, column.ordered)
    return Between(column.name, low, high, column.one_sided) if (low, high) != (-math.inf, math.inf) else None


def _limit(values: Floats, passing: Floats, ordered: Floats) -> float:
    """A round upper limit for the values; none where they come as near the end as chance would have it."""
    top = float(values.max())
    start, end = int(np.searchsorted(ordered, values.min())), int(np.searchsorted(ordered, top, "right"))
    blocked = float(passing[passing > top].min(initial=math.inf))
    rounding = int((_ROUNDING if len(values) > 2 else _LONE_ROUNDING) * len(ordered))
    by_chance = min(0.25, 4 / len(values)) * (end - start)
    if blocked == math.inf and len(ordered) - end <= max(rounding, by_chance):
        return math.inf
    # The last value that can be reached without taking in part of a grid's next level.
    beyond = ordered[min(end + rounding, len(ordered) - 1)]
    reach = float(ordered[max(int(np.searchsorted(ordered, beyond)) - 1, 0)])
    return roundest(top, max(top, min(reach, top + (blocked - top) / 2)))
