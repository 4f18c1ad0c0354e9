from pathlib import Path

import click

from orchestrator.cli.arguments import folder_argument, run_scorer_option
from orchestrator.cli.printing import say
from orchestrator.formatting import counted, quoted


@click.command("import")
@folder_argument
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--system", metavar="NAME", required=True, help="target, proxy, or a proxy's name.")
@click.option("--campaign", metavar="FILE", help="Starts DIR from this campaign, if it is new.")
@click.option(
    "--version",
    metavar="TEXT",
    help="The build that gave the results. Needed where the system has a version.",
)
@click.option("--corrected", is_flag=True, help="Take changed rows for corrections, where that is in doubt.")
@run_scorer_option
def import_(
    path: Path,
    file: Path,
    system: str,
    campaign: str | None,
    version: str | None,
    corrected: bool,
    run_scorer: bool,
) -> None:
    """Add earlier results. They use no budget.

    FILE has the scenario's columns, or a pool's id, and the metric's. Rows that are on record are left out,
    and a row that was corrected amends its run.
    """
    from orchestrator.cli.status_text import describe_run
    from orchestrator.folder.locate import open_or_start, warn_if_file_changed
    from orchestrator.operations.importing import import_results
    from orchestrator.operations.lookup import require_system
    from orchestrator.operations.sheets.earlier import EarlierFile

    folder = open_or_start(path, campaign, draft=True)
    warn_if_file_changed(folder, say)
    require_system(folder.campaign, system)
    earlier = EarlierFile(folder.recovered_snapshot(), file, run_scorer=run_scorer)
    results, blank = earlier.results(system, version)
    if folder.path is None:
        folder = open_or_start(path, campaign)
    imported = import_results(folder, system, results, file.name, corrected=corrected)
    new, known = imported.new, len(results) - imported.new - len(imported.corrected)
    notes = f", {len(imported.corrected)} corrected" if imported.corrected else ""
    notes += f", {known} known already" if known else ""
    notes += f", {counted(blank, 'row')} with no result" if blank else ""
    say(f"Imported {counted(new, 'result')} of the {system} into {folder.path}{notes}.")
    if reason := earlier.why_empty(system):
        say(reason)
    for warning in earlier.warnings:
        say(warning)
    snapshot = folder.snapshot()
    for run_id in imported.corrected:
        say(f"Amended, as its row has changed: {describe_run(snapshot, snapshot.state.runs[run_id])}")
    if imported.gone:
        say(
            f"{file.name} no longer has the rows of {', '.join(imported.gone)}, which still count. To withdraw "
            f"one: weakspot amend {quoted(folder.path)} --id {imported.gone[0]} --void --reason TEXT"
        )
    if version is not None and not folder.campaign.systems[system].counts(version):
        say(f'They are of another version. To count them, add "{version}" to `compatible`.')
