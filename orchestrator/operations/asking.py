"""Handing runs to a person."""

import math

from orchestrator.errors import InputError
from orchestrator.folder.folder import Folder
from orchestrator.ledger.events import Handed
from orchestrator.ledger.recovery import recover
from orchestrator.ledger.run import Run


def ask(folder: Folder, count: int | None) -> list[Run]:
    """The open runs, then new ones up to `count`. With no count: the open runs, or else the next batch."""
    recover(folder.ledger)
    state, campaign = folder.state, folder.campaign
    if campaign.target.kind.automatic and folder.ledger.driver() is not None:
        raise InputError(f"A driver runs the target of {folder.path}. End it with `weakspot stop`, then ask.")
    if state.shrink and state.shrink.due:
        from orchestrator.planning.shrinker import add_due_shrink_runs

        add_due_shrink_runs(folder)
    if count is None:
        batch = state.initial_left or campaign.search.batch
        count = len(state.affordable) or batch * campaign.target.replicates
    if count > len(state.affordable) and state.unplanned:
        _propose_until(folder, count)
    with folder.ledger.transaction() as transaction:
        runs, version = state.affordable[:count], state.campaign.target.version
        for run in runs:
            if not run.handed or run.version != version:
                transaction.add(Handed(id=run.id, version=version))
    return [state.runs[run.id] for run in runs]


def _propose_until(folder: Folder, count: int) -> None:
    """Adds runs until this many are pending, or the budget or the scenarios give out."""
    from orchestrator.planning.planner import Planner
    from orchestrator.planning.proxy_queue import ProxyQueue

    state, planner = folder.state, None
    while (missing := count - len(state.affordable)) > 0 and state.unplanned:
        if planner is None or planner.outdated:
            planner = Planner(folder)
            for plan in planner.plans:
                if plan.system.kind.precomputed and folder.ledger.driver() is None:
                    ProxyQueue(plan).read_precomputed()
        planner.add_batch_now(math.ceil(missing / folder.campaign.target.replicates))
