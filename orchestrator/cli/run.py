"""`run`, `shrink` and `replay`, which drive campaigns."""

import contextlib
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from orchestrator.cli.arguments import (
    FILE,
    LOCATION,
    folder_argument,
    open_for_change,
    open_for_reading,
    parse_cluster_options,
    require_not_own,
    set_option,
    single_option,
    with_cluster_options,
)
from orchestrator.cli.main import say, show
from orchestrator.formatting import quoted
from orchestrator.store.location import Address, Location
from orchestrator.store.storage import report_path

if TYPE_CHECKING:
    from orchestrator.modes.campaign_findings import CampaignFindings
    from orchestrator.store.snapshot import Snapshot


INTERRUPTED_SYNC_SECONDS = 2.0


@click.command()
@click.argument("names", metavar="CAMPAIGN...", nargs=-1, required=True)
@click.option(
    "--out",
    type=LOCATION,
    metavar="DIR",
    help="The campaign's folder, or s3://BUCKET/NAME. Default: runs/NAME. Several campaigns get DIR/NAME.",
)
@click.option("--seed", type=int, help="Short for --set seed=N.")
@click.option("--strategy", metavar="NAME", help="Short for --set search.strategy=NAME.")
@set_option
@with_cluster_options
@click.option("--no-mlflow", is_flag=True, help="Leave MLflow as it is. A later run brings it up to date.")
@click.option("--no-report", is_flag=True, help="Write no report at the end.")
def run(
    names: tuple[str, ...],
    out: Location | None,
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
    from orchestrator.views.tracking.process import LAST_SYNC_PATIENCE, mirror_for

    shorthands = {"seed": seed, "search.strategy": strategy}
    overrides = dict(map(parse_override, settings)) | {k: v for k, v in shorthands.items() if v is not None}
    cluster_options = parse_cluster_options(**where)
    launches = launches_for(names, out, overrides, say)
    for launch in launches:
        campaign = launch.loaded.campaign
        for notice in filter(None, (*launch.loaded.notices, idle_workers_notice(campaign))):
            say(f"{campaign.name}: {notice}")
    with on_signals(signal.default_int_handler), contextlib.ExitStack() as stack:
        with driving(launches, cluster_options, say) as loops:
            paths, name = [launch.path for launch in launches], launches[0].loaded.campaign.name
            if mirror := None if no_mlflow else mirror_for(paths, name, say):
                stack.callback(mirror.close)
            interrupted = drive(loops, cluster_options)
        for snapshot in [loop.folder.snapshot() for loop in loops]:
            found = None if no_report or interrupted else _report(snapshot)
            show("\n".join(["", *summary(snapshot, found)]))
            if found:
                show(f"Report: {report_path(snapshot.path)}")
            if found and isinstance(snapshot.path, Address):
                show(f"For a copy on your machine: weakspot report {quoted(snapshot.path)} -o report.html")
        if mirror:
            mirror.finish(INTERRUPTED_SYNC_SECONDS if interrupted else LAST_SYNC_PATIENCE)
            if not mirror.current:
                say("MLflow is not up to date. The same command brings it up to date.")
            elif mirror.remote:
                show("MLflow: the server in MLFLOW_TRACKING_URI")
            else:
                show(f"MLflow: mlflow ui --backend-store-uri {quoted(mirror.uri)}")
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
def shrink(path: Location, run_id: str | None, runs: int | None, **where: Any) -> int:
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


@click.command()
@folder_argument
@click.option("--campaign", metavar="FILE", help="Names the new build. Default: the folder's own target.")
@click.option("--junit", type=FILE, help="Write the verdicts as JUnit XML.")
@click.option(
    "--per-mode", type=click.IntRange(1), metavar="N", help="Only N failures of each mode, the worst first."
)
@click.option(
    "--passes",
    type=click.IntRange(0),
    default=0,
    metavar="N",
    help="Also the N passes that are most at risk.",
)
@click.option(
    "--again", is_flag=True, help="Start a new replay, though the last is unfinished or was run by hand."
)
@click.option(
    "-o", "--output", type=FILE, help="The run sheet, for a manual target. Default: standard output."
)
@set_option
@with_cluster_options
def replay(
    path: Location,
    campaign: str | None,
    junit: Path | None,
    per_mode: int | None,
    passes: int,
    again: bool,
    output: Path | None,
    settings: tuple[str, ...],
    **where: Any,
) -> int:
    """Run the found failures again, with their seeds, on a new build.

    A scenario whose verdict has changed is repeated, to rule out luck.
    The exit status is 1 while any scenario fails, is not shown to be fixed, ends in an error or has no result.
    The campaign's own results stay as they are.
    """
    from orchestrator.builds.replay import choose_cases
    from orchestrator.builds.text import replay_summary, write_junit
    from orchestrator.campaign.load import parse_override
    from orchestrator.cli.driving import drive, on_signals
    from orchestrator.cli.sheet_output import require_free, require_sheet_name, write_sheet
    from orchestrator.driver.launch import driving
    from orchestrator.driver.loop import Loop
    from orchestrator.driver.replay import ReplayScheduler, judge, new_build, plan_replay, replay_launch
    from orchestrator.modes.campaign_findings import CampaignFindings
    from orchestrator.operations import asking
    from orchestrator.store.events import Purpose
    from orchestrator.store.locate import warn_if_file_changed

    require_sheet_name(output)
    original, cluster_options = open_for_reading(path), parse_cluster_options(**where)
    if junit:
        require_not_own(junit, original)
    if not campaign:
        warn_if_file_changed(original, say)
    build = new_build(original, campaign, dict(map(parse_override, settings)))
    found = CampaignFindings(original)
    if not (cases := choose_cases(found, per_mode, passes)):
        if junit:
            write_junit(junit, original, [])
        show(f"There is no {'result' if passes else 'failure'} to replay.")
        return 0
    launch, automatic = replay_launch(original, build, cases, again), build.campaign.target.kind.automatic
    with on_signals(signal.default_int_handler), driving([launch], cluster_options, say) as (plain_loop,):
        folder = plain_loop.folder
        history = plan_replay(folder, original, cases, build.campaign.target.replicates)
        loop = Loop(folder, plain_loop.heartbeat, scheduler=ReplayScheduler(folder, original, history))
        if automatic:
            drive([loop], cluster_options)
    first_runs_due = any(run.purpose == Purpose.REPLAY for run in folder.state.affordable)
    if automatic or not first_runs_due:
        if loop.stop_reason:
            say(loop.stop_reason)
        judged = judge(folder, original, history)
        verdicts = list(map(judged, cases))
        if junit:
            write_junit(junit, original, verdicts)
        show("\n".join(replay_summary(original, verdicts, judged.drift, folder.snapshot())))
        if automatic or not folder.state.affordable:
            return int(any(verdict.blocks for verdict in verdicts))
        if not output:  # standard output has the verdicts
            say("To get the sheet with those repeats, give the same command with -o FILE.")
            return 1
    require_free(output, folder.snapshot())
    runs = asking.ask(folder, None)
    write_sheet(output, folder.snapshot(), runs)
    say(
        f"Fill in the sheet, then: weakspot tell {quoted(original.path)} "
        f"{quoted(output or 'FILE')}. Then replay again for the verdict."
    )
    return 1
