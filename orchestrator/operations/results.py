"""Recording the results that a person gives, and correcting them."""

import math
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from orchestrator.campaign.outcome import Outcome
from orchestrator.domain import Stored
from orchestrator.errors import InputError
from orchestrator.folder.folder import Folder
from orchestrator.ledger.events import Amended, Skipped
from orchestrator.ledger.ledger import Transaction
from orchestrator.ledger.recovery import recover
from orchestrator.ledger.run import OPEN, Run, RunState
from orchestrator.operations.lookup import find_run, located
from orchestrator.tables.writing import finite_or_none

TOLD_ERROR = "entered as an error"


@dataclass(frozen=True)
class Told:
    """What a person says of a run."""

    id: str
    outcome: Outcome | None  # None for a run that was skipped
    as_run: Stored | None = None  # where that is not what the ledger holds
    where: str = ""  # in the user's file

    @property
    def state(self) -> RunState:
        return "skipped" if self.outcome is None else "error" if self.outcome.error else "done"

    @property
    def metrics(self) -> Mapping[str, float]:
        return self.outcome.metrics if self.outcome else {}


def tell(folder: Folder, results: Sequence[Told]) -> list[Run]:
    """Records all or none, and returns the runs that it changed. Telling the same again changes nothing."""
    recover(folder.ledger)
    changed: dict[str, Told] = {}
    with folder.ledger.transaction() as transaction:
        for told in results:
            run = find_run(folder.state, told.id, told.where)
            if first := changed.get(run.id):
                if (first.state, first.metrics, first.as_run) != (told.state, told.metrics, told.as_run):
                    raise InputError(
                        f"{told.where}: {run.id} stands twice, with different entries. Keep one."
                    )
            elif run.state in ("pending", "unknown"):
                changed[run.id] = told
                _record(transaction, run, told)
            elif problem := _conflict(folder, run, told):
                raise InputError(located(told.where, f"{problem} Nothing was recorded."))
    return [folder.state.runs[run_id] for run_id in changed]


def _record(transaction: Transaction, run: Run, told: Told) -> None:
    if told.outcome is None:
        transaction.add(Skipped(id=run.id))
        return
    as_run = {name: finite_or_none(value) for name, value in told.as_run[0].items()} if told.as_run else None
    transaction.record_outcome(run.id, told.outcome, as_run)


def ever_had(run: Run, metrics: Mapping[str, float], tolerance: float = 1e-14) -> bool:
    """Whether the run has these values, or had them before an amendment. A spreadsheet keeps 15 digits."""
    return any(
        state == "done"
        and all(
            math.isclose(value, old.metrics.get(name, math.nan), rel_tol=tolerance)
            for name, value in metrics.items()
        )
        for state, old in run.history
    )


def _conflict(folder: Folder, run: Run, told: Told) -> str | None:
    if run.state == "running":
        return f"{run.id} is being run by the driver now. Wait for its result."
    amend, metric = (
        f"weakspot amend {shlex.quote(str(folder.path))} --id {run.id}",
        folder.campaign.failure.metric,
    )
    if told.state == "done":
        known = ever_had(run, {metric: told.metrics[metric]})
    else:
        known = any(state == told.state for state, _ in run.history)
    if not known:
        score = folder.state.score(run)
        has = f"is recorded as {run.state}" if score is None else f"already has the result {score:.15g}"
        change = f"--score={told.metrics[metric]:.15g}" if told.metrics else "--void"
        return f"{run.id} {has}. To correct it: {amend} {change} --reason TEXT."
    if told.as_run and run.state == "done" and told.as_run != run.planned:
        return f"{run.id} is recorded with other values. Void it ({amend} --void --reason TEXT), then import the row."
    return None


def amend(folder: Folder, run_id: str, metrics: Mapping[str, float] | None, reason: str) -> Run:
    """With no metrics, the run becomes void: it is no longer learned from, and its budget is free again."""
    if not reason.strip():
        raise InputError("An amendment needs a reason. Say why the result changes.")
    recover(folder.ledger)
    with folder.ledger.transaction() as transaction:
        run = find_run(folder.state, run_id)
        if run.state in OPEN:
            raise InputError(
                f"{run.id} is {run.state} and has no result to correct. Use `weakspot tell` or `skip`."
            )
        if metrics is None:
            needless = run.state == "void"
        else:
            needless = run.state == "done" and metrics.items() <= run.outcome.metrics.items()
        if not needless:
            transaction.add(
                Amended(id=run.id, metrics=None if metrics is None else dict(metrics), reason=reason)
            )
    return folder.state.runs[run.id]
