"""<Deterministic>: every combination of its sets, ranges and value sets."""

import math
from collections.abc import Mapping
from decimal import Decimal

import numpy as np
import pyarrow as pa

from orchestrator.campaign.openscenario.elements import Element
from orchestrator.campaign.openscenario.parameters import (
    Declaration,
    column_of_numbers,
    columns_of_texts,
    name_in,
)
from orchestrator.campaign.pool_codes import is_hidden
from orchestrator.tables.limits import MAX_CELLS, MAX_ROWS, check_size

SINGLE, MULTIPLE = "DeterministicSingleParameterDistribution", "DeterministicMultiParameterDistribution"
Declarations = Mapping[str, Declaration]


def combinations(deterministic: Element, declarations: Declarations) -> dict[str, pa.Array]:
    """The last distribution varies fastest."""
    distributions = deterministic.all_of([SINGLE, MULTIPLE])
    sizes = list(map(_size, distributions))
    total = 1
    for element, size in zip(distributions, sizes, strict=True):  # before any value is made
        if (total := total * size) > min(MAX_ROWS, MAX_CELLS // len(sizes)):
            raise element.error(
                f"with this one there are over {min(MAX_ROWS, MAX_CELLS // len(sizes)):,} combinations, which is a "
                "pool's limit; take wider steps, or write the ranges as a [space]"
            )
    columns: dict[str, pa.Array] = {}
    repeats, width = total, 0
    for element, size in zip(distributions, sizes, strict=True):
        repeats //= size
        places = np.arange(total) // repeats % size
        for name, values in _values(element, declarations).items():
            if name in columns:
                raise element.error(f"{name} is varied twice; keep one")
            width += not is_hidden(name)
            check_size(element.path, total, width, total * width)
            columns[name] = values.take(places)
    return columns


def _kind(element: Element) -> Element:
    return element.one_of(
        ["DistributionSet", "DistributionRange"] if element.tag == SINGLE else ["ValueSetDistribution"]
    )


def _size(element: Element) -> int:
    kind = _kind(element)
    if kind.tag != "DistributionRange":
        return len(kind.all_of(["Element" if element.tag == SINGLE else "ParameterValueSet"]))
    (low, high), step = kind.limits(), kind.number("stepWidth")
    if low == high:
        return 1
    if step <= 0:
        raise kind.error("stepWidth must be above 0")
    # In decimals, so that rounding never drops the last value. A step such as ${1/3} is a little short or long.
    steps = (Decimal(repr(high)) - Decimal(repr(low))) / Decimal(repr(step))
    return math.floor(steps + Decimal("1e-9")) + 1


def _values(element: Element, declarations: Declarations) -> dict[str, pa.Array]:
    kind = _kind(element)
    if element.tag == MULTIPLE:
        return _value_sets(kind, declarations)
    name = name_in(element, "parameterName")
    if kind.tag == "DistributionSet":
        texts = [child.text("value") for child in kind.children]
        return columns_of_texts(name, texts, declarations.get(name))
    low, high = kind.limits()
    start, step = Decimal(repr(low)), Decimal(repr(kind.number("stepWidth")))
    numbers = np.array([float(start + step * place) for place in range(_size(element))])
    return {name: column_of_numbers(np.minimum(numbers, high), None)}


def _value_sets(sets: Element, declarations: Declarations) -> dict[str, pa.Array]:
    """A parameter that a set leaves out has its declared default there."""
    assigned: list[dict[str, str]] = []
    for value_set in sets.children:
        assigned.append({})
        for assignment in value_set.all_of(["ParameterAssignment"]):
            if (name := name_in(assignment, "parameterRef")) in assigned[-1]:
                raise assignment.error(f"{name} is set twice; keep one")
            assigned[-1][name] = assignment.text("value")
    names = list({name: None for values in assigned for name in values})
    check_size(sets.path, len(assigned), len(names), len(assigned) * len(names))
    columns: dict[str, pa.Array] = {}
    for name in names:
        declaration, texts = declarations.get(name), []
        for value_set, values in zip(sets.children, assigned, strict=True):
            if (text := values.get(name, declaration.default if declaration else None)) is None:
                raise value_set.error(
                    f"it gives no {name}, as other sets do, and no default was found; assign it here, or put the "
                    "<ScenarioFile> that declares it in its place"
                )
            texts.append(text)
        columns |= columns_of_texts(name, texts, declaration)
    return columns
