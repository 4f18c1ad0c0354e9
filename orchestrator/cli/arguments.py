"""The arguments that several commands take, and what they name."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from orchestrator.errors import InputError

if TYPE_CHECKING:
    from orchestrator.folder.folder import Folder
    from orchestrator.snapshot.snapshot import Snapshot

TABLES = (".csv", ".tsv", ".xlsx", ".parquet")


def _no_table(_context: click.Context, _parameter: click.Parameter, path: Path) -> Path:
    if path.suffix.lower() in TABLES and not path.is_dir():
        raise InputError(f"{path} is a table. The campaign's folder comes first, such as runs/NAME.")
    return path


def _once(_context: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> str | None:
    if values[1:]:
        raise InputError(
            f"{parameter.opts[0]} is given {len(values)} times. This command takes one run at a time."
        )
    return values[0] if values else None


def single_option(*names: str, **settings: Any) -> Callable[..., Any]:
    """click keeps the last of a repeated option, which would drop a result unseen."""
    return click.option(*names, multiple=True, callback=_once, **settings)


folder_argument = click.argument("path", metavar="DIR", type=click.Path(path_type=Path), callback=_no_table)
id_option = single_option("--id", "run_id", metavar="ID", required=True, help="The run, such as t0007.")
ids_option = click.option(
    "--id", "run_ids", metavar="ID", required=True, multiple=True, help="The run. May be repeated."
)
run_scorer_option = click.option(
    "--run-scorer",
    is_flag=True,
    help="Run the campaign's scorer on logs, though it may be someone else's code.",
)
set_option = click.option(
    "--set",
    "settings",
    metavar="KEY=VALUE",
    multiple=True,
    help="Overrides a key of the campaign, as in target.runs=40.",
)


def open_for_change(path: Path, run_ids: Sequence[str] = ()) -> "Folder":
    from orchestrator.folder.folder import Folder
    from orchestrator.folder.locate import folder_of_runs, locate

    return Folder.open(folder_of_runs(locate(path), run_ids))


def open_for_reading(path: Path) -> "Snapshot":
    from orchestrator.folder.folder import read_folder
    from orchestrator.folder.locate import locate

    return read_folder(locate(path))


def parse_score(text: str) -> float:
    from orchestrator.tables.cells import NumberStyle, as_number

    try:
        return as_number(text, NumberStyle())
    except ValueError as problem:
        raise InputError(f"--score: {problem}.") from None


def require_not_own(output: Path, snapshot: "Snapshot") -> None:
    """An output file must not take the place of the campaign's record, or of its pool."""
    assert snapshot.path
    home, target, pool = snapshot.path.resolve(), output.resolve(), snapshot.campaign.pool
    own = target.parent == home / "proxies" or target in (home / "ledger.jsonl", home / "pool.parquet")
    if own or (pool and target == (snapshot.source.home / pool.file).resolve()):
        raise InputError(f"{output} belongs to the campaign. Choose another name.")
