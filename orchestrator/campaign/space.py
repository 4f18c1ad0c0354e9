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
from orchestrator.domain import Bools, Feature, Floats, Points
from orchestrator.errors import InputError

MAX_MEMBERS = 100_000  # a discrete space up to this size is listed, so that it can be exhausted exactly
BLOCK = 4096
MAX_BLOCKS = 256  # of draws, before the constraints count as impossible to meet


class Space:
    """`Space({"speed": Parameter(low=5, high=30)}, ["speed < 20"])`. It is a `Domain`."""

    def __init__(self, parameters: Mapping[str, Parameter], constraints: Sequence[str] = ()) -> None:
        self.parameters = dict(parameters)
        self.axes: dict[str, NumberAxis | ChoiceAxis] = {
            name: ChoiceAxis(spec.choices) if spec.choices else NumberAxis(spec)
            for name, spec in parameters.items()
        }
        ends = np.cumsum([axis.width for axis in self.axes.values()]).tolist()
        self.dims: int = ends[-1]
        self.features = tuple(
            Feature(
                name, "number" if isinstance(axis, NumberAxis) else "category", slice(end - axis.width, end)
            )
            for (name, axis), end in zip(self.axes.items(), ends, strict=True)
        )
        self.names = list(self.axes)
        self.choices = {name: spec.choices for name, spec in parameters.items()}
        self.constraints = [Constraint(text, self.choices) for text in constraints]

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

    @cached_property
    def _rows(self) -> dict[Any, int]:
        assert self.members is not None
        return {identity: row for row, identity in enumerate(Points.at(self.members.x).identities())}

    def require_scenarios(self) -> None:
        if not len(self.draw(1, np.random.default_rng(0))):
            raise InputError(
                "no scenario meets them all; loosen them, or narrow the ranges to where they hold"
            )

    def _encode(self, columns: Mapping[str, Any]) -> Floats:
        return np.hstack([axis.encode(columns[name]) for name, axis in self.axes.items()])

    def encode(self, columns: Mapping[str, Any]) -> Points:
        """The points of these values, a sequence for each parameter."""
        points = Points.at(self._encode(columns))
        if self.members is None:
            return points
        return Points(points.x, np.array([self._rows.get(key, -1) for key in points.identities()], np.int64))

    def decode(self, points: Points) -> Columns:
        return {f.name: self.axes[f.name].decode(points.x[:, f.columns]) for f in self.features}

    def scenarios(self, points: Points) -> list[Scenario]:
        columns = [values.tolist() for values in self.decode(points).values()]
        return [dict(zip(self.names, values, strict=True)) for values in zip(*columns, strict=True)]

    def snap(self, x: Floats) -> tuple[Points, Bools]:
        columns = self.decode(Points.at(x))
        return self.encode(columns), all_hold(self.constraints, columns)

    def admits(self, scenario: Scenario, place: int | None) -> bool:
        """Whether it can be set, and meets the constraints."""
        point = self.encode({name: [value] for name, value in scenario.items()})
        nearest, valid = self.snap(point.x)
        return bool(valid[0] and np.allclose(nearest.x, point.x, rtol=0, atol=1e-6))

    def stream(self, rng: np.random.Generator, *, even: bool) -> Iterator[Points]:
        """Blocks of valid scenarios: a scrambled Sobol sequence if `even`, else independent draws."""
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
