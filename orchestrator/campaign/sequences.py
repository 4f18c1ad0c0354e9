"""A campaign's sequences of scenarios. Each depends on the seed and on the number of the distribution alone."""

import zlib
from collections.abc import Iterator

import numpy as np

from orchestrator.domain import Bools, Domain, Points

PROXY_SAMPLE = 16_384  # draws; with more, the target's few runs would still set the rate's width


def generator(seed: int, purpose: str, *place: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(purpose.encode()), len(place), *place, seed])


def random_draws(domain: Domain, seed: int, distribution: int) -> Iterator[Points]:
    """The target's initial scenarios: independent draws, as they occur in service."""
    return domain.service_stream(generator(seed, "draw", distribution), even=False)


def service_sample(domain: Domain, seed: int, distribution: int) -> Points:
    """Where there is a distribution, the scenarios that a proxy's part in the failure rate rests on."""
    return domain.sample(PROXY_SAMPLE, generator(seed, "sample", distribution))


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
    """The scenarios that a proxy runs unasked, spread evenly. With a distribution, the `service_sample` takes turns."""
    even = domain.stream(generator(seed, "fill", distribution), even=True)
    if not domain.has_distribution:
        yield from even
        return
    likely, seen = service_sample(domain, seed, distribution), _Seen()
    likely = likely.without(likely[:0])
    for block in even:
        part, likely = likely[: len(block)], likely[len(block) :]
        turns = np.argsort(np.r_[np.arange(len(part)), np.arange(len(block))], kind="stable")
        both = Points.join([part, block])[turns].without(block[:0])
        new = seen.add(both.identities())
        yield both[new] if new.any() else both  # a space that isn't listed may still run out
