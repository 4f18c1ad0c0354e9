"""From a variation's file to a table with a row for each concrete scenario."""

import os
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from orchestrator.campaign.openscenario.deterministic import combinations
from orchestrator.campaign.openscenario.elements import read_xml
from orchestrator.campaign.openscenario.parameters import read_declarations, scenario_path
from orchestrator.campaign.openscenario.value_constraints import allowed_rows
from orchestrator.campaign.pool_codes import FORBIDDEN, is_hidden
from orchestrator.errors import InputError, suggest

ROOT = "OpenSCENARIO"


@dataclass(frozen=True)
class Variation:
    table: pa.Table  # with the hidden columns of `pool_codes`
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
    scenario = scenario_path(scenario_file) if scenario_file else None
    at_hand = scenario if scenario and os.path.isfile(scenario) else None
    declarations = read_declarations(at_hand) if at_hand else {}
    if definitions[0].tag == "Deterministic":
        table = pa.table(combinations(definitions[0], declarations))
    else:
        from orchestrator.campaign.openscenario.stochastic import draws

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
