"""Reads signal temporal logic in RTAMT's syntax. `actors.robustness` evaluates the result.

A formula is plain data, so that it can travel to a worker as JSON:

    ["signal", NAME]   ["number", VALUE]
    [OPERATOR, OPERAND, ...]           arithmetic, comparisons, not, and, or, implies, iff
    [OPERATOR, BOUNDS, OPERAND, ...]   always, eventually, until; BOUNDS is [low, high] or None
"""

import copy
import math
import re
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

from actors.robustness import COMPARATORS, TEMPORAL, Formula, parts, reads_first_sample, signals_of
from orchestrator.errors import suggest

MAX_CHARACTERS = 2000
MAX_DEPTH = 100

# From the loosest binding to the tightest. As in RTAMT, every binary operator groups to the left.
_GRAMMAR = r"""
?start: iff _SEMICOLON?
?iff: implies | iff IFF implies -> connective
?implies: either | implies IMPLIES either -> connective
?either: both | either OR both -> connective
?both: until | both AND until -> connective
?until: prefixed | until (UNTIL | U) [bounds] prefixed -> until_
?prefixed: comparison
    | (NOT | BANG) prefixed -> not_
    | (ALWAYS | G | EVENTUALLY | F) [bounds] prefixed -> temporal
?comparison: sum | comparison COMPARATOR sum -> compare
?sum: product | sum (PLUS | MINUS) product -> arithmetic
?product: factor | product (TIMES | DIVIDE) factor -> arithmetic
?factor: NUMBER -> number
    | (NAME | QUOTED) -> signal
    | NAME "(" iff ("," iff)* ")" -> call
    | MINUS factor -> negative
    | "(" iff ")"
bounds: "[" NUMBER ("," | ":") NUMBER "]"

IFF.2: /iff\b(?![.$])|<->/
IMPLIES.2: /implies\b(?![.$])|->/
OR.2: /or\b(?![.$])|\|\|?/
AND.2: /and\b(?![.$])|&&?/
UNTIL: "until"
U: "U"
ALWAYS: "always"
G: "G"
EVENTUALLY: "eventually"
F: "F"
NOT: "not"
BANG: "!"
COMPARATOR.1: /<=|>=|==|!==?|<|>/
PLUS: "+"
MINUS: "-"
TIMES: "*"
DIVIDE: "/"
_SEMICOLON: ";"
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?/
NAME: /([^\W\d]|\$)[\w.$]*/
QUOTED: /`[^`]+`/
%ignore /\s+/
"""

_SPELLINGS = {
    "G": "always",
    "F": "eventually",
    "<->": "iff",
    "->": "implies",
    "|": "or",
    "||": "or",
    "&": "and",
    "&&": "and",
    "!==": "!=",
}
_ARGUMENT_COUNTS = {"abs": 1, "sqrt": 1, "exp": 1, "pow": 2}
_NUMERIC = ("signal", "number", "negative", "+", "-", "*", "/", *_ARGUMENT_COUNTS)
# RTAMT's other operators, and what to write in their place.
_UNSUPPORTED = {
    **dict.fromkeys(
        ("historically", "H", "once", "O", "since", "S", "prev", "Y", "s_prev", "sY", "rise", "fall"),
        "It looks at the past: say it with always, eventually or until.",
    ),
    **dict.fromkeys(("next", "X", "s_next", "sX"), "Write eventually[d,d], where d is the time step."),
    **dict.fromkeys(("unless", "W"), "Write (p until q) or always(p)."),
    **dict.fromkeys(("log", "ln"), "Use exp or pow on the other side of the comparison."),
    "xor": "Write not (p iff q).",
}


def parse_formula(text: str) -> Formula:
    """The formula that `text` spells. Raises ValueError, which names the column and the cure."""
    try:
        return copy.deepcopy(_parse(text))  # so that no caller can change the cache
    except _Mistake as mistake:
        *above, line = text[: mistake.offset].split("\n")
        place = f"line {len(above) + 1}, " if above else ""
        raise ValueError(f"{place}column {len(line) + 1}: {mistake.message}") from None


