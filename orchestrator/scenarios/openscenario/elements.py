"""An OpenSCENARIO file's elements, and the parameters that it declares."""

import ast
import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np
import pyarrow as pa

from orchestrator.errors import InputError, suggest
from orchestrator.scenarios.pool_codes import holds_codes
from orchestrator.scenarios.rows import spelling_column
from orchestrator.tables.cells import PLAIN
from orchestrator.tables.grid import read_bytes

# Reading an OpenSCENARIO file's XML safely, with each element's line for messages.


MAX_BYTES = 32 * 2**20
MAX_DEPTH = 100
EXPRESSION = re.compile(r"\$\{(.{1,500})\}", re.DOTALL)
REFERENCE = "parameter_"  # takes the place of `$`, which Python's parser doesn't know
OPERATIONS: dict[Any, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.fmod,
    ast.USub: np.negative,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
}
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sqrt", "floor", "ceil", "abs", "sign", "sin", "cos", "tan")},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
}


def as_number(text: str) -> float | None:
    """A finite number, or plain arithmetic on numbers such as `${0.6 / 2 - 0.36}`. None for anything else."""
    text = text.strip()
    number = float(text) if PLAIN.fullmatch(text) else evaluate(text, lambda _: None)
    if number is None or not math.isfinite(number):
        return None
    return float(f"{number:.15g}") if text.startswith("$") else number


def evaluate(text: str, parameter: Callable[[str], Any]) -> Any:
    """The value of `${...}`, or None if it has none. `parameter` gives the numbers for `$name`, or None."""
    if not (expression := EXPRESSION.fullmatch(text)):
        return None
    try:
        tree = ast.parse(" ".join(expression[1].replace("$", REFERENCE).split()), mode="eval")
        with np.errstate(all="ignore"):
            return np.asarray(_evaluated(tree.body, parameter), np.float64)[()]
    except (SyntaxError, ArithmeticError, LookupError, TypeError, ValueError, RecursionError, MemoryError):
        return None


def _evaluated(node: ast.expr, parameter: Callable[[str], Any]) -> Any:
    def values(*parts: ast.expr) -> list[Any]:
        return [np.asarray(_evaluated(part, parameter), np.float64) for part in parts]

    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return float(value)
        case ast.Name(id="true" | "false" as truth):
            return truth == "true"
        case ast.Name(id=name) if name.startswith(REFERENCE):
            if (numbers := parameter(name.removeprefix(REFERENCE))) is not None:
                return numbers
        case ast.BinOp(left=left, op=sign, right=right):
            return OPERATIONS[type(sign)](*values(left, right))
        case ast.UnaryOp(op=sign, operand=operand):
            return OPERATIONS[type(sign)](*values(operand))
        case ast.BoolOp(op=sign, values=parts):
            return reduce(OPERATIONS[type(sign)], values(*parts))
        case ast.Call(func=ast.Name(id="round"), args=[argument], keywords=[]):
            (number,) = values(argument)
            return np.copysign(np.floor(np.abs(number) + 0.5), number)  # NumPy's own rounds 2.5 to 2
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if FUNCTIONS[name].nin == len(
            arguments
        ):
            return FUNCTIONS[name](*values(*arguments))
    raise ValueError("it is no plain arithmetic")


@dataclass(slots=True)
class Element:
    tag: str
    attributes: dict[str, str]
    path: Path
    line: int
    children: list["Element"] = field(default_factory=list)

    def error(self, problem: str) -> InputError:
        return InputError(
            f"{self.path}, line {self.line}, <{self.tag}>: {problem}{'' if problem[-1] in '.?' else '.'}"
        )

    def find(self, tag: str) -> "Element | None":
        return next((child for child in self.children if child.tag == tag), None)

    def all_of(self, tags: Collection[str]) -> list["Element"]:
        """The children, which must be one or more of these. A misspelt one is never passed over."""
        for child in self.children:
            if child.tag == "UserDefinedDistribution":
                raise child.error("only its own tool knows its values; list them in a <DistributionSet>")
            if child.tag not in tags:
                raise child.error(f"it has no place in <{self.tag}>. {suggest(child.tag, tags)}")
        if not self.children:
            raise self.error(f"it is empty; add {' or '.join(f'<{tag}>' for tag in tags)}")
        return self.children

    def one_of(self, tags: Collection[str]) -> "Element":
        first, *others = self.all_of(tags)
        if others:
            raise others[0].error(f"<{self.tag}> holds only one element; remove one")
        return first

    def text(self, attribute: str) -> str:
        if attribute not in self.attributes:
            raise self.error(f"it lacks the attribute {attribute}; add it")
        return self.attributes[attribute]

    def number(self, attribute: str) -> float:
        if (number := as_number(self.text(attribute))) is None:
            raise self.error(
                f"{attribute} is {self.text(attribute)!r:.60}; write a finite number, with a decimal point "
                "and no reference to a parameter"
            )
        return number

    def limits(self) -> tuple[float, float]:
        """Of the <Range> that it holds."""
        limits = self.one_of(["Range"])
        low, high = limits.number("lowerLimit"), limits.number("upperLimit")
        if not 0 <= high - low < math.inf:
            raise limits.error("lowerLimit must not lie above upperLimit, nor further from it than 1e308")
        return low, high


