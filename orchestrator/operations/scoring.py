"""Reading a logged run: as a trace, and with the target's `scorer`."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from actors.host.outcomes import Fault, as_float, describe, read_result
from orchestrator.campaign.systems.user_code import load_in_process
from orchestrator.domain import Scenario
from orchestrator.errors import InputError
from orchestrator.folder.trust import why_foreign
from orchestrator.formulas import signals_of
from orchestrator.operations.given import Given, typed_values
from orchestrator.snapshot.snapshot import Snapshot
from orchestrator.tables.cells import WITH_UNIT, heading_key, is_missing, reads_as_score
from orchestrator.tables.table import Table


def _numeric_columns(table: Table) -> list[int]:
    """Those that hold mostly numbers."""
    return [
        place
        for place, heading in enumerate(table.headings)
        if heading and 2 * sum(map(reads_as_score, table.column(place))) > len(table)
    ]


def _as_trace(table: Table, signals: Sequence[str]) -> dict[str, list[float]]:
    """A heading such as `Gap (m)` stands for the signal `gap`. An empty cell is NaN."""
    names = {heading_key(name): name for name in signals}
    trace: dict[str, list[float]] = {}
    for place in _numeric_columns(table):
        heading = table.headings[place]
        with_unit = WITH_UNIT.fullmatch(heading)
        name = names.get(heading_key(with_unit[1] if with_unit else heading), " ".join(heading.split()))
        if name in trace:
            raise ValueError(f"two columns stand for {name!r}; rename or remove one")
        trace[name] = [
            math.nan if is_missing(table.cell(row, place)) else table.score(row, place)
            for row in range(len(table))
        ]
    return trace


def _scorers_result(snapshot: Snapshot, scenario: Scenario, table: Table, trusted: bool) -> dict[str, Any]:
    reference = snapshot.campaign.target.scorer
    assert reference
    if not trusted and (why := why_foreign(snapshot, reference)):
        raise InputError(
            f"Scoring {table.path.name} would run the code {reference!r}, and {why}. "
            "Read that code, and if you trust it, give the command again with --run-scorer. "
            "To trust it for good, give `weakspot run` the campaign file, with this folder as --out."
        )
    scorer = load_in_process(snapshot.settings.loaded, "target.scorer", reference, {})
    log = {
        table.headings[place].lower(): [table.score(row, place) for row in range(len(table))]
        for place in _numeric_columns(table)
    }
    try:
        result = scorer(scenario, log)
    except ValueError:
        raise
    except Exception as error:
        raise InputError(f"{table.path}: the scorer raised {describe(error)}") from None
    if hasattr(result, "keys"):
        return dict(result)
    try:
        read = read_result(result, snapshot.state.requirements.needs["metrics"])
    except Fault as fault:
        raise ValueError(str(fault)) from None
    return {"invalid": read["error"].removeprefix("invalid: ")} if "invalid" in read else typed_values(read)


def score_log(
    snapshot: Snapshot, scenario: Scenario, path: Path, typed: Mapping[str, Any], *, trusted: bool
) -> Given:
    """`typed` holds the values and the kind that were given beside the log. A value must agree with the log's.

    `trusted` says that the user has asked for the scorer to be run, wherever it came from.
    """
    requirements = snapshot.state.requirements
    signals = [
        "time",
        *(name for formula in requirements.needs["formulas"].values() for name in signals_of(formula)),
    ]
    table = Table(path, signals if len(signals) > 1 else ())
    try:
        scored = (
            _scorers_result(snapshot, scenario, table, trusted) if snapshot.campaign.target.scorer else {}
        )
        # An agreeing value gives way to the scorer's, which has all its digits.
        numbers = {name: as_float(scored.get(name)) for name in requirements.needs["metrics"]}
        logged = {
            name: value for name, value in numbers.items() if value is not None and not math.isnan(value)
        }
        requirements.require_agreement(typed, logged)
        return Given.of_result(
            {"trace": _as_trace(table, signals), **scored, **typed, **logged}, requirements
        )
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
