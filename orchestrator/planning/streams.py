"""Randomness that depends on the campaign's seed and a place in its record, never on timing."""

import threading
from bisect import bisect_right
from collections.abc import Iterator, Sequence

import numpy as np

from orchestrator.campaign.sequences import generator
from orchestrator.domain import BLOCK, Ints, Points
from orchestrator.errors import WeakspotError


def run_seeds(seed: int, purpose: str, numbers: Sequence[int]) -> list[int]:
    return list(seed_array(seed, purpose, numbers).tolist())


def seed_array(seed: int, purpose: str, numbers: Sequence[int] | Ints) -> Ints:
    """A seed for each numbered run: SplitMix64, cut to 31 bits, which any simulator takes."""
    start = generator(seed, purpose).integers(2**64, dtype=np.uint64)
    mixed = start + np.array(numbers, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return (mixed >> np.uint64(33)).astype(np.int64)


class Stream:
    """A domain's sequence of scenarios, made as far as it is read."""

    def __init__(self, blocks: Iterator[Points]) -> None:
        self._blocks = blocks
        self._made: dict[int, Points] = {}  # by the block's number
        self._done = 0
        self._starts = [0]
        self._guard = threading.Lock()

    def forget_before(self, place: int) -> None:
        """Frees the memory of places that won't be read again. The first `BLOCK` places stay."""
        with self._guard:
            self._done = place
            self._made = {number: block for number, block in self._made.items() if self._needed(number)}

    def _needed(self, number: int) -> bool:
        return self._starts[number] < BLOCK or self._starts[number + 1] > self._done

    def reaches(self, place: int) -> bool:
        with self._guard:
            while self._starts[-1] <= place and (block := next(self._blocks, None)) is not None:
                if len(block):
                    number = len(self._starts) - 1
                    self._starts.append(self._starts[-1] + len(block))
                    if self._needed(number):
                        self._made[number] = block
            return place < self._starts[-1]

    def at(self, places: Sequence[int] | Ints) -> Points:
        """The places are in rising order."""
        if not self.reaches(places[-1]):
            raise WeakspotError(
                "Too few scenarios meet the constraints: none in a million draws. "
                "Loosen them, or narrow the ranges to where they hold."
            )
        wanted = np.array(places)
        first, last = (bisect_right(self._starts, place) - 1 for place in (places[0], places[-1]))
        parts = []
        for index in range(first, last + 1):
            low, high = np.searchsorted(wanted, self._starts[index : index + 2])
            if high > low:
                parts.append(self._made[index][wanted[low:high] - self._starts[index]])
        return Points.join(parts)
