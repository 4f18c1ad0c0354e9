"""Reading a logged run: as a trace, and with the target's `scorer`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from actors.host.outcomes import Fault, as_float, describe, read_result
from actors.logs import Log, Wanted, recorded_trace
from actors.recordings import is_recording
from actors.robustness import held
from actors.traces import TIME, Column, Trace, TraceError
from orchestrator.campaign.systems import load_in_process
from orchestrator.errors import InputError
from orchestrator.operations.given import EnteredOutcome, typed_values
from orchestrator.scenarios.domain import Scenario
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.trust import why_foreign


class _ScorersLog(dict[str, list[float]]):
    """Every row has a number in each column. A column for which that fails refuses the log only if it is used."""

    def __init__(self, trace: Trace | None, log: Log | None, wanted: Wanted) -> None:
        self._time = trace[TIME] if trace else None
        self._problems: dict[str, str] = {}
        self._units: dict[str, tuple[str, str]] = {}  # the signal's name and its unit, by each key for it
        self.used_units: dict[str, str] = {}
        if log:
            self._add_columns(log)
        if trace:
            for name in [TIME, *trace.keys() & wanted.all_names]:
                self._add(name, trace[name], trace.problems.get(name))
            self._units |= {name: (name, unit) for name, unit in trace.units.items()}

    def _add_columns(self, log: Log) -> None:
        for place, (heading, name, unit) in enumerate(zip(log.headings, log.names, log.units, strict=True)):
            numbers, error = log.numbers(place)
            for key in filter(None, dict.fromkeys([heading.lower(), name.lower()])):
                twins = [other for other in log.headings if other.lower() == key]
                if twins and heading != (key if key in twins else twins[0]):
                    continue  # a heading that fits better has this key
                if len(twins) > 1 and twins.count(key) != 1:
                    error = TraceError(
                        f"{len(twins)} columns are headed {key!r}. Rename or remove all but one."
                    )
                self._add(key, numbers, str(error) if error else None)
                if unit and place != log.time_place:
                    self._units[key] = name.lower(), unit

    def _add(self, key: str, column: Column, problem: str | None) -> None:
        time = range(len(column)) if self._time is None else self._time
        values = held({TIME: time, "signal": column}, "signal")
        if problem or np.isnan(values).any():
            self.pop(key, None)
            where = f"at sample {np.isnan(values).argmax() + 1}"
            self._problems[key] = problem or f"The log's {key!r} has no number {where}. Record it throughout."
        else:
            self._problems.pop(key, None)
            self[key] = values.tolist()

    def __getitem__(self, key: str) -> list[float]:
        if key in self._problems:
            raise TraceError(self._problems[key])
        self.used_units.update([self._units[key]] if key in self._units else [])
        return super().__getitem__(key)

    def __contains__(self, key: object) -> bool:
        return key in self._problems or super().__contains__(key)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401


def _scorers_result(
    snapshot: Snapshot, scenario: Scenario, path: Path, log: _ScorersLog, trusted: bool
) -> dict[str, Any]:
    reference = snapshot.campaign.target.scorer
    assert reference
    if not trusted and (why := why_foreign(snapshot, reference)):
        raise InputError(
            f"Scoring {path.name} would run the code {reference!r}, and {why}. "
            "Read that code, and if you trust it, give the command again with --run-scorer. "
            "To trust it for good, give `weakspot run` the campaign file, with this folder as --out."
        )
    scorer = load_in_process(snapshot.settings.loaded, "target.scorer", reference, {})
    try:
        result = scorer(scenario, log)
    except ValueError:
        raise
    except Exception as error:
        raise InputError(f"{path}: the scorer raised {describe(error)}") from None
    if hasattr(result, "keys"):
        return dict(result)
    try:
        read = read_result(result, snapshot.state.requirements.needs["metrics"])
    except Fault as fault:
        raise ValueError(str(fault)) from None
    return {"invalid": read["error"].removeprefix("invalid: ")} if "invalid" in read else typed_values(read)


def score_log(
    snapshot: Snapshot, scenario: Scenario, path: Path, typed: Mapping[str, Any], *, trusted: bool
) -> EnteredOutcome:
    """`typed` holds the values and the kind that were given beside the log. A value must agree with the log's.

    `trusted` says that the user has asked for the scorer to be run, wherever it came from.
    """
    requirements = snapshot.state.requirements
    wanted, scorer = Wanted(**requirements.needs["log"]), snapshot.campaign.target.scorer
    try:
        log = None if is_recording(path) else Log.of_file(path, wanted)
        # A scorer may need no time.
        is_trace = not log or log.time_place is not None or wanted.names
        trace = (log.trace() if log else recorded_trace(path, wanted)) if is_trace else None
        scored = {}
        if scorer:
            scored = _scorers_result(
                snapshot, scenario, path, columns := _ScorersLog(trace, log, wanted), trusted
            )
            if trace:
                trace.units |= columns.used_units
        # An agreeing value gives way to the scorer's, which has all its digits.
        numbers = {name: as_float(scored.get(name)) for name in requirements.needs["metrics"]}
        logged = {
            name: value for name, value in numbers.items() if value is not None and not math.isnan(value)
        }
        requirements.require_agreement(typed, logged)
        return EnteredOutcome.of_result({**scored, **typed, **logged}, requirements, trace)
    except ValueError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
