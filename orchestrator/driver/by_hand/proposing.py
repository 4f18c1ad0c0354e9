"""Planning for `ask`, where no driver does it."""

import math

from orchestrator.driver.folder import Folder
from orchestrator.driver.lanes.proxy import ProxyLane
from orchestrator.driver.lanes.runners import InProcess, carry_out
from orchestrator.driver.planning.planner import Planner


def propose_until(folder: Folder, count: int) -> None:
    """Adds runs until this many are pending, or the budget or the scenarios give out."""
    state, planner = folder.state, None
    while (missing := count - len(state.affordable)) > 0 and state.unplanned:
        if planner is None or planner.outdated:
            planner = Planner(folder, by_hand=True)
            _read_columns(planner)
        planner.propose(math.ceil(missing / folder.campaign.target.replicates), folder.evidence)


def _read_columns(planner: Planner) -> None:
    """Records the results of `column` proxies, unless a driver does."""
    folder = planner.folder
    for plan in planner.plans:
        if plan.system.column and folder.ledger.driver() is None:
            lane = ProxyLane(plan, lambda reason: None, lambda: False)
            runner = InProcess.reading(folder.loaded, plan.system.column)
            with folder.ledger.transaction():  # another `ask` must not record the same runs
                folder.ledger.proxy(plan.name)
                while work := lane.claim(shared=False):
                    carry_out(lane, work, runner)
