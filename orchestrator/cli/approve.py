from pathlib import Path

import click

from orchestrator.cli.arguments import folder_argument, ids_option, open_for_change
from orchestrator.cli.printing import say
from orchestrator.formatting import quoted


@click.command()
@folder_argument
@ids_option
def approve(path: Path, run_ids: tuple[str, ...]) -> None:
    """Let a held run start."""
    from orchestrator.cli.status_text import describe_scenario
    from orchestrator.operations import steering

    folder = open_for_change(path, run_ids)
    for run in steering.approve(folder, run_ids):
        say(f"{run.id} may start ({describe_scenario(folder.snapshot(), run)}).")
    if folder.ledger.driver() is None:
        say(f"No driver runs now. It starts at once with the next: weakspot run {quoted(folder.path)}")
