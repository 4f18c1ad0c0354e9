from pathlib import Path

import click

from orchestrator.cli.arguments import folder_argument, ids_option, open_for_change
from orchestrator.cli.printing import say
from orchestrator.spelling import counted


@click.command()
@folder_argument
@ids_option
def skip(path: Path, run_ids: tuple[str, ...]) -> None:
    """Drop a pending run. Another scenario takes its place."""
    from orchestrator.driver.by_hand import desk

    say(f"Skipped {counted(len(desk.skip(open_for_change(path, run_ids), run_ids)), 'run')}.")
