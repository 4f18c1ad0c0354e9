"""The commands that change a campaign's runs: their results first, and then what is to be run."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from orchestrator.cli.arguments import (
    PATH,
    folder_argument,
    id_option,
    ids_option,
    kind_option,
    metrics_option,
    open_for_change,
    parse_values,
    run_scorer_option,
    single_option,
)
from orchestrator.cli.main import say
from orchestrator.errors import InputError
from orchestrator.formatting import counted, quoted
from orchestrator.store.location import Location

if TYPE_CHECKING:
    from orchestrator.operations.entries import EnteredOutcome
    from orchestrator.store.snapshot import Snapshot


@click.command()
@folder_argument
@click.argument("file", required=False, type=PATH)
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
    path: Location,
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
    from orchestrator.cli.status_text import describe_answer, describe_run
    from orchestrator.operations import results
    from orchestrator.operations.sheets.reading import Sheet
    from orchestrator.store.locate import folder_of_runs, locate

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
        given = _given(folder.recovered_snapshot(), run_id, score, metrics, kind, run_scorer)
        told = [results.ResultEntry(run_id, given)]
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
    if snapshot.state.decided:
        say(describe_answer(snapshot.state))


def _given(
    snapshot: "Snapshot",
    run_id: str,
    score: str | None,
    metrics: Sequence[str],
    kind: str | None,
    trusted: bool,
) -> "EnteredOutcome | None":
    from orchestrator.operations import entries
    from orchestrator.operations.steering import find_run

    scenario, text = snapshot.scenario(find_run(snapshot.state, run_id)), (score or "").strip()
    if entries.is_word(text):
        if metrics or kind:
            raise InputError(
                f"--score {text} says that the run has no result. Leave out --metric and --kind."
            )
        return entries.given_by_word(text)
    log = entries.log_named(snapshot, text)
    values = parse_values(snapshot.state.requirements, None if log else score, metrics)
    return entries.given_by_values(
        snapshot, {**values, "kind": kind} if kind else values, log, scenario, trusted
    )


@click.command("import")
@folder_argument
@click.argument("file", type=PATH)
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
    path: Location,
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
    from orchestrator.operations.importing import import_results
    from orchestrator.operations.sheets.import_file import ImportFile
    from orchestrator.operations.steering import require_system
    from orchestrator.store.locate import open_or_start, warn_if_file_changed

    folder = open_or_start(path, campaign, draft=True)
    warn_if_file_changed(folder, say)
    require_system(folder.campaign, system)
    earlier = ImportFile(folder.recovered_snapshot(), file, run_scorer=run_scorer)
    results, blank = earlier.results(system, version)
    if not folder.storage.durable:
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


@click.command()
@folder_argument
@id_option
@single_option("--score", metavar="Y", help="The right result: a number, true, false, or a log's file.")
@click.option(
    "--metric",
    "metrics",
    metavar="NAME=Y",
    multiple=True,
    help="One of several values; NAME= takes it away. May be repeated.",
)
@kind_option
@click.option(
    "--as-run", metavar="NAME=VALUE", multiple=True, help="A parameter as it was really run. May be repeated."
)
@click.option("--void", is_flag=True, help="The run doesn't count, and its budget is free again.")
@click.option("--reason", metavar="TEXT", required=True, help="Why. It is kept with the old result.")
@run_scorer_option
def amend(
    path: Location,
    run_id: str,
    score: str | None,
    metrics: tuple[str, ...],
    kind: str | None,
    as_run: tuple[str, ...],
    void: bool,
    reason: str,
    run_scorer: bool,
) -> None:
    """Correct a target run's result, on the record."""
    from orchestrator.cli.status_text import describe_run
    from orchestrator.operations import amending, edits, entries
    from orchestrator.operations.steering import find_run

    if void == (score is not None or bool(metrics or as_run) or kind is not None):
        raise InputError("Give either --score, --metric, --kind or --as-run; or --void.")
    folder, correction = open_for_change(path, [run_id]), None
    if not void:
        snapshot = folder.recovered_snapshot()
        requirements, log = snapshot.state.requirements, None
        recorded = snapshot.scenario(find_run(snapshot.state, run_id))
        scenario = edits.typed_over(snapshot.domain, recorded, _texts_by_name(as_run))
        file = entries.log_named(snapshot, score.strip()) if score else None
        empties = {f"{name}=": name for name in requirements.keys_by_metric}
        values = parse_values(requirements, None if file else score, [m for m in metrics if m not in empties])
        if file:
            log = entries.given_by_values(snapshot, values, file, scenario, run_scorer)
        emptied = [empties[text] for text in metrics if text in empties]
        correction = amending.Correction(values, emptied, kind, log, scenario)
    run = amending.amend(folder, run_id, correction, reason)
    say(describe_run(folder.snapshot(), run))


def _texts_by_name(as_run: Sequence[str]) -> dict[str, str]:

    texts = {}
    for given in as_run:
        name, equals, text = (part.strip() for part in given.partition("="))
        if not equals or name in texts:
            raise InputError(f"--as-run {given}: give each parameter once, as NAME=VALUE.")
        texts[name] = text
    return texts


# What is to be run.


@click.command()
@folder_argument
@ids_option
def approve(path: Location, run_ids: tuple[str, ...]) -> None:
    """Let a held run start."""
    from orchestrator.operations import steering
    from orchestrator.store.text import describe_scenario

    folder = open_for_change(path, run_ids)
    for run in steering.approve(folder, run_ids):
        say(f"{run.id} may start ({describe_scenario(folder.snapshot(), run)}).")
    if folder.driver() is None:
        say(f"No driver runs now. It starts at once with the next: weakspot run {quoted(folder.path)}")


@click.command()
@folder_argument
@id_option
def retry(path: Location, run_id: str) -> None:
    """Try an unknown, error or void run again, as a new run."""
    from orchestrator.operations import steering
    from orchestrator.store.text import shrink_command

    folder = open_for_change(path, [run_id])
    run, state, place = steering.retry(folder, run_id), folder.state, quoted(folder.path)
    say(f"{run.retry_of} will be tried again as {run.id}, with the same seed.")
    if run.shrink is not None:
        shrink = state.shrinks[run.shrink]
        more = "" if run in shrink.affordable else f" --runs {shrink.used + len(shrink.open)}"
        say(f"Next: {shrink_command(folder.snapshot(), shrink)}{more}")
    elif run not in state.affordable:
        say(
            "The budget doesn't cover it. Raise that: "
            f"weakspot run {place} --set target.runs={state.used + len(state.open)}"
        )
    elif not folder.campaign.target.kind.automatic:
        say(f"Next: weakspot ask {place}")
    elif folder.driver() is None:
        say(f"Next: weakspot run {place}")


@click.command()
@folder_argument
@ids_option
def skip(path: Location, run_ids: tuple[str, ...]) -> None:
    """Drop a pending run. Another scenario takes its place."""
    from orchestrator.operations import steering

    say(f"Skipped {counted(len(steering.skip(open_for_change(path, run_ids), run_ids)), 'run')}.")


@click.command()
@folder_argument
def stop(path: Location) -> None:
    """End the driver after the runs under way."""
    from orchestrator.operations import steering

    folder = open_for_change(path)
    say(
        "The driver stops after the runs under way."
        if steering.request_stop(folder)
        else f"{folder.path} has no driver."
    )
