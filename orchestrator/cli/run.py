import contextlib
import os
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from orchestrator.cli.arguments import set_option
from orchestrator.cli.drive import drive, on_signals
from orchestrator.cli.placement import placement_of, placement_options
from orchestrator.cli.printing import quoted, say, show

if TYPE_CHECKING:
    from orchestrator.driver.folder import Folder
    from orchestrator.report import FailureMode
    from orchestrator.tracking.process import MirrorProcess

INTERRUPTED_SYNC_SECONDS = 2.0


@click.command()
@click.argument("names", metavar="CAMPAIGN...", nargs=-1, required=True)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The campaign's folder. Default: runs/NAME. Several campaigns get DIR/NAME.",
)
@click.option("--seed", type=int, help="Short for --set seed=N.")
@click.option("--strategy", metavar="NAME", help="Short for --set search.strategy=NAME.")
@set_option
@placement_options
@click.option("--no-mlflow", is_flag=True, help="Leave MLflow as it is. A later run brings it up to date.")
@click.option("--no-report", is_flag=True, help="Write no report at the end.")
def run(
    names: tuple[str, ...],
    out: Path | None,
    seed: int | None,
    strategy: str | None,
    settings: tuple[str, ...],
    no_mlflow: bool,
    no_report: bool,
    **where: Any,
) -> int:
    """Run or resume campaigns.

    CAMPAIGN is a campaign file, a built-in task's name, or a folder to resume with its recorded settings.
    """
    from orchestrator.campaign.load import parse_override
    from orchestrator.cli.summary import summary
    from orchestrator.driver.launch import book, driving
    from orchestrator.tracking.process import MirrorProcess

    shorthands = {
        key: value for key, value in (("seed", seed), ("search.strategy", strategy)) if value is not None
    }
    placement = placement_of(**where)
    bookings = book(names, out, dict(map(parse_override, settings)) | shorthands, say)
    with on_signals(signal.default_int_handler), contextlib.ExitStack() as stack:
        with driving(bookings, placement, say) as campaigns:
            paths, mirror = [booking.path for booking in bookings], None
            if not no_mlflow:
                root = Path(os.path.commonpath([path.resolve() for path in paths]))
                mirror = MirrorProcess(
                    paths, root, root.name if paths[1:] else bookings[0].loaded.campaign.name, say
                )
                stack.callback(mirror.close)
            interrupted = drive(campaigns, placement)
        for driven in campaigns:
            folder = driven.loop.folder
            modes = None if no_report or interrupted else _report(folder)
            show("\n".join(["", *summary(folder, modes or [])]))
            if modes is not None:
                show(f"Report: {folder.path}/report.html")
        if mirror:
            _finish(mirror, interrupted)
    stopped = [driven.loop for driven in campaigns if driven.loop.stop_reason]
    for loop in stopped:
        say(f"{loop.folder.campaign.name} stopped short. {loop.stop_reason}")
    return 1 if stopped else 0


def _report(folder: "Folder") -> "list[FailureMode] | None":
    """Writes the report, and returns its failure modes. A fault in it must not hide the summary."""
    assert folder.path
    try:
        from orchestrator.report import write_report

        (found,) = write_report([folder], folder.path / "report.html")
        return list(found.modes)
    except Exception as error:
        say(f"The report was not written ({error}). To try again: weakspot report {quoted(folder.path)}")
        return None


def _finish(mirror: "MirrorProcess", interrupted: bool) -> None:
    mirror.finish(*[INTERRUPTED_SYNC_SECONDS] * interrupted)
    if not mirror.current:
        say("MLflow is not up to date. The same command brings it up to date.")
    elif mirror.remote:
        show("MLflow: the server in MLFLOW_TRACKING_URI")
    else:
        show(f"MLflow: mlflow ui --backend-store-uri {quoted(mirror.uri)}")
