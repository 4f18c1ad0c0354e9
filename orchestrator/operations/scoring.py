"""Scoring a logged run with the target's `scorer`."""

import os
from pathlib import Path

from actors.host.outcomes import Fault, describe, read_result
from orchestrator import plugins
from orchestrator.campaign.load import read_source
from orchestrator.campaign.outcome import Outcome
from orchestrator.campaign.systems.user_code import load_in_process
from orchestrator.domain import Scenario
from orchestrator.errors import InputError
from orchestrator.ledger.ledger import current_user
from orchestrator.snapshot.snapshot import Snapshot
from orchestrator.tables.cells import reads_as_number
from orchestrator.tables.table import Table


def read_log(path: Path) -> dict[str, list[float]]:
    """The columns that hold mostly numbers, by their headings in lower case."""
    table, columns = Table(path), {}
    for place, heading in enumerate(table.headings):
        if heading and 2 * sum(map(reads_as_number, table.column(place))) > len(table):
            columns[heading.lower()] = [table.number(row, place) for row in range(len(table))]
    return columns


def _why_foreign(snapshot: Snapshot, scorer: str) -> str | None:
    """Why the scorer may be someone else's code, which came with the folder."""
    if snapshot.path is None:  # the user has just named the campaign file
        return None
    if task := snapshot.source.task:
        if (
            task in plugins.names("tasks")
            and read_source(plugins.task_file(task))[0]["target"].get("scorer") == scorer
        ):
            return None
        return "it is not the task's own"
    if snapshot.settings.moved:
        return "the folder was made in another place"
    if snapshot.state.configured_by != current_user():
        return f"the campaign was set up by {snapshot.state.configured_by}"
    source = scorer.rpartition(":")[0]
    # A module is looked for in the working folder first.
    place = snapshot.source.home / os.path.expanduser(source) if source.endswith(".py") else Path.cwd()
    inside = any(
        p.is_relative_to(snapshot.path.resolve()) for p in (Path(os.path.abspath(place)), place.resolve())
    )
    return (
        "its code lies inside the campaign's folder"
        if inside and not scorer.startswith(plugins.TASK_CODE)
        else None
    )


def score_log(snapshot: Snapshot, scenario: Scenario, path: Path, *, trusted: bool) -> Outcome:
    """`trusted` says that the user has asked for the scorer to be run, wherever it came from."""
    campaign = snapshot.campaign
    assert campaign.target.scorer
    if not trusted and (why := _why_foreign(snapshot, campaign.target.scorer)):
        raise InputError(
            f"Scoring {path.name} would run the code {campaign.target.scorer!r}, and {why}. "
            "Read that code, and if you trust it, give the command again with --run-scorer."
        )
    scorer = load_in_process(snapshot.settings.loaded, "target.scorer", campaign.target.scorer, {})
    log = read_log(path)
    try:
        return Outcome(**read_result(scorer(scenario, log), campaign.failure.metric))
    except (ValueError, Fault) as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        raise InputError(f"{path}: the scorer raised {describe(error)}") from None
