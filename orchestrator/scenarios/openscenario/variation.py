"""From a variation's file to a table with a row for each concrete scenario."""

import operator
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from orchestrator.errors import InputError, suggest
from orchestrator.scenarios.domain import Bools, Floats
from orchestrator.scenarios.openscenario.distributions import combinations, draws
from orchestrator.scenarios.openscenario.elements import (
    TRUTHS,
    Declaration,
    Element,
    as_number,
    evaluate,
    read_declarations,
    read_xml,
)
from orchestrator.scenarios.rows import FORBIDDEN, is_hidden

# Which rows of a variation its scenario allows, by the <ConstraintGroup>s of the declared parameters.


RULES = {
    "equalTo": operator.eq,
    "notEqualTo": operator.ne,
    "lessThan": operator.lt,
    "lessOrEqual": operator.le,
    "greaterThan": operator.gt,
    "greaterOrEqual": operator.ge,
}
ROUNDING = 1e-12  # relative; `${0.1 + 0.2}` is equal to 0.3


def allowed_rows(table: pa.Table, declarations: Mapping[str, Declaration]) -> Bools:
    """A parameter must meet all the constraints of at least one of its groups, even if it is not varied."""
    values, allowed = _Values(table, declarations), np.ones(len(table), dtype=bool)
    for name, declaration in declarations.items():
        if declaration.element.children:
            groups = [
                reduce(operator.and_, (values.meet(name, c) for c in group.all_of(["ValueConstraint"])))
                for group in declaration.element.all_of(["ConstraintGroup"])
            ]
            allowed &= reduce(operator.or_, groups)
            if not allowed.any():
                raise declaration.element.error(
                    f"with the constraints on {name}, no combination of the variation is left; vary other values"
                )
    return allowed


class _Values:
    """Each parameter's value in each row: the varied one, or else its default. Arrays of (rows,) or (1,)."""

    def __init__(self, table: pa.Table, declarations: Mapping[str, Declaration]) -> None:
        self._table, self._declarations = table, declarations
        self._known: dict[str, np.ndarray | None] = {}  # None while it is being computed

    def meet(self, name: str, constraint: Element) -> Bools:
        if (rule := constraint.text("rule")) not in RULES:
            raise constraint.error(f"there is no rule {rule!r:.60}. {suggest(rule, RULES)}")
        value, limit = self._of(name, constraint), self._resolved(constraint.text("value"), constraint)
        is_text = value.dtype == limit.dtype == object
        spelling_counts = self._declarations[name].type == "string" and rule in ("equalTo", "notEqualTo")
        numbers = None if is_text and spelling_counts else _numbers(value)
        limits = _numbers(limit)
        if numbers is not None and limits is not None:
            same = np.isclose(numbers, limits, rtol=ROUNDING, atol=0)
            return np.asarray(RULES[rule](np.where(same, limits, numbers), limits))
        if not is_text or not (spelling_counts or self._declarations[name].type == "dateTime"):
            raise constraint.error(
                f"{name} or this value is no number, so the two can't be compared; correct it"
            )
        return np.asarray(RULES[rule](value, limit), dtype=bool)

    def _of(self, name: str, asker: Element) -> np.ndarray:
        if name not in self._known:
            self._known[name] = None
            if name in self._table.column_names:
                self._known[name] = self._varied(name, asker)
            elif declaration := self._declarations.get(name):
                self._known[name] = self._resolved(declaration.default, declaration.element)
            else:
                raise asker.error(f"no parameter {name} is declared. {suggest(name, self._declarations)}")
        if (values := self._known[name]) is None:
            raise asker.error(f"the value of {name} depends on itself; correct it")
        return values

    def _varied(self, name: str, asker: Element) -> np.ndarray:
        values = self._table[name].to_numpy()
        for text in self._table[name].unique().to_pylist():
            if isinstance(text, str) and text.startswith("$"):
                values = np.where(values == text, self._resolved(text, asker), values)
        return np.asarray(values)

    def _resolved(self, text: str, element: Element) -> np.ndarray:
        text = text.strip()
        if not text.startswith("$"):
            return np.array([text], dtype=object)
        if not text.startswith("${"):
            return self._of(text[1:], element)
        numbers = evaluate(text, lambda name: _numbers(self._of(name, element)))
        if numbers is None:
            raise element.error(
                f"{text!r:.80} can't be computed; write it with numbers and numeric parameters"
            )
        return np.atleast_1d(numbers)


def _numbers(values: np.ndarray) -> Floats | None:
    """None unless each is a number or a boolean, or spells one."""
    if values.dtype != object:
        return values.astype(np.float64)
    read: dict[Any, Any] = {
        value: TRUTHS.get(value, as_number(value)) if isinstance(value, str) else value
        for value in set(values)
    }
    return None if None in read.values() else np.array([read[value] for value in values], np.float64)


ROOT = "OpenSCENARIO"


@dataclass(frozen=True)
class Variation:
    table: pa.Table  # with the hidden columns of `scenarios.rows`
    declared: frozenset[str]  # the parameters whose type the scenario gives
    notice: str


def is_openscenario(path: Path) -> bool:
    return path.suffix.lower() in (".xosc", ".xml")


def read_variation(path: Path) -> Variation:
    root = read_xml(path)
    if root.tag != ROOT:
        raise InputError(f"{path} is XML, but no {ROOT} file: its root is <{root.tag:.60}>. Give a table.")
    if (variation := root.find("ParameterValueDistribution")) is None:
        raise InputError(
            f"{path} is a single scenario or a catalog. Give its parameter variation, the file that has a "
            "<ParameterValueDistribution>."
        )
    parts = variation.all_of(["ScenarioFile", "Deterministic", "Stochastic"])
    definitions = [part for part in parts if part.tag != "ScenarioFile"]
    if len(definitions) != 1:
        raise variation.error("it must hold one <Deterministic> or one <Stochastic>")
    scenario_file = variation.find("ScenarioFile")
    scenario = path.parent / scenario_file.text("filepath").replace("\\", "/") if scenario_file else None
    at_hand = scenario if scenario and os.path.isfile(scenario) else None
    declarations = read_declarations(at_hand) if at_hand else {}
    if definitions[0].tag == "Deterministic":
        table = pa.table(combinations(definitions[0], declarations))
    else:
        table = pa.table(draws(definitions[0], declarations))
    notices = []
    if scenario and not at_hand:
        notices.append(
            f"There is no {scenario}, so its constraints can't be applied. Put the scenario there."
        )
    undeclared = [name for name in table.column_names if name not in declarations and not is_hidden(name)]
    if at_hand and undeclared:
        raise InputError(
            f"{path} varies {undeclared[0]!r}, which {at_hand.name} doesn't declare, so it would change nothing "
            f"in a run. Spell it as the scenario does, or declare it there. {suggest(undeclared[0], declarations)}"
        )
    if at_hand and (forbidden := ~allowed_rows(table, declarations)).any():
        table = table.append_column(FORBIDDEN, pa.array(forbidden))
        notices.append(
            f"The constraints in {at_hand.name} rule out {forbidden.sum():,} of the variation's {len(table):,} rows."
        )
    return Variation(table, frozenset(declarations), " ".join(notices))
