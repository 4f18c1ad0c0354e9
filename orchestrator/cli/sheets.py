"""`ask` and `export`, which write tables."""

import sys
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import click

from orchestrator.cli.arguments import FILE, folder_argument, open_for_reading, require_not_own
from orchestrator.cli.main import say
from orchestrator.errors import InputError
from orchestrator.formatting import counted, quoted
from orchestrator.store.location import Location

if TYPE_CHECKING:
    import pyarrow as pa

    from orchestrator.store.snapshot import Snapshot


@click.command()
@folder_argument
@click.option(
    "-n",
    "--count",
    type=click.IntRange(1),
    help="Runs on the sheet. Default: the open runs, or else the next batch.",
)
@click.option("-o", "--output", type=FILE, help="A .csv or .xlsx file. Default: CSV on standard output.")
def ask(path: Location, count: int | None, output: Path | None) -> None:
    """Write a run sheet: the scenarios to run by hand next."""
    from orchestrator.cli.sheet_output import require_free, require_sheet_name, write_sheet
    from orchestrator.cli.status_text import describe_answer, idle_proxies
    from orchestrator.operations import asking
    from orchestrator.store.code_names import KEY_FILE
    from orchestrator.store.locate import open_or_start, warn_if_file_changed
    from orchestrator.store.text import nothing_left, shrink_command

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
        if folder.campaign.compare:
            say(
                f"The candidates have code names. Keep the key from whoever scores the runs: {folder.path / KEY_FILE}"
            )
    elif folder.state.decided:
        say(describe_answer(folder.state))
    elif folder.state.exhausted:
        say(nothing_left(folder.state))
    elif not withheld:
        say(f"The target's budget is spent. For more: weakspot run {place} --set target.runs=N")


FORMATS = (".csv", ".xlsx", ".parquet", ".jsonl")
SHEET_ROWS, SHEET_COLUMNS = 1_048_576, 16_384  # what a spreadsheet holds
table_option = click.option(
    "-o",
    "--output",
    type=FILE,
    help="A .csv, .xlsx, .parquet or .jsonl file. Default: CSV on standard output.",
)


@click.command()
@folder_argument
@table_option
def export(path: Location, output: Path | None) -> None:
    """Write one row for each run."""
    from orchestrator.views.export import results_table

    write_table(results_table(open_for_table(path, output)), output, "run")


def open_for_table(path: Location, output: Path | None) -> "Snapshot":
    """The campaign, once it is clear that a table may be written to `output`."""
    kind = output.suffix.lower() if output else ".csv"
    if kind not in FORMATS:
        raise InputError(f"{output}: the name must end in one of {', '.join(FORMATS)}.")
    _spare_pandas()
    snapshot = open_for_reading(path)
    if output:
        require_not_own(output, snapshot)
    if output and kind in (".csv", ".xlsx"):
        from orchestrator.cli.sheet_output import spare_sheet

        spare_sheet(output, snapshot)
    return snapshot


def write_table(table: "pa.Table", output: Path | None, row_noun: str) -> None:
    from orchestrator.files import replacing
    from orchestrator.tables.writing import finite_rows, write_csv_table, write_json_lines, write_workbook

    if not output:
        write_csv_table(sys.stdout, table)
        return
    kind = output.suffix.lower()
    if kind == ".xlsx" and (table.num_rows >= SHEET_ROWS or table.num_columns > SHEET_COLUMNS):
        raise InputError(
            f"{table.num_rows:,} rows of {table.num_columns:,} columns don't fit a spreadsheet. Use .csv or .parquet."
        )
    with replacing(output) as partial:
        if kind == ".xlsx":
            write_workbook(partial, chain([table.column_names], finite_rows(table)))
        elif kind == ".parquet":
            import pyarrow.parquet as pq

            pq.write_table(table, partial)
        else:
            with partial.open("w", encoding="utf-8", newline="") as file:
                (write_csv_table if kind == ".csv" else write_json_lines)(file, table)
    say(f"Wrote {counted(len(table), row_noun)} to {output}.")


def _spare_pandas() -> None:
    """pyarrow imports pandas at its first array, which would double this command's time. It tries only once."""
    import pyarrow as pa

    class NoPandas:
        def find_spec(self, name: str, path: object, target: object = None) -> None:
            if name == "pandas":
                raise ModuleNotFoundError(name)

    sys.meta_path.insert(0, finder := NoPandas())
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(finder)
