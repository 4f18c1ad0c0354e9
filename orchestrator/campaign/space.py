"""A space of scenarios: ranges and choices, cut by constraints."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from orchestrator.campaign.axes import ChoiceAxis, NumberAxis
from orchestrator.campaign.constraints import Columns, Constraint, all_hold
from orchestrator.campaign.model import Parameter, Scenario
from orchestrator.domain import BLOCK, MAX_BLOCKS, Bools, Domain, Feature, Floats, Ints, Points, Stored
from orchestrator.errors import InputError
from orchestrator.tables.arrow import arrow_array

MAX_MEMBERS = 100_000  # a discrete space up to this size is listed, so that it can be exhausted exactly


class Space(Domain):
    """`Space({"speed": Parameter(low=5, high=30)}, ["speed < 20"])`."""

    noun = "space"

    def __init__(self, parameters: Mapping[str, Parameter], constraints: Sequence[str] = ()) -> None:
        self.parameters = dict(parameters)
        self.axes: dict[str, NumberAxis | ChoiceAxis] = {
            name: ChoiceAxis(spec.choices) if spec.choices else NumberAxis(spec)
            for name, spec in parameters.items()
        }
        self.names = list(self.axes)
        self.constraints = [Constraint(text, self.choices) for text in constraints]

    @cached_property
    def choices(self) -> dict[str, list[Any] | None]:
        return {name: spec.choices for name, spec in self.parameters.items()}

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        ends = np.cumsum([axis.width for axis in self.axes.values()]).tolist()
        return tuple(
            Feature(name, "category" if self.choices[name] else "number", slice(end - axis.width, end))
            for (name, axis), end in zip(self.axes.items(), ends, strict=True)
        )

    @property
    def feature_columns(self) -> list[str]:
        return self.names

    @property
    def dims(self) -> int:
        return int(self.features[-1].columns.stop)

    def unit(self, name: str) -> str:
        return self.parameters[name].unit if name in self.parameters else ""

    def is_logarithmic(self, name: str) -> bool:
        return self.parameters[name].log

    def level_count(self, name: str) -> float:
        return self.axes[name].count

    def number_range(self, name: str) -> tuple[float, float]:
        parameter = self.parameters[name]
        assert parameter.low is not None and parameter.high is not None
        return parameter.low, parameter.high

    def relative_positions(self, name: str, values: Sequence[float]) -> list[float]:
        return list(self.axes[name].encode(values)[:, 0].tolist())

    def typed(self, name: str, number: float) -> float:
        return self.parameters[name].typed(number)

    @cached_property
    def nominal(self) -> Scenario:
        nominal = {}
        for name, axis in self.axes.items():
            given = self.parameters[name].nominal
            if given is not None:
                x = axis.encode([given])
            elif isinstance(axis, ChoiceAxis):
                x = axis.encode(axis.choices[:1])
            else:
                x = np.array([[0.5]])
            (nominal[name],) = axis.decode(x).tolist()
        return nominal

    @cached_property
    def nominal_x(self) -> Floats:
        return self._encode({name: [value] for name, value in self.nominal.items()}).ravel()

    @cached_property
    def members(self) -> Points | None:
        if math.prod(float(axis.count) for axis in self.axes.values()) > MAX_MEMBERS:
            return None
        columns: dict[str, np.ndarray] = {}
        size = 1
        for name, axis in self.axes.items():
            levels = axis.levels()
            columns = {known: np.repeat(values, len(levels)) for known, values in columns.items()}
            columns[name] = np.tile(levels, size)
            size *= len(levels)
        x = self._encode(columns)[all_hold(self.constraints, columns)]
        return Points(x, np.arange(len(x), dtype=np.int64))

    def require_scenarios(self) -> None:
        if not len(self.draw(1, np.random.default_rng(0))):
            raise InputError(
                "no scenario meets them all; loosen them, or narrow the ranges to where they hold"
            )

    def _encode(self, columns: Mapping[str, Any]) -> Floats:
        return np.hstack([axis.encode(columns[name]) for name, axis in self.axes.items()])

    def encode(self, columns: Mapping[str, Any]) -> Points:
        points = Points.at(self._encode(columns))
        if self.members is None:
            return points
        indices = [self._member_indices.get(identity, -1) for identity in points.identities().tolist()]
        return Points(points.x, np.array(indices, np.int64))

    @cached_property
    def _member_indices(self) -> dict[int, int]:
        assert self.members is not None
        identities = Points.at(self.members.x).identities().tolist()
        return {identity: index for index, identity in enumerate(identities)}

    def decode(self, points: Points) -> Columns:
        return {f.name: self.axes[f.name].decode(points.x[:, f.columns]) for f in self.features}

    def scenarios(self, points: Points) -> list[Scenario]:
        columns = [values.tolist() for values in self.decode(points).values()]
        return [dict(zip(self.names, values, strict=True)) for values in zip(*columns, strict=True)]

    def snap(self, x: Floats) -> tuple[Points, Bools]:
        columns = self.decode(Points.at(x))
        return self.encode(columns), all_hold(self.constraints, columns)

    def store(self, points: Points) -> list[Stored]:
        return [(scenario, None) for scenario in self.scenarios(points)]

    def column_at(self, name: str, points: Points) -> np.ndarray:
        return self.axes[name].decode(points.x[:, self.features[self.names.index(name)].columns])

    def arrow_column(self, name: str, rows: Ints, loose: np.ndarray) -> Any:
        if self.choices[name]:
            return arrow_array(loose.tolist())
        numbers = loose.astype(np.float64)
        whole = self.parameters[name].integer and not (numbers % 1).any()
        return arrow_array(numbers.astype(np.int64) if whole else numbers)

    def as_runnable(self, points: Points) -> tuple[Points, Bools]:
        snapped, allowed = self.snap(np.nan_to_num(points.x))
        return snapped, allowed & ~np.isnan(points.x).any(axis=1)

    def meets_constraints(self, stored: Stored) -> bool:
        columns = {
            name: np.array([value], dtype=object if self.choices[name] else np.float64)
            for name, value in stored[0].items()
        }
        return bool(all_hold(self.constraints, columns)[0])

    def allows(self, stored: Stored) -> bool:
        within = all(self.parameters[name].holds(value) for name, value in stored[0].items())
        return within and self.meets_constraints(stored)

    def admits(self, stored: Stored) -> bool:
        point = self.encode_stored([stored])
        return self.allows(stored) and bool(np.allclose(self.snap(point.x)[0].x, point.x, rtol=0, atol=1e-6))

    def stream(self, rng: np.random.Generator, *, even: bool) -> Iterator[Points]:
        if self.members is not None:
            yield self.members[rng.permutation(len(self.members))]
            return
        uniform: Callable[[int], Floats] = lambda count: rng.random((count, len(self.axes)))  # noqa: E731
        if even:
            from scipy.stats import qmc

            uniform = qmc.Sobol(len(self.axes), rng=rng).random
        barren = 0
        while barren < MAX_BLOCKS:
            draws = uniform(BLOCK)
            columns = {name: axis.sample(draws[:, i]) for i, (name, axis) in enumerate(self.axes.items())}
            block = self.encode(columns)[all_hold(self.constraints, columns)]
            barren = 0 if len(block) else barren + 1
            yield block

    def _take(self, count: int, blocks: Iterator[Points]) -> Points:
        none = Points.at(np.empty((0, self.dims)))
        parts, found = [none], 0
        for block in islice(blocks, MAX_BLOCKS + count // BLOCK):
            parts.append(block)
            found += len(block)
            if found >= count:
                if len(first := Points.join(parts)[:count].without(none)) == count:
                    return first
                parts = [Points.join(parts).without(none)]
                if (found := len(parts[0])) >= count:
                    break
        return Points.join(parts).without(none)[:count]

    def spread(self, count: int, rng: np.random.Generator) -> Points:
        return self._take(count, self.stream(rng, even=True))

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        return self._take(count, self.stream(rng, even=False))