def read_xml(path: Path) -> Element:
    """The root. A DOCTYPE is refused, so no entity is expanded and nothing is fetched."""
    data = read_bytes(path, MAX_BYTES)
    parser, open_elements = expat.ParserCreate(), [Element("", {}, path, 0)]

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag.rpartition(":")[2], attributes, path, parser.CurrentLineNumber)
        if len(open_elements) > MAX_DEPTH:
            raise element.error(f"it is nested over {MAX_DEPTH} deep, which no OpenSCENARIO file is")
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def refuse_doctype(*_: object) -> None:
        raise InputError(f"{path} has a <!DOCTYPE>, which is unsafe and no part of OpenSCENARIO. Remove it.")

    parser.StartElementHandler, parser.StartDoctypeDeclHandler = start, refuse_doctype
    parser.EndElementHandler = lambda _: open_elements.pop()
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        problem = expat.ErrorString(error.code)
        raise InputError(
            f"{path}, line {error.lineno}: this is no valid XML ({problem}). "
            "Correct it, and check that the file is saved in the encoding that its first line declares."
        ) from None
    except (LookupError, ValueError):  # expat reads no legacy encoding with several bytes to a letter
        raise InputError(
            f"{path}, line 1: its encoding can't be read. Save it as UTF-8, and declare that there."
        ) from None
    return open_elements[0].children[0]


# The varied parameters' types and defaults, and their values as a pool's columns.


TEXT_TYPES = ("string", "dateTime")
WHOLE_TYPES = ("int", "integer", "unsignedInt", "unsignedShort")
TRUTHS = {"true": True, "false": False}


@dataclass(frozen=True)
class Declaration:
    type: str
    default: str
    element: Element


def read_declarations(scenario: Path) -> dict[str, Declaration]:
    found = read_xml(scenario).find("ParameterDeclarations")
    return {
        name_in(element, "name"): Declaration(element.text("parameterType"), element.text("value"), element)
        for element in (found.children if found else ())
    }


def name_in(element: Element, attribute: str) -> str:
    """Some tools write a parameter's name as it is referred to, with a `$`."""
    if name := element.text(attribute).strip().removeprefix("$"):
        return name
    raise element.error(f"{attribute} is empty; name the parameter")


def columns_of_texts(name: str, texts: Sequence[str], declaration: Declaration | None) -> dict[str, pa.Array]:
    """The parameter's values and, if they are no texts, the spelling of those that are no expressions."""
    values = _typed(name, texts, declaration)
    if pa.types.is_string(values.type):
        return {name: values}
    spellings = [None if "$" in text else text.strip() for text in texts]
    return {name: values, spelling_column(name): pa.array(spellings, pa.string())}


def _typed(name: str, texts: Sequence[str], declaration: Declaration | None) -> pa.Array:
    """Booleans or numbers if all are, and the parameter is not declared as text. Otherwise as they are spelled."""
    declared = declaration.type if declaration else ""
    if declared not in TEXT_TYPES:
        truths = TRUTHS | ({"1": True, "0": False} if declared == "boolean" else {})
        if all(text.strip() in truths for text in texts):
            return pa.array([truths[text.strip()] for text in texts])
        numbers = [as_number(text) for text in texts]
        padded = any(text.isdecimal() and text != (text.lstrip("0") or "0") for text in texts)
        if None not in numbers and (declared or not (padded or holds_codes(name, texts))):
            return column_of_numbers(np.array(numbers), None)
    return pa.array(texts, pa.string())


def column_of_numbers(numbers: np.ndarray, declaration: Declaration | None) -> pa.Array:
    if declaration and declaration.type in WHOLE_TYPES:
        numbers = np.round(numbers)
    whole = not (numbers % 1).any() and (np.abs(numbers) < 2**53).all()
    return pa.array(numbers.astype(np.int64) if whole else numbers + 0.0)
