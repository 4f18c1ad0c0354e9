import json
from pathlib import Path

import click

from actors.infinity import with_infinity_spelled
from orchestrator.cli.arguments import folder_argument, open_for_reading
from orchestrator.cli.printing import say, show


@click.command()
@folder_argument
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def status(path: Path, as_json: bool) -> None:
    """Show progress and budgets, also while a driver runs."""
    from orchestrator.cli.status_text import describe_requirements, describe_status, next_steps
    from orchestrator.folder.locate import warn_if_file_changed
    from orchestrator.views.status import status as figures_of

    snapshot = open_for_reading(path)
    warn_if_file_changed(snapshot, say)
    figures = figures_of(snapshot)
    if as_json:
        click.echo(json.dumps(with_infinity_spelled(figures), indent=2))
    else:
        message = [text for text in (figures["notice"], figures["message"]) if text]
        show(
            "\n".join(
                [
                    *describe_status(figures),
                    *describe_requirements(snapshot, figures),
                    *message,
                    *next_steps(snapshot, figures),
                ]
            )
        )
