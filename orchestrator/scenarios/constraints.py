"""Constraints: arithmetic and comparisons over the parameters, parsed and never executed."""

import ast
import keyword
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from orchestrator.errors import InputError, suggest
from orchestrator.scenarios.domain import Bools
from orchestrator.scenarios.signals import STATISTICS, Signal, Window

# How a parameter's name is written in a constraint or a rule.


QUOTED_NAME = r"`(?:[^`]|``)*`"  # as in pandas: between backticks, with a backtick of its own doubled
CONSTANTS = {"true": True, "false": False, "anywhere": True}  # the last is the rule with no conditions


def spell_name(name: str) -> str:
    """The plainest spelling that a constraint reads as this name: `speed`, `ego.speed`, or between backticks."""
    if isinstance(name, Window):
        return name
    if name not in CONSTANTS and all(_is_plain_word(word) for word in name.split(".")):
        return name
    return "`" + name.replace("`", "``") + "`"


def unquote_name(quoted: str) -> str:
    """The name in a match of `QUOTED_NAME`."""
    return quoted[1:-1].replace("``", "`")


def _is_plain_word(word: str) -> bool:
    return word.isidentifier() and not keyword.iskeyword(unicodedata.normalize("NFKC", word))


# Arithmetic that tracks its own rounding error, so that equal forms of a constraint agree.
#
# In floating point, `1 - 0.3 - 0.3 - 0.4` is under 0, though `0.3 + 0.3 + 0.4 <= 1` holds.


EPSILON = float(np.finfo(np.float64).eps)


class Inexact(NamedTuple):
    """Values, and a bound on how far each lies from what exact arithmetic would give."""

    value: Any
    error: Any = 0.0


def rounded(value: Any, error: Any = 0.0) -> Inexact:
    """Adds the error of holding a value as a float. A whole number that came from exact ones has none."""
    exact = (error == 0) & (value == np.rint(value))
    total = error + EPSILON * np.abs(value)
    return Inexact(value, np.where(exact | ~np.isfinite(total), 0.0, total))


def apply(function: Callable[..., Any], *operands: Inexact) -> Inexact:
    if function in (operator.floordiv, operator.mod):
        return _divide_with_remainder(*operands)[function is operator.mod]
    values = [operand.value for operand in operands]
    result = function(*values)
    if function in (operator.add, operator.sub):
        total = rounded(result, operands[0].error + operands[1].error)
        return Inexact(np.where(np.abs(result) <= total.error, 0.0, result), total.error)
    error = 0.0
    for place, operand in enumerate(operands):
        if np.any(operand.error):
            moved = function(*values[:place], operand.value + operand.error, *values[place + 1 :])
            error = error + np.abs(moved - result)
    return rounded(result, error)


def _divide_with_remainder(left: Inexact, right: Inexact) -> tuple[Inexact, Inexact]:
    """0.1 goes into 0.3 three times, with nothing left."""
    times = np.rint(left.value / right.value)
    error = left.error + np.abs(times) * right.error
    divides = np.abs(left.value - times * right.value) < 2 * error
    quotient, remainder = np.divmod(left.value, right.value)
    return Inexact(np.where(divides, times, quotient)), rounded(np.where(divides, 0.0, remainder), error)


def close(first: Inexact, second: Inexact) -> Any:
    within_error = np.abs(first.value - second.value) <= first.error + second.error
    return within_error | np.isclose(first.value, second.value, rtol=1e-14, atol=0)


Columns = Mapping[str, np.ndarray]
MAX_LENGTH = 2000

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
ORDERINGS: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.absolute,
    "cos": np.cos,
    "exp": np.exp,
    "hypot": np.hypot,
    "log": np.log,
    "max": np.maximum,
    "min": np.minimum,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
}
GRAMMAR = f"Use + - * / // % **, comparisons, and, or, not, in [...] and {', '.join([*FUNCTIONS, 'mean'])}."
QUOTING = "Put a name that is not one plain word between backticks, as in `lead gap`."

# Texts and comments are matched too, since a backtick inside them quotes nothing.
_QUOTED_OR_SKIPPED = re.compile(
    rf"(?P<name>{QUOTED_NAME})|(?P<quote>'{{3}}|\"{{3}}|['\"])(?:\\.|[^\\])*?(?P=quote)|#[^\r\n]*", re.DOTALL
)


