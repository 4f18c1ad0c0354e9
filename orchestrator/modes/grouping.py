"""Groups failures: first into the boxes that describe them most briefly, then boxes into convex regions."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from orchestrator.modes.boxes import CROWDING, Boxes, Group
from orchestrator.scenarios.columns import Column, distances, positions, thin_out
from orchestrator.scenarios.domain import Bools, Floats, Ints

MAX_FAILURES = 120  # are searched over; the others then join the group that suits them best
MAX_PASSES = 2000
_NEIGHBOURS = 6
_CUTS = 3
_GAP = 2.0  # two groups touch within this many of their own steps from failure to failure
_CONVEX = 0.8
_DENSE = 0.12  # the reach, as a share of the range, within which failures lie densely
_FENCE = 0.4  # passes nearby for each failure
_SLACK = 0.25  # nats for each failure, by which one box may describe a region worse than two


def group_failures(columns: Sequence[Column], failed: Bools) -> list[Ints]:
    """The runs of each group."""
    failures = np.flatnonzero(failed)
    searched = thin_out(failures, MAX_FAILURES)
    passes = thin_out(np.flatnonzero(~failed), min(MAX_PASSES, len(failed) * len(searched) // len(failures)))
    search = _Search(columns, Boxes(columns, searched, passes), searched)
    starts = [search.merge([frozenset([run]) for run in searched.tolist()]), [frozenset(searched.tolist())]]
    groups = min((search.improve(start) for start in starts), key=search.total)
    regions = _join_convex(search, groups, passes)
    rest = np.setdiff1d(failures, searched)
    homes = np.argmin(
        [_between(columns, used, rest, _runs(group)).min(1) for group, used in regions.items()], 0
    )
    return [np.sort(np.r_[_runs(group), rest[homes == place]]) for place, group in enumerate(regions)]


def _runs(group: Group) -> Ints:
    return np.array(sorted(group), dtype=np.int64)


def _between(columns: Sequence[Column], used: set[int], first: Ints, second: Ints) -> Floats:
    some = [columns[index] for index in sorted(used)] or columns
    at = positions(some)
    return distances(some, at[first], at[second])


class _Search:
    def __init__(self, columns: Sequence[Column], boxes: Boxes, failures: Ints) -> None:
        self.columns, self.boxes, self._count = columns, boxes, len(failures)
        order = np.argsort(_between(columns, set(), failures, failures), axis=1)[:, : _NEIGHBOURS + 1]
        self._near = dict(zip(failures.tolist(), map(frozenset, failures[order].tolist()), strict=True))

    def cost(self, group: Group) -> float:
        if not group:
            return 0.0
        return self.boxes(group).cost - CROWDING * len(group) * math.log(len(group) / self._count)

    def total(self, groups: Sequence[Group]) -> float:
        return sum(map(self.cost, groups))

    def merge(self, groups: list[Group]) -> list[Group]:
        """The cheapest grouping on the way from these to a single group."""
        best = groups
        while len(groups) > 1:
            pairs = list(combinations(groups, 2))
            if len(groups) > 25:
                near = {group: frozenset().union(*(self._near[run] for run in group)) for group in groups}
                pairs = [(a, b) for a, b in pairs if near[a] & b or near[b] & a] or pairs
            a, b = min(pairs, key=lambda pair: self.cost(pair[0] | pair[1]) - self.total(pair))
            groups = [group for group in groups if group not in (a, b)] + [a | b]
            best = min(best, groups, key=self.total)
        return best

    def improve(self, groups: list[Group]) -> list[Group]:
        while True:
            before = self.total(groups)
            groups = self.merge(self._move([part for group in groups for part in self._split(group)]))
            groups = min([groups, *self._dissolved(groups)], key=self.total)
            if self.total(groups) > before - 1e-6:
                return groups

    def _cuts(self, group: Group) -> Iterator[Group]:
        runs = _runs(group)
        for column in self.columns:
            at = column.at[runs]
            levels = np.unique(at)
            if column.is_category:
                yield from (frozenset(runs[at == level].tolist()) for level in levels[:20])
            else:
                for place in np.argsort(-np.diff(levels), kind="stable")[:_CUTS]:
                    yield frozenset(runs[at <= levels[place]].tolist())

    def _split(self, group: Group) -> list[Group]:
        options = [
            self._move([part, group - part])
            for part in sorted(
                (cut for cut in self._cuts(group) if cut != group),
                key=lambda cut: self.total([cut, group - cut]),
            )[:2]
        ]
        return min([[group], *options], key=self.total)

    def _move(self, groups: list[Group]) -> list[Group]:
        """Gives each failure in turn to the group where it costs least."""
        groups = [*groups, frozenset()]
        for run in sorted(frozenset().union(*groups)):
            groups = self._place(run, [group - {run} for group in groups])
        return [group for group in groups if group]

    def _place(self, run: int, groups: list[Group]) -> list[Group]:
        home = int(np.argmin([self.cost(group | {run}) - self.cost(group) for group in groups]))
        return [group | {run} if place == home else group for place, group in enumerate(groups)]

    def _dissolved(self, groups: list[Group]) -> Iterator[list[Group]]:
        for gone in groups if len(groups) > 2 else ():
            others = [group for group in groups if group != gone]
            for run in sorted(gone):
                others = self._place(run, others)
            yield others


def _join_convex(search: _Search, groups: list[Group], passes: Ints) -> dict[Group, set[int]]:
    """A round or slanted region takes several boxes. They touch, and what lies between them fails too.

    Gives each region with the columns that bound it.
    """
    regions = {group: search.boxes(group).columns for group in groups}
    failures = _runs(frozenset().union(*groups))

    @cache
    def union(large: Group, small: Group) -> tuple[float, set[int]]:
        own, other = regions[large], regions[small]
        views = [own] * (len(own) > 1 or other <= own) + [other] * (own < other)
        if len(together := search.boxes(large | small).columns & own & other) > 1 and together != own:
            views.append(together)  # the groups may differ only in a parameter that doesn't matter
        scored = [(_convexity(search, view, large, small, failures, passes), view) for view in views if view]
        return max(scored, key=lambda pair: pair[0], default=(0.0, own))

    while len(regions) > 1:
        a, b = max(combinations(sorted(regions, key=len, reverse=True), 2), key=lambda pair: union(*pair)[0])
        convexity, columns = union(a, b)
        if convexity < _CONVEX:
            break
        del regions[a], regions[b]
        regions[a | b] = columns
    return regions


def _convexity(search: _Search, view: set[int], a: Group, b: Group, failures: Ints, passes: Ints) -> float:
    """If two groups touch in these columns, the share of the points halfway that lie among failures."""
    columns = [search.columns[index] for index in sorted(view)]
    at = positions(columns)
    first, second = at[_runs(a)], at[_runs(b)]
    steps = np.concatenate(
        [minimum_spanning_tree(distances(columns, x, x) + 1e-6).data for x in (first, second)]
    )
    reach = min(0.3, _GAP * np.quantile(steps, 0.8)) if len(steps) else -1
    if distances(columns, first, second).min() > reach:
        return 0.0
    # Among sparse runs, it says little that none passed between the groups: there the crowding decides.
    fence = (distances(columns, at[passes], np.r_[first, second]).min(1) <= reach).sum()
    sparse = reach > _DENSE and fence < _FENCE * len(a | b)
    if sparse and search.cost(a | b) - search.total([a, b]) > _SLACK * (len(a | b) + 10):
        return 0.0
    start, end = (at[ends.ravel()] for ends in np.meshgrid(thin_out(_runs(a), 15), thin_out(_runs(b), 15)))
    halfway = np.where([column.is_category for column in columns], start, (start + end) / 2)
    to_pass = distances(columns, halfway, at[passes]).min(1, initial=np.inf)
    return float(np.mean(distances(columns, halfway, at[failures]).min(1) < np.minimum(to_pass, reach)))