def likely_mistake(text: str) -> str | None:
    """Why a formula probably doesn't say what was meant, with the formula that would."""
    formula, plain = parse_formula(text), " ".join(text.split()).removesuffix(";")
    leading = re.match(r"(?:always\b|G\b) ?(\[[^]]*\])? ?", plain)
    operator, rest = (leading[0].strip(), plain[leading.end() :]) if leading else ("always", plain)
    if reads_first_sample(formula):
        return (
            "a comparison outside `always`, `eventually` and `until` reads the first sample alone. "
            f"Write `{operator} ({rest})`; or, if the start is meant, put `always[0,0]` before that comparison"
        )
    if leading and formula[0] == "implies" and formula[1][0] == "always":
        premise, conclusion = formula[1:]
        # `always (a) implies always (b)` is an assumption and its guarantee.
        if conclusion[0] in TEMPORAL and (conclusion[0] != "always" or (conclusion[1] and not premise[1])):
            return (
                "`always` covers only what stands before `implies`, so the rest is judged from the first sample "
                f"alone. Write `{operator} ({rest})`; or, if that is meant, put the first `always` in parentheses"
            )
    return None


def limits_of(formula: Formula) -> dict[str, list[float]]:
    """The constants that each signal is directly compared with, rising. `abs(x) < 2` gives -2 and 2."""
    limits: dict[str, set[float]] = {}
    for operator, *sides in parts(formula):
        if operator not in COMPARATORS:
            continue
        for subject, limit in (sides, sides[::-1]):
            if limit[0] != "number":
                continue
            if subject[0] == "signal":
                limits.setdefault(subject[1], set()).add(limit[1])
            elif subject[0] == "abs" and subject[1][0] == "signal":
                limits.setdefault(subject[1][1], set()).update((limit[1], -limit[1]))
    return {name: sorted(values) for name, values in limits.items()}


class _Mistake(Exception):
    def __init__(self, offset: int, message: str) -> None:
        self.offset, self.message = offset, message


@dataclass(frozen=True)
class _Node:
    formula: Formula
    offset: int  # of its operator in the text
    depth: int = 0


def _apply(head: Formula, token: Any, *operands: _Node) -> _Node:
    depth = 1 + max(operand.depth for operand in operands)
    if depth > MAX_DEPTH:
        raise _Mistake(
            token.start_pos,
            f"operators are nested more than {MAX_DEPTH} deep. Split the formula into several requirements.",
        )
    return _Node([*head, *(operand.formula for operand in operands)], token.start_pos, depth)


def _condition(node: _Node) -> _Node:
    if node.formula[0] == "signal":  # a flag, as in `always(not crashed)`
        return _Node([">", node.formula, ["number", 0.0]], node.offset, 1)
    if node.formula[0] in _NUMERIC:
        raise _Mistake(node.offset, "this is a number, not a condition. Compare it, as in `a + b < 5`.")
    return node


def _quantity(node: _Node) -> _Node:
    if node.formula[0] not in _NUMERIC:
        raise _Mistake(
            node.offset,
            "this is a condition, but it is used as a number. Join conditions with `and`, as in `0 < x and x < 5`.",
        )
    return node


def _finite(token: Any) -> float:
    if math.isinf(float(token)):
        raise _Mistake(token.start_pos, "this number is too large. Use one below 1e308.")
    return float(token)


def _operator(token: Any) -> str:
    return _SPELLINGS.get(str(token), str(token))


class _Builder:
    """One method for each rule of the grammar. Lark calls them as it reduces, so nothing recurses."""

    def number(self, parts: list[Any]) -> _Node:
        return _Node(["number", _finite(parts[0])], parts[0].start_pos)

    def signal(self, parts: list[Any]) -> _Node:
        return _Node(["signal", parts[0].strip("`")], parts[0].start_pos)

    def negative(self, parts: list[Any]) -> _Node:
        sign, operand = parts
        if operand.formula[0] == "number":
            return _Node(["number", -operand.formula[1]], sign.start_pos)
        return _apply(["negative"], sign, _quantity(operand))

    def call(self, parts: list[Any]) -> _Node:
        token, *arguments = parts
        name = str(token)
        if name in _UNSUPPORTED:
            raise _unsupported(token)
        if name not in _ARGUMENT_COUNTS:
            nearest = suggest(name, [*_ARGUMENT_COUNTS, "always", "eventually", "not"])
            raise _Mistake(token.start_pos, f"{name!r} is no function or operator. {nearest}")
        if len(arguments) != _ARGUMENT_COUNTS[name]:
            usage = "pow(x, 2)" if name == "pow" else f"{name}(x)"
            raise _Mistake(token.start_pos, f"{name} has the wrong number of arguments. Write {usage}.")
        return _apply([name], token, *map(_quantity, arguments))

    def arithmetic(self, parts: list[Any]) -> _Node:
        left, token, right = parts
        return _apply([_operator(token)], token, _quantity(left), _quantity(right))

    compare = arithmetic

    def connective(self, parts: list[Any]) -> _Node:
        left, token, right = parts
        return _apply([_operator(token)], token, _condition(left), _condition(right))

    def not_(self, parts: list[Any]) -> _Node:
        return _apply(["not"], parts[0], _condition(parts[1]))

    def temporal(self, parts: list[Any]) -> _Node:
        token, bounds, operand = parts
        return _apply([_operator(token), bounds], token, _condition(operand))

    def until_(self, parts: list[Any]) -> _Node:
        left, token, bounds, right = parts
        return _apply(["until", bounds], token, _condition(left), _condition(right))

    def bounds(self, parts: list[Any]) -> list[float]:
        low, high = parts
        if _finite(low) > _finite(high):
            raise _Mistake(low.start_pos, f"the bounds are the wrong way round. Write [{high},{low}].")
        return [float(low), float(high)]


