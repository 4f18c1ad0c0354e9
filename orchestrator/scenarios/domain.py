"""Where scenarios come from, and scenarios as arrays. A space and a pool are the two kinds of `Domain`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import islice
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from orchestrator.scenarios.rows import Rows

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Scenario = dict[str, Any]
Stored = tuple[Scenario, int | None]
"""A scenario as the ledger stores it: its values and None, or no values and its row in the pool's table."""

BLOCK = 4096  # scenarios that are drawn at a time
MAX_BLOCKS = 256  # in a row that give nothing, after which nothing is thought left
MAX_SHEET_COLUMNS = 100  # a pool with more, such as an embedding, is named by its row alone
_REDRAWS = 8  # tries at a space whose constraints leave little room


@dataclass(frozen=True)
class Feature:
    """One of the user's parameters, and the columns that encode it.

    A number is one column scaled to [0, 1]. A category is one-hot. An embedding is shifted and
    scaled as a whole into [0, 1], which keeps its geometry.
    """

    name: str
    kind: Literal["number", "category", "embedding"]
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
    count = math.inf  # of different values
    log = False
    low: float  # a number's bounds, or the least and greatest in a pool
    high: float

    @abstractmethod
    def positions(self, values: Sequence[float]) -> list[float]:
        """0 at `low` and 1 at `high`."""

    def typed(self, number: float) -> float:
        """A number that was really run, in the right type. Raises ValueError with the cure."""
        return number


