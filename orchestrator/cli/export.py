import sys
from pathlib import Path

import click

from orchestrator.cli.common import counted, folder_argument, open_for_reading, require_not_own, say
from orchestrator.errors import InputError

FORMATS = (".csv", ".parquet", ".jsonl")


@click.command()
@folder_argument
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path, dir_okay=False),
    help="A .csv, .parquet or .jsonl file. Default: CSV on standard output.",
)
def export(path: Path, output: Path | None) -> None:
    """Write one row for each run."""
    from orchestrator.driver.views.export import results_table
    from orchestrator.tables.writing import replacing, write_csv_table, write_json_lines

    kind = output.suffix.lower() if output else ".csv"
    if kind not in FORMATS:
        raise InputError(f"{output}: the name must end in one of {', '.join(FORMATS)}.")
    _spare_pandas()
    folder = open_for_reading(path)
    if output:
        require_not_own(output, folder)
    table = results_table(folder)
    if not output:
        write_csv_table(sys.stdout, table)
        return
    with replacing(output) as partial:
        if kind == ".parquet":
            import pyarrow.parquet as pq

            pq.write_table(table, partial)
        else:
            with partial.open("w", encoding="utf-8", newline="") as file:
                (write_csv_table if kind == ".csv" else write_json_lines)(file, table)
    say(f"Wrote {counted(len(table), 'run')} to {output}.")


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
