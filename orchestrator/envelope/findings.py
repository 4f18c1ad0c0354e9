"""What an envelope's runs show, and which pairs of conditions inside it they have covered."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from orchestrator.envelope import tries
from orchestrator.envelope.region import fresh_draws, inside
from orchestrator.formatting import counted
from orchestrator.modes.columns import Column
from orchestrator.modes.rules import Among, Between, Rule
from orchestrator.modes.scenarios import SAMPLE, Scenarios
from orchestrator.scenarios.domain import Domain
from orchestrator.scenarios.signals import Window
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot

MAX_PARAMETERS = 8
_MOST_CHOICES = 12
_RARE = 0.005  # of the envelope: a smaller pair of conditions is left out


@dataclass(frozen=True)
class Pair:
    """Two parameters. A condition is a choice, or a third of a number's values within the envelope."""

    names: tuple[str, str]
    combinations: int  # of their conditions, that occur within the envelope
    untested: list[str]  # those that no target run has, as rules


def _conditions(column: Column) -> Iterator[Between | Among]:
    if column.is_category:
        yield from (Among(column.name, (choice,)) for choice in column.choices[:_MOST_CHOICES])
        return
    values = np.sort(column.everywhere[~np.isnan(column.everywhere)])
    if len(levels := np.unique(values)) <= 3:
        yield from (Between(column.name, level, level) for level in levels.tolist())
        return
    marks = sorted({float(f"{values[len(values) * third // 3]:.3g}") for third in (1, 2)})
    for low, high in zip([-np.inf, *marks], [*marks, np.inf], strict=True):
        yield Between(column.name, low, high)


class EnvelopeFinding:
    """Of the latest try. There must be one."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot, state = snapshot, snapshot.state
        *self.earlier, self.last = tries.tries_of(state)
        self.rule, self.claim = self.last.frozen.rule, tries.claim(state, self.last)
        self.going_on = tries.going_on(state) if state.target_finished and not self.last.shown else ""

    @property
    def names(self) -> list[str]:
        """Of the parameters in its rule."""
        parameters = self.snapshot.campaign.parameters
        return [name for name in parameters if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", self.rule)]

    @cached_property
    def _region(self) -> Domain:
        return inside(self.snapshot, self.rule)

    @cached_property
    def _runs(self) -> list[Run]:
        """All that lie inside, whatever they were made for."""
        return [
            run
            for run in self.snapshot.state.counted
            if self._region.meets_constraints(run.stored, and_bounds=True)
        ]

    @property
    def other_failures(self) -> list[str]:
        """Inside, of runs that were no test of it."""
        return [
            run.id for run in self._runs if self.snapshot.state.failed(run) and run not in self.last.failed
        ]

    @property
    def caution(self) -> str:
        if not (ids := self.other_failures):
            return ""
        return f"{counted(len(ids), 'other run')} failed inside it, such as {ids[0]}: the bound is a rate, not zero."

    @cached_property
    def pairs(self) -> list[Pair]:
        """The least covered first."""
        sample = fresh_draws(self.snapshot, self._region, SAMPLE, np.random.default_rng(0))
        scenarios = Scenarios(self.snapshot, self._runs, sample)
        columns = [
            c
            for c in scenarios.parameters
            if c.varies and (not isinstance(c.name, Window) or c.name in self.rule)
        ]
        found = []
        for both in combinations(sorted(columns, key=lambda c: c.name not in self.rule)[:MAX_PARAMETERS], 2):
            drawn, tested = ({c.name: getattr(c, part) for c in both} for part in ("everywhere", "values"))
            rules = [Rule((a, b)) for a in _conditions(both[0]) for b in _conditions(both[1])]
            rules = [rule for rule in rules if rule.holds(drawn).mean() >= _RARE]
            untested = [str(rule) for rule in rules if not rule.holds(tested).any()]
            found.append(Pair((both[0].name, both[1].name), len(rules), untested))
        return sorted(found, key=lambda pair: -len(pair.untested) / max(pair.combinations, 1))
