"""The parts of a space that linear constraints make too thin to hit by chance.

Which linear limits apply may depend on a few discrete parameters, the *switches*: `actor == 'walker' or offset == 0`.
Each setting of the switches is a *branch*, with a polytope of its own.
"""

import ast
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product
from typing import Any

import numpy as np

from orchestrator.scenarios.conditions import Conditions
from orchestrator.scenarios.constraints import Columns, Constraint
from orchestrator.scenarios.domain import Floats, Ints
from orchestrator.scenarios.parameters import Axis, RangeAxis
from orchestrator.scenarios.polytope import HitAndRun, Limit, Polytope

# The linear equalities and inequalities that a constraint implies, once some parameters are known.


OPPOSITES: dict[type, type] = {ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Gt: ast.LtE, ast.GtE: ast.Lt}


class LinearReader:
    """Reads one constraint. What it can't read gives no limit, so the limits never exclude a valid scenario.

    `unknowns` are the numbers to solve for, and `known` has other parameters' values. A comparison that names a
    parameter in neither, such as one that may be absent, gives no limit.
    """

    def __init__(self, constraint: Constraint, unknowns: Sequence[str], known: Mapping[str, Any]) -> None:
        self._constraint, self._unknowns = constraint, list(unknowns)
        self._known = {name: np.array([value], dtype=object) for name, value in known.items()}

    def limits(self) -> list[Limit] | None:
        """None where the constraint can't hold."""
        with np.errstate(all="ignore"):
            return self._limits(self._constraint.tree, negated=False)

    def certain(self) -> bool:
        """Whether the known values alone make the constraint hold."""
        tree = self._constraint.tree
        return self._names_only(tree, self._known) and self._constraint.part_holds(tree, self._known)

    def _names_only(self, node: ast.expr, names: Collection[str]) -> bool:
        return all(name in names for name in self._constraint.parameters(node))

    def _limits(self, node: ast.expr, negated: bool) -> list[Limit] | None:
        if self._names_only(node, self._known):
            return [] if self._constraint.part_holds(node, self._known) != negated else None
        match node:
            case ast.UnaryOp(op=ast.Not(), operand=part):
                return self._limits(part, not negated)
            case ast.BoolOp(op=op, values=parts):
                found = [self._limits(part, negated) for part in parts]
                possible = [limits for limits in found if limits is not None]
                if isinstance(op, ast.And) != negated:
                    return list(chain(*possible)) if len(possible) == len(found) else None
                return None if not possible else possible[0] if len(possible) == 1 else []
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                kind = OPPOSITES.get(type(op)) if negated else type(op)
                if kind is ast.Eq:
                    return self._equal(left, right)
                if kind in OPPOSITES:
                    return (
                        self._at_most(left, right)
                        if kind in (ast.Lt, ast.LtE)
                        else self._at_most(right, left)
                    )
            case ast.Compare(left=first, ops=ops, comparators=rest):
                links = zip([first, *rest], ops, rest, strict=False)
                return self._limits(
                    ast.BoolOp(ast.And(), [ast.Compare(a, [op], [b]) for a, op, b in links]), negated
                )
        return []

    def _equal(self, left: ast.expr, right: ast.expr) -> list[Limit]:
        if limit := self._difference(left, right, low=0.0):
            return limit
        for ratio, other in ((left, right), (right, left)):
            if isinstance(ratio, ast.BinOp) and isinstance(ratio.op, ast.Div):
                return self._difference(ratio.left, ast.BinOp(other, ast.Mult(), ratio.right), low=0.0)
        return []

    def _at_most(self, left: ast.expr, right: ast.expr) -> list[Limit]:
        match left:
            case ast.Call(func=ast.Name(id="abs"), args=[inner]):
                return self._at_most(inner, right) + self._at_most(ast.UnaryOp(ast.USub(), inner), right)
        return self._difference(left, right, low=-math.inf)

    def _difference(self, left: ast.expr, right: ast.expr, low: float) -> list[Limit]:
        """low <= left - right <= 0."""
        node = ast.BinOp(left, ast.Sub(), right)
        if not self._names_only(node, {*self._known, *self._unknowns}):
            return []
        terms = self._terms(node)
        if not (np.isfinite(terms).all() and terms[:-1].any()):
            return []
        return [Limit(tuple(terms[:-1].tolist()), low - terms[-1], -terms[-1])]

    def _terms(self, node: ast.expr) -> Floats:
        """A factor for each unknown and then the constant; NaN for what is not linear."""
        terms = np.zeros(len(self._unknowns) + 1)
        if self._names_only(node, self._known):
            terms[-1] = self._constraint.part_value(node, self._known)
            return terms
        match node:
            case ast.Name() | ast.Attribute():
                (name,) = self._constraint.parameters(node)
                terms[self._unknowns.index(name)] = 1
                return terms
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=part):
                return -self._terms(part) if isinstance(sign, ast.USub) else self._terms(part)
            case ast.BinOp(left=left, op=op, right=right):
                first, second = self._terms(left), self._terms(right)
                if isinstance(op, ast.Add | ast.Sub):
                    return first + second if isinstance(op, ast.Add) else first - second
                if isinstance(op, ast.Mult) and not first[:-1].any():
                    return np.asarray(first[-1] * second)
                if isinstance(op, ast.Mult | ast.Div) and not second[:-1].any():
                    return np.asarray(first * second[-1] if isinstance(op, ast.Mult) else first / second[-1])
        return terms + np.nan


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
    def __init__(self, axes: Mapping[str, Axis], conditions: Conditions, points: Collection[str]) -> None:
        """The signals' `points` are drawn together, so no polytope has them."""
        self._axes, self._conditions, self._points = axes, conditions, {*points}
        self.numbers = {
            n: axis for n, axis in axes.items() if isinstance(axis, RangeAxis) and n not in self._points
        }
        self._samplers: dict[bool, list[tuple[Region, HitAndRun]]] = {}

    def _switches(self) -> list[str]:
        """Discrete parameters that a `when` names, that are no range, or that a comparison in an `or` has alone."""
        named = {name for when in self._conditions.when.values() for name in when.parameters()}
        for constraint in self._conditions.constraints:
            named |= constraint.parameters() - self.numbers.keys()
            for node in ast.walk(constraint.tree):
                if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.Or):
                    named.update(
                        *(alone for alone in map(constraint.parameters, node.values) if len(alone) == 1)
                    )
        switches: list[str] = []
        for name in sorted(named - self._points, key=lambda name: (self._axes[name].count, name)):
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

    @cached_property
    def _regions(self) -> list[Region]:
        branches: dict[tuple[Limit, ...], list[dict[str, Any]]] = {}
        if not self._conditions.constraints:
            return []
        switches = self._switches()
        for values in product(*(self._axes[name].levels().tolist() for name in switches)):
            branch = dict(zip(switches, values, strict=True))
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
