"""Rules that between them cover the scenarios which a model expects to fail, each around a failure that was run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.analysis.columns import Column, thin_out
from orchestrator.analysis.rounding import rounded_rule
from orchestrator.analysis.rule_search import Cut, RuleSearch, holding
from orchestrator.analysis.rules import Rule
from orchestrator.domain import Floats, Ints

MAX_RULES = 8  # for each kind
_SEEDS, _TRIES = 200, 16  # the failures from which a rule may start, and how many are tried
_NEIGHBOURS = 12  # of the sample, in a rule's first box
_SHARED = 0.05  # what a scenario is still worth once another rule holds it
_OTHER_KIND = 0.15  # what it costs to hold a failure of another kind
_FRINGE = 0.45  # in standard deviations: a failure this near a rule is on its edge
_LEAST_PART = 0.04  # of all failures, which a rule must add to those that it borders on
_LEAST_PRICE = 0.004  # of all failures, which each condition must earn
_RANK_SPREAD = 12**-0.5  # the standard deviation of ranks from 0 to 1


@dataclass(frozen=True)
class Region:
    rule: Rule
    failures: Ints  # the runs that it stands for, some of which may lie just outside it


class Covering:
    """On the columns' sample, `chance` (m,) is the model's, and `weights` (m,) how much each scenario stands for.

    `relevance` (d,) weighs each column in a squared distance.
    """

    def __init__(self, columns: Sequence[Column], chance: Floats, weights: Floats, relevance: Floats) -> None:
        self._columns, self._chance, self._weights, self._relevance = columns, chance, weights, relevance
        self._is_category = np.array([column.is_category for column in columns])
        self._scales = np.array([1.0 if c.is_category else _spread(c.everywhere) for c in columns])
        self._sample = self._rows([c.everywhere_at for c in columns], [c.everywhere for c in columns])
        self._runs = self._rows([c.at for c in columns], [c.values for c in columns])

    def _rows(self, ranks: Sequence[Floats], values: Sequence[np.ndarray]) -> Floats:
        """(n, 2d), as `RuleSearch` takes them."""
        standardised = [
            np.zeros(len(some))
            if column.is_category
            else some / scale - np.nanmean(column.everywhere / scale)
            for column, some, scale in zip(self._columns, values, self._scales, strict=True)
        ]
        return np.column_stack([*ranks, *standardised])

    def regions(self, failures: Ints, of_this_kind: Floats, level: float) -> list[Region]:
        """For the failures of one kind. `of_this_kind` (m,) is the chance that a failure there is of that kind.

        A scenario is worth holding where its chance of failure is above `level`.
        A failure around which the model expects no others is in no region.
        """
        own = self._chance * of_this_kind
        cost = level * (1 - self._chance) + _OTHER_KIND * (self._chance - own)
        found = self._cover(failures, self._weights * ((1 - level) * own - cost), 1 - level)
        if not found:
            return []
        values = {column.name: column.values[failures] for column in self._columns}
        outside = np.array(
            [np.where(rule.holds(values), -1, self._outside(cuts, failures)) for cuts, rule in found]
        )
        nearest = np.where(outside.min(0) < _FRINGE, outside.argmin(0), -1)
        return [
            Region(rule, failures[nearest == place])
            for place, (_, rule) in enumerate(found)
            if (outside[place, nearest == place] < 0).any()
        ]

    def _cover(self, failures: Ints, gain: Floats, sure_gain: float) -> list[tuple[list[Cut], Rule]]:
        """Greedily: each rule starts from the failure that has the most uncovered gain around it."""
        found: list[tuple[list[Cut], Rule]] = []
        whole = gain[gain > 0].sum()
        # A condition must earn at least one sure failure of the sample, or it may just fit that sample.
        price = max(_LEAST_PRICE * whole, sure_gain * self._weights.min())
        covered, left = np.zeros(len(gain), dtype=bool), thin_out(failures, _SEEDS)
        neighbours = {run: self._nearest(run) for run in left.tolist()}
        for _ in range(_TRIES):
            new_gain = np.where(covered, np.minimum(gain, 0), gain)
            around = [np.maximum(new_gain[neighbours[run]], 0).sum() for run in left.tolist()]
            if len(found) == MAX_RULES or not any(around):
                break
            run = int(left[np.argmax(around)])
            shared_gain = np.where(covered & (gain > 0), _SHARED * gain, gain)
            search = RuleSearch(self._is_category, self._sample, shared_gain, self._runs[run])
            cuts = search.best(neighbours[run][new_gain[neighbours[run]] > 0], price)
            inside = holding(cuts, self._sample)
            on_fringe = any(self._outside(earlier, np.array([run]))[0] < _FRINGE for earlier, _ in found)
            if new_gain[inside].sum() > max(price * len(cuts), _LEAST_PART * whole if on_fringe else 0):
                found.append((cuts, rounded_rule(cuts, self._columns, self._scales, shared_gain, run)))
                covered |= inside
                left = left[~holding(cuts, self._runs[left])]
            left = left[left != run]
        return found

    def _nearest(self, run: int) -> Ints:
        count = len(self._columns)
        gaps = self._sample[:, :count] - self._runs[run, :count]
        gaps[:, self._is_category] = 2 * _RANK_SPREAD * (gaps[:, self._is_category] != 0)
        return np.argsort(np.nan_to_num(gaps) ** 2 @ self._relevance)[:_NEIGHBOURS]

    def _outside(self, cuts: Sequence[Cut], runs: Ints) -> Floats:
        """How far each run lies outside the cuts, in standard deviations."""
        x, squared = self._runs[runs], np.zeros(len(runs))
        for cut in cuts:
            if cut.choices:
                squared += ~cut.holds(x)
            else:
                at = cut.along(x)
                unit = (
                    np.linalg.norm([weight for _, weight in cut.weights]) if cut.is_slanted else _RANK_SPREAD
                )
                squared += np.nan_to_num((at - np.clip(at, cut.low, cut.high)) / unit, nan=1) ** 2
        return np.sqrt(squared)


def _spread(values: Floats) -> float:
    """The standard deviation, also of numbers whose squares would overflow."""
    size = float(np.nanmax(np.abs(values))) or 1.0
    return size * (float(np.nanstd(values / size)) or 1.0)
