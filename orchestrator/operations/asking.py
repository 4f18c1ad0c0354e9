"""Handing runs to a person."""

import math

from orchestrator.campaign.load import MAX_PLANNED
from orchestrator.errors import InputError
from orchestrator.store.events import Handed
from orchestrator.store.folder import Folder
from orchestrator.store.recovery import recover
from orchestrator.store.run import Run
from orchestrator.store.state import State


def ask(folder: Folder, count: int | None) -> list[Run]:
    """The open runs, then new ones up to `count`. With no count: the open runs, or else the next batch."""
    _prepare(folder)
    state = folder.state
    withheld = withheld_from_sheets(folder)
    whole_scenes = count is None and state.campaign.compare
    if count is None:
        count = len(state.affordable) - len(withheld) or _batch_size(state)
    if count + len(withheld) > len(state.affordable) and state.unplanned:
        _propose_until(folder, count + len(withheld))
    with folder.transaction() as transaction:
        withheld, version = withheld_from_sheets(folder), state.campaign.target.version
        runs = [run for run in state.affordable if run.id not in withheld][: None if whole_scenes else count]
        for run in runs:
            if not run.handed or run.version != version:
                transaction.add(Handed(id=run.id, version=version))
    return [state.runs[run.id] for run in runs]


def withheld_from_sheets(folder: Folder) -> dict[str, str]:
    """The open runs that the next sheet leaves out, each with the reason. Their results can still be told.

    One that an operator has taken is listed once no other is left, or an abandoned one would never be made.
    """
    state, unfit, taken = folder.state, {}, {}
    for run in state.affordable:
        on_sheet = run.handed and not state.replay
        if on_sheet and not folder.domain.meets_constraints(run.stored, and_bounds=True):
            unfit[run.id] = "it no longer fits the bounds and constraints"
        elif run.handed_to:
            taken[run.id] = f"{run.handed_to} has taken it on the live page"
    others_left = state.unplanned or len(state.affordable) > len(unfit) + len(taken)
    return unfit | taken if others_left else unfit


def is_free(state: State, run: Run) -> bool:
    """Whether nobody may be making it. A replay puts all its runs on a sheet unasked, so that says nothing."""
    return not run.handed or (state.replay and not run.handed_to)


def take(folder: Folder, operator: str, run_id: str | None = None, device: str = "") -> Run | None:
    """Gives the operator one open run: the one named, or their own, or the first that is free.

    It proposes nothing, so it is quick. None where no run is free.
    """
    recover(folder)
    with folder.transaction() as transaction:
        state, target = folder.state, folder.campaign.target
        if target.kind.automatic:
            raise InputError(f"The target of {state.campaign.name} is run by a driver, not by hand.")
        if run_id is None:
            runs = [run for run in state.affordable if run.is_with(operator, device)]
            runs += [run for run in state.affordable if is_free(state, run)]
        else:
            runs = [run for run in state.affordable if run.id == run_id]
        if not runs:
            return None
        if not runs[0].is_with(operator, device) or runs[0].version != target.version:
            transaction.add(Handed(id=runs[0].id, version=target.version, to=operator, device=device))
    return state.runs[runs[0].id]


def can_propose(state: State) -> bool:
    return bool(state.unplanned or (state.shrink and state.shrink.due))


def propose_and_take(folder: Folder, operator: str, device: str = "") -> Run | None:
    """Like `take`, but where no run is free it proposes the next batch."""
    _prepare(folder)
    while not (run := take(folder, operator, device=device)) and folder.state.unplanned:
        records = folder.state.records
        _propose_until(folder, len(folder.state.affordable) + _batch_size(folder.state))
        if folder.state.records == records:  # the next batch waits for the open runs
            break
    return run


def _prepare(folder: Folder) -> None:
    recover(folder)
    if folder.campaign.target.kind.automatic and folder.driver() is not None:
        raise InputError(f"A driver runs the target of {folder.path}. End it with `weakspot stop`, then ask.")
    if folder.state.shrink and folder.state.shrink.due:
        from orchestrator.shrink.planning import add_due_shrink_runs

        add_due_shrink_runs(folder)


def _batch_size(state: State) -> int:
    """In runs."""
    if state.campaign.compare:
        return state.campaign.search.batch * len(
            state.scenes[-1].ids if state.scenes else state.campaign.candidates
        )
    return (state.initial_left or state.campaign.search.batch) * state.campaign.target.replicates


def _propose_until(folder: Folder, count: int) -> None:
    """Adds runs until this many are pending, or the budget or the scenarios give out."""
    from orchestrator.planning.planner import Planner
    from orchestrator.planning.proxy_queue import ProxyQueue

    state, planner = folder.state, None
    if min(count - len(state.affordable), state.unplanned) > MAX_PLANNED:
        raise InputError(f"{count:,} runs at a time are over the limit of {MAX_PLANNED:,}. Ask for fewer.")
    while (missing := count - len(state.affordable)) > 0 and state.unplanned:
        if planner is None or planner.outdated:
            planner = Planner(folder)
            for plan in planner.plans:
                if plan.system.kind.precomputed and folder.driver() is None:
                    ProxyQueue(plan).read_precomputed()
        if not planner.add_batch_now(math.ceil(missing / folder.campaign.target.replicates)):
            return
