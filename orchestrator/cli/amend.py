from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from orchestrator.cli.arguments import (
    folder_argument,
    id_option,
    kind_option,
    open_for_change,
    parse_values,
    run_scorer_option,
    single_option,
)
from orchestrator.cli.printing import say
from orchestrator.errors import InputError

if TYPE_CHECKING:
    from orchestrator.domain import Scenario
    from orchestrator.ledger.run import Run
    from orchestrator.snapshot.snapshot import Snapshot


@click.command()
@folder_argument
@id_option
@single_option("--score", metavar="Y", help="The right result: a number, true, false, or a log's file.")
@click.option(
    "--metric",
    "metrics",
    metavar="NAME=Y",
    multiple=True,
    help="One of several values; NAME= takes it away. May be repeated.",
)
@kind_option
@click.option(
    "--as-run", metavar="NAME=VALUE", multiple=True, help="A parameter as it was really run. May be repeated."
)
@click.option("--void", is_flag=True, help="The run doesn't count, and its budget is free again.")
@click.option("--reason", metavar="TEXT", required=True, help="Why. It is kept with the old result.")
@run_scorer_option
def amend(
    path: Path,
    run_id: str,
    score: str | None,
    metrics: tuple[str, ...],
    kind: str | None,
    as_run: tuple[str, ...],
    void: bool,
    reason: str,
    run_scorer: bool,
) -> None:
    """Correct a target run's result, on the record."""
    from orchestrator.cli.status_text import describe_run
    from orchestrator.operations import amending
    from orchestrator.operations.lookup import find_run
    from orchestrator.operations.sheets import entries

    if void == (score is not None or bool(metrics or as_run) or kind is not None):
        raise InputError("Give either --score, --metric, --kind or --as-run; or --void.")
    folder, correction = open_for_change(path, [run_id]), None
    if not void:
        snapshot = folder.recovered_snapshot()
        requirements, log = snapshot.state.requirements, None
        scenario = _scenario(snapshot, find_run(snapshot.state, run_id), as_run)
        file = (
            entries.log_path(Path(), score.strip())
            if score and entries.is_log(snapshot, score.strip())
            else None
        )
        empties = {f"{name}=": name for name in requirements.keys_by_metric}
        values = parse_values(requirements, None if file else score, [m for m in metrics if m not in empties])
        if file:
            log = entries.given_by_values(snapshot, values, file, scenario, run_scorer=run_scorer)
        emptied = [empties[text] for text in metrics if text in empties]
        correction = amending.Correction(values, emptied, kind, log, scenario)
    run = amending.amend(folder, run_id, correction, reason)
    say(describe_run(folder.snapshot(), run))


def _scenario(snapshot: "Snapshot", run: "Run", as_run: Sequence[str]) -> "Scenario":
    from orchestrator.operations.as_run import typed_over

    texts = {}
    for given in as_run:
        name, equals, text = (part.strip() for part in given.partition("="))
        if not equals or name in texts:
            raise InputError(f"--as-run {given}: give each parameter once, as NAME=VALUE.")
        texts[name] = text
    return typed_over(snapshot, snapshot.scenario(run), texts)
