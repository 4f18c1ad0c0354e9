from pathlib import Path

import click

from orchestrator.cli.arguments import folder_argument
from orchestrator.cli.printing import say
from orchestrator.formatting import counted, quoted


@click.command()
@folder_argument
@click.option(
    "-n",
    "--count",
    type=click.IntRange(1),
    help="Runs on the sheet. Default: the open runs, or else the next batch.",
)
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path, dir_okay=False),
    help="A .csv or .xlsx file. Default: CSV on standard output.",
)
def ask(path: Path, count: int | None, output: Path | None) -> None:
    """Write a run sheet: the scenarios to run by hand next."""
    from orchestrator.cli.sheet_output import require_free, require_sheet_name, write_sheet
    from orchestrator.cli.status_text import idle_proxies, shrink_command
    from orchestrator.folder.locate import open_or_start, warn_if_file_changed
    from orchestrator.operations import asking

    require_sheet_name(output)
    folder = open_or_start(path)
    warn_if_file_changed(folder, say)
    require_free(output, folder.recovered_snapshot())
    runs, place = asking.ask(folder, count), quoted(folder.path)
    write_sheet(output, folder.snapshot(), runs)
    shrink, latest_result = folder.state.shrink, "".join(folder.state.results[-1:])
    if shrink and shrink.finished and (not runs or latest_result in shrink.runs):
        say(f"The shrink is over. For its result: {shrink_command(folder.snapshot(), shrink)}")
    for run_id, why in (withheld := asking.withheld_from_sheets(folder)).items():
        say(f"{run_id} is left out, as {why}. Tell its result, or skip it.")
    for run in (run for run in runs if run.handed_to):
        say(f"{run.handed_to} has taken {run.id} on the live page. Ask before you make it too.")
    if runs:
        for line in idle_proxies(folder.snapshot()):
            say(line)
        sheet = quoted(output) if output else "FILE"
        say(
            f"{counted(len(runs), 'run')} on the sheet. "
            f"Fill in {', '.join(folder.state.requirements.keys_by_metric)}, then: weakspot tell {place} {sheet}"
        )
    elif folder.state.exhausted:
        say("Every scenario has been run.")
    elif not withheld:
        say(f"The target's budget is spent. For more: weakspot run {place} --set target.runs=N")
