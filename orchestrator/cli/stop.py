from pathlib import Path

import click

from orchestrator.cli.arguments import folder_argument, open_for_change
from orchestrator.cli.printing import say


@click.command()
@folder_argument
def stop(path: Path) -> None:
    """End the driver after the runs under way."""
    from orchestrator.operations import steering

    folder = open_for_change(path)
    say(
        "The driver stops after the runs under way."
        if steering.request_stop(folder)
        else f"{folder.path} has no driver."
    )
