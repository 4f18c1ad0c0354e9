"""`retry`, `approve`, `skip` and `stop`."""

from pathlib import Path

import click

from orchestrator.cli.arguments import folder_argument, id_option, ids_option, open_for_change
from orchestrator.cli.main import say
from orchestrator.formatting import counted, quoted


@click.command()
@folder_argument
@ids_option
def approve(path: Path, run_ids: tuple[str, ...]) -> None:
    """Let a held run start."""
    from orchestrator.operations import steering
    from orchestrator.store.text import describe_scenario

    folder = open_for_change(path, run_ids)
    for run in steering.approve(folder, run_ids):
        say(f"{run.id} may start ({describe_scenario(folder.snapshot(), run)}).")
    if folder.driver() is None:
        say(f"No driver runs now. It starts at once with the next: weakspot run {quoted(folder.path)}")


@click.command()
@folder_argument
@id_option
def retry(path: Path, run_id: str) -> None:
    """Try an unknown, error or void run again, as a new run."""
    from orchestrator.operations import steering
    from orchestrator.store.text import shrink_command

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
    elif folder.driver() is None:
        say(f"Next: weakspot run {place}")


@click.command()
@folder_argument
@ids_option
def skip(path: Path, run_ids: tuple[str, ...]) -> None:
    """Drop a pending run. Another scenario takes its place."""
    from orchestrator.operations import steering

    say(f"Skipped {counted(len(steering.skip(open_for_change(path, run_ids), run_ids)), 'run')}.")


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
