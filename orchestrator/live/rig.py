"""What the rig's page shows to one operator."""

from orchestrator.ledger.run import Run
from orchestrator.ledger.state import State
from orchestrator.live.site import ServedCampaign
from orchestrator.operations import asking


def takes_result(state: State, run: Run) -> bool:
    """Whether a person may have its result."""
    by_hand = run.handed or not state.campaign.target.kind.automatic
    return run.state == "unknown" or (run.state == "pending" and by_hand)


class Rig:
    """`run` is the one with the buttons. Once a page shows it, the address names it, and no other takes its place.

    `after` is the run that the operator has just dealt with, whose verdict stands at the top.
    """

    def __init__(self, served: ServedCampaign, operator: str, run_id: str, after_id: str) -> None:
        # Asked before the ledger is read, or a choice that ended in between would be missed by both.
        self.choosing = served.is_choosing_for(operator)
        self.problem = served.problem_in_choosing(operator)
        self.snapshot = served.folder.snapshot()
        state, target = self.snapshot.state, self.snapshot.campaign.target
        self.manual = not target.kind.automatic
        self.after = state.runs.get(after_id)
        waiting = state.affordable
        self.under_way = state.running + [run for run in waiting if run.approved and not run.handed]
        held = [run for run in waiting if state.held(run)]
        # A run that is approved while the rig is busy would start before anyone has set the rig up for it.
        has_room = target.workers == "auto" or len(self.under_way) < target.workers
        own = [run for run in waiting if operator and run.handed_to == operator]
        self.run = state.runs.get(run_id) or next(iter(own + (held if has_room else [])), None)
        self.can_take = self.manual and (
            asking.can_propose(state) or any(asking.is_free(state, r) for r in waiting)
        )
        cut_off = [run for run in state.unknown if not run.retried_as]
        others = cut_off + [run for run in waiting if run.handed or state.held(run)]
        self.others = [run for run in others if run is not self.run]

    @property
    def address(self) -> str:
        query = [f"{key}={run.id}" for key, run in (("after", self.after), ("run", self.run)) if run]
        return f"rig?{'&'.join(query)}".rstrip("?")
