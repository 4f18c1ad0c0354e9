"""Correcting a run's result or its scenario, on the record."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from actors.judging import judged, tidy_kind
from actors.traces import trace_file
from orchestrator.campaign.requirements import ROBUSTNESS
from orchestrator.errors import InputError
from orchestrator.operations.entries import EnteredOutcome
from orchestrator.operations.steering import conclude, find_run
from orchestrator.scenarios.domain import Scenario
from orchestrator.store.events import Amended, Skipped
from orchestrator.store.folder import Folder
from orchestrator.store.ledger import Transaction
from orchestrator.store.recovery import recover
from orchestrator.store.run import OPEN, Run
from orchestrator.tables.writing import finite_or_none


@dataclass(frozen=True)
class Correction:
    """What changes. All else stays, except that nothing of a void run's old result comes back."""

    values: Mapping[str, float] = field(default_factory=dict)  # by the metrics' names
    emptied: Collection[str] = ()  # metrics that were not measured after all
    kind: str | None = None
    log: EnteredOutcome | None = None  # what the right log gives, or a corrected file's row
    scenario: Scenario | None = None  # as really run


def amend(folder: Folder, run_id: str, correction: Correction | None, reason: str) -> Run:
    """With no correction the run becomes void, and its budget is free again."""
    if not reason.strip():
        raise InputError("An amendment needs a reason. Say why the result changes.")
    recover(folder)
    with folder.transaction() as transaction:
        run = find_run(folder.state, run_id)
        if run.state in OPEN:
            raise InputError(
                f"{run.id} is {run.state} and has no result to correct. Use `weakspot tell` or `skip`."
            )
        if is_in_effect(folder, run, correction):
            return run
        if correction is None:
            transaction.add(Amended(id=run.id, metrics=None, reason=reason))
        else:
            transaction.add(event := amendment(folder, transaction, run, correction, reason))
            retry = folder.state.last_try(run)
            if event.scenario is not None and retry.state == "pending" and not retry.handed:
                transaction.add(Skipped(id=retry.id))  # it has the wrong values
    conclude(folder)
    return folder.state.runs[run.id]


def is_in_effect(folder: Folder, run: Run, correction: Correction | None) -> bool:
    """Whether the run is as the correction would leave it."""
    if correction is None:
        return run.state == "void"
    requirements, log = folder.state.requirements, correction.log
    known = requirements.named(run.outcome.metrics) if run.state == "done" else {}
    values = requirements.keyed(correction.values) | dict(log.metrics if log else {})
    return (
        values.items() <= requirements.keyed(known).items()
        and not (known.keys() & {*correction.emptied} and not log)
        and (correction.kind is None or tidy_kind(correction.kind) == run.outcome.kind)
        and (not log or _has_trace(folder, run, log))
        and _changed_scenario(folder, run, correction.scenario) is None
    )


def amendment(
    folder: Folder, transaction: Transaction, run: Run, correction: Correction, reason: str
) -> Amended:
    """The event that makes the correction. A new trace is put in the folder."""
    requirements, old, log = folder.state.requirements, run.outcome, correction.log
    scenario = _changed_scenario(folder, run, correction.scenario)
    if log and log.outcome.error:
        raise InputError(
            f"That log gives no result ({log.outcome.error}). To withdraw the old one, make it void."
        )
    metrics = requirements.keyed(correction.values) | dict(log.metrics if log else {})
    kind = tidy_kind(correction.kind) if correction.kind is not None else (log and log.outcome.kind) or None
    if not metrics and run.state != "done":
        if kind or scenario is None:
            raise InputError(f"{run.id} is {run.state}, and has no result to change. Give its values.")
        return Amended(id=run.id, metrics={}, scenario=scenario, reason=reason)
    trace = None
    if run.state == "void":
        removed, kind, trace = old.metrics.keys() - metrics.keys(), kind or "", ""
    else:
        removed = {requirements.keys_by_metric[name] for name in correction.emptied} - metrics.keys()
        removed &= old.metrics.keys()
        if log and log.trace_file:  # formulas that are no longer required were judged on the wrong log too
            removed |= {key for key in old.metrics if key.startswith(ROBUSTNESS)} - metrics.keys()
        # The scorer's kind and further metrics go with the old log. A log with no time has left no trace.
        if log and log.scored and (old.trace or not log.trace_file):
            removed |= old.metrics.keys() - metrics.keys() - {*requirements.keys_by_metric.values()}
            kind = kind or ""
    if not ((old.metrics.keys() - removed) | metrics.keys()) & {*requirements.keys_by_metric.values()}:
        raise InputError(f"That would leave {run.id} with no value. To withdraw its result, make it void.")
    try:
        requirements.require_telling(correction.values)
    except ValueError as problem:
        raise InputError(f"{problem}.") from None
    if not (log and log.trace_file) and run.state != "void":
        typed = correction.values or requirements.named(metrics)
        metrics |= _as_logged(folder, run, typed, correction.emptied)
    if log and log.trace_file:  # under a name of its own, as the old result stays on record
        trace = log.kept_in(folder, transaction, run.id, f".amended-{len(run.amendments) + 1}").trace
    return Amended(
        id=run.id,
        metrics=metrics,
        kind=kind,
        removed=sorted(removed),
        trace=trace,
        units=log.outcome.units if log and trace else {},
        scenario=scenario,
        reason=reason,
    )


def _changed_scenario(folder: Folder, run: Run, scenario: Scenario | None) -> Scenario | None:
    """As `Amended` holds it."""
    if scenario is None or scenario == folder.domain.values(run.stored):
        return None
    if run.planned and scenario == folder.domain.values(run.planned):
        return {}
    return {name: finite_or_none(value) for name, value in scenario.items()}


def _as_logged(
    folder: Folder, run: Run, values: Mapping[str, float], emptied: Collection[str]
) -> dict[str, float]:
    """The kept trace's robustness for each formula among `values`, which must not contradict it."""
    requirements = folder.state.requirements
    trace = folder.snapshot().trace_to_judge(run.outcome, requirements)
    logged = requirements.named(judged({"metrics": {}, "trace": trace}, requirements.needs)["metrics"])
    for name, value in logged.items():
        agrees = requirements.agree(name, values.get(name, value), value)
        if not agrees or (name in emptied and run.state == "done"):
            raise InputError(
                f"The log of {run.id} gives {name} = {value:.6g}. If that log is wrong, amend the run with "
                "the right one; or make the run void, and then amend it with its values."
            )
    return requirements.keyed({name: value for name, value in logged.items() if name in values})


def _has_trace(folder: Folder, run: Run, log: EnteredOutcome) -> bool:
    kept = folder.snapshot().trace(run.outcome.trace)
    return kept is not None and (trace_file(kept), run.outcome.units) == (log.trace_file, log.outcome.units)
