"""Scoring a logged run with the target's `scorer`."""

from pathlib import Path

from actors.system_host import Fault, describe, read_score
from orchestrator.campaign.model import Scenario
from orchestrator.driver.folder import Folder
from orchestrator.driver.lanes.runners import load_in_process
from orchestrator.errors import InputError
from orchestrator.tables.cells import reads_as_number
from orchestrator.tables.table import Table


def read_log(path: Path) -> dict[str, list[float]]:
    """The columns that hold mostly numbers, by their headings in lower case."""
    table, columns = Table(path), {}
    for place, heading in enumerate(table.headings):
        if heading and 2 * sum(map(reads_as_number, table.column(place))) > len(table):
            columns[heading.lower()] = [table.number(row, place) for row in range(len(table))]
    return columns


def score_log(folder: Folder, scenario: Scenario, path: Path) -> float:
    campaign = folder.campaign
    assert campaign.target.scorer
    scorer, log = load_in_process(folder.loaded, "target.scorer", campaign.target.scorer, {}), read_log(path)
    try:
        return float(read_score(scorer(scenario, log), campaign.failure.metric)["score"])
    except (ValueError, Fault) as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        raise InputError(f"{path}: the scorer raised {describe(error)}") from None
