import signal
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from orchestrator.cli.arguments import folder_argument, open_for_reading, require_not_own, set_option
from orchestrator.cli.drive import drive, on_signals
from orchestrator.cli.placement import placement_of, placement_options
from orchestrator.cli.printing import quoted, say, show
from orchestrator.spelling import counted

if TYPE_CHECKING:
    from orchestrator.driver.folder import Folder
    from orchestrator.driver.replay import Verdict
    from orchestrator.ledger.state import Run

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
@placement_options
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
    from orchestrator.driver.by_hand import desk
    from orchestrator.driver.launch import driving
    from orchestrator.driver.locate import warn_if_file_changed
    from orchestrator.driver.replay import book_replay, judge, new_build, plan_replay

    require_sheet_name(output)
    original, placement = open_for_reading(path), placement_of(**where)
    if junit:
        require_not_own(junit, original)
    if not campaign:
        warn_if_file_changed(original, say)
    build = new_build(original, campaign, dict(map(parse_override, settings)))
    failures, verdicts = _chosen(original, per_mode), []
    if failures:
        booking = book_replay(original, build, failures, again)
        with on_signals(signal.default_int_handler), driving([booking], placement, say) as (driven,):
            folder = driven.loop.folder
            plan_replay(folder, failures)
            if not build.campaign.target.manual:
                drive([driven], placement)
        if build.campaign.target.manual and folder.state.affordable:
            require_free(output, folder)
            write_sheet(output, folder, desk.ask(folder, None))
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


def _chosen(folder: "Folder", per_mode: int | None) -> list["Run"]:
    """A failure of any version is worth replaying; modes are known only for the version in use."""
    state = folder.state
    failures = [run for run in state.runs.values() if state.failed(run)]
    if not per_mode or not state.failures:
        return failures
    from orchestrator.report import findings

    chosen = set()
    for mode in findings(folder).modes:
        chosen |= set(list(dict.fromkeys([mode.worst, mode.typical, *mode.runs]))[:per_mode])
    return [run for run in failures if run.id in chosen]


def _show(folder: "Folder", verdicts: list["Verdict"]) -> None:
    from orchestrator.cli.wording import describe_scenario

    for verdict in verdicts:
        show(
            f"{verdict.original.id}  {verdict.word:<13}  {verdict.detail} "
            f" ({describe_scenario(folder, verdict.original)})"
        )
    words = Counter(verdict.word for verdict in verdicts)
    tally = ", ".join(f"{count} {word}" for word, count in words.items())
    show(
        f"Replayed {counted(len(verdicts), 'failure')}: {tally}."
        if verdicts
        else "There is no failure to replay."
    )
