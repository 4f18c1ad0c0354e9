from pathlib import Path

import click

from orchestrator.cli.arguments import (
    folder_argument,
    open_for_change,
    parse_score,
    run_scorer_option,
    single_option,
)
from orchestrator.cli.printing import say
from orchestrator.errors import InputError
from orchestrator.formatting import counted


@click.command()
@folder_argument
@click.argument("file", required=False, type=click.Path(path_type=Path))
@single_option("--id", "run_id", metavar="ID", help="One run, in place of a file.")
@single_option("--score", metavar="Y", help="Its result: a number, true, false, error or skipped.")
@run_scorer_option
def tell(path: Path, file: Path | None, run_id: str | None, score: str | None, run_scorer: bool) -> None:
    """Record results from a run sheet, or one result.

    A file is recorded whole or not at all. Rows with no result stay open, and telling twice does no harm.
    """
    from orchestrator.campaign.outcome import Outcome
    from orchestrator.cli.status_text import describe_run
    from orchestrator.folder.locate import folder_of_runs, locate
    from orchestrator.operations import results
    from orchestrator.operations.lookup import find_run
    from orchestrator.operations.sheets.reading import Sheet, is_worded, worded_outcome

    warnings = []
    if file and run_id is None and score is None:
        folder = open_for_change(path)
        sheet = Sheet(folder.recovered_snapshot(), file, run_scorer=run_scorer)
        if (home := folder_of_runs(locate(path), sheet.ids())) != folder.path:  # a replay's sheet
            folder = open_for_change(home)
            sheet = Sheet(folder.recovered_snapshot(), file, run_scorer=run_scorer)
        told, warnings = sheet.told(), sheet.warnings
    elif not file and run_id is not None and score is not None:
        folder = open_for_change(path, [run_id])
        snapshot = folder.recovered_snapshot()
        scenario = snapshot.scenario(find_run(snapshot.state, run_id))
        if is_worded(snapshot, score.strip()):
            outcome = worded_outcome(snapshot, score.strip(), scenario, Path(), run_scorer=run_scorer)
        else:
            outcome = Outcome(metrics={folder.campaign.failure.metric: parse_score(score)})
        told = [results.Told(run_id, outcome)]
    else:
        raise InputError("Give either a FILE, or both --id and --score.")
    recorded, snapshot = results.tell(folder, told), folder.snapshot()
    for run in recorded:
        say(describe_run(snapshot, run) + ("  as edited on the sheet" if run.planned else ""))
    for warning in warnings:
        say(warning)
    known = f", {len(told) - len(recorded)} known already" if len(told) > len(recorded) else ""
    waiting = counted(len(snapshot.state.affordable), "run")
    say(f"Recorded {counted(len(recorded), 'result')}{known}; {waiting} still open.")
