from pathlib import Path

import click

from orchestrator.cli.arguments import folder_argument, ids_option, open_for_change
from orchestrator.cli.printing import say
from orchestrator.formatting import counted


@click.command()
@folder_argument
@ids_option
def skip(path: Path, run_ids: tuple[str, ...]) -> None:
    """Drop a pending run. Another scenario takes its place."""
    from orchestrator.operations import steering

    say(f"Skipped {counted(len(steering.skip(open_for_change(path, run_ids), run_ids)), 'run')}.")
