"""The arguments and options that several commands take, and what they name."""

import contextlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from orchestrator.errors import InputError, suggest
from orchestrator.store.location import Location, location
from orchestrator.store.storage import is_record

if TYPE_CHECKING:
    from orchestrator.campaign.requirements import Requirements
    from orchestrator.driver.launch import ClusterOptions
    from orchestrator.store.folder import Folder
    from orchestrator.store.snapshot import Snapshot


TABLES = (".csv", ".tsv", ".xlsx", ".parquet")
PATH, FILE = click.Path(path_type=Path), click.Path(path_type=Path, dir_okay=False)


class _LocationType(click.ParamType):
    name = "path"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Location:
        return PATH.convert(value, param, ctx) if isinstance(place := location(value), Path) else place


LOCATION = _LocationType()


def _no_table(_context: click.Context, _parameter: click.Parameter, path: Location) -> Location:
    if isinstance(path, Path) and path.suffix.lower() in TABLES and not path.is_dir():
        raise InputError(f"{path} is a table. The campaign's folder comes first, such as runs/NAME.")
    return path


def _once(_context: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> str | None:
    if len(values) > 1:
        raise InputError(
            f"{parameter.opts[0]} is given {len(values)} times. This command takes one run at a time."
        )
    return values[0] if values else None


def single_option(*names: str, **settings: Any) -> Callable[..., Any]:
    """click keeps the last of a repeated option, which would drop a result unseen."""
    return click.option(*names, multiple=True, callback=_once, **settings)


folder_argument = click.argument("path", metavar="DIR", type=LOCATION, callback=_no_table)
folders_argument = click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=LOCATION)
id_option = single_option("--id", "run_id", metavar="ID", required=True, help="The run, such as t0007.")
ids_option = click.option(
    "--id", "run_ids", metavar="ID", required=True, multiple=True, help="The run. May be repeated."
)
metrics_option = click.option(
    "--metric", "metrics", metavar="NAME=Y", multiple=True, help="One of several values. May be repeated."
)
kind_option = single_option("--kind", metavar="TEXT", help="What went wrong, in your own word.")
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


def open_for_change(path: Location, run_ids: Sequence[str] = ()) -> "Folder":
    from orchestrator.store.folder import Folder
    from orchestrator.store.locate import folder_of_runs, locate

    return Folder.open(folder_of_runs(locate(path), run_ids))


def open_for_reading(path: Location) -> "Snapshot":
    from orchestrator.store.folder import read_folder
    from orchestrator.store.locate import locate

    return read_folder(locate(path))


def _parse_number(flag: str, text: str) -> float:
    from orchestrator.tables.cells import NumberStyle, as_result

    try:
        return as_result(text, NumberStyle())
    except ValueError as problem:
        raise InputError(f"{flag}: {problem}.") from None


def parse_values(requirements: "Requirements", score: str | None, metrics: Sequence[str]) -> dict[str, float]:
    """What --score and --metric give, by the metrics' names."""
    names, values = list(requirements.keys_by_metric), {}
    if score is not None and len(names) > 1:
        flags = " ".join(f"--metric {name}=Y" for name in names)
        raise InputError(
            f"The requirements need several values. In place of a number after --score, give {flags}."
        )
    if score is not None:
        values[names[0]] = _parse_number("--score", score)
    for text in metrics:
        name, equals, number = (part.strip() for part in text.rpartition("="))
        if not equals:
            raise InputError(f"--metric {text}: write it as NAME=Y, such as {names[0]}=0.5.")
        if name not in names:
            raise InputError(f"--metric {text}: no requirement judges {name!r}. {suggest(name, names)}")
        if name in values:
            raise InputError(f"{name} is given twice. This command takes one run at a time.")
        values[name] = _parse_number(f"--metric {name}", number)
    return values


def lacks_suffix(output: Path, suffixes: Sequence[str]) -> bool:
    """A pipe or a device may have any name."""
    return output.suffix.lower() not in suffixes and (output.is_file() or not output.exists())


def require_not_own(output: Path, snapshot: "Snapshot") -> None:
    """An output file must not take the place of the campaign's record, or of its pool."""
    pool = snapshot.campaign.pool
    is_pool = pool and output.resolve() == (snapshot.source.home / pool.file).resolve()
    if is_pool or is_record(snapshot.path, output):
        raise InputError(f"{output} belongs to the campaign. Choose another name.")


# The options of `run`, `shrink` and `replay` that say where systems run.


def with_cluster_options(command: Callable[..., Any]) -> Callable[..., Any]:
    address = click.option(
        "--address",
        metavar="HOST:PORT",
        envvar="RAY_ADDRESS",
        help="A Ray cluster, or `auto`. Default: RAY_ADDRESS, else an embedded Ray.",
    )
    resources = click.option(
        "--resources",
        metavar="NAME=N",
        multiple=True,
        help="Declares what the embedded Ray has, as in rig=1.",
    )
    wait = click.option(
        "--wait",
        type=click.FloatRange(0),
        default=60.0,
        show_default=True,
        metavar="SECONDS",
        help="How long a cluster may take to offer a kind of node that it has never had.",
    )
    return address(resources(wait(command)))


def parse_cluster_options(address: str | None, resources: Sequence[str], wait: float) -> "ClusterOptions":
    from orchestrator.driver.launch import ClusterOptions

    address = None if address == "local" else address or None
    amounts = {}
    for text in resources:
        name, _, amount = text.partition("=")
        with contextlib.suppress(ValueError):
            amounts[name] = float(amount)
        if not name or not 0 < amounts.get(name, 0) < math.inf or amounts[name] % 1:
            raise InputError(f"--resources {text}: write a name and a whole number, such as rig=1.")
    if address and amounts:
        raise InputError(
            "--resources is for the embedded Ray. On a cluster, declare them with `ray start --resources`."
        )
    return ClusterOptions(address, amounts, wait if address else 0)
