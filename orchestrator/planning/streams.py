"""Randomness that depends on the campaign's seed and a place in its record, never on timing."""

import threading
from bisect import bisect_right
from collections.abc import Iterator, Sequence

import numpy as np

from orchestrator.campaign.sequences import generator
from orchestrator.domain import Points
from orchestrator.errors import WeakspotError


def run_seeds(seed: int, purpose: str, numbers: Sequence[int]) -> list[int]:
    """A seed for each numbered run: SplitMix64, cut to 31 bits, which any simulator takes."""
    start = generator(seed, purpose).integers(2**64, dtype=np.uint64)
    mixed = start + np.array(numbers, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return list((mixed >> np.uint64(33)).tolist())


class Stream:
    """A domain's sequence of scenarios, made as far as it is read."""

    def __init__(self, blocks: Iterator[Points]) -> None:
        self._blocks = blocks
        self._made: list[Points] = []
        self._starts = [0]
        self._guard = threading.Lock()

    def reaches(self, place: int) -> bool:
        with self._guard:
            while self._starts[-1] <= place and (block := next(self._blocks, None)) is not None:
                if len(block):
                    self._made.append(block)
                    self._starts.append(self._starts[-1] + len(block))
            return place < self._starts[-1]

    def at(self, places: Sequence[int]) -> Points:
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
            start, end = self._starts[index : index + 2]
            parts.append(self._made[index][wanted[(wanted >= start) & (wanted < end)] - start])
        return Points.join(parts)
