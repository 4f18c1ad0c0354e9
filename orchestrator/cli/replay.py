import signal
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from orchestrator.cli.arguments import folder_argument, open_for_reading, require_not_own, set_option
from orchestrator.cli.cluster_options import parse_cluster_options, with_cluster_options
from orchestrator.cli.drive import drive, on_signals
from orchestrator.cli.printing import quoted, say, show
from orchestrator.formatting import counted

if TYPE_CHECKING:
    from orchestrator.driver.replay import ReplayVerdict
    from orchestrator.ledger.run import Run
    from orchestrator.snapshot.snapshot import Snapshot

FILE = click.Path(path_type=Path, dir_okay=False)


@click.command()
@folder_argument
@click.option("--campaign", metavar="FILE", help="Names the new build. Default: the folder's own target.")
@click.option("--junit", type=FILE, help="Write the verdicts as JUnit XML.")
@click.option(
    "--per-mode", type=click.IntRange(1), metavar="N", help="Only N failures of each mode, the worst first."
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
    again: bool,
    output: Path | None,
    settings: tuple[str, ...],
    **where: Any,
) -> int:
    """Run the found failures again, with their seeds, on a new build.

    The exit status is 1 while any still fails, ends in an error or has no result yet. The campaign's own results
    stay as they are.
    """
    from orchestrator.campaign.load import parse_override
    from orchestrator.cli.junit import write_junit
    from orchestrator.cli.sheet_output import require_free, require_sheet_name, write_sheet
    from orchestrator.driver.launch import driving
    from orchestrator.driver.replay import judge, new_build, plan_replay, replay_launch
    from orchestrator.folder.locate import warn_if_file_changed
    from orchestrator.operations import asking

    require_sheet_name(output)
    original, cluster_options = open_for_reading(path), parse_cluster_options(**where)
    if junit:
        require_not_own(junit, original)
    if not campaign:
        warn_if_file_changed(original, say)
    build = new_build(original, campaign, dict(map(parse_override, settings)))
    failures, verdicts = _chosen(original, per_mode), []
    if failures:
        launch = replay_launch(original, build, failures, again)
        with on_signals(signal.default_int_handler), driving([launch], cluster_options, say) as (driven,):
            folder = driven.loop.folder
            plan_replay(folder, failures)
            if build.campaign.target.kind.automatic:
                drive([driven], cluster_options)
        if not build.campaign.target.kind.automatic and folder.state.affordable:
            require_free(output, folder.snapshot())
            runs = asking.ask(folder, None)
            write_sheet(output, folder.snapshot(), runs)
            say(
                f"Fill in the sheet, then: weakspot tell {quoted(original.path)} "
                f"{quoted(output or 'FILE')}. Then replay again for the verdict."
            )
            return 1
        if driven.loop.stop_reason:
            say(driven.loop.stop_reason)
        verdicts = judge(folder, failures)
    if junit:
        write_junit(junit, original, verdicts)
    _show(original, verdicts)
    return int(any(verdict.word in ("still failing", "error") for verdict in verdicts))


def _chosen(snapshot: "Snapshot", per_mode: int | None) -> list["Run"]:
    """A failure of any version is worth replaying; modes are known only for the version in use."""
    state = snapshot.state
    failures = [run for run in state.runs.values() if state.failed(run)]
    if not per_mode or not state.failures:
        return failures
    from orchestrator.findings.campaign_findings import CampaignFindings

    chosen = set()
    for mode in CampaignFindings(snapshot).modes:
        chosen |= set(list(dict.fromkeys([mode.worst, mode.typical, *mode.runs]))[:per_mode])
    return [run for run in failures if run.id in chosen]


def _show(snapshot: "Snapshot", verdicts: list["ReplayVerdict"]) -> None:
    from orchestrator.cli.status_text import describe_scenario

    for verdict in verdicts:
        show(
            f"{verdict.original.id}  {verdict.word:<13}  {verdict.detail} "
            f" ({describe_scenario(snapshot, verdict.original)})"
        )
    words = Counter(verdict.word for verdict in verdicts)
    tally = ", ".join(f"{count} {word}" for word, count in words.items())
    show(
        f"Replayed {counted(len(verdicts), 'failure')}: {tally}."
        if verdicts
        else "There is no failure to replay."
    )
