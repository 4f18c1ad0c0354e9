from pathlib import Path

import click

from orchestrator.cli.arguments import (
    folder_argument,
    id_option,
    kind_option,
    metrics_option,
    open_for_change,
    parse_values,
    single_option,
)
from orchestrator.cli.printing import say
from orchestrator.errors import InputError


@click.command()
@folder_argument
@id_option
@single_option("--score", metavar="Y", help="The right result.")
@metrics_option
@kind_option
@click.option("--void", is_flag=True, help="The run doesn't count, and its budget is free again.")
@click.option("--reason", metavar="TEXT", required=True, help="Why. It is kept with the old result.")
def amend(
    path: Path,
    run_id: str,
    score: str | None,
    metrics: tuple[str, ...],
    kind: str | None,
    void: bool,
    reason: str,
) -> None:
    """Correct a target run's result, on the record."""
    from orchestrator.cli.status_text import describe_run
    from orchestrator.operations import results

    if void == (score is not None or bool(metrics) or kind is not None):
        raise InputError("Give either --score, --metric or --kind; or --void.")
    folder = open_for_change(path, [run_id])
    values = None if void else parse_values(folder.state.requirements, score, metrics)
    run = results.amend(folder, run_id, values, reason, kind)
    say(describe_run(folder.snapshot(), run))
