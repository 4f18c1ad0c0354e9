"""The short rule that gathers the most gain from a sample of scenarios, and holds a given failure.

Each scenario of the sample has a gain: positive where it is likely to fail, negative where it is likely to pass.
The search improves one condition at a time, and keeps a condition only while it earns its price.

A scenario with d columns is a row of 2d numbers. The first d are ranks from 0 to 1, or a category's index, which
serve a limit on one column on any scale. The last d are standardised values, which slanted cuts add up.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np

from orchestrator.modes.columns import Column
from orchestrator.modes.rules import MAX_NAMES
from orchestrator.scenarios.domain import Bools, Floats, Ints

_PRICE = 0.025  # of each limit and each term, as a share of the rule's gain
_SLANT_PRICE = 2  # in such prices: a slanted rule must be much truer than a box
_STEPS = 200  # the places at which a limit is tried
_ANGLES = 12
_LEAN = 0.6
_RESCALINGS = (0, 0.7, 0.88, 1.14, 1.4)  # tried on a slanted cut's weights
_NEW_WEIGHTS = (-0.5, -0.2, 0.2, 0.5)

Weights = tuple[tuple[int, float], ...]  # by the column's place


@dataclass(frozen=True)
class Cut:
    """Keeps the scenarios whose weighted sum lies in a range; or, of a category, those with certain choices."""

    weights: Weights
    low: float = -np.inf
    high: float = np.inf
    choices: tuple[int, ...] = ()

    @property
    def columns(self) -> set[int]:
        return {column for column, _ in self.weights}

    @property
    def is_slanted(self) -> bool:
        return len(self.weights) > 1

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite(self.low) or np.isfinite(self.high))

    @property
    def length(self) -> int:
        """What it costs to read, in prices."""
        limits = int(np.isfinite(self.low)) + int(np.isfinite(self.high)) + bool(self.choices)
        return limits + len(self.weights) - 1 + _SLANT_PRICE * self.is_slanted

    def along(self, x: Floats) -> Floats:
        if not self.is_slanted:
            return x[..., self.weights[0][0]]
        values = x[..., x.shape[-1] // 2 :]
        return np.asarray(sum(weight * values[..., column] for column, weight in self.weights))

    def holds(self, x: Floats) -> Bools:
        at = self.along(x)
        return np.isin(at, self.choices) if self.choices else (at >= self.low) & (at <= self.high)


def holding(cuts: Sequence[Cut], x: Floats) -> Bools:
    inside = np.ones(len(x), dtype=bool)
    for cut in cuts:
        inside &= cut.holds(x)
    return inside


def _without(cuts: Sequence[Cut], column: int) -> list[Cut]:
    """A slanted cut loses that term if it stays slanted; any other cut on the column goes."""
    return [
        replace(cut, weights=tuple(term for term in cut.weights if term[0] != column))
        for cut in cuts
        if column not in cut.columns or len(cut.weights) > 2
    ]


class RuleSearch:
    """x (m, 2d) is the sample, and `failure` one such row. A column that the failure lacks is never named."""

    def __init__(
        self, columns: Sequence[Column], x: Floats, gain: Floats, failure: Floats, names: int = MAX_NAMES
    ) -> None:
        """`names` is the most columns that a rule may name."""
        self._most = names
        self._is_category = is_category = [column.is_category for column in columns]
        self._one_sided = [column.one_sided for column in columns]
        self._columns = [column for column in range(len(is_category)) if not np.isnan(failure[column])]
        self._numbers = [
            column
            for column in self._columns
            if not (
                is_category[column]
                or self._one_sided[column]
                or columns[column].period
                or columns[column].listed
            )
        ]
        self._x, self._gain, self._failure = np.asfortranarray(x), gain, failure
        self._price = 0.0

    def best(self, neighbours: Ints, least_price: float) -> list[Cut]:
        """It starts from the box around the failure and its `neighbours` in the sample.

        `least_price` keeps a small rule from having many conditions.
        """
        box = self._improved([self.around(column, neighbours) for column in self._columns])
        return self.refined(box, least_price)

    def refined(self, box: list[Cut], least_price: float) -> list[Cut]:
        self._price = max(_PRICE * self._gain[holding(box, self._x)].sum(), least_price)
        box = self._improved(box)
        is_slanted = any(cut.is_slanted for cut in box)
        slanted = [] if is_slanted else [self._improved(start) for start in self._slanted_starts(box)]
        return max((self._shortened(rule) for rule in (box, *slanted)), key=self._worth)

    def with_a_bend(self, cuts: list[Cut]) -> list[Cut]:
        """The slanted cut as two, which lean apart along one column, if that earns its price."""
        options = [cuts]
        for slant, column in product([cut for cut in cuts if cut.is_slanted], self._numbers):
            weights, bent = dict(slant.weights), [cut for cut in cuts if cut.choices]
            for lean in (-_LEAN, _LEAN):
                leaning = tuple(sorted((weights | {column: weights.get(column, 0) + lean}).items()))
                bent = [*bent, self._best_along(leaning, self._x, self._gain.clip(-self._gain.max()))[1]]
            price, self._price = (
                self._price,
                self._price / 4,
            )  # so that neither is dropped before both have settled
            bent = self._improved([cut for cut in bent if cut.is_limited or cut.choices])
            self._price = price
            options.append(self._shortened(self._improved(bent)))
        return max(options, key=self._worth)

    def without_idle(self, cuts: list[Cut], lenient: Floats) -> list[Cut]:
        """Drops each column that doesn't earn its price when the scenarios have the `lenient` gain (m,).

        The shorter rule must keep half of its worth.
        """
        while len(named := set().union(*(cut.columns for cut in cuts))) > 1:
            shorter = [self._improved(_without(cuts, column), named - {column}) for column in sorted(named)]
            shorter = [some for some in shorter if self._worth(some) >= self._worth(cuts) / 2]
            worths = [lenient[holding(some, self._x)].sum() for some in shorter]
            if max(worths, default=-np.inf) < lenient[holding(cuts, self._x)].sum() - self._price:
                break
            cuts = shorter[int(np.argmax(worths))]
        return cuts

    def _worth(self, cuts: Sequence[Cut]) -> float:
        return float(self._gain[holding(cuts, self._x)].sum()) - self._price * sum(c.length for c in cuts)

    def around(self, column: int, neighbours: Ints) -> Cut:
        own = self._failure[column]
        if self._is_category[column]:
            return Cut(((column, 1.0),), choices=(int(own),))
        values = np.r_[self._x[neighbours, column], own]
        return Cut(
            ((column, 1.0),), -np.inf if self._one_sided[column] else np.nanmin(values), np.nanmax(values)
        )

    def _improved(self, cuts: list[Cut], allowed: set[int] | None = None) -> list[Cut]:
        """Each cut in turn is set to the best that the others leave, until nothing is gained."""
        columns = self._columns if allowed is None else sorted(allowed)
        worth = -np.inf
        while (now := self._worth(cuts)) > worth + max(0.1 * self._price, 1e-9):
            worth = now
            for slant in [cut for cut in cuts if cut.is_slanted]:
                cuts = self._with_best(cuts, slant.weights, self._turned(slant, columns))
            for column in columns:
                cuts = self._with_best(cuts, ((column, 1.0),), [((column, 1.0),)])
        return cuts

    def _with_best(self, cuts: list[Cut], old: Weights, options: Sequence[Weights]) -> list[Cut]:
        """The cuts with the one along `old` replaced by the best along any of the options, or dropped."""
        others = [cut for cut in cuts if cut.weights != old]
        inside = holding(others, self._x)
        x, gain = self._x[inside], self._gain[inside]
        present = [(self._worth_among(cut, x, gain), cut) for cut in cuts if cut.weights == old]
        found = [self._best_along(weights, x, gain) for weights in options] if len(x) else []
        worth, best = max([*present, *found], key=lambda pair: pair[0], default=(-np.inf, None))
        return [*others, best] if best and worth > gain.sum() + 1e-9 else others

    def _worth_among(self, cut: Cut, x: Floats, gain: Floats) -> float:
        return float(gain[cut.holds(x)].sum()) - self._price * cut.length

    def _best_along(self, weights: Weights, x: Floats, gain: Floats) -> tuple[float, Cut]:
        cut = Cut(weights)
        at, own = cut.along(x), float(cut.along(self._failure))
        if self._is_category[weights[0][0]]:
            totals = np.bincount(at.astype(int), gain, minlength=int(own) + 1)
            cut = replace(cut, choices=tuple(sorted({int(own), *np.flatnonzero(totals > 0).tolist()})))
            return float(totals[list(cut.choices)].sum()) - self._price, cut
        if np.isnan(at).any():
            at, gain = at[~np.isnan(at)], gain[~np.isnan(at)]
        start = at.min(initial=own)
        step = (at.max(initial=own) - start) / _STEPS * (1 + 1e-9) + 1e-12
        below = np.r_[0, np.cumsum(np.bincount(((at - start) / step).astype(int), gain, _STEPS))]
        place, worth = int((own - start) / step), float(below[-1])
        # The two limits are independent, since the failure lies between them.
        lower, upper = (
            place - int(np.argmin(below[place::-1])),
            place + 1 + int(np.argmax(below[place + 1 :])),
        )
        if -below[lower] > self._price and not self._one_sided[weights[0][0]]:
            cut, worth = replace(cut, low=start + lower * step), worth - below[lower]
        if below[upper] - below[-1] > self._price:
            cut, worth = replace(cut, high=start + upper * step), worth + below[upper] - below[-1]
        return worth - self._price * cut.length if cut.is_limited else -np.inf, cut

    def _turned(self, slant: Cut, allowed: Sequence[int]) -> list[Weights]:
        """Directions near the cut's: with one weight changed, added or left out."""
        weights, options = dict(slant.weights), []
        for column in (column for column in allowed if column in self._numbers):
            old = weights.get(column, 0.0)
            values = [old * factor for factor in _RESCALINGS] if old else _NEW_WEIGHTS
            for value in values:
                changed = {key: weight for key, weight in (weights | {column: value}).items() if weight}
                if 1 < len(changed) <= self._most:
                    size = max(map(abs, changed.values()))
                    options.append(tuple(sorted((key, weight / size) for key, weight in changed.items())))
        return options

    def _slanted_starts(self, box: list[Cut]) -> list[list[Cut]]:
        """The box with two of its numbers joined in one cut, at the best angle; and with all of them joined."""
        named = [column for cut in box for column in cut.columns if column in self._numbers]
        angles = np.arange(1, _ANGLES) * np.pi / _ANGLES
        angles = angles[~np.isclose(angles, np.pi / 2)]
        pairs = combinations(named if len(named) > 1 else self._numbers, 2)
        starts = [
            self._with_best(
                [cut for cut in box if not cut.columns & {a, b}],
                (),
                [((a, np.sin(angle)), (b, np.cos(angle))) for angle in angles],
            )
            for a, b in pairs
            if a in named or b in named
        ]
        starts = sorted(starts, key=self._worth)[-1:]
        if len(named) > 2:
            starts += self._all_joined(box, named)
        return [start for start in starts if any(cut.is_slanted for cut in start)]

    def _all_joined(self, box: list[Cut], named: list[int]) -> list[list[Cut]]:
        """The box's one-sided limits as one cut, which points from the middle of the space to the box's centre."""
        sides = {min(cut.columns): float(np.isfinite(cut.low)) - float(np.isfinite(cut.high)) for cut in box}
        values = self._x[holding(box, self._x), len(self._is_category) :]
        trend = {c: sides[c] * abs(values[:, c].mean()) for c in named if sides[c] and len(values)}
        weights = sorted(trend.items(), key=lambda term: -abs(term[1]))[: self._most]
        if len(weights) <= 2 or not all(weight for _, weight in weights):
            return []
        rest = [cut for cut in box if not cut.columns & trend.keys()]
        return [self._with_best(rest, (), [tuple(sorted(weights))])]

    def _shortened(self, cuts: list[Cut]) -> list[Cut]:
        """Drops the cuts that earn least, until few enough columns are named."""
        while len(set().union(*(cut.columns for cut in cuts))) > self._most or len(cuts) > self._most:
            cuts = max(([other for other in cuts if other is not cut] for cut in cuts), key=self._worth)
            if len(named := set().union(*(cut.columns for cut in cuts))) <= self._most >= len(cuts):
                return self._improved(cuts, named)
        return cuts
