"""Where scenarios come from, and scenarios as arrays. A space and a pool are the two kinds of `Domain`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from orchestrator.scenarios.rows import Rows
from orchestrator.scenarios.signals import Signal

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Scenario = dict[str, Any]
Stored = tuple[Scenario, int | None]
"""A scenario as the ledger stores it: its values and None, or no values and its row in the pool's table."""

CANDIDATE = "candidate"
BLOCK = 4096  # scenarios that are drawn at a time
MAX_BLOCKS = 256  # in a row that give nothing, after which nothing is thought left
SWITCH = 0.2  # what a signal's change from one point to the next adds to its distance from nominal
_REDRAWS = 8  # tries at a space whose constraints leave little room


@dataclass(frozen=True)
class Feature:
    """One of the user's parameters, and the columns that encode it.

    A number is one column scaled to [0, 1], and a signal one for each point. An angle is a point on a circle.
    A category is one-hot. An embedding is shifted and scaled as a whole into [0, 1], which keeps its geometry.
    """

    name: str
    kind: Literal["number", "angle", "signal", "category", "embedding"]
    columns: slice


@cache
def _multipliers(dims: int) -> NDArray[np.uint64]:
    return np.random.default_rng(0).integers(2**63, size=dims, dtype=np.uint64) * 2 + 1


@dataclass(frozen=True)
class Points:
    """Encoded scenarios x (n, d). `member` (n,) is each one's index in `Domain.members`, or -1."""

    x: Floats
    member: Ints

    @staticmethod
    def at(x: Floats) -> "Points":
        """Points that are no member of a finite domain."""
        return Points(x, np.full(len(x), -1, dtype=np.int64))

    @staticmethod
    def join(parts: Sequence["Points"]) -> "Points":
        """The points of all parts, in order."""
        return Points(np.concatenate([p.x for p in parts]), np.concatenate([p.member for p in parts]))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: slice | Ints | Bools | list[int]) -> "Points":
        return Points(self.x[index], self.member[index])

    def identities(self) -> NDArray[np.uint64]:
        """A number (n,) that is equal for equal scenarios: a member's index, or else a hash of x to nine digits.

        So two rows of a pool differ even where their features don't.
        """
        identities = self.member.astype(np.uint64)
        if (loose := self.member < 0).any():
            bits = (np.round(self.x[loose].astype(np.float64, copy=False), 9) + 0.0).view(np.uint64)
            # Round numbers differ only in a few high bits, which must reach all others.
            for shift in (32, 29):
                bits ^= bits >> np.uint64(shift)
                bits *= np.uint64(0x9E3779B97F4A7C15)
            bits ^= bits >> np.uint64(32)
            identities[loose] = bits @ _multipliers(self.x.shape[1]) | np.uint64(2**63)
        return identities

    def places_in(self, other: "Points") -> Ints:
        """Where each of these points last stands in `other`, or -1."""
        own, others = self.identities(), other.identities()
        shared = np.flatnonzero(np.isin(others, own, kind="sort" if len(own) > 64 else None))
        places = dict(zip(others[shared].tolist(), shared.tolist(), strict=True))
        return np.array([places.get(identity, -1) for identity in own.tolist()], dtype=np.int64)

    def new_places(self, known: "Points") -> Ints:
        """The places of these points, in order, less repeats and less those in `known`."""
        identities = self.identities()
        first = np.sort(np.unique(identities, return_index=True)[1])
        return first[~np.isin(identities[first], known.identities())]

    def without(self, known: "Points") -> "Points":
        """These points in order, less repeats and less those in `known`."""
        keep = self.new_places(known)
        return self if len(keep) == len(self) else self[keep]


def shuffled(members: Ints, weights: Floats | None, rng: np.random.Generator) -> Ints:
    """The order in which these members come up if each is drawn by its weight, and not put back."""
    if weights is None:
        return rng.permutation(members)
    waits = rng.standard_exponential(len(members))
    with np.errstate(divide="ignore", over="ignore"):
        return members[np.lexsort((waits, waits / weights[members]))]


