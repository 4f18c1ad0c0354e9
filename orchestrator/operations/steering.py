"""Deciding what is run: retrying, approving, skipping and stopping."""

from collections.abc import Sequence

from orchestrator.campaign.model import Campaign
from orchestrator.errors import InputError, suggest
from orchestrator.store.events import Approved, Decided, Purpose, Skipped, StopRequested
from orchestrator.store.folder import Folder
from orchestrator.store.recovery import recover, recover_stray_receipts
from orchestrator.store.run import Run
from orchestrator.store.state import State


def located(where: str, message: str) -> str:
    """With the place in the user's file in front, if there is one."""
    return f"{where}: {message}" if where else message


def find_run(state: State, run_id: str, where: str = "") -> Run:
    if run := state.runs.get(run_id.strip().lower()):
        return run
    ids = list(state.runs)
    known = (
        f"Its ids go from {ids[0]} to {ids[-1]}." if ids else "It has none yet; `weakspot ask` gives some."
    )
    raise InputError(located(where, f"{state.campaign.name} has no target run {run_id!r}. {known}"))


def require_system(campaign: Campaign, name: str) -> None:
    if name not in campaign.systems:
        raise InputError(f"{campaign.name} has no system {name!r}. {suggest(name, campaign.systems)}")


def require_free_id(state: State) -> None:
    """A run that the ledger lacks is known only by its id, which must go to the scenario that had it."""
    if state.next_id() in state.made_before and state.unplanned:
        raise InputError(
            f"{state.next_id()} was made before the ledger was restored, and is not on record yet. "
            "Give `weakspot run` first, which holds it as unknown."
        )


def conclude(folder: Folder) -> None:
    """Notes an answer that a person's entry has brought about, since no driver may be there to look."""
    if not (folder.campaign.compare or folder.campaign.search.level) or folder.state.decided:
        return
    from orchestrator.planning.deciding import answer_of

    snapshot = folder.snapshot()
    if answer := answer_of(snapshot):
        with folder.transaction() as transaction:
            if folder.state.records == snapshot.state.records:
                transaction.add(Decided(answer=answer))


def retry(folder: Folder, run_id: str) -> Run:
    """A new run with the same seed and scenario: as it was really run, where a person edited it."""
    recover(folder)
    with folder.transaction() as transaction:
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
        if run.imported:
            raise InputError(f"{run.id} was imported. Only the campaign's own runs are retried.")
        if run.state not in ("unknown", "error", "void"):
            raise InputError(f"{run.id} is {run.state}. Only unknown, error and void runs are retried.")
        if not folder.domain.meets_constraints(run.stored, and_bounds=True):
            raise InputError(
                f"{run.id} no longer fits the bounds and constraints. To retry it, widen them and give `run` first."
            )
        require_free_id(state)
        changes = {"id": new, "purpose": Purpose.RETRY, "parent": run.id, "reason": f"a retry of {run.id}"}
        transaction.add(run.proposal.model_copy(update=changes | {"version": state.campaign.target.version}))
    return state.runs[new]


def approve(folder: Folder, run_ids: Sequence[str]) -> list[Run]:
    recover_stray_receipts(folder)
    with folder.transaction() as transaction:
        runs = _pending(folder.state, run_ids, "approved")
        if not folder.campaign.target.confirm:
            raise InputError(
                f"{folder.campaign.name} holds no runs for approval. Set target.confirm = true for that."
            )
        transaction.add(*(Approved(id=run.id) for run in runs if not run.approved))
    return runs


def skip(folder: Folder, run_ids: Sequence[str]) -> list[Run]:
    recover_stray_receipts(folder)
    with folder.transaction() as transaction:
        unskipped = [run_id for run_id in run_ids if find_run(folder.state, run_id).state != "skipped"]
        runs = _pending(folder.state, unskipped, "skipped")
        transaction.add(*(Skipped(id=run.id) for run in runs))
    conclude(folder)
    return runs


def _pending(state: State, run_ids: Sequence[str], verb: str) -> list[Run]:
    runs = list({run.id: run for run in (find_run(state, run_id) for run_id in run_ids)}.values())
    for run in runs:
        if run.state != "pending":
            raise InputError(f"{run.id} is {run.state}. Only a pending run can be {verb}.")
    return runs


def request_stop(folder: Folder) -> bool:
    """False if there is no driver to stop."""
    if (driver := folder.driver()) is None:
        return False
    with folder.transaction() as transaction:
        transaction.add(StopRequested(token=driver.get("token") or folder.state.driver or ""))
    return True
