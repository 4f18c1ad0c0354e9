"""Rules that between them cover the scenarios which a model expects to fail, each around a failure that was run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.modes.columns import Column, thin_out
from orchestrator.modes.rule_search import Cut, RuleSearch, holding
from orchestrator.modes.rules import Among, Between, Condition, Outside, Rule, Slanted, roundest
from orchestrator.scenarios.domain import Floats, Ints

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
        if isinstance(condition, Between | Slanted):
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
        return Between(first.name, low, high, first.one_sided)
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


LIKELY = 0.5  # the chance of failure from which a scenario belongs in a rule
MAX_RULES = 4
_SEEDS, _TRIES = 200, 16  # the failures from which a rule may start, and how many are tried
_NEIGHBOURS = 12  # of the sample, in a rule's first box
_SHARED = 0.05  # what a scenario is still worth once another rule holds it
_COMMON_KIND = 1 / 3
_OTHER_KIND = 0.15  # what it costs to hold a failure of another kind
_FRINGE = 0.45  # in standard deviations: a failure this near a rule is on its edge
_LEAST_PART = 0.04  # of all failures, which a rule must add to those that it borders on
_LEAST_PRICE = 0.008  # of all failures, which each condition must earn
_BENEFIT_OF_DOUBT = 0.2  # added to each chance, when it is asked whether a parameter must be named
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
        self.columns, self._seams = columns, {c.name: c.seam(weights * chance) for c in columns if c.period}
        columns = [_cut_open(c, self._seams[c.name]) if c.period else c for c in columns]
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
        # Kinds may mingle in one region, so a scenario counts in full for each kind that is common there.
        gain = self._chance - level
        gain = np.where(of_this_kind >= _COMMON_KIND, gain, np.minimum(gain, 0) - _OTHER_KIND * self._chance)
        found = self._cover(failures, self._weights * gain, 1 - level)
        if not found:
            return []
        values = {column.name: column.values[failures] for column in self.columns}
        outside = np.array(
            [np.where(rule.holds(values), -1, self._outside(cuts, failures)) for cuts, rule in found]
        )
        nearest = np.where(outside.min(0) < _FRINGE, outside.argmin(0), -1)
        return [
            Region(rule, failures[nearest == place])
            for place, (_, rule) in enumerate(found)
            if (outside[place, nearest == place] < 0).any()
        ]

    def around(self, run: int, gain: Floats, names: int) -> Rule:
        """The one rule with at most so many names that holds the run, and gathers most of `gain` (m,)."""
        search, start = (
            RuleSearch(self._columns, self._sample, gain, self._runs[run], names),
            self._nearest(run),
        )
        cuts = search.with_a_bend(search.best(start[gain[start] > 0], 0.0))
        rule = rounded_rule(cuts, self._columns, self._scales, gain, run)
        return Rule(tuple(map(self._wrapped, rule.conditions)))

    def _cover(self, failures: Ints, gain: Floats, sure_gain: float) -> list[tuple[list[Cut], Rule]]:
        """Greedily: each rule starts from the failure that has the most uncovered gain around it."""
        found: list[tuple[list[Cut], int]] = []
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
            start = neighbours[run][new_gain[neighbours[run]] > 0]
            searches = (
                RuleSearch(self._columns, self._sample, shared_gain, row) for row in self._views_of(run)
            )
            cuts = max(
                (search.best(start, price) for search in searches),
                key=lambda cuts: shared_gain[holding(cuts, self._sample)].sum(),
            )
            inside = holding(cuts, self._sample)
            on_fringe = any(self._outside(earlier, np.array([run]))[0] < _FRINGE for earlier, _ in found)
            least = max(price * len(cuts), _LEAST_PART * whole if on_fringe else 0)
            if new_gain[inside].sum() > least and not any(
                self._are_stairs(cuts, old, gain) for old, _ in found
            ):
                found.append((cuts, run))
                covered |= inside
                left = left[~holding(cuts, self._runs[left])]
            left = left[left != run]
        return [self._fitted_beside(found, place, gain, price) for place in range(len(found))]

    def _are_stairs(self, new: Sequence[Cut], old: Sequence[Cut], gain: Floats) -> bool:
        """No sum names an angle or a listed number, so boxes would climb one slanted edge, each as a mode."""
        named, before = ({column for cut in cuts for column in cut.columns} for cuts in (new, old))
        if named != before or not any(self._columns[n].period or self._columns[n].listed for n in named):
            return False
        worth = np.where(holding(new, self._sample), np.maximum(gain, 0), 0)
        return bool(worth[holding(old, self._sample)].sum() > worth.sum() / 3)

    def _fitted_beside(
        self, found: list[tuple[list[Cut], int]], place: int, gain: Floats, price: float
    ) -> tuple[list[Cut], Rule]:
        """Fits one of the rules again, now that the others are known, and rounds it."""
        cuts, run = found[place]
        others = [holding(other, self._sample) for other, _ in found[:place] + found[place + 1 :]]
        gain = np.where(np.any(others, axis=0) & (gain > 0), _SHARED * gain, gain)
        if not any(column.one_sided for column in self._columns):
            search = RuleSearch(self._columns, self._sample, gain, self._runs[run])
            # Far from the runs the model is only unsure, along every parameter. That is no reason to name one.
            cuts = search.without_idle(search.refined(cuts, price), gain + _BENEFIT_OF_DOUBT * self._weights)
            found[place] = cuts, run
        rule = rounded_rule(cuts, self._columns, self._scales, gain, run)
        return cuts, Rule(tuple(map(self._wrapped, rule.conditions)))

    def _wrapped(self, condition: Condition) -> Condition:
        """Limits on an angle that was cut open, in its own range again. They are only ever widened."""
        if not (isinstance(condition, Between) and condition.name in self._seams):
            return condition
        name, seam = condition.name, self._seams[condition.name]
        period = next(column.period for column in self.columns if column.name == name)
        assert period
        (low, high), turn = period, period[1] - period[0]
        start, end = max(condition.low, seam), min(condition.high, seam + turn)
        if start >= high:
            start, end = start - turn, end - turn
        through, slack = end >= high, turn / 200
        start, end = roundest(start, start - slack), roundest(end := end - turn * through, end + slack)
        if through and end >= low:
            return Outside(name, start, end)
        return Between(name, start if start > low else -math.inf, end)

    def _views_of(self, run: int) -> list[Floats]:
        """The run's row, once for each distance from an example, without the others: a rule names one example."""
        examples = [place for place, column in enumerate(self._columns) if column.one_sided]
        views = [self._runs[run].copy() for _ in examples]
        for view, kept in zip(views, examples, strict=True):
            view[[place for place in examples if place != kept]] = np.nan
        return views or [self._runs[run]]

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


def _cut_open(column: Column, seam: float) -> Column:
    values, everywhere = (column.unwrapped(some, seam) for some in (column.values, column.everywhere))
    return replace(column, values=values, everywhere=everywhere)


def _spread(values: Floats) -> float:
    """The standard deviation, also of numbers whose squares would overflow."""
    size = float(np.nanmax(np.abs(values))) or 1.0
    return size * (float(np.nanstd(values / size)) or 1.0)
