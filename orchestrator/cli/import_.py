from pathlib import Path

import click

from orchestrator.cli.arguments import folder_argument, run_scorer_option
from orchestrator.cli.printing import quoted, say
from orchestrator.formatting import counted


@click.command("import")
@folder_argument
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--system", metavar="NAME", required=True, help="target, proxy, or a proxy's name.")
@click.option("--campaign", metavar="FILE", help="Starts DIR from this campaign, if it is new.")
@click.option("--version", metavar="TEXT", help="The build that gave the results. Default: the one in use.")
@run_scorer_option
def import_(
    path: Path, file: Path, system: str, campaign: str | None, version: str | None, run_scorer: bool
) -> None:
    """Add earlier results. They use no budget.

    FILE has the scenario's columns, or a pool's id, and the metric's. Rows that are on record are left out.
    """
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
    imported = import_results(folder, system, results, file.name, version)
    new = imported.new
    notes = f", {len(results) - new} known already" if new < len(results) else ""
    notes += f", {counted(blank, 'row')} with no result" if blank else ""
    say(f"Imported {counted(new, 'result')} of the {system} into {folder.path}{notes}.")
    if reason := earlier.why_empty(system):
        say(reason)
    for warning in earlier.warnings:
        say(warning)
    for run_id in imported.rescored:
        say(
            f"{run_id} came from {file.name}, where its scenario now has another score. Both count. To withdraw "
            f"the old one: weakspot amend {quoted(folder.path)} --id {run_id} --void --reason TEXT"
        )
    if version is not None and not folder.campaign.systems[system].counts(version):
        say(f'They are of another version. To count them, add "{version}" to `compatible`.')
