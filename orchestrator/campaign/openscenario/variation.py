"""From a variation's file to a table with a row for each concrete scenario."""

from pathlib import Path

import pyarrow as pa

from orchestrator.campaign.openscenario.deterministic import combinations
from orchestrator.campaign.openscenario.elements import read_xml
from orchestrator.campaign.openscenario.parameters import read_declarations
from orchestrator.errors import InputError

ROOT = "OpenSCENARIO"


def is_openscenario(path: Path) -> bool:
    return path.suffix.lower() in (".xosc", ".xml")


def read_variation(path: Path) -> pa.Table:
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
    declarations = read_declarations(variation.find("ScenarioFile"))
    if definitions[0].tag == "Deterministic":
        return pa.table(combinations(definitions[0], declarations))
    from orchestrator.campaign.openscenario.stochastic import draws

    return pa.table(draws(definitions[0], declarations))
