"""Whether to go on: how lately new modes appeared, and where the target has never run."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np

from orchestrator.modes.modes import Mode
from orchestrator.modes.rules import Among, Between, Rule, roundest
from orchestrator.scenarios.columns import Column
from orchestrator.scenarios.domain import Bools

QUIET_RUNS = 15  # without a new mode, and a third of all runs, before the search counts as levelling off
SMALLEST_GAP = 0.03  # as a share of all scenarios
_STEPS = 8
_PAIRED_COLUMNS = 12
_CHOICES = 30


@dataclass(frozen=True)
class Outlook:
    verdict: Literal["nothing_found", "still_finding", "too_early", "levelling_off"]
    first_seen: list[int]  # for each mode, how many runs it took
    quiet_runs: int  # since the last new mode
    seen_once: int  # modes of one scenario, which hint at others not yet seen


@dataclass(frozen=True)
class Gap:
    rule: Rule
    share: float  # of all scenarios


def outlook(modes: Sequence[Mode], runs: int) -> Outlook:
    """The modes' runs are numbered in the order that they were made."""
    first_seen = [int(mode.runs.min()) + 1 for mode in modes]
    quiet = runs - max(first_seen, default=0)
    once = sum(mode.scenarios == 1 for mode in modes)
    if not modes:
        return Outlook("nothing_found", first_seen, quiet, once)
    if quiet < runs / 3:
        return Outlook("still_finding", first_seen, quiet, once)
    return Outlook("too_early" if quiet < QUIET_RUNS or once else "levelling_off", first_seen, quiet, once)


def _conditions(column: Column) -> Iterator[Between | Among]:
    if column.is_category:
        tried = set(column.values.tolist())
        if untried := tuple(choice for choice in column.choices if choice not in tried):
            yield Among(column.name, untried[:6])
        yield from (Among(column.name, (choice,)) for choice in column.choices[:_CHOICES])
        return
    ordered, levels = column.ordered, np.unique(column.ordered)
    if len(levels) <= _STEPS + 1:
        cuts = levels.tolist()
    else:
        marks = np.arange(1, _STEPS) / _STEPS
        ranges = np.quantile(ordered, [marks - 0.03, marks + 0.03], method="nearest").T
        cuts = sorted({roundest(low, high) for low, high in ranges.tolist()})
    yield from (Between(column.name, high=cut) for cut in cuts if cut < ordered[-1])
    yield from (Between(column.name, low=cut) for cut in cuts if cut > ordered[0])
    yield from (Between(column.name, low, high) for low, high in combinations(cuts, 2))


def untested(columns: Sequence[Column], count: int = 3) -> list[Gap]:
    """The largest regions, bounded in one or two parameters, that hold no run and overlap little."""
    options = []
    for column in [column for column in columns if column.varies][:_PAIRED_COLUMNS]:
        conditions = list(_conditions(column))
        runs, sample = (
            np.array([condition.holds(values) for condition in conditions], dtype=np.float32)
            for values in (column.values, column.everywhere)
        )
        options.append((conditions, runs, sample))
    empty: list[tuple[Rule, Bools]] = []
    for conditions, runs, sample in options:
        empty += [(Rule((conditions[i],)), sample[i] > 0) for i in np.flatnonzero(~runs.any(1))]
    for (first, runs_a, sample_a), (second, runs_b, sample_b) in combinations(options, 2):
        shares = sample_a @ sample_b.T / sample_a.shape[1]
        for i, j in np.argwhere((runs_a @ runs_b.T == 0) & (shares >= SMALLEST_GAP)):
            if runs_a[i].any() and runs_b[j].any():
                empty.append((Rule((first[i], second[j])), sample_a[i] * sample_b[j] > 0))
    gaps: list[Gap] = []
    named = np.zeros(len(columns[0].everywhere) if columns else 0, dtype=bool)
    for rule, inside in sorted(empty, key=lambda gap: -np.count_nonzero(gap[1])):
        if len(gaps) == count or inside.mean() < SMALLEST_GAP:
            break
        if named[inside].mean() < 0.25:
            gaps.append(Gap(rule, float(inside.mean())))
            named |= inside
    return gaps
