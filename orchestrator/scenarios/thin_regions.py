"""The parts of a space that linear constraints make too thin to hit by chance.

Which linear limits apply may depend on a few discrete parameters, the *switches*: `actor == 'walker' or offset == 0`.
Each setting of the switches is a *branch*, with a polytope of its own.
"""

import ast
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from orchestrator.scenarios.conditions import Conditions
from orchestrator.scenarios.constraints import Columns
from orchestrator.scenarios.domain import Ints
from orchestrator.scenarios.linear import Limit, LinearReader
from orchestrator.scenarios.parameters import Axis, RangeAxis
from orchestrator.scenarios.polytope import HitAndRun, Polytope

MAX_BRANCHES = 256
TRIAL_DRAWS = 8192
THIN = 1e-3  # the share of those that a polytope holds, under which it is sampled directly


@dataclass(frozen=True)
class Region:
    """The branches that share a polytope."""

    polytope: Polytope
    branches: list[dict[str, Any]]

    def rows(self, columns: Columns) -> Ints:
        count = len(next(iter(columns.values())))
        inside = np.zeros(count, dtype=bool)
        for branch in self.branches:
            inside |= np.all([np.ones(count, bool), *(columns[n] == v for n, v in branch.items())], axis=0)
        return np.flatnonzero(inside)


class ThinRegions:
    def __init__(self, axes: Mapping[str, Axis], conditions: Conditions) -> None:
        self._axes, self._conditions = axes, conditions
        self.numbers = {name: axis for name, axis in axes.items() if isinstance(axis, RangeAxis)}
        self._samplers: dict[bool, list[tuple[Region, HitAndRun]]] = {}

    def _switches(self) -> list[str]:
        """Discrete parameters that a `when` names, that are no range, or that a comparison in an `or` has alone."""
        named = {name for when in self._conditions.when.values() for name in when.parameters()}
        for constraint in self._conditions.constraints:
            named |= constraint.parameters() - self.numbers.keys()
            for node in ast.walk(constraint.tree):
                for part in (
                    node.values if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.Or) else ()
                ):
                    if len(alone := constraint.parameters(part)) == 1:
                        named |= alone
        switches: list[str] = []
        for name in sorted(named, key=lambda name: (self._axes[name].count, name)):
            if math.prod(self._axes[n].count for n in (*switches, name)) <= MAX_BRANCHES:
                switches.append(name)
        return switches

    def limits(self, branch: Mapping[str, Any]) -> list[Limit] | None:
        """With a factor for each of the `numbers`. None where the branch has no valid scenario."""
        present, known = set[str](), dict[str, Any]()
        for name in self._conditions.order:
            when = self._conditions.when.get(name)
            if when is None or LinearReader(when, [], known).certain():
                present.add(name)
                known |= {name: branch[name]} if name in branch else {}
        unknowns = [name for name in self.numbers if name in present and name not in known]
        found = [LinearReader(c, unknowns, known).limits() for c in self._conditions.constraints]
        if None in found:
            return None

        def widened(limit: Limit) -> Limit:
            factors = dict(zip(unknowns, limit.factors, strict=True))
            return limit._replace(factors=tuple(factors.get(name, 0.0) for name in self.numbers))

        return [widened(limit) for limits in found for limit in limits or ()]

    def _branches(self) -> Iterator[dict[str, Any]]:
        switches = self._switches()
        for values in product(*(self._axes[name].levels().tolist() for name in switches)):
            yield dict(zip(switches, values, strict=True))

    @cached_property
    def _regions(self) -> list[Region]:
        branches: dict[tuple[Limit, ...], list[dict[str, Any]]] = {}
        for branch in self._branches() if self._conditions.constraints else ():
            if limits := self.limits(branch):
                branches.setdefault(tuple(limits), []).append(branch)
        return [Region(Polytope(self.numbers, limits), alike) for limits, alike in branches.items()]

    def _thin(self, in_service: bool) -> list[tuple[Region, HitAndRun]]:
        if in_service not in self._samplers:
            rng = np.random.default_rng(0)
            trial = {
                name: axis.sample(rng.random(TRIAL_DRAWS), in_service=in_service)
                for name, axis in self.numbers.items()
                if any(name in region.polytope.axes for region in self._regions)
            }
            self._samplers[in_service] = [
                (region, HitAndRun(region.polytope, in_service=in_service))
                for region in self._regions
                if region.polytope.holds(region.polytope.positions(trial)).mean() < THIN
            ]
        return self._samplers[in_service]

    @property
    def exist(self) -> bool:
        return bool(self._thin(in_service=False))

    def redraw(self, columns: Columns, rng: np.random.Generator, *, in_service: bool) -> None:
        """In each thin branch, replaces the polytope's numbers by draws from inside it. The branch keeps its share."""
        for region, sampler in self._thin(in_service):
            rows = region.rows(columns)
            if len(rows) and len(positions := sampler.draw(len(rows), rng)):
                for name, values in region.polytope.values(positions).items():
                    columns[name][rows] = values

    @cached_property
    def _projected(self) -> list[Region]:
        thin = [region.polytope for region, _ in self._thin(in_service=False)]
        return [region for region in self._regions if region.polytope.has_equality or region.polytope in thin]

    def project(self, columns: Columns, wanted: np.ndarray) -> bool:
        """Moves the `wanted` rows onto their equalities, and into their thin polytopes. Says whether any moved."""
        moved = False
        for region in self._projected:
            rows, polytope = region.rows(columns), region.polytope
            if len(rows := rows[wanted[rows]]):
                nearest = polytope.nearest(polytope.positions(columns)[rows])
                for name, values in polytope.values(nearest).items():
                    columns[name][rows] = values
                moved = True
        return moved