class Operand(NamedTuple):
    node: ast.expr
    value: np.ndarray
    error: Any


class Scope(NamedTuple):
    """What a constraint is evaluated on. `Constraint.holds` explains the fields."""

    columns: Columns
    absent: Mapping[str, Bools] = {}
    if_absent: bool = True
    rounding: Mapping[str, Any] = {}
    in_equality: bool = False


class Constraint:
    """`choices` has a key for each parameter: its values where it is a category, else None.

    `codes` has the numbers of a pool's texts such as "1.10", for where they are compared with numbers.
    A signal's points are parameters, and its own name stands only in a window, such as `mean(throttle, 0, 10)`.
    """

    def __init__(
        self,
        text: str,
        choices: Mapping[str, list[Any] | None],
        codes: Columns | None = None,
        signals: Mapping[str, Signal] = {},
    ) -> None:
        self._signals = signals
        self._codes = codes or {}
        self.text = text
        self._choices = choices
        self._parameters: dict[ast.expr, frozenset[str]] = {}
        if len(text) > MAX_LENGTH:
            raise InputError(f"a constraint is longer than {MAX_LENGTH} characters; split it")
        try:
            self.tree, self._names = _parse(text, [*choices, *signals])
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"{text!r} can't be read. {GRAMMAR} {QUOTING}") from None

    def holds(
        self,
        columns: Columns,
        absent: Mapping[str, Bools] | None = None,
        *,
        if_absent: bool = True,
        rounding: Mapping[str, Any] | None = None,
    ) -> Bools:
        """Where the outcome depends on a parameter that is `absent`, it is `if_absent`.

        `rounding` says how far a parameter's values were rounded. An equality holds if it is met to within that.
        """
        count = len(next(iter(columns.values())))
        scope = Scope(columns, absent or {}, if_absent, rounding or {})
        try:
            with np.errstate(all="ignore"):
                return np.broadcast_to(self._condition(self.tree, scope), count)
        except (RecursionError, OverflowError):
            raise self._error("it is too large to compute; simplify it.") from None

    def parameters(self, part: ast.expr | None = None) -> frozenset[str]:
        """Those that the constraint names, or a part of its `tree`."""
        part = part or self.tree
        if part not in self._parameters:
            named, waiting = set[str](), list[Any]([part])
            while waiting:
                node = waiting.pop()
                if node in self._names:
                    name = self._names[node]
                    named.update(self._signals[name].names if name in self._signals else [name])
                else:
                    waiting += node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
            self._parameters[part] = frozenset(named & self._choices.keys())
        return self._parameters[part]

    def part_holds(self, part: ast.expr, columns: Columns) -> bool:
        """For a single scenario."""
        with np.errstate(all="ignore"):
            return bool(np.all(self._condition(part, Scope(columns))))

    def part_value(self, part: ast.expr, columns: Columns) -> float:
        """For a single scenario. NaN for what is no number."""
        try:
            return float(np.ravel(self._number(part, Scope(columns)).value)[0])
        except InputError:
            return math.nan

    def _error(self, problem: str) -> InputError:
        return InputError(f"in {self.text!r}, {problem}")

    def _condition(self, node: ast.expr, scope: Scope) -> Any:
        match node:
            case ast.BoolOp(op=op, values=parts):
                join = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return reduce(join, [self._condition(part, scope) for part in parts])
            case ast.UnaryOp(op=ast.Not(), operand=part):
                return np.logical_not(self._condition(part, scope._replace(if_absent=not scope.if_absent)))
            case ast.Compare(left=first, ops=ops, comparators=rest):
                return self._chain(first, ops, rest, scope)
        value = self._value(node, scope).value
        if all(isinstance(item, bool | np.bool_) for item in np.ravel(value)):
            return self._unless_absent(np.asarray(value, dtype=bool), [node], scope)
        raise self._error(f"`{ast.unparse(node)}` is no condition; compare it with something.")

    def _unless_absent(self, holds: Any, operands: list[ast.expr], scope: Scope) -> Any:
        for operand in operands if scope.absent else ():
            for name in self.parameters(operand) & scope.absent.keys():
                holds = np.where(scope.absent[name], scope.if_absent, holds)
        return holds

    def _chain(self, first: ast.expr, ops: list[ast.cmpop], rest: list[ast.expr], scope: Scope) -> Any:
        """Computes each operand once. Twice would double the work with each level of nesting."""
        scope = scope._replace(in_equality=any(isinstance(op, ast.Eq) for op in ops))
        holds, left = np.True_, self._operand(first, scope)
        for place, (op, node) in enumerate(zip(ops, rest, strict=True), 1):
            is_list = isinstance(op, ast.In | ast.NotIn) and place == len(ops)
            if is_list and isinstance(node, ast.List | ast.Tuple | ast.Set):
                matches = (self._equal(left, self._operand(option, scope)) for option in node.elts)
                found = reduce(np.logical_or, matches, np.False_)
                link = found if isinstance(op, ast.In) else ~found
                return holds & self._unless_absent(link, [left.node, node], scope)
            if not (type(op) in ORDERINGS or isinstance(op, ast.Eq | ast.NotEq)):
                raise self._error(f"a comparison is not allowed. {GRAMMAR}")
            right = self._operand(node, scope)
            holds = holds & self._unless_absent(self._compare(left, op, right), [left.node, node], scope)
            left = right
        return holds

    def _operand(self, node: ast.expr, scope: Scope) -> Operand:
        value, error = self._value(node, scope)
        return Operand(node, np.asarray(value), error)

    def _compare(self, left: Operand, op: ast.cmpop, right: Operand) -> Any:
        if type(op) in ORDERINGS:
            first, second = self._as_number(left), self._as_number(right)
            # On a grid, 0.1 + 0.2 <= 0.3 has to hold.
            return ORDERINGS[type(op)](
                np.where(close(first, second), second.value, first.value), second.value
            )
        equal = self._equal(left, right)
        return equal if isinstance(op, ast.Eq) else np.logical_not(equal)

    def _equal(self, left: Operand, right: Operand) -> Any:
        for name, text in ((left.node, right.node), (right.node, left.node)):
            if name in self._names and isinstance(text, ast.Constant) and isinstance(text.value, str):
                known = self._choices.get(self._names[name]) or []
                if text.value not in known:
                    hint = suggest(text.value, map(str, known))
                    raise self._error(f"{ast.unparse(name)} is never {text.value!r}. {hint}")
        first = self._code_numbers(left) if right.value.dtype.kind in "fiu" else left.value
        second = self._code_numbers(right) if left.value.dtype.kind in "fiu" else right.value
        kinds = {first.dtype.kind, second.dtype.kind}
        if kinds <= set("iub"):  # such as seeds, where each digit counts
            return first == second
        if kinds <= set("fiub") or ("f" in kinds and _all_numbers(first) and _all_numbers(second)):
            return close(self._as_number(left), self._as_number(right))
        return first.astype(object) == second.astype(object)

    def _code_numbers(self, operand: Operand) -> np.ndarray:
        name = self._names.get(operand.node)
        return operand.value if name is None else self._codes.get(name, operand.value)

    def _as_number(self, operand: Operand) -> Inexact:
        value = self._code_numbers(operand)
        if not _all_numbers(value):
            raise self._error(f"`{ast.unparse(operand.node)}` is no number; compare it with == or in [...].")
        return rounded(value.astype(np.float64), operand.error)

    def _number(self, node: ast.expr, scope: Scope) -> Inexact:
        return self._as_number(self._operand(node, scope))

    def _value(self, node: ast.expr, scope: Scope) -> Inexact:
        match node:
            case ast.Constant(value=bool() | int() | float() | str() as value):
                return Inexact(value)
            case _ if node in self._names and self._names[node] in self._choices:
                name = self._names[node]
                return Inexact(
                    scope.columns[name], scope.rounding.get(name, 0.0) if scope.in_equality else 0.0
                )
            case ast.Name(id=name) if name in CONSTANTS:
                return Inexact(CONSTANTS[name])
            case ast.Call(func=ast.Name(id=name), args=[first, *ends], keywords=[]) if (
                name in STATISTICS and self._names.get(first) in self._signals
            ):
                return self._window(name, self._signals[self._names[first]], ends, scope)
            case _ if self._names.get(node) in self._signals:
                signal = self._signals[self._names[node]]
                example = f"mean({spell_name(signal.name)}, 0, {signal.duration:g})"
                raise self._error(f"{signal.name!r} is a signal. Take its mean, min or max, as in {example}.")
            case _ if node in self._names:
                name = self._names[node]
                hint = suggest(spell_name(name), map(spell_name, [*self._choices, *self._signals]))
                raise self._error(f"{name!r} is no parameter. {hint}")
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                return apply(OPERATORS[type(op)], self._number(left, scope), self._number(right, scope))
            case ast.UnaryOp(op=op, operand=part) if type(op) in OPERATORS:
                return apply(OPERATORS[type(op)], self._number(part, scope))
            case ast.Call(func=ast.Name(id=name), args=parts, keywords=[]) if name in FUNCTIONS:
                function, numbers = FUNCTIONS[name], [self._number(part, scope) for part in parts]
                if function.nin == 1 and len(numbers) == 1:
                    return apply(function, numbers[0])
                if function.nin == 2 and len(numbers) >= 2:
                    return reduce(partial(apply, function), numbers)
                raise self._error(f"{name}() has the wrong number of arguments.")
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
                return Inexact(self._condition(node, scope))
        raise self._error(f"`{ast.unparse(node)}` is not allowed. {GRAMMAR}")

    def _window(self, statistic: Any, signal: Signal, ends: list[ast.expr], scope: Scope) -> Inexact:
        times: list[Any] = [getattr(end, "value", None) for end in ends] or [0, signal.duration]
        if not (
            len(times) == 2
            and all(type(time) in (int, float) for time in times)
            and 0 <= times[0] < times[1] <= signal.duration * (1 + 1e-9)
        ):
            raise self._error(
                f"a window of {signal.name} has a start and a later end, from 0 to {signal.duration:g} s."
            )
        values = signal.over(statistic, times[0], times[1], signal.points_of(scope.columns))
        return rounded(values, signal.count * EPSILON * np.abs(values))


