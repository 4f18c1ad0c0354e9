import json
from pathlib import Path

import click

from orchestrator.cli.common import folder_argument, open_for_reading, show


@click.command()
@folder_argument
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def status(path: Path, as_json: bool) -> None:
    """Show progress and budgets, also while a driver runs."""
    from orchestrator.cli.wording import describe_status, next_steps
    from orchestrator.driver.views.status import status as figures_of

    folder = open_for_reading(path)
    figures = figures_of(folder)
    if as_json:
        click.echo(json.dumps(figures, indent=2))
    else:
        show(
            "\n".join(
                [*describe_status(figures), *filter(None, [figures["message"]]), *next_steps(folder, figures)]
            )
        )
