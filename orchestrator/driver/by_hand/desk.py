"""What a person does to a campaign: ask for runs, tell their results, correct, retry, approve and skip."""

import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field

from orchestrator.driver.folder import Folder, Placed
from orchestrator.errors import InputError
from orchestrator.ledger.ledger import Events
from orchestrator.ledger.recovery import recover
from orchestrator.ledger.state import OPEN, Run, State
from orchestrator.tables.writing import finite_or_none


@dataclass(frozen=True)
class Told:
    """A run's outcome as a person gives it: a score, an error, or neither for a run that was skipped."""

    id: str
    score: float | None = None
    error: str = ""
    as_run: Placed | None = None  # where that is not what the ledger holds
    metrics: dict[str, float] = field(default_factory=dict)
    where: str = ""  # in the user's file

    @property
    def outcome(self) -> str:
        return "done" if self.score is not None else "error" if self.error else "skipped"


def find_run(state: State, run_id: str, where: str = "") -> Run:
    if run := state.runs.get(run_id.strip().lower()):
        return run
    ids = list(state.runs)
    known = (
        f"Its ids go from {ids[0]} to {ids[-1]}." if ids else "It has none yet; `weakspot ask` gives some."
    )
    raise InputError(
        f"{where}{': ' * bool(where)}{state.campaign.name} has no target run {run_id!r}. {known}"
    )


def _require_finite(score: float | None) -> None:
    if score is not None and not math.isfinite(score):
        raise InputError(f"The score {score} is no finite number. For a run that gave none, tell `error`.")


def ask(folder: Folder, count: int | None) -> list[Run]:
    """The open runs, then new ones up to `count`. With no count: the open runs, or else the next batch."""
    recover(folder.ledger)
    state, campaign = folder.state, folder.campaign
    if not campaign.target.manual and folder.ledger.driver() is not None:
        raise InputError(f"A driver runs the target of {folder.path}. End it with `weakspot stop`, then ask.")
    if count is None:
        batch = state.initial_left or campaign.search.batch
        count = len(state.affordable) or batch * campaign.target.replicates
    if count > len(state.affordable) and state.unplanned:
        from orchestrator.driver.by_hand.proposing import propose_until

        propose_until(folder, count)
    with folder.ledger.transaction() as events:
        runs, version = state.affordable[:count], state.campaign.target.version
        for run in runs:
            if not run.handed or run.version != version:
                events.add("handed", id=run.id, version=version)
    return runs


def tell(folder: Folder, results: Sequence[Told]) -> list[Run]:
    """Records all or none, and returns the runs that it changed. Telling the same again changes nothing."""
    recover(folder.ledger)
    changed: dict[str, tuple[Run, Told]] = {}
    with folder.ledger.transaction() as events:
        for told in results:
            _require_finite(told.score)
            run = find_run(folder.state, told.id, told.where)
            if run.id in changed:
                first = changed[run.id][1]
                if (first.outcome, first.score, first.as_run) != (told.outcome, told.score, told.as_run):
                    raise InputError(
                        f"{told.where}: {run.id} stands twice, with different entries. Keep one."
                    )
            elif run.state in ("pending", "unknown"):
                changed[run.id] = run, told
                _record(events, run, told)
            elif problem := _conflict(folder, run, told):
                raise InputError(f"{told.where}{': ' * bool(told.where)}{problem} Nothing was recorded.")
    return [run for run, _ in changed.values()]


def _record(events: Events, run: Run, told: Told) -> None:
    if told.outcome == "skipped":
        events.add("skipped", id=run.id)
        return
    if told.as_run:
        values = {name: finite_or_none(value) for name, value in told.as_run[0].items()}
        events.add("edited", id=run.id, scenario=values)
    events.add("finished", id=run.id, score=told.score, error=told.error, metrics=told.metrics)


def _same_score(told: float | None, recorded: float | None) -> bool:
    if told is None or recorded is None:
        return told is recorded
    return math.isclose(told, recorded, rel_tol=1e-14)  # a spreadsheet keeps 15 digits


