"""The varied parameters' types and defaults, and their values as a pool's columns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from orchestrator.campaign.openscenario.elements import Element, as_number, read_xml
from orchestrator.campaign.pool_codes import holds_codes

TEXT_TYPES = ("string", "dateTime")
WHOLE_TYPES = ("int", "integer", "unsignedInt", "unsignedShort")
TRUTHS = {"true": True, "false": False}


@dataclass(frozen=True)
class Declaration:
    type: str
    default: str


def read_declarations(scenario_file: Element | None) -> dict[str, Declaration]:
    """From the scenario that a variation names. There are none where that file is not at hand."""
    if scenario_file is None:
        return {}
    path = scenario_file.path.parent / scenario_file.text("filepath").replace("\\", "/")
    found = read_xml(path).find("ParameterDeclarations") if os.path.isfile(path) else None
    return {
        name_in(element, "name"): Declaration(element.text("parameterType"), element.text("value"))
        for element in (found.children if found else ())
    }


def name_in(element: Element, attribute: str) -> str:
    """Some tools write a parameter's name as it is referred to, with a `$`."""
    if name := element.text(attribute).strip().removeprefix("$"):
        return name
    raise element.error(f"{attribute} is empty; name the parameter")


def column_of_texts(name: str, texts: Sequence[str], declaration: Declaration | None) -> pa.Array:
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
