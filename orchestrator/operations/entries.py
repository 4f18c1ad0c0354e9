"""A run's outcome as a person enters it: a word, values or a log, before it is on record."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from actors.host.outcomes import INVALID, Fault, as_float, describe, invalid_outcome, read_result
from actors.judging import NO_TRACE, judged
from actors.logs import Log, Wanted, recorded_trace
from actors.protocol import RawOutcome
from actors.recordings import is_recording
from actors.robustness import UNDECIDED, held
from actors.traces import TIME, Column, Inputs, Trace, TraceError
from orchestrator.campaign.outcome import Outcome
from orchestrator.campaign.requirements import Requirements
from orchestrator.campaign.systems import load_in_process
from orchestrator.errors import InputError
from orchestrator.scenarios.domain import Scenario
from orchestrator.scenarios.signals import inputs_of, with_signals
from orchestrator.store.folder import Folder
from orchestrator.store.ledger import Transaction
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.storage import target_trace
from orchestrator.store.trust import why_foreign

TOLD_ERROR = "entered as an error"
NO_LOG = "neither a log nor the formula's value was given. Tell either once you have it"


def typed_values(read: Mapping[str, Any]) -> dict[str, float]:
    """The metrics that `read_result` found, with booleans as booleans."""
    truths = read.get("truths", ())
    return {name: bool(value) if name in truths else value for name, value in read["metrics"].items()}


def _reword_for_a_person(fields: RawOutcome, read: Mapping[str, Any], requirements: Requirements) -> None:
    """`judged` tells a system how to return a missing value. A person has only not given it yet."""
    unjudged, names = fields.get("unjudged", {}), requirements.keys_by_metric
    # Among other names may be a misspelled one, and `judged` lists them.
    has_other_names = {*read["metrics"], *read.get("dropped", ())} - names.keys()
    awaited = {*requirements.needs["metrics"]} - {*read.get("dropped", ())}
    for key, why in unjudged.items():
        if why == NO_TRACE:
            unjudged[key] = NO_LOG
        elif key in awaited and not has_other_names:
            unjudged[key] = f"no value was given for {key}. Tell it once you have it"
    if fields.get("error") == NO_TRACE:
        fields["error"] = NO_LOG


@dataclass(frozen=True)
class EnteredOutcome:
    outcome: Outcome
    trace_file: bytes = b""
    scored: bool = False  # the campaign's scorer made it from a log

    @staticmethod
    def of_error(text: str) -> "EnteredOutcome":
        return EnteredOutcome(Outcome(error=text or TOLD_ERROR))

    @staticmethod
    def of_invalid(why: str | None) -> "EnteredOutcome":
        return EnteredOutcome(Outcome.of(invalid_outcome(why)))

    @staticmethod
    def of_result(
        result: Any, requirements: Requirements, trace: Trace | None = None, inputs: Inputs | None = None
    ) -> "EnteredOutcome":
        """From what a system might return, and the `trace` of its log. A formula's value may be given by its name.

        Raises ValueError where no requirement could judge it, or a value is unusable or contradicts the trace. A person
        can give it again, so it is not recorded as an error.
        """
        needs = requirements.needs
        try:
            read = read_result(result, needs["metrics"] or list(requirements.keys_by_metric), with_trace=True)
        except Fault as fault:
            raise ValueError(str(fault)) from None
        if read.get("invalid"):
            return EnteredOutcome(Outcome.of(read))
        if read.get("trace") is None:
            read["trace"] = trace
        values, has_trace = typed_values(read), read.get("trace") is not None
        requirements.require_telling(values)
        metrics = requirements.keyed(values)
        if has_trace:
            metrics = {key: value for key, value in metrics.items() if key not in needs["formulas"]}
        fields = judged(read | {"metrics": metrics}, needs, inputs, keep_trace=True)
        _reword_for_a_person(fields, read, requirements)
        is_failure = any(r.fails(fields["metrics"].get(r.key, math.nan)) for r in requirements.values())
        for key, why in fields.get("unjudged", {}).items():
            if key in read.get("dropped", ()):
                raise ValueError(why)
            # A failure is not refused because the crash has cut another formula short.
            if key in needs["formulas"] and has_trace and not (is_failure and why.startswith(UNDECIDED)):
                raise ValueError(why)
        if "error" in fields:
            raise ValueError(fields["error"])
        if has_trace:
            requirements.require_agreement(values, requirements.named(fields["metrics"]))
        return EnteredOutcome(Outcome.of(fields), fields.get("trace_file", b""))

    @property
    def metrics(self) -> Mapping[str, float]:
        return self.outcome.metrics

    def kept_in(self, folder: Folder, transaction: Transaction, run_id: str, suffix: str = "") -> Outcome:
        """The outcome to record, once its trace is in the folder."""
        for conflict in transaction.units.conflicts(run_id, self.outcome.units).values():
            raise InputError(conflict)
        if not self.trace_file:
            return self.outcome
        name = folder.keep_trace(target_trace(run_id + suffix), self.trace_file)
        return self.outcome.model_copy(update={"trace": name})


# Reading a logged run: as a trace, and with the target's `scorer`.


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


def _score_log(
    snapshot: Snapshot, scenario: Scenario, path: Path, typed: Mapping[str, Any], *, trusted: bool
) -> EnteredOutcome:
    """`typed` holds the values and the kind that were given beside the log. A value must agree with the log's.

    `trusted` says that the user has asked for the scorer to be run, wherever it came from.
    """
    requirements, signals = snapshot.state.requirements, snapshot.domain.signals
    wanted, scorer = Wanted(**requirements.needs["log"]), snapshot.campaign.target.scorer
    try:
        log = None if is_recording(path) else Log.of_file(path, wanted)
        # A scorer may need no time.
        is_trace = not log or log.time_place is not None or wanted.names
        trace = (log.trace() if log else recorded_trace(path, wanted)) if is_trace else None
        scored = {}
        if scorer:
            columns = _ScorersLog(trace, log, wanted)
            scored = _scorers_result(snapshot, with_signals(signals, scenario), path, columns, trusted)
            if trace:
                trace.units |= columns.used_units
        # An agreeing value gives way to the scorer's, which has all its digits.
        numbers = {name: as_float(scored.get(name)) for name in requirements.needs["metrics"]}
        logged = {name: y for name, y in numbers.items() if y is not None and not math.isnan(y)}
        requirements.require_agreement(typed, logged)
        entered = EnteredOutcome.of_result(
            {**scored, **typed, **logged}, requirements, trace, inputs_of(signals, scenario)
        )
        return replace(entered, scored=bool(scorer))
    except ValueError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


# What may be entered as a run's result, in a cell or on the command line.


SKIPPED = re.compile(r"skip(ped)?", re.IGNORECASE)
ERROR = re.compile(r"error(?:\s*[:,-]\s*(.*))?", re.IGNORECASE | re.DOTALL)
LOG_FILE = re.compile(
    r".+\.(csv|tsv|txt|dat|log|jsonl|xlsx|parquet|npz|mcap|db3|bag|mf4|mdf|ulg)", re.IGNORECASE
)


def is_word(text: str) -> bool:
    """Whether it says that the run has no result."""
    return bool(SKIPPED.fullmatch(text) or ERROR.fullmatch(text) or INVALID.fullmatch(text))


def takes_logs(snapshot: Snapshot) -> bool:
    """Whether the target's scorer or a formula can judge one."""
    requirements = snapshot.state.requirements.values()
    return bool(snapshot.campaign.target.scorer) or any(requirement.holds for requirement in requirements)


def log_named(snapshot: Snapshot, text: str, beside: Path = Path()) -> Path | None:
    """The file, or the bag's folder, if the text names a log that can be judged."""
    if not takes_logs(snapshot):
        return None
    path = beside / os.path.expanduser(text)
    return path if LOG_FILE.fullmatch(text) or os.path.isfile(path / "metadata.yaml") else None


def given_by_word(text: str) -> EnteredOutcome | None:
    """None for a run that was skipped."""
    if found := INVALID.fullmatch(text):
        return EnteredOutcome.of_invalid(found[1])
    found = ERROR.fullmatch(text)
    return EnteredOutcome.of_error(found[1]) if found else None


def given_by_values(
    snapshot: Snapshot, typed: Mapping[str, Any], log: Path | None, scenario: Scenario, run_scorer: bool
) -> EnteredOutcome:
    """`typed` holds numbers by their metrics' names, and perhaps a `kind`."""
    if log:
        return _score_log(snapshot, scenario, log, typed, trusted=run_scorer)
    try:
        return EnteredOutcome.of_result(typed, snapshot.state.requirements)
    except ValueError as problem:
        raise InputError(f"{str(problem).rstrip('.')}.") from None
