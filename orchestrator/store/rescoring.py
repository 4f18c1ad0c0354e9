"""Judging recorded target runs by requirements that were added or changed since, with no new run."""

import hashlib

from actors.host.messages import Result
from actors.judging import NO_TRACE, judged
from actors.protocol import RawOutcome
from orchestrator.campaign.outcome import Outcome
from orchestrator.campaign.systems import row_reader
from orchestrator.errors import WeakspotError
from orchestrator.scenarios.signals import inputs_of
from orchestrator.store.events import Rescored
from orchestrator.store.folder import Folder
from orchestrator.store.ledger import Units
from orchestrator.store.run import Run
from orchestrator.store.storage import target_trace


def rescore(folder: Folder) -> None:
    """A run that was an error only because nothing could judge it becomes a result, if something now can."""
    snapshot, target = folder.snapshot(), folder.campaign.target
    requirements = snapshot.state.requirements
    keys, needs = {requirement.key for requirement in requirements.values()}, requirements.needs
    wanting = [run for run in snapshot.state.runs.values() if _may_gain(run, keys)]
    if not wanting:
        return
    read_row = row_reader(folder.loaded, "target") if target.kind.precomputed else None
    changes = []
    for run in wanting:
        old = run.outcome
        in_pool = read_row(run.row) if read_row and not run.imported and snapshot.state.counts(run) else {}
        metrics = in_pool.get("metrics", {}) | old.metrics
        result: Result = {"metrics": metrics, "kind": old.kind or in_pool.get("kind")}
        if needs["formulas"]:
            result["trace"] = snapshot.trace_to_judge(old, requirements)
        fields = judged(result, needs, snapshot.inputs(run))
        fields["trace"], fields["units"] = old.trace, old.units
        if needs["formulas"].keys() - fields["metrics"].keys():
            fields = _from_its_own_log(folder, run, result | {"metrics": fields["metrics"]}) or fields
        # It stays a result, for requirements that may come back.
        if "error" in fields and run.state == "done":
            fields["unjudged"] = dict.fromkeys(needs["formulas"], fields.pop("error"))
        new = Outcome.of(fields)
        # A reason that is on record came from the run itself, and says more. A person returns no trace.
        reasons = {
            key: old.unjudged.get(key, why)
            for key, why in new.unjudged.items()
            if key in old.unjudged or why != NO_TRACE or not (run.operator or run.imported)
        }
        new = new.model_copy(update={"unjudged": reasons, "seconds": old.seconds})
        if new != old and not new.error:
            changes.append((run, Rescored(id=run.id, outcome=new)))
    with folder.transaction() as transaction:
        for run, event in changes:
            if folder.state.runs[run.id] is run:  # or someone has amended it meanwhile
                transaction.add(event)


def _from_its_own_log(folder: Folder, run: Run, result: Result) -> RawOutcome | None:
    """The log that the system left has all channels, and may be readable with today's `[trace]`. None if no gain."""
    if run.amendments or not (files := folder.storage.files.local(run.files)):
        return None
    result = result | {"trace": None, "folder": str(files)}
    fields = judged(
        result,
        folder.state.requirements.needs,
        inputs_of(folder.domain.signals, run.scenario),
        keep_trace=True,
    )
    units = fields.get("units", {})
    if fields["metrics"] == result["metrics"] or Units(folder.state).conflicts(run.id, units):
        return None
    content = fields.pop("trace_file")
    name = target_trace(f"{run.id}.read-{hashlib.sha256(content).hexdigest()[:10]}")
    try:
        return fields | {"trace": folder.keep_trace(name, content)}
    except WeakspotError:
        return None


def _may_gain(run: Run, keys: set[str]) -> bool:
    outcome = run.outcome
    if run.state == "error":
        return bool(outcome.metrics or outcome.trace or outcome.unjudged)
    return run.state == "done" and not keys <= outcome.metrics.keys()
