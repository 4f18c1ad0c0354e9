"""Finding the run or the system that a person names."""

from orchestrator.campaign.model import Campaign
from orchestrator.errors import InputError, suggest
from orchestrator.ledger.run import Run
from orchestrator.ledger.state import State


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