def _all_numbers(values: np.ndarray) -> bool:
    return values.dtype.kind in "fiub" or all(isinstance(value, int | float) for value in values.ravel())


def _parse(text: str, parameters: Collection[str]) -> tuple[ast.expr, dict[ast.expr, str]]:
    """The syntax tree, and the name that each of its plain, dotted or quoted names stands for."""
    source, quoted = _with_placeholders(text)
    with warnings.catch_warnings(action="ignore"):  # about Python's own style, such as `1and`
        tree = ast.parse(source, mode="eval").body
    # Python's parser normalises names, so that the micro sign arrives as a Greek mu.
    by_normal_form = {unicodedata.normalize("NFKC", name): name for name in parameters}
    names: dict[ast.expr, str] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in quoted:
            node.id = quoted[node.id]
            names[node] = unquote_name(node.id)
        elif isinstance(node, ast.Name | ast.Attribute) and (words := _dotted_words(node)):
            if not quoted.keys().isdisjoint(words):
                raise SyntaxError("backticks go around the whole of a dotted name")
            normal = ".".join(words)
            written = normal if source.isascii() else ast.get_source_segment(source, node) or normal
            names[node] = written if written in parameters else by_normal_form.get(normal, normal)
    return tree, names


def _with_placeholders(text: str) -> tuple[str, dict[str, str]]:
    """The text with an identifier in place of each quoted name, and the quoted names by those identifiers."""
    prefix, quoted = "quoted", dict[str, str]()
    while prefix in unicodedata.normalize("NFKC", text):
        prefix += "_"

    def placeholder(match: re.Match[str]) -> str:
        if not match["name"]:
            return match[0]
        identifier = f"{prefix}{len(quoted)}"
        quoted[identifier] = match["name"]
        return f" {identifier} "

    return _QUOTED_OR_SKIPPED.sub(placeholder, text).strip(), quoted


def _dotted_words(node: ast.expr) -> list[str]:
    """["ego", "speed"] for `ego.speed`, and nothing for what is no name."""
    words: list[str] = []
    while isinstance(node, ast.Attribute):
        words.insert(0, node.attr)
        node = node.value
    return [node.id, *words] if isinstance(node, ast.Name) else []
