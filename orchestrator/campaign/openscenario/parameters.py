"""The varied parameters' types and defaults, and their values as a pool's columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from orchestrator.campaign.openscenario.elements import Element, as_number, read_xml
from orchestrator.campaign.pool_codes import holds_codes, spelling_column

TEXT_TYPES = ("string", "dateTime")
WHOLE_TYPES = ("int", "integer", "unsignedInt", "unsignedShort")
TRUTHS = {"true": True, "false": False}


@dataclass(frozen=True)
class Declaration:
    type: str
    default: str
    element: Element


def scenario_path(scenario_file: Element) -> Path:
    return scenario_file.path.parent / scenario_file.text("filepath").replace("\\", "/")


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
