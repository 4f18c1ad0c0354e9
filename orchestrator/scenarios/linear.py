"""The linear equalities and inequalities that a constraint implies, once some parameters are known."""

import ast
import math
from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from orchestrator.scenarios.constraints import Constraint
from orchestrator.scenarios.domain import Floats

OPPOSITES: dict[type, type] = {ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Gt: ast.LtE, ast.GtE: ast.Lt}


class Limit(NamedTuple):
    """low <= factors · values <= high, with a factor for each of the unknowns."""

    factors: tuple[float, ...]
    low: float
    high: float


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
