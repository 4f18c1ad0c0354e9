"""`predict`."""

from pathlib import Path

import click

from orchestrator.cli.arguments import FILE, folder_argument
from orchestrator.cli.main import say
from orchestrator.cli.sheets import open_for_table, table_option, write_table
from orchestrator.errors import InputError
from orchestrator.store.location import Location

MOST_DRAWS = 1_000_000


@click.command()
@folder_argument
@click.argument("file", required=False, type=FILE)
@click.option(
    "--draw",
    metavar="N",
    type=click.IntRange(1, MOST_DRAWS),
    help="In place of FILE: N fresh scenarios, drawn as they occur in service.",
)
@table_option
def predict(path: Location, file: Path | None, draw: int | None, output: Path | None) -> None:
    """Give the chance of failure for any scenarios, the likeliest first.

    FILE has the scenario's columns, or a pool's id. Its other columns are kept. No system is run.
    """
    if bool(file) == bool(draw):
        raise InputError("Give either a FILE of scenarios, or --draw N for fresh ones.")
    if file and output and file.is_file() and output.is_file() and file.samefile(output):
        raise InputError(f"{output} is the file of scenarios itself. Choose another name.")
    snapshot = open_for_table(path, output)

    from orchestrator.operations.sheets.scenario_file import ScenarioFile
    from orchestrator.store.locate import warn_if_file_changed
    from orchestrator.views.predict import Predictor, likeliest_first

    warn_if_file_changed(snapshot, say)
    predictor = Predictor(snapshot, say)
    table = predictor.of_file(ScenarioFile(snapshot, file)) if file else predictor.of_draws(draw or 0)
    write_table(likeliest_first(table), output, "scenario")
