import signal
from pathlib import Path
from typing import Any

import click

from orchestrator.cli.arguments import (
    folder_argument,
    open_for_reading,
    parse_cluster_options,
    require_not_own,
    set_option,
    with_cluster_options,
)
from orchestrator.cli.printing import say, show
from orchestrator.formatting import quoted

FILE = click.Path(path_type=Path, dir_okay=False)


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
    path: Path,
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
