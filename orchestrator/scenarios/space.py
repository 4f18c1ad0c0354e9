"""A space of scenarios: ranges and choices, cut by constraints."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from orchestrator.errors import InputError
from orchestrator.scenarios.conditions import Conditions, ParameterError
from orchestrator.scenarios.constraints import Columns
from orchestrator.scenarios.domain import (
    BLOCK,
    MAX_BLOCKS,
    Bools,
    Domain,
    Feature,
    Floats,
    Ints,
    Points,
    Scenario,
    Stored,
    nominal_values,
)
from orchestrator.scenarios.parameters import Axis, Parameter, RangeAxis, flattened
from orchestrator.scenarios.polytope import Limit
from orchestrator.scenarios.signals import ON_A_BOUND, Signal, Window
from orchestrator.scenarios.thin_regions import ThinRegions

UNKNOWN = -1.0  # encodes a value that a recorded scenario lacks, so that it is none of the space's
NONE_DRAWN = (
    "no scenario meets them all, or too few in a million draws. Loosen them, or narrow the ranges to where they hold. "
    "A thin region is sampled directly only where its constraints are linear: in place of any other equality, "
    "leave one parameter out and compute it in the system, or allow a band, as in abs(a * b - 1) < 0.01"
)


class Space(Domain):
    """`Space({"speed": Parameter(low=5, high=30)}, ["speed < 20"])`.

    An absent parameter is encoded as its nominal value, so each scenario has one encoding.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        constraints: Sequence[str] = (),
        candidates: Sequence[str] = (),
    ) -> None:
        """With `candidates`, the last parameter has those choices."""
        self.candidates = candidates
        self.signals = {name: each.signal(name) for name, each in parameters.items() if each.points}
        self.changeovers = {name: each.changeover for name, each in parameters.items() if each.changeover}
        self.parameters, self._declared = flattened(parameters), list(parameters)
        self.axes = {name: parameter.kind(parameter) for name, parameter in self.parameters.items()}
        self.names = self.feature_columns = list(self.axes)
        ends = np.cumsum([axis.width for axis in self.axes.values()]).tolist()
        self._columns = {
            n: slice(end - a.width, end) for (n, a), end in zip(self.axes.items(), ends, strict=True)
        }
        self._conditions = Conditions(self.axes, constraints, self.signals)
        points = [point for signal in self.signals.values() for point in signal.names]
        self._thin = ThinRegions(self.axes, self._conditions, points)

    # What a scenario consists of

    @cached_property
    def choices(self) -> dict[str, list[Any] | None]:
        return {name: spec.choices for name, spec in self.parameters.items()}

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        return tuple(map(self._feature, self._declared))

    def _feature(self, name: str) -> Feature:
        if signal := self.signals.get(name):
            return Feature(
                name,
                "signal",
                slice(self._columns[signal.names[0]].start, self._columns[signal.names[-1]].stop),
            )
        axis = self.axes[name]
        return Feature(
            name,
            "category" if axis.is_category else "angle" if axis.periodic else "number",
            self._columns[name],
        )

    def scale(self, name: str) -> Axis:
        """That of a window is its signal's."""
        return self.axes[self.signals[name.signal].names[0] if isinstance(name, Window) else name]

    @cached_property
    def nominal_x(self) -> Floats:
        return np.hstack([axis.encode([axis.nominal]) for axis in self.axes.values()]).ravel()

    # Between points and the user's values. Columns here have a value for absent parameters too.

    def _encode(self, columns: Columns) -> Floats:
        x = np.hstack([axis.encode(columns[name]) for name, axis in self.axes.items()])
        for name, absent in self._conditions.absent(columns).items():
            x[absent, self._columns[name]] = self.axes[name].encode([self.axes[name].nominal])
        return x

    def _decode(self, x: Floats) -> dict[str, np.ndarray]:
        return {name: axis.decode(x[:, self._columns[name]]) for name, axis in self.axes.items()}

    def _within_rates(self, columns: dict[str, np.ndarray]) -> None:
        """Each signal follows its points as fast as its `max_rate` lets it."""
        for signal in (signal for signal in self.signals.values() if signal.max_rate):
            if isinstance(axis := self.axes[signal.names[0]], RangeAxis):
                most = (
                    axis.step * (signal.max_change * (1 + 1e-9) // axis.step)
                    if axis.step
                    else signal.max_change
                )
                for before, name in pairwise(signal.names):
                    wanted, last = columns[name], columns[before]
                    reach = most - 2 * axis.rounding(last + most)
                    too_far = np.abs(wanted - last) > most * (1 + 1e-9)
                    columns[name] = np.where(
                        too_far, axis.settle(wanted.clip(last - reach, last + reach)), wanted
                    )

    def _completed(self, given: Mapping[str, Any]) -> tuple[Columns, dict[str, Bools]]:
        """Columns with the nominal value in place of None or NaN, and where each conditional parameter had that."""
        columns = {n: np.array(given[n], object if self.choices[n] else np.float64) for n in self.names}
        lacking = {}
        for name in self._conditions.when:
            values = columns[name]
            lacking[name] = np.array([v is None or v != v for v in values.tolist()], dtype=bool)
            values[lacking[name]] = self.axes[name].nominal
        return columns, lacking

    def _points(self, x: Floats) -> Points:
        points = Points.at(x)
        if self.members is None:
            return points
        indices = [self._member_indices.get(identity, -1) for identity in points.identities().tolist()]
        return Points(x, np.array(indices, np.int64))

    @cached_property
    def _member_indices(self) -> dict[int, int]:
        assert self.members is not None
        identities = Points.at(self.members.x).identities().tolist()
        return {identity: index for index, identity in enumerate(identities)}

    def encode(self, columns: Mapping[str, Any], rows: Ints | None = None) -> Points:
        if rows is not None and not len(rows):
            return Points.at(np.empty((0, self.dims)))
        completed, lacking = self._completed(columns)
        x = self._encode(completed)
        for name, absent in self._conditions.absent(completed).items():
            x[lacking[name] & ~absent, self._columns[name]] = UNKNOWN
        return self._points(x)

    def scenarios(self, points: Points) -> list[Scenario]:
        columns = self._decode(points.x)
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        scenarios = [dict(zip(self.names, values, strict=True)) for values in rows]
        for name, absent in self._conditions.absent(columns).items():
            for place in np.flatnonzero(absent).tolist():
                del scenarios[place][name]
        return scenarios

    def store(self, points: Points) -> list[Stored]:
        return [(scenario, None) for scenario in self.scenarios(points)]

    def column_at(self, name: str, points: Points) -> np.ndarray:
        if isinstance(name, Window):
            signal = self.signals[name.signal]
            values = signal.points_of({point: self.column_at(point, points) for point in signal.names})
            return signal.over(name.statistic, name.start, name.end, values)
        values = self.axes[name].decode(points.x[:, self._columns[name]])
        if name not in self._conditions.when:
            return values
        absent = self._conditions.absent(self._decode(points.x))[name]
        return np.where(absent, np.array(None if self.choices[name] else np.nan), values)

    # What may be run

    def snap(self, x: Floats) -> tuple[Points, Bools]:
        columns = self._decode(x)
        self._within_rates(columns)
        valid = self._conditions.valid(columns)
        if not valid.all() and self._thin.project(columns, ~valid):
            valid = self._conditions.valid(columns)
        return self._points(self._encode(columns)), valid

    def _as_columns(self, scenario: Scenario) -> Columns:
        return self._completed({name: [scenario.get(name)] for name in self.names})[0]

    def valid(self, columns: Columns) -> Bools:
        return self._conditions.valid(self._completed(columns)[0])

    def absent(self, columns: Columns) -> dict[str, Bools]:
        """For each parameter with a `when`, the scenarios that should lack it."""
        return self._conditions.absent(self._completed(columns)[0])

    def present(self, scenario: Scenario) -> list[str]:
        """The names that a scenario with these values should have."""
        absent = self._conditions.absent(self._as_columns(scenario)) if self._conditions.when else {}
        return [name for name in self.names if name not in absent or not absent[name][0]]

    def meets_constraints(self, stored: Stored, *, and_bounds: bool = False) -> bool:
        scenario = stored[0]
        if and_bounds and not (
            all(self.axes[name].is_within_bounds(value) for name, value in scenario.items())
            and scenario.keys() == set(self.present(scenario))
        ):
            return False
        return bool(self._conditions.valid(self._as_columns(scenario))[0])

    def newly_present(self, earlier: "Space") -> str | None:
        """A parameter that this space has in a scenario where the `earlier` one had it absent."""
        if all(self.axes[name].when == when.text for name, when in earlier._conditions.when.items()):
            return None
        columns = earlier._decode(earlier.draw(BLOCK, np.random.default_rng(0), even=True).x)
        was, now = earlier._conditions.absent(columns), self._conditions.absent(columns)
        return next((name for name in was if name not in now or (was[name] & ~now[name]).any()), None)

    # Drawing

    @cached_property
    def _listing(self) -> "Listing | None":
        return None if self.signals else _list_scenarios(self.axes, self._conditions, self._thin)

    @cached_property
    def members(self) -> Points | None:
        if self._listing is None:
            return None
        x = self._encode(self._listing.columns)
        return Points(x, np.arange(len(x), dtype=np.int64))

    def _member_chances(self, *, in_service: bool) -> Floats | None:
        if self._listing is None:
            return None
        chances = self._listing.chances(self.axes, in_service=in_service)
        if not len(chances) or np.ptp(chances) <= 1e-12 * chances.max():
            return None
        return np.asarray(chances / chances.sum())

    @cached_property
    def even_weights(self) -> Floats | None:
        return self._member_chances(in_service=False)

    @cached_property
    def weights(self) -> Floats | None:
        return self._member_chances(in_service=True)

    @property
    def _distributed(self) -> list[str]:
        return [name for name, p in self.parameters.items() if p.distribution or p.weights]

    @property
    def has_distribution(self) -> bool:
        if self.members is not None:
            return self.weights is not None
        # With `when`, a single scenario can have a share of its own, such as that with no actor.
        return bool(self._distributed or self._conditions.when or self.signals)

    def require_scenarios(self) -> None:
        """Raises `InputError` if the constraints leave none."""
        for name in self._declared:
            try:
                self.axes[self.signals[name].names[0] if name in self.signals else name].require_draws()
            except ValueError as problem:
                raise ParameterError(f"space.{name}.distribution", str(problem)) from None
        nominal = self._as_columns(nominal_values(self))
        self._conditions.valid(nominal)  # names what is wrong with their texts
        self._conditions.absent(nominal)
        rng = np.random.default_rng(0)
        if self.members is not None and not len(self.members):
            raise InputError("no scenario meets them all; loosen them, or make the steps finer")
        # A curve is hit now and then to within the rounding, but too seldom to search it.
        curved = any("==" in c.text for c in self._conditions.constraints) and not self._thin.exist
        needed = 5 if curved and any(axis.count == math.inf for axis in self.axes.values()) else 1
        if len(self.draw(needed, rng)) < needed:
            raise InputError(NONE_DRAWN)
        if self._distributed and not (
            self._listing.chances(self.axes, in_service=True).any()
            if self._listing
            else len(self.sample(1, rng))
        ):
            raise InputError(
                "the scenarios that meet them all never occur in service, or too rarely to be drawn; "
                f"loosen them, or check the distribution of {', '.join(self._distributed)}"
            )

    def never_drawn(self) -> list[str]:
        """A remark for each choice or wide range that the constraints or conditions leave out."""
        if not (self._conditions.constraints or self._conditions.when):
            return []
        points = self.members or self.draw(4 * BLOCK, np.random.default_rng(0), even=True)
        columns = self._decode(points.x)
        for name, absent in self._conditions.absent(columns).items():
            columns[name] = columns[name][~absent]
        among = "the" if self.members else "an even sample of"
        return [
            f"{gap} in {among} {len(points):,} valid scenarios"
            for name, axis in self.axes.items()
            for gap in _gaps(name, axis, columns[name])
        ]

    def stream(self, rng: np.random.Generator, *, even: bool, in_service: bool = False) -> Iterator[Points]:
        if self.members is not None:
            yield from super().stream(rng, even=even, in_service=in_service)
            return
        count = len(self.axes) + len(self.signals)
        uniform: Callable[[int], Floats] = lambda rows: rng.random((rows, count))  # noqa: E731
        if even:
            from scipy.stats import qmc

            uniform = qmc.Sobol(count, rng=rng).random
        barren = 0
        while barren < MAX_BLOCKS:
            draws = uniform(BLOCK).T
            columns = {
                name: axis.sample(some, in_service=in_service)
                for (name, axis), some in zip(self.axes.items(), draws, strict=False)
            }
            for signal, some in zip(self.signals.values(), draws[len(self.axes) :], strict=True):
                columns |= self._in_pieces(
                    signal, columns, signal.pieces(some, rng), rng, on_bounds=not in_service
                )
            self._within_rates(columns)
            self._thin.redraw(columns, rng, in_service=in_service)
            valid = self._conditions.valid(columns)
            barren = 0 if valid.any() else barren + 1
            yield Points.at(self._encode({name: values[valid] for name, values in columns.items()}))

    def _in_pieces(
        self, signal: Signal, columns: Columns, pieces: Ints, rng: np.random.Generator, *, on_bounds: bool
    ) -> dict[str, np.ndarray]:
        """The signal's points, which were drawn one by one, serve as the levels of its pieces."""
        levels = np.column_stack([columns[name] for name in signal.names])
        if on_bounds:
            low, high = self.axes[signal.names[0]].decode(np.array([[0.0], [1.0]]))
            chance = rng.random(levels.shape)
            levels = np.where(chance < ON_A_BOUND, low, np.where(chance > 1 - ON_A_BOUND, high, levels))
        return dict(zip(signal.names, np.take_along_axis(levels, pieces, axis=1).T, strict=True))


# The gaps that constraints leave in a parameter.


FEW_LEVELS = 20  # up to this many are named one by one
WIDE = 0.1  # of a range, on its own scale


def _gaps(name: str, axis: Axis, drawn: np.ndarray) -> Iterator[str]:
    """`drawn` holds the parameter's values in a large even sample, less those where it is absent."""
    if not len(drawn):
        yield f"{name} is never present"
    elif not isinstance(axis, RangeAxis) or axis.count <= FEW_LEVELS:
        seen = set(drawn.tolist())
        if missing := [repr(level) for level in axis.levels().tolist() if level not in seen]:
            more = f" or {len(missing) - FEW_LEVELS} more" if len(missing) > FEW_LEVELS else ""
            yield f"{name} is never {', '.join(missing[:FEW_LEVELS])}{more}"
    else:
        values = np.r_[axis.low, np.unique(drawn), axis.high]
        wide = np.diff(axis.positions(values.tolist())) > WIDE
        wide &= np.diff(values) > 1.5 * axis.step  # on a log scale, neighbouring steps can be far apart
        for place in np.flatnonzero(wide).tolist():
            low, high = values[place : place + 2]
            if place in (0, len(wide) - 1):
                yield f"{name} is never {f'above {low:.6g}' if place else f'under {high:.6g}'}"
            else:
                yield f"{name} is never between {low:.6g} and {high:.6g}"


# Every valid scenario of a small, wholly discrete space.


MAX_MEMBERS = 100_000  # a discrete space up to this size is listed, so that it can be exhausted exactly
MAX_UNFINISHED = 1_000_000
MAX_NUMBERS = 50_000_000  # of a list in memory; each choice takes one for every scenario


class Listing(NamedTuple):
    columns: dict[str, np.ndarray]
    places: dict[str, Ints]  # of each value among its parameter's levels, or -1 where it is absent

    def chances(self, axes: Mapping[str, Axis], *, in_service: bool) -> Floats:
        """How often each scenario comes if each parameter is drawn by itself. They sum to less under constraints."""
        parts = [
            np.r_[axes[n].chances(in_service=in_service), 1][places] for n, places in self.places.items()
        ]
        return np.asarray(np.prod(parts, axis=0))


def _list_scenarios(axes: Mapping[str, Axis], conditions: Conditions, thin: ThinRegions) -> Listing | None:
    """None if they are too many. It adds one parameter at a time, and drops at once what can't become valid."""
    grid = math.prod(float(axis.count) for axis in axes.values())
    if any(axis.count > MAX_UNFINISHED for axis in axes.values()):
        return None
    if grid > MAX_MEMBERS and not (conditions.when or thin.exist):
        return None
    fixed = {name: axis.nominal for name, axis in axes.items() if axis.count == 1}
    limits = (thin.limits(fixed) or []) if grid > MAX_MEMBERS else []
    columns, places, size = dict[str, np.ndarray](), dict[str, Ints](), 1
    for name in conditions.order:
        levels, absent = axes[name].levels(), np.zeros(size, dtype=bool)
        if name in conditions.when:
            absent = conditions.absent(columns, [*columns, name])[name]
        repeats = np.where(absent, 1, len(levels))
        if repeats.sum() > min(MAX_UNFINISHED, MAX_NUMBERS // (len(columns) + 1)):
            return None
        rows = np.repeat(np.arange(size), repeats)
        place = np.where(absent[rows], -1, np.arange(len(rows)) - (np.cumsum(repeats) - repeats)[rows])
        columns = {known: values[rows] for known, values in columns.items()} | {name: levels[place]}
        places = {known: values[rows] for known, values in places.items()} | {name: place}
        kept = conditions.valid(columns)
        for limit in limits:
            kept &= _within_reach(limit, columns, thin)
        columns, places = ({n: values[kept] for n, values in table.items()} for table in (columns, places))
        size = int(kept.sum())
    most = min(MAX_MEMBERS, MAX_NUMBERS // sum(axis.width for axis in axes.values()))
    return Listing(columns, places) if size <= most else None


def _within_reach(limit: Limit, columns: Columns, thin: ThinRegions) -> Bools:
    """Whether the numbers that have no column yet could still meet the limit."""
    least = most = size = np.zeros(len(next(iter(columns.values()))))
    for factor, (name, axis) in zip(limit.factors, thin.numbers.items(), strict=True):
        low, high = (factor * columns.get(name, end) for end in (axis.low, axis.high))
        least, most = least + np.minimum(low, high), most + np.maximum(low, high)
        size = size + np.abs(low) + np.abs(high)
    return np.asarray((least <= limit.high + 1e-9 * size) & (most >= limit.low - 1e-9 * size))
