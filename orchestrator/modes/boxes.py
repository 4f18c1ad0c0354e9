"""How well one box explains a group of failures, as a description length in nats.

A box pays for each of its sides, for the passing runs that it holds, and for its volume: failures that
crowd together are evidence even where no run passed nearby. Sets of points are the bits of an integer,
since a search weighs tens of thousands of boxes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import and_, or_
from typing import Literal

import numpy as np
from scipy.special import betaln

from orchestrator.scenarios.columns import Column
from orchestrator.scenarios.domain import Bools, Ints

# A search crowds its runs together by itself, so that each failure's place counts for less than a draw's.
CROWDING = 0.85
MARGIN = 0.03  # around each failure, as a share of the range
_BOX, _SIDE = 2.0, 1.0  # their prices; naming a parameter costs extra
_PATIENCE = 4.0
_MAX_SIDES = 8

Group = frozenset[int]


@dataclass(frozen=True)
class Side:
    column: int
    kind: Literal["low", "high", "among"]


@dataclass(frozen=True)
class Box:
    cost: float
    sides: tuple[Side, ...]

    @property
    def columns(self) -> set[int]:
        return {side.column for side in self.sides}


def _bits(flags: Bools) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


@lru_cache(maxsize=2**16)
def _impurity(failures: int, passes: int) -> float:
    """In most boxes nearly every run fails; in some, any share of them."""
    pure = betaln(failures + 3, passes + 0.3) - betaln(3, 0.3)
    return -float(np.logaddexp(math.log(0.8) + pure, math.log(0.2) + betaln(failures + 1, passes + 1)))


class Boxes:
    """Fits boxes to groups of the runs in `failures`, keeping out the runs in `passes`."""

    def __init__(self, columns: Sequence[Column], failures: Ints, passes: Ints) -> None:
        self._sides = [
            side
            for index, column in enumerate(columns)
            for side in (
                [Side(index, "among")]
                if column.is_category
                else [Side(index, "low"), Side(index, "high")][column.one_sided :]
            )
        ]
        self._passes, self._sample = len(passes), len(columns[0].everywhere)
        self._naming = math.log(len(columns))
        # For each failure and side: the passes, and the sample's points, that a side placed there lets in.
        self._lets_in = {
            run: [self._within(columns[side.column], side, run, passes) for side in self._sides]
            for run in failures.tolist()
        }
        self._fitted: dict[Group, Box] = {}

    def _within(self, column: Column, side: Side, run: int, passes: Ints) -> int:
        at = np.r_[column.at[passes], column.everywhere_at] - column.at[run]
        margin = np.r_[np.zeros(self._passes), np.full(self._sample, MARGIN)]
        return _bits(
            at == 0 if side.kind == "among" else at >= -margin if side.kind == "low" else at <= margin
        )

    def _misfit(self, inside: int, failures: int) -> float:
        volume = (inside >> self._passes).bit_count()
        passes = inside.bit_count() - volume
        return _impurity(failures, passes) + CROWDING * (failures - 1) * math.log(
            (volume + 1) / (self._sample + 1)
        )

    def __call__(self, group: Group) -> Box:
        if group not in self._fitted:
            self._fitted[group] = self.fit(group)
        return self._fitted[group]

    def fit(self, group: Group, thrift: float = 1.0, given: Sequence[Side] = ()) -> Box:
        """Adds the best side in turn to those `given`, and keeps the cheapest box on the way.

        `thrift` scales the price of a side.
        """
        masks = (reduce(or_, each) for each in zip(*(self._lets_in[run] for run in group), strict=True))
        left = dict(zip(self._sides, masks, strict=True))
        inside = reduce(and_, map(left.pop, given), (1 << self._passes + self._sample) - 1)
        paid, sides = _BOX, list(given)
        best = latest = Box(paid + self._misfit(inside, len(group)), tuple(sides))
        while left and latest.cost < best.cost + _PATIENCE and len(sides) < _MAX_SIDES:
            named = latest.columns
            prices = {side: thrift * (_SIDE + self._naming * (side.column not in named)) for side in left}
            costs = {side: prices[side] + self._misfit(inside & left[side], len(group)) for side in left}
            sides.append(side := min(costs, key=costs.__getitem__))
            latest = Box(paid + costs[side], tuple(sides))
            best = min(best, latest, key=lambda box: box.cost)
            paid += prices[side]
            inside &= left.pop(side)
        return best