def _conflict(folder: Folder, run: Run, told: Told) -> str | None:
    if run.state == "running":
        return f"{run.id} is being run by the driver now. Wait for its result."
    history = [(run.state, run.score), *((a.old_state, a.old_score) for a in run.amendments)]
    amend = f"weakspot amend {shlex.quote(str(folder.path))} --id {run.id}"
    if not any(state == told.outcome and _same_score(told.score, score) for state, score in history):
        has = (
            f"already has the result {run.score:.15g}"
            if run.score is not None
            else f"is recorded as {run.state}"
        )
        change = "--void" if told.score is None else f"--score={told.score:.15g}"
        return f"{run.id} {has}. To correct it: {amend} {change} --reason TEXT."
    if told.as_run and run.state == "done" and told.as_run != run.planned:
        return f"{run.id} is recorded with other values. Void it ({amend} --void --reason TEXT), then import the row."
    return None


def amend(folder: Folder, run_id: str, score: float | None, reason: str) -> Run:
    """With no score, the run becomes void: it is no longer learned from, and its budget is free again."""
    _require_finite(score)
    if not reason.strip():
        raise InputError("An amendment needs a reason. Say why the result changes.")
    recover(folder.ledger)
    with folder.ledger.transaction() as events:
        run = find_run(folder.state, run_id)
        if run.state in OPEN:
            raise InputError(
                f"{run.id} is {run.state} and has no result to correct. Use `weakspot tell` or `skip`."
            )
        if (run.state, run.score) != ("void" if score is None else "done", score):
            events.add("amended", id=run.id, score=score, reason=reason)
    return run


def retry(folder: Folder, run_id: str) -> Run:
    """A new run with the same scenario and seed."""
    recover(folder.ledger)
    with folder.ledger.transaction() as events:
        state = folder.state
        run, new = find_run(state, run_id), state.next_id()
        if state.replay:
            raise InputError(
                f"{run.id} belongs to a replay. To run the failures once more: weakspot replay --again"
            )
        if run.retried_as and state.runs[run.retried_as].state != "skipped":
            raise InputError(
                f"{run.id} has been retried as {run.retried_as}, which is {state.runs[run.retried_as].state}."
            )
        if run.origin == "imported":
            raise InputError(f"{run.id} was imported. Only the campaign's own runs are retried.")
        if run.state not in ("unknown", "error", "void"):
            raise InputError(f"{run.id} is {run.state}. Only unknown, error and void runs are retried.")
        if not folder.domain.admits(run.as_planned.scenario, run.as_planned.row):
            raise InputError(
                f"{run.id} no longer fits the bounds and constraints. To retry it, widen them and give `run` first."
            )
        kept = {
            key: getattr(run, key)
            for key in ("origin", "batch", "scenario", "row", "seed", "drawn", "replicate")
        }
        version = state.campaign.target.version
        events.add(
            "proposed", id=new, reason=f"a retry of {run.id}", retry_of=run.id, version=version, **kept
        )
    return state.runs[new]


def approve(folder: Folder, run_ids: Sequence[str]) -> list[Run]:
    with folder.ledger.transaction() as events:
        runs = _pending(folder.state, run_ids, "approved")
        if not folder.campaign.target.confirm:
            raise InputError(
                f"{folder.campaign.name} holds no runs for approval. Set target.confirm = true for that."
            )
        for run in runs:
            if not run.approved:
                events.add("approved", id=run.id)
    return runs


def skip(folder: Folder, run_ids: Sequence[str]) -> list[Run]:
    with folder.ledger.transaction() as events:
        runs = _pending(
            folder.state, [i for i in run_ids if find_run(folder.state, i).state != "skipped"], "skipped"
        )
        for run in runs:
            events.add("skipped", id=run.id)
    return runs


def _pending(state: State, run_ids: Sequence[str], verb: str) -> list[Run]:
    runs = list({run.id: run for run in (find_run(state, run_id) for run_id in run_ids)}.values())
    for run in runs:
        if run.state != "pending":
            raise InputError(f"{run.id} is {run.state}. Only a pending run can be {verb}.")
    return runs


def request_stop(folder: Folder) -> bool:
    """False if there is no driver to stop."""
    if (driver := folder.ledger.driver()) is None:
        return False
    with folder.ledger.transaction() as events:
        events.add("stop_requested", token=driver.get("token") or folder.state.driver or "")
    return True
