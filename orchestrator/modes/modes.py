"""Failure modes: groups of failures, each with a rule in the user's own terms."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc
from scipy.stats import rankdata

from orchestrator.modes.describe import describe
from orchestrator.modes.grouping import group_failures
from orchestrator.modes.rules import Among, Rule
from orchestrator.scenarios.columns import Column, distances, most_telling, positions, thin_out
from orchestrator.scenarios.domain import Bools, Floats, Ints

MAX_COLUMNS = 16
_TIE = 0.2
SOLID = 5  # different failing scenarios; with fewer, or under three for each parameter, a rule is a guess


@dataclass(frozen=True)
class Trait:
    """A category that most of a mode's scenarios have, beyond chance, and that its rule doesn't name."""

    condition: Among
    scenarios: int
    share: float  # of all scenarios that have it


@dataclass(frozen=True)
class Mode:
    """Runs are indices. The rule may leave out some of the mode's `runs`, and hold other modes' too."""

    rule: Rule
    runs: Ints
    worst: int
    typical: int
    nearest_pass: int | None
    matching: Ints  # all runs that meet the rule
    failing: int  # of those
    share: float  # of all scenarios that meet the rule
    scenarios: int  # different ones among `runs`
    traits: list[Trait]

    @property
    def mixed(self) -> bool:
        return self.failing < 0.6 * len(self.matching)

    @property
    def thin(self) -> bool:
        return (
            self.scenarios < max(SOLID, 3 * len(self.rule.conditions))
            or self.mixed
            or not self.rule.conditions
        )


def find_modes(
    columns: Sequence[Column], failed: Bools, severity: Floats, wording: Sequence[Column] = ()
) -> list[Mode]:
    """From the runs alone, largest first. They are grouped by `columns`; a rule uses `wording` where that fits."""
    if not failed.any():
        return []
    telling = most_telling(columns, failed, MAX_COLUMNS)
    groups = _groups(telling, failed) if telling else [np.flatnonzero(failed)]
    modes = []
    for group in groups:
        mode = _described(columns, telling, group, failed, severity)
        if wording:
            worded = _described(wording, telling, group, failed, severity)
            if worded.rule.conditions and worded.failing >= 0.75 * len(worded.matching) * _purity(mode):
                mode = worded
        modes.append(mode)
    return sorted(modes, key=lambda mode: (-len(mode.runs), -severity[mode.worst], mode.worst))


def _traits(columns: Sequence[Column], group: Ints) -> Iterator[Trait]:
    for column in columns:
        if column.is_category:
            ((choice, count),) = Counter(column.values[group].tolist()).most_common(1)
            condition = Among(column.name, (choice,))
            share = float(condition.holds(column.everywhere).mean())
            if count >= max(3, 0.75 * len(group)) and bdtrc(count - 1, len(group), share) < 0.01:
                yield Trait(condition, count, share)


def _purity(mode: Mode) -> float:
    return mode.failing / len(mode.matching)


def _groups(columns: Sequence[Column], failed: Bools) -> list[Ints]:
    """Repeats of a scenario count once, and as failing if any of them failed."""
    _, first, scenario = np.unique(positions(columns), axis=0, return_index=True, return_inverse=True)
    ever = np.bincount(scenario, failed) > 0
    groups = group_failures([column[first] for column in columns], ever)
    return [np.flatnonzero(np.isin(scenario, group) & failed) for group in groups]


def _apart(columns: Sequence[Column], first: Ints, second: Ints) -> Floats:
    if not columns:
        return np.zeros((len(first), len(second)))
    at = positions(columns)
    return distances(columns, at[first], at[second])


def _different(columns: Sequence[Column], group: Ints) -> Ints:
    """One run of each scenario."""
    return group[np.unique(positions(columns)[group], axis=0, return_index=True)[1]] if columns else group


def _described(
    columns: Sequence[Column], geometry: Sequence[Column], group: Ints, failed: Bools, severity: Floats
) -> Mode:
    telling = most_telling(columns, group, MAX_COLUMNS)
    rule = describe(telling, np.sort(_different(geometry, group)), failed, severity) if telling else Rule(())
    return mode_of(rule, columns, geometry, group, failed, severity)


def mode_of(
    rule: Rule,
    columns: Sequence[Column],
    geometry: Sequence[Column],
    group: Ints,
    failed: Bools,
    severity: Floats,
) -> Mode:
    """`columns` hold all that the rule names. Distances between runs are taken in `geometry`."""
    different = _different(geometry, group)
    inside, share = np.ones(len(failed), dtype=bool), 1.0
    if rule.conditions:
        inside = rule.holds({column.name: column.values for column in columns})
        share = float(rule.holds({column.name: column.everywhere for column in columns}).mean())
    named = [column for column in geometry if column.name in rule.names] or geometry
    core, passes = thin_out(group[inside[group]], 500), np.flatnonzero(~failed)
    # The parameters that the rule names come first; the others, and the score, settle ties.
    remoteness = (_apart(named, core, core) + _TIE * _apart(geometry, core, core)).mean(1)
    remoteness += _TIE * np.abs(rankdata(severity[core]) - (len(core) + 1) / 2) / len(core)
    to_mode = (_apart(named, passes, core) + _TIE * _apart(geometry, passes, core)).min(1)
    return Mode(
        rule=rule,
        runs=group,
        worst=int(group[np.argmax(severity[group])]),
        typical=int(core[remoteness.argmin()]),
        nearest_pass=int(passes[to_mode.argmin()]) if len(passes) else None,
        matching=np.flatnonzero(inside),
        failing=int(failed[inside].sum()),
        share=share,
        scenarios=len(different),
        traits=list(_traits([column for column in columns if column.name not in rule.names], different)),
    )
