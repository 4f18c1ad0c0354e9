"""A campaign's random generators and sequences of scenarios."""

import threading
import zlib
from bisect import bisect_right
from collections.abc import Iterator, Sequence

import numpy as np

from orchestrator.errors import WeakspotError
from orchestrator.scenarios.candidates import for_all_candidates, scene_draws, scenes_among
from orchestrator.scenarios.domain import BLOCK, Bools, Domain, Ints, Points

# Randomness that depends on the campaign's seed and a place in its record, never on timing.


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


# A campaign's sequences of scenarios. Each depends on the seed and on the number of the distribution alone.


PROXY_SAMPLE = 16_384  # draws from the distribution, among the scenarios that a proxy runs unasked


def generator(seed: int, purpose: str, *place: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(purpose.encode()), len(place), *place, seed])


def random_draws(domain: Domain, seed: int, distribution: int) -> Iterator[Points]:
    """The target's initial scenarios, or a comparison's scenes: independent draws, as they occur in service."""
    rng = generator(seed, "draw", distribution)
    return scene_draws(domain, rng) if domain.candidates else domain.stream(rng, even=False, in_service=True)


class _Seen:
    """Identities in a few sorted arrays. For ten million, a Python set would take ten times the memory."""

    def __init__(self) -> None:
        self._sorted: list[np.ndarray] = []

    def add(self, identities: np.ndarray) -> Bools:
        """Returns which of them are new."""
        order = np.argsort(identities)
        rising, new = identities[order], np.ones(len(identities), dtype=bool)
        for known in self._sorted:
            new[order] &= known[np.searchsorted(known[:-1], rising)] != rising
        added = rising[new[order]]
        while self._sorted and len(self._sorted[-1]) <= len(added):
            added = np.sort(np.concatenate([self._sorted.pop(), added]), kind="stable")
        self._sorted += [added] if len(added) else []
        return new


def proxy_fill(domain: Domain, seed: int, distribution: int) -> Iterator[Points]:
    """The scenarios that a proxy runs unasked, spread evenly. With a distribution, draws from it take turns.

    In a comparison they are the scenes that the target is to draw from, each for all candidates.
    """
    if domain.candidates:
        scenes = random_draws(domain, seed, distribution)
        if domain.members is not None:
            every = scenes_among(domain, domain.members)
            scenes = iter([every[generator(seed, "fill", distribution).permutation(len(every))]])
        yield from (for_all_candidates(domain, block) for block in scenes)
        return
    even = domain.stream(generator(seed, "fill", distribution), even=True)
    if not domain.has_distribution:
        yield from even
        return
    likely, seen = domain.sample(PROXY_SAMPLE, generator(seed, "sample", distribution)), _Seen()
    likely = likely.without(likely[:0])
    for block in even:
        part, likely = likely[: len(block)], likely[len(block) :]
        turns = np.argsort(np.r_[np.arange(len(part)), np.arange(len(block))], kind="stable")
        both = Points.join([part, block])[turns].without(block[:0])
        new = seen.add(both.identities())
        yield both[new] if new.any() else both  # a space that isn't listed may still run out
