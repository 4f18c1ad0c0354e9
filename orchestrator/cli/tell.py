from pathlib import Path

import click

from orchestrator.cli.arguments import folder_argument, open_for_change, parse_score, single_option
from orchestrator.cli.printing import say
from orchestrator.errors import InputError
from orchestrator.spelling import counted


@click.command()
@folder_argument
@click.argument("file", required=False, type=click.Path(path_type=Path))
@single_option("--id", "run_id", metavar="ID", help="One run, in place of a file.")
@single_option("--score", metavar="Y", help="Its result: a number, true, false, error or skipped.")
def tell(path: Path, file: Path | None, run_id: str | None, score: str | None) -> None:
    """Record results from a run sheet, or one result.

    A file is recorded whole or not at all. Rows with no result stay open, and telling twice does no harm.
    """
    from orchestrator.cli.wording import describe_run
    from orchestrator.driver.by_hand import desk
    from orchestrator.driver.by_hand.sheets import Sheet, worded_outcome
    from orchestrator.driver.locate import folder_of_runs, locate

    if file and run_id is None and score is None:
        sheet = Sheet(open_for_change(path), file)
        if (home := folder_of_runs(locate(path), sheet.ids())) != sheet.folder.path:  # a replay's sheet
            sheet = Sheet(open_for_change(home), file)
        folder, results = sheet.folder, sheet.told()
    elif not file and run_id is not None and score is not None:
        folder = open_for_change(path, [run_id])
        scenario = folder.scenario(desk.find_run(folder.state, run_id))
        results = [
            desk.Told(
                run_id, *worded_outcome(folder, score.strip(), scenario, Path()) or (parse_score(score),)
            )
        ]
    else:
        raise InputError("Give either a FILE, or both --id and --score.")
    recorded = desk.tell(folder, results)
    for run in recorded:
        say(describe_run(folder, run) + "  as edited on the sheet" * bool(run.planned))
    known = f", {len(results) - len(recorded)} known already" * (len(results) > len(recorded))
    waiting = counted(len(folder.state.affordable), "run")
    say(f"Recorded {counted(len(recorded), 'result')}{known}; {waiting} still open.")
