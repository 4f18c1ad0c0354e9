"""Judging recorded target runs by requirements that were added or changed since, with no new run."""

from actors.judging import judged
from orchestrator.campaign.outcome import Outcome
from orchestrator.folder.folder import Folder
from orchestrator.ledger.events import Rescored
from orchestrator.ledger.run import Run


def rescore(folder: Folder) -> None:
    """A run that was an error only because nothing could judge it becomes a result, if something now can."""
    snapshot, target = folder.snapshot(), folder.campaign.target
    requirements = snapshot.state.requirements
    wanting = [
        run for run in snapshot.state.runs.values() if _may_gain(run, {r.key for r in requirements.values()})
    ]
    if not wanting:
        return
    needs, read_row = (
        requirements.needs,
        target.kind.row_reader(folder.loaded) if target.kind.precomputed else None,
    )
    changes = []
    for run in wanting:
        old = run.outcome
        in_pool = read_row(run.row) if read_row and not run.imported and snapshot.state.counts(run) else {}
        result = {
            "metrics": in_pool.get("metrics", {}) | old.metrics,
            "kind": old.kind or in_pool.get("kind"),
        }
        if needs["formulas"]:
            result["trace"] = snapshot.trace(old.trace)
        fields = judged(result, needs)
        if (
            "error" in fields and run.state == "done"
        ):  # it stays a result, for requirements that may come back
            fields["unjudged"] = dict.fromkeys(needs["formulas"], fields.pop("error"))
        new = Outcome(**fields, trace=old.trace, seconds=old.seconds)
        # A reason that is on record came from the run itself, and says more.
        new = new.model_copy(
            update={"unjudged": {k: old.unjudged.get(k, why) for k, why in new.unjudged.items()}}
        )
        if new != old and not new.error:
            changes.append((run, Rescored(id=run.id, outcome=new)))
    with folder.ledger.transaction() as transaction:
        for run, event in changes:
            if folder.state.runs[run.id] is run:  # or someone has amended it meanwhile
                transaction.add(event)


def _may_gain(run: Run, keys: set[str]) -> bool:
    outcome = run.outcome
    if run.state == "error":
        return bool(outcome.metrics or outcome.trace)
    return run.state == "done" and not keys <= outcome.metrics.keys()
