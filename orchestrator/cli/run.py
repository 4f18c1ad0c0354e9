"""`run` and `shrink`."""

import contextlib
import os
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from orchestrator.cli.arguments import (
    folder_argument,
    open_for_change,
    parse_cluster_options,
    set_option,
    single_option,
    with_cluster_options,
)
from orchestrator.cli.printing import say, show
from orchestrator.formatting import quoted
from orchestrator.store.storage import report_path

if TYPE_CHECKING:
    from orchestrator.modes.campaign_findings import CampaignFindings
    from orchestrator.store.snapshot import Snapshot
    from orchestrator.views.tracking.process import MirrorProcess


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
@with_cluster_options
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
    from orchestrator.cli.driving import drive, on_signals
    from orchestrator.cli.summary import summary
    from orchestrator.driver.launch import driving, launches_for
    from orchestrator.driver.scheduler import idle_workers_notice
    from orchestrator.views.tracking.process import MirrorProcess

    shorthands = {
        key: value for key, value in (("seed", seed), ("search.strategy", strategy)) if value is not None
    }
    cluster_options = parse_cluster_options(**where)
    launches = launches_for(names, out, dict(map(parse_override, settings)) | shorthands, say)
    for launch in launches:
        campaign = launch.loaded.campaign
        for notice in filter(None, (*launch.loaded.notices, idle_workers_notice(campaign))):
            say(f"{campaign.name}: {notice}")
    with on_signals(signal.default_int_handler), contextlib.ExitStack() as stack:
        with driving(launches, cluster_options, say) as loops:
            paths, mirror = [launch.path for launch in launches], None
            if not no_mlflow:
                root = Path(os.path.commonpath([path.resolve() for path in paths]))
                mirror = MirrorProcess(
                    paths, root, root.name if len(paths) > 1 else launches[0].loaded.campaign.name, say
                )
                stack.callback(mirror.close)
            interrupted = drive(loops, cluster_options)
        for snapshot in [loop.folder.snapshot() for loop in loops]:
            found = None if no_report or interrupted else _report(snapshot)
            show("\n".join(["", *summary(snapshot, found)]))
            if found:
                show(f"Report: {report_path(snapshot.path)}")
        if mirror:
            _finish(mirror, interrupted)
    for loop in loops:
        if loop.shortfall:
            say(f"{loop.folder.campaign.name} stopped short. {loop.shortfall}")
    return int(any(loop.shortfall for loop in loops))


def _report(snapshot: "Snapshot") -> "CampaignFindings | None":
    """Writes the report, and returns its findings. A fault in it must not hide the summary."""
    try:
        from orchestrator.views.report.writing import write_report

        (found,) = write_report([snapshot], report_path(snapshot.path))
        return found
    except Exception as error:
        say(f"The report was not written ({error}). To try again: weakspot report {quoted(snapshot.path)}")
        return None


def _finish(mirror: "MirrorProcess", interrupted: bool) -> None:
    if interrupted:
        mirror.finish(INTERRUPTED_SYNC_SECONDS)
    else:
        mirror.finish()
    if not mirror.current:
        say("MLflow is not up to date. The same command brings it up to date.")
    elif mirror.remote:
        show("MLflow: the server in MLFLOW_TRACKING_URI")
    else:
        show(f"MLflow: mlflow ui --backend-store-uri {quoted(mirror.uri)}")


@click.command()
@folder_argument
@single_option("--id", "run_id", metavar="ID", help="The failure. Default: the mildest of each mode.")
@click.option(
    "--runs",
    type=click.IntRange(0, 10_000),
    metavar="N",
    help="The most target runs for this shrink, in all. They come on top of target.runs. Default: 10.",
)
@with_cluster_options
def shrink(path: Path, run_id: str | None, runs: int | None, **where: Any) -> int:
    """Move failures towards the nominal scenario, while they still fail in the same way.

    The same command resumes a shrink, or shows its result again. To spend more runs on it, raise --runs.
    With a manual target, `ask` and `tell` make the runs.
    """
    from orchestrator.cli.driving import drive, on_signals
    from orchestrator.driver.launch import Launch, inspect
    from orchestrator.driver.loop import Loop
    from orchestrator.driver.scheduler import ShrinkScheduler
    from orchestrator.operations import shrinking
    from orchestrator.shrink.planning import describe_shrink
    from orchestrator.store.configure import leased
    from orchestrator.store.locate import warn_if_file_changed

    folder, cluster_options = open_for_change(path), parse_cluster_options(**where)
    warn_if_file_changed(folder, say)
    automatic, stop_reason = folder.campaign.target.kind.automatic, ""
    if automatic:
        inspect(Launch(folder.path, folder.loaded), cluster_options)
    with on_signals(signal.default_int_handler), leased(folder.storage) as heartbeat:
        if (plan := shrinking.begin(folder, run_id, runs)) is None:
            show("There is no failure to shrink.")
            return 0

        if automatic and not folder.state.shrinks[plan.number].finished:
            loop = Loop(folder, heartbeat, scheduler=ShrinkScheduler(folder))
            drive([loop], cluster_options)
            stop_reason = loop.stop_reason
    snapshot = folder.snapshot()
    show("\n".join(describe_shrink(snapshot, snapshot.state.shrinks[plan.number])))
    if stop_reason:
        say(f"The shrink stopped short. {stop_reason}")
    elif not snapshot.state.shrinks[plan.number].finished:
        say(
            f"Next: weakspot ask {quoted(folder.path)} -o sheet.csv, fill it in, and tell it. "
            "Each sheet depends on the last, so repeat that until `ask` says that the shrink is over."
        )
    return int(bool(stop_reason))
