from pathlib import Path

import click

from orchestrator.cli.arguments import folder_argument, id_option, open_for_change, parse_score, single_option
from orchestrator.cli.printing import say
from orchestrator.errors import InputError


@click.command()
@folder_argument
@id_option
@single_option("--score", metavar="Y", help="The right result.")
@click.option("--void", is_flag=True, help="The run doesn't count, and its budget is free again.")
@click.option("--reason", metavar="TEXT", required=True, help="Why. It is kept with the old result.")
def amend(path: Path, run_id: str, score: str | None, void: bool, reason: str) -> None:
    """Correct a target run's result, on the record."""
    from orchestrator.cli.status_text import describe_run
    from orchestrator.operations import results

    if void == (score is not None):
        raise InputError("Give either --score or --void.")
    folder = open_for_change(path, [run_id])
    metrics = None if score is None else {folder.campaign.failure.metric: parse_score(score)}
    run = results.amend(folder, run_id, metrics, reason)
    say(describe_run(folder.snapshot(), run))