class Domain(ABC):
    """The scenarios of a campaign: what they consist of, how to draw them, and how to record them.

    Its users tell a pool from a space only by `rows`: to name a row, or to know that values can't be combined freely.
    """

    noun: ClassVar[str]
    """"space" or "pool", for messages."""

    rows: Rows | None = None

    # What a scenario consists of

    names: list[str]
    """The values that a system is given."""

    @property
    @abstractmethod
    def choices(self) -> Mapping[str, list[Any] | None]:
        """For each name that holds a single value: its choices, or None for a number."""

    @property
    @abstractmethod
    def features(self) -> tuple[Feature, ...]: ...

    @property
    @abstractmethod
    def feature_columns(self) -> list[str]:
        """The names that are learned from."""

    @property
    @abstractmethod
    def dims(self) -> int:
        """The number of columns of an encoded scenario."""

    @property
    def single_features(self) -> list[str]:
        """The names of the features that are one number or one category."""
        return self.feature_columns

    @property
    def context_columns(self) -> list[str]:
        """Names that aren't learned from, but may describe a scenario to a person."""
        return []

    @property
    def sheet_columns(self) -> list[str]:
        """The names that a run sheet shows."""
        return self.names

    @property
    def conditional(self) -> dict[str, str]:
        """The `when` of each parameter that may be absent. An absent one has no key in a scenario."""
        return {}

    def present(self, scenario: Scenario) -> list[str]:
        """The names that a scenario with these values should have."""
        return list(scenario)

    def unit(self, name: str) -> str:
        return ""

    @abstractmethod
    def scale(self, name: str) -> Scale:
        """For a name that holds a single value."""

    # The nominal scenario

    @property
    @abstractmethod
    def nominal(self) -> Scenario:
        """The everyday value of each of the `single_features`. Together they need not meet the constraints."""

    @property
    @abstractmethod
    def nominal_x(self) -> Floats:
        """The same encoded (d,), with each embedding at its mean."""

    def changes(self, points: Points, origin: Floats | None = None) -> Floats:
        """How far each feature lies (n, features) from that of an encoded scenario (d,), by default the nominal.

        A number counts its change as a share of its range, on its own scale, and a changed category counts 1.
        An embedding counts its distance as a share of that from its mean to the farthest member.
        """
        origin = self.nominal_x if origin is None else origin
        changes = np.empty((len(points), len(self.features)))
        for place, feature in enumerate(self.features):
            offsets = points.x[:, feature.columns] - origin[feature.columns]
            if feature.kind == "embedding":
                changes[:, place] = np.linalg.norm(offsets, axis=1) / self._embedding_radii[feature.name]
            else:
                changes[:, place] = np.abs(offsets).max(axis=1)
        return changes

    def distance_from_nominal(self, points: Points) -> Floats:
        """The sum (n,) of `changes`. The mildest failure is the one with the least."""
        return self.changes(points).sum(axis=1)

    @cached_property
    def _embedding_radii(self) -> dict[str, float]:
        assert self.members is not None
        radii = {}
        for feature in self.features:
            if feature.kind == "embedding":
                offsets = self.members.x[:, feature.columns] - self.nominal_x[feature.columns]
                radii[feature.name] = float(np.linalg.norm(offsets, axis=1).max()) or 1.0
        return radii

    # Drawing

    @property
    @abstractmethod
    def members(self) -> Points | None:
        """Every scenario of a pool or of a small, wholly discrete space; None for other spaces."""

    @property
    def is_finite(self) -> bool:
        """Whether its scenarios can all be listed, as `members`."""
        return self.members is not None

    @property
    def size(self) -> float:
        """The number of members, or infinity."""
        return math.inf if self.members is None else len(self.members)

    @abstractmethod
    def require_scenarios(self) -> None:
        """Raises `InputError` if the constraints leave none."""

    @property
    def notices(self) -> dict[str, bool]:
        """What the user should know before a run, each with whether it calls for a decision."""
        return {}

    def never_drawn(self) -> list[str]:
        """A remark for each choice or wide range that the constraints or conditions leave out."""
        return []

    @property
    def even_weights(self) -> Floats | None:
        """Each member's share of an even draw (size,), where `log` or `when` make the shares differ."""
        return None

    @abstractmethod
    def stream(self, rng: np.random.Generator, *, even: bool) -> Iterator[Points]:
        """Blocks of valid scenarios: a space-filling sequence if `even`, else independent draws."""

    @abstractmethod
    def spread(self, count: int, rng: np.random.Generator) -> Points:
        """Up to `count` different valid scenarios that fill the domain: scrambled Sobol, or members."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Points:
        """Up to `count` different valid scenarios, drawn evenly over the bounds."""

    def untaken_members(self, taken: Points) -> Ints:
        """The indices of the members that are not in `taken`."""
        free = np.ones(int(self.size), dtype=bool)
        free[taken.member[taken.member >= 0]] = False
        return np.flatnonzero(free)

    def spread_untaken(self, count: int, taken: Points, rng: np.random.Generator) -> Points:
        """Up to `count` different valid scenarios that are not in `taken`, and fill the domain evenly."""
        if self.members is None:
            return self.spread(count, rng).without(taken)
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

    # Scenarios as they occur in service

    @property
    def weights(self) -> Floats | None:
        """Each member's chance in service (size,), summing to 1. None if all are as likely, or there are no members."""
        return None

    @property
    def has_distribution(self) -> bool:
        """Whether some scenarios occur more often than others, so that `sample` differs from `spread`."""
        return self.weights is not None

    def service_stream(self, rng: np.random.Generator, *, even: bool) -> Iterator[Points]:
        """Like `stream`, but following the distribution. With one, a scenario recurs as often as it occurs."""
        if self.weights is None:
            yield from self.stream(rng, even=even)
            return
        from scipy.stats import qmc

        assert self.members is not None
        order = rng.permutation(len(self.weights))  # so that no pattern in the members' order meets Sobol's
        ends, sobol = np.cumsum(self.weights[order]), qmc.Sobol(1, rng=rng)
        while True:
            uniform = sobol.random(BLOCK)[:, 0] if even else rng.random(BLOCK)
            yield self.members[order[np.searchsorted(ends, uniform * ends[-1], side="right")]]

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        """Up to `count` scenarios that stand for service, each with equal weight. So does any first part of them.

        With a distribution, a scenario may come several times. With none, this is `spread`.
        """
        if not self.has_distribution:
            return self.spread(count, rng)
        parts, found = [Points.at(np.empty((0, self.dims)))], 0
        for block in islice(self.service_stream(rng, even=True), MAX_BLOCKS + count // BLOCK):
            parts.append(block)
            if (found := found + len(block)) >= count:
                break
        return Points.join(parts)[:count]

    def sample_untaken(self, count: int, taken: Points, rng: np.random.Generator) -> Points:
        """Up to `count` different scenarios that are not in `taken`, drawn as they occur in service."""
        if self.members is not None:
            return self.members[shuffled(self.untaken_members(taken), self.weights, rng)[:count]]
        if not self.has_distribution:
            return self.draw_untaken(count, taken, rng)
        drawn = taken[:0]
        for block in islice(self.service_stream(rng, even=False), MAX_BLOCKS):
            if len(drawn := Points.join([drawn, block]).without(taken)) >= count:
                break
        return drawn[:count]

    # What may be run

    @abstractmethod
    def snap(self, x: Floats) -> tuple[Points, Bools]:
        """The nearest scenario that can be set for each x (n, d), and whether it meets the constraints."""

    @abstractmethod
    def as_runnable(self, points: Points) -> tuple[Points, Bools]:
        """What would be run for each point that a strategy chose, and whether it may be."""

    def contains(self, points: Points, tolerance: float = 1e-9) -> Bools:
        """Which points could be proposed as they stand. A result that a person gave may be of another scenario."""
        if self.members is not None or not len(points):
            return points.member >= 0
        snapped, valid = self.snap(points.x)
        return valid & (np.abs(snapped.x - points.x).max(1) < tolerance)

    @abstractmethod
    def meets_constraints(self, stored: Stored) -> bool: ...

    def is_safe_to_run(self, stored: Stored) -> bool:
        """Whether it meets the constraints and lies within the bounds, be it between two steps or no row."""
        return self.meets_constraints(stored)

    # Between points, the ledger and the user's values

    @abstractmethod
    def encode(self, columns: Mapping[str, Any], /) -> Points:
        """The points of these values, with a sequence for each of the `feature_columns`."""

    def encode_stored(self, stored: Sequence[Stored]) -> Points:
        rows = np.array([-1 if row is None else row for _, row in stored], dtype=np.int64)
        loose = [values for values, row in stored if row is None]
        names = self.feature_columns if loose else []
        return self.encode_rows(rows, {name: [values.get(name, ()) for values in loose] for name in names})

    def encode_rows(self, rows: Ints, loose: Mapping[str, Any]) -> Points:
        """From each scenario's row in the pool, or -1. `loose` holds the columns of those with -1."""
        return self.encode(loose) if len(rows) else Points.at(np.empty((0, self.dims)))

    @abstractmethod
    def store(self, points: Points) -> list[Stored]:
        """For points that the domain contains."""

    @abstractmethod
    def scenarios(self, points: Points) -> list[Scenario]:
        """The values of points that the domain contains."""

    @abstractmethod
    def column_at(self, name: str, points: Points) -> Sequence[Any] | np.ndarray:
        """One of those values, for each point. An absent number is NaN, and an absent choice None."""

    def values(self, stored: Stored) -> Scenario:
        """What a system is given."""
        return dict(stored[0])

    def spellings(self, stored: Stored) -> dict[str, str]:
        """What a command's arguments get in place of some of the `values`: their text in the pool's file."""
        return {}

    def value(self, stored: Stored, name: str) -> Any:
        return stored[0].get(name)

    @abstractmethod
    def arrow_column(self, name: str, rows: Ints, loose: np.ndarray) -> Any:
        """An export's column. `loose` has a value for each run, which counts where its row is -1."""

    def find_rows(self, scenarios: Sequence[Scenario]) -> list[int | None]:
        """The row that each one's features name, perhaps with fewer digits."""
        return [None] * len(scenarios)

    # Beside the domain that a folder recorded

    def has_other_members(self, earlier: "Domain") -> bool:
        """Whether a pool allows other rows now. Its file may have constraints of its own."""
        return False

    def conflict_with(self, earlier: "Domain", *, features_only: bool = False) -> str | None:
        """Why the scenarios that were recorded under `earlier` would now be other ones."""
        return None

    def changes_since(self, earlier: "Domain") -> list[str]:
        """Those that the campaign's keys don't show."""
        return []