class Scale(ABC):
    """The values that a parameter or a pool's column takes, as a person sees them."""

    is_category = False  # a rule names its values one by one. A pool may hold a quantity as text.
    is_context = False  # it isn't learned from, but may describe a scenario to a person
    count = math.inf  # of different values
    log = integer = periodic = False
    when: str | None = None  # where this fails the parameter is absent, and has no key in a scenario
    nominal: Any  # a feature's everyday value. Together, these need not meet the constraints.
    low: float  # a number's bounds, or the least and greatest in a pool
    high: float

    @abstractmethod
    def positions(self, values: Sequence[float]) -> list[float]:
        """0 at `low` and 1 at `high`."""

    def typed(self, number: float) -> float:
        """A number that was really run, in the right type. Raises ValueError with the cure."""
        return number


class Domain(ABC):
    """The scenarios of a campaign: what they consist of, how to draw them, and how to record them."""

    # What a scenario consists of

    names: list[str]
    """The values of a scenario. A signal has one for each of its points."""

    signals: Mapping[str, Signal] = {}

    candidates: Sequence[str] = ()
    """Of a comparison. They are the choices of the last feature, `candidate`."""

    changeovers: Mapping[str, float] = {}
    """The seconds that it takes to change each of these parameters at the rig."""

    feature_columns: list[str]
    """The names that are learned from."""

    rows: Rows | None = None
    """A pool's table: to name a row, or to know that values can't be combined freely."""

    @property
    @abstractmethod
    def choices(self) -> Mapping[str, list[Any] | None]:
        """For each name that holds a single value: its choices, or None for a number."""

    @property
    @abstractmethod
    def features(self) -> tuple[Feature, ...]: ...

    @property
    def dims(self) -> int:
        """The number of columns of an encoded scenario."""
        return int(self.features[-1].columns.stop)

    @abstractmethod
    def scale(self, name: str) -> Scale: ...

    @property
    @abstractmethod
    def nominal_x(self) -> Floats:
        """The everyday scenario, encoded (d,), with each embedding at its mean."""

    # The members of a finite domain

    @property
    @abstractmethod
    def members(self) -> Points | None:
        """Every scenario of a pool or of a small, wholly discrete space; None for other spaces."""

    @property
    def is_finite(self) -> bool:
        return self.members is not None

    @property
    def size(self) -> float:
        """The number of members, or infinity."""
        return math.inf if self.members is None else len(self.members)

    @property
    @abstractmethod
    def weights(self) -> Floats | None:
        """Each member's chance in service (size,), summing to 1. None if all are as likely, or there are no members."""

    @property
    def even_weights(self) -> Floats | None:
        """Each member's share of an even draw (size,), where `log` or `when` make the shares differ."""
        return None

    def untaken_members(self, taken: Points) -> Ints:
        """The indices of the members that are not in `taken`."""
        free = np.ones(int(self.size), dtype=bool)
        free[taken.member[taken.member >= 0]] = False
        return np.flatnonzero(free)

    # Drawing: over the bounds, or as scenarios occur in service

    @property
    def has_distribution(self) -> bool:
        """Whether some scenarios occur in service more often than others."""
        return self.weights is not None

    def stream(self, rng: np.random.Generator, *, even: bool, in_service: bool = False) -> Iterator[Points]:
        """Blocks of valid scenarios: a space-filling sequence if `even`, else independent draws.

        `in_service` they follow the distribution, and with one a scenario recurs as often as it occurs.
        """
        assert self.members is not None, "a domain with no members has a stream of its own"
        weights = self.weights if in_service else self.even_weights
        if weights is None or not in_service:
            yield self.members[shuffled(np.arange(len(self.members)), weights, rng)]
            return
        from scipy.stats import qmc

        order = rng.permutation(len(weights))  # so that no pattern in the members' order meets Sobol's
        ends, sobol = np.cumsum(weights[order]), qmc.Sobol(1, rng=rng)
        while True:
            uniform = sobol.random(BLOCK)[:, 0] if even else rng.random(BLOCK)
            yield self.members[order[np.searchsorted(ends, uniform * ends[-1], side="right")]]

    def draw(self, count: int, rng: np.random.Generator, *, even: bool = False) -> Points:
        """Up to `count` different valid scenarios from over the bounds: at random, or by Sobol's sequence if `even`."""
        none = Points.at(np.empty((0, self.dims)))
        if self.members is not None:
            return self.draw_untaken(count, none, rng)
        parts = [none]
        for block in islice(self.stream(rng, even=even), MAX_BLOCKS + count // BLOCK):
            parts.append(block)
            if sum(map(len, parts)) >= count:
                if len(first := Points.join(parts)[:count].without(none)) == count:
                    return first
                parts = [Points.join(parts).without(none)]
                if len(parts[0]) >= count:
                    break
        return Points.join(parts).without(none)[:count]

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        """Up to `count` scenarios that stand for service, each with equal weight. So does any first part of them.

        With a distribution, a scenario may come several times. With none, this is an even `draw`.
        """
        if not self.has_distribution:
            return self.draw(count, rng, even=True)
        parts = [Points.at(np.empty((0, self.dims)))]
        for block in islice(self.stream(rng, even=True, in_service=True), MAX_BLOCKS + count // BLOCK):
            parts.append(block)
            if sum(map(len, parts)) >= count:
                break
        return Points.join(parts)[:count]

    def spread_untaken(self, count: int, taken: Points, rng: np.random.Generator) -> Points:
        """Up to `count` different valid scenarios that are not in `taken`, and fill the domain evenly."""
        if self.members is None:
            return self.draw(count, rng, even=True).without(taken)
        free = self.untaken_members(taken)
        if self.even_weights is not None:
            return self.members[np.sort(shuffled(free, self.even_weights, rng)[:count])]
        return self.members[free if len(free) <= count else np.sort(rng.choice(free, count, replace=False))]

    def draw_untaken(self, count: int, taken: Points, rng: np.random.Generator) -> Points:
        """Up to `count` different valid scenarios that are not in `taken`, drawn at random over the bounds."""
        if self.members is not None:
            return self.members[shuffled(self.untaken_members(taken), self.even_weights, rng)[:count]]
        drawn = taken[:0]
        for _ in range(_REDRAWS):
            if (missing := count - len(drawn)) > 0:
                used = Points.join([taken, drawn])
                drawn = Points.join([drawn, self.draw(2 * missing + len(used), rng).without(used)[:missing]])
        return drawn

    def sample_untaken(self, count: int, taken: Points, rng: np.random.Generator) -> Points:
        """Up to `count` different scenarios that are not in `taken`, drawn as they occur in service."""
        if self.members is not None:
            return self.members[shuffled(self.untaken_members(taken), self.weights, rng)[:count]]
        if not self.has_distribution:
            return self.draw_untaken(count, taken, rng)
        drawn = taken[:0]
        for block in islice(self.stream(rng, even=False, in_service=True), MAX_BLOCKS):
            if len(drawn := Points.join([drawn, block]).without(taken)) >= count:
                break
        return drawn[:count]

    # What may be run

    @abstractmethod
    def snap(self, x: Floats) -> tuple[Points, Bools]:
        """The nearest scenario that can be set for each x (n, d), and whether it meets the constraints."""

    def contains(self, points: Points, tolerance: float = 1e-9) -> Bools:
        """Which points could be proposed as they stand. A result that a person gave may be of another scenario."""
        if self.members is not None or not len(points):
            return points.member >= 0
        snapped, valid = self.snap(points.x)
        return valid & (np.abs(snapped.x - points.x).max(1) < tolerance)

    @abstractmethod
    def meets_constraints(self, stored: Stored, *, and_bounds: bool = False) -> bool:
        """With `and_bounds`, whether it is safe to run, be it between two steps or no row."""

    @abstractmethod
    def valid(self, columns: Mapping[str, np.ndarray]) -> Bools:
        """Which scenarios meet the constraints, with an array (n,) for each of the `feature_columns`."""

    # Between points, the ledger and the user's values

    @abstractmethod
    def encode(self, columns: Mapping[str, Any], rows: Ints | None = None) -> Points:
        """The points of these values, with a sequence for each of the `feature_columns`.

        With `rows`, each scenario is that row of the pool, and `columns` holds only those whose row is -1.
        """

    @abstractmethod
    def store(self, points: Points) -> list[Stored]:
        """For points that the domain contains."""

    def values(self, stored: Stored, names: Iterable[str] | None = None) -> Scenario:
        """What a system is given; or these names alone, with None for an absent one."""
        scenario, row = stored
        if self.rows and row is not None:
            return self.rows.values(row, names)
        return dict(scenario) if names is None else {name: scenario.get(name) for name in names}

    def scenarios(self, points: Points) -> list[Scenario]:
        """The values of points that the domain contains."""
        return list(map(self.values, self.store(points)))

    @abstractmethod
    def column_at(self, name: str, points: Points) -> Sequence[Any] | np.ndarray:
        """One of those values, for each point. An absent number is NaN, and an absent choice None."""


def row_numbers(stored: Iterable[Stored]) -> Ints:
    """-1 for a scenario that is no row."""
    return np.array([-1 if row is None else row for _, row in stored], dtype=np.int64)


def encode_stored(domain: Domain, stored: Sequence[Stored]) -> Points:
    loose = [values for values, row in stored if row is None]
    names = domain.feature_columns if loose else []
    return domain.encode(
        {name: [values.get(name) for values in loose] for name in names}, row_numbers(stored)
    )


def single_features(domain: Domain) -> list[str]:
    """The names of the features that are one number or one category, and of the signals' points."""
    named = (
        domain.signals[f.name].names if f.kind == "signal" else [f.name]
        for f in domain.features
        if f.kind != "embedding"
    )
    return [name for names in named for name in names if name in domain.choices]


def context_columns(domain: Domain) -> list[str]:
    return [name for name in domain.choices if domain.scale(name).is_context]


def nominal_values(domain: Domain) -> Scenario:
    return {name: domain.scale(name).nominal for name in single_features(domain)}


def feature_changes(domain: Domain, points: Points, origin: Floats | None = None) -> Floats:
    """How far each feature lies (n, features) from that of an encoded scenario (d,), by default the nominal.

    A number counts its change as a share of its range, on its own scale, and a changed category counts 1.
    An angle goes the shorter way round, and a signal counts the mean over its points.
    An embedding counts its distance as a share of that from its mean to the farthest member.
    """
    origin = domain.nominal_x if origin is None else origin
    changes = np.empty((len(points), len(domain.features)))
    for place, feature in enumerate(domain.features):
        offsets = points.x[:, feature.columns] - origin[feature.columns]
        if feature.kind == "embedding":
            changes[:, place] = np.linalg.norm(offsets, axis=1) / _radius(domain, feature)
        elif feature.kind == "angle":
            changes[:, place] = np.arcsin(np.linalg.norm(offsets, axis=1).clip(0, 1)) / np.pi
        else:
            changes[:, place] = (np.mean if feature.kind == "signal" else np.max)(np.abs(offsets), axis=1)
    return changes


def distance_from_nominal(domain: Domain, points: Points) -> Floats:
    """The sum (n,) of `feature_changes`, and a part for each switch of a signal. The mildest failure has the least."""
    signals = (points.x[:, feature.columns] for feature in domain.features if feature.kind == "signal")
    switches = sum((np.abs(np.diff(x)) > 1e-9).sum(1) for x in signals)
    return np.asarray(feature_changes(domain, points).sum(axis=1) + SWITCH * switches)


_radii: WeakKeyDictionary[Domain, dict[str, float]] = (
    WeakKeyDictionary()
)  # each takes a pass over a whole pool


def _radius(domain: Domain, embedding: Feature) -> float:
    if embedding.name not in (known := _radii.setdefault(domain, {})):
        assert domain.members is not None
        offsets = domain.members.x[:, embedding.columns] - domain.nominal_x[embedding.columns]
        known[embedding.name] = float(np.linalg.norm(offsets, axis=1).max()) or 1.0
    return known[embedding.name]
