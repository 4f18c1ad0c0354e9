from pathlib import Path

import click

from orchestrator.cli.arguments import folder_argument, id_option, open_for_change
from orchestrator.cli.printing import say
from orchestrator.formatting import quoted


@click.command()
@folder_argument
@id_option
def retry(path: Path, run_id: str) -> None:
    """Try an unknown, error or void run again, as a new run."""
    from orchestrator.cli.status_text import shrink_command
    from orchestrator.operations import steering

    folder = open_for_change(path, [run_id])
    run, state, place = steering.retry(folder, run_id), folder.state, quoted(folder.path)
    say(f"{run.retry_of} will be tried again as {run.id}, with the same seed.")
    if run.shrink is not None:
        shrink = state.shrinks[run.shrink]
        more = "" if run in shrink.affordable else f" --runs {shrink.used + len(shrink.open)}"
        say(f"Next: {shrink_command(folder.snapshot(), shrink)}{more}")
    elif run not in state.affordable:
        say(
            "The budget doesn't cover it. Raise that: "
            f"weakspot run {place} --set target.runs={state.used + len(state.open)}"
        )
    elif not folder.campaign.target.kind.automatic:
        say(f"Next: weakspot ask {place}")
    elif folder.ledger.driver() is None:
        say(f"Next: weakspot run {place}")