@cache
def _parser() -> Any:
    from lark import Lark

    builder: Any = _Builder()
    return Lark(_GRAMMAR, parser="lalr", lexer="basic", transformer=builder)


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    if len(text) > MAX_CHARACTERS:
        raise _Mistake(
            MAX_CHARACTERS,
            f"a formula may have {MAX_CHARACTERS} characters at most. Split it into several requirements.",
        )
    from lark import UnexpectedCharacters, UnexpectedToken

    parser = _parser().parse_interactive(text)
    tokens = []
    try:
        for token in parser.iter_parse():
            tokens.append(token)
        tokens.append(None)  # the end of the text
        formula = _condition(parser.feed_eof()).formula
    except UnexpectedCharacters as error:
        raise _stray_character(text, error.pos_in_stream or 0) from None
    except UnexpectedToken:
        raise _stray_token(text, tokens[:-1], tokens[-1]) from None
    if not signals_of(formula):
        raise _Mistake(0, "the formula uses no signal. Name one of the trace's, as in `always(gap > 2)`.")
    return formula


def _unsupported(token: Any) -> _Mistake:
    return _Mistake(token.start_pos, f"RTAMT's {str(token)!r} is not supported. {_UNSUPPORTED[str(token)]}")


def _stray_character(text: str, offset: int) -> _Mistake:
    cures = {
        "=": "Compare with ==, <= or >=, and give the formula alone, with no name before it.",
        "^": "Write a power as pow(x, 2).",
    }
    cure = cures.get(text[offset], "Put an unusual signal name between backticks, as in `lead gap`.")
    return _Mistake(offset, f"{text[offset]!r} can't stand here. {cure}")


def _stray_token(text: str, before: list[Any], token: Any) -> _Mistake:
    """Explains why `token`, which is None at the end of the text, can't follow the tokens `before` it."""
    previous = before[-1] if before else None
    for suspect in (previous, token):
        if suspect in _UNSUPPORTED:
            return _unsupported(suspect)
    offset = len(text.rstrip()) if token is None else token.start_pos
    found = "the formula ends too soon" if token is None else f"{str(token)!r} can't stand here"
    unclosed = before.count("(") - before.count(")")
    if before.count("[") > before.count("]"):
        cure = "Bounds are two plain numbers from 0 up, in seconds, as in [0,2.5]."
    elif previous in ("G", "F") or token == "U":
        cure = "G, F and U are operators. Put a signal of such a name between backticks."
    elif previous == token == "*":
        cure = "Write a power as pow(x, 2)."
    elif previous == ";":
        cure = "Give one formula, or join several with `and`."
    elif previous is None or not (previous.type in ("NAME", "QUOTED", "NUMBER") or previous == ")"):
        cure = "Put a signal, a number or a condition here."
    elif token is None and unclosed:
        cure = "Add the missing ')'."
    elif token == ")":
        cure = "Remove it, or add the missing '('."
    elif token == "[" and re.fullmatch(r"\w+", previous):
        cure = f"Bounds follow a temporal operator. {suggest(str(previous), TEMPORAL)}"
    else:
        cure = "Put an operator here, such as <, and, or, implies or until."
    return _Mistake(offset, f"{found}. {cure}")


def alternatives(formula: Formula) -> list[Formula]:
    """The formula holds if any of these does. So `a implies b` gives `not a` and `b`."""
    match formula:
        case ["or", *operands]:
            return [each for operand in operands for each in alternatives(operand)]
        case ["implies", condition, consequence]:
            return [*alternatives(["not", condition]), *alternatives(consequence)]
        case ["not", ["and", *operands]]:
            return [each for operand in operands for each in alternatives(["not", operand])]
    return [formula]
