from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from orchestrator.cli.arguments import (
    folder_argument,
    kind_option,
    metrics_option,
    open_for_change,
    parse_values,
    run_scorer_option,
    single_option,
)
from orchestrator.cli.printing import say
from orchestrator.errors import InputError
from orchestrator.formatting import counted

if TYPE_CHECKING:
    from orchestrator.operations.given import Given
    from orchestrator.snapshot.snapshot import Snapshot


@click.command()
@folder_argument
@click.argument("file", required=False, type=click.Path(path_type=Path))
@single_option("--id", "run_id", metavar="ID", help="One run, in place of a file.")
@single_option(
    "--score",
    metavar="Y",
    help="Its result: a number, true, false, error, invalid, skipped, or a log's file.",
)
@metrics_option
@kind_option
@run_scorer_option
def tell(
    path: Path,
    file: Path | None,
    run_id: str | None,
    score: str | None,
    metrics: tuple[str, ...],
    kind: str | None,
    run_scorer: bool,
) -> None:
    """Record results from a run sheet, or one result.

    A file is recorded whole or not at all. Rows with no result stay open, and telling twice does no harm.
    """
    from orchestrator.cli.status_text import describe_run
    from orchestrator.folder.locate import folder_of_runs, locate
    from orchestrator.operations import results
    from orchestrator.operations.sheets.reading import Sheet

    warnings = []
    if file and (run_id, score, kind) == (None, None, None) and not metrics:
        folder = open_for_change(path)
        sheet = Sheet(folder.recovered_snapshot(), file, run_scorer=run_scorer)
        if (home := folder_of_runs(locate(path), sheet.ids())) != folder.path:  # a replay's sheet
            folder = open_for_change(home)
            sheet = Sheet(folder.recovered_snapshot(), file, run_scorer=run_scorer)
        told, warnings = sheet.told(), sheet.warnings
    elif not file and run_id is not None and (score is not None or metrics):
        folder = open_for_change(path, [run_id])
        told = [
            results.Told(
                run_id, _given(folder.recovered_snapshot(), run_id, score, metrics, kind, run_scorer)
            )
        ]
    else:
        raise InputError("Give either a FILE, or --id with --score or --metric.")
    recorded, snapshot = results.tell(folder, told), folder.snapshot()
    for run in recorded:
        say(describe_run(snapshot, run) + ("  as edited on the sheet" if run.planned else ""))
    for warning in warnings:
        say(warning)
    known = f", {len(told) - len(recorded)} known already" if len(told) > len(recorded) else ""
    waiting = counted(len(snapshot.state.affordable), "run")
    say(f"Recorded {counted(len(recorded), 'result')}{known}; {waiting} still open.")


def _given(
    snapshot: "Snapshot",
    run_id: str,
    score: str | None,
    metrics: Sequence[str],
    kind: str | None,
    run_scorer: bool,
) -> "Given | None":
    from orchestrator.operations.lookup import find_run
    from orchestrator.operations.sheets import entries

    scenario, text, log = snapshot.scenario(find_run(snapshot.state, run_id)), (score or "").strip(), None
    if entries.is_word(text):
        if metrics or kind:
            raise InputError(
                f"--score {text} says that the run has no result. Leave out --metric and --kind."
            )
        return entries.given_by_word(text)
    if entries.is_log(snapshot, text):
        log, score = entries.log_path(Path(), text), None
    values = parse_values(snapshot.state.requirements, score, metrics)
    typed = {**values, "kind": kind} if kind else values
    return entries.given_by_values(snapshot, typed, log, scenario, run_scorer=run_scorer)
