"""Whether a campaign has its answer, and may keep the rest of its budget."""

from orchestrator.compare.standing import Standing
from orchestrator.envelope import tries
from orchestrator.rate.runs import against_level, rate_of
from orchestrator.store.snapshot import Snapshot


def answer_of(snapshot: Snapshot, standing: Standing | None = None) -> str:
    """Empty while further runs are wanted. `standing` is a comparison's, if the caller has it up to date."""
    state, search = snapshot.state, snapshot.campaign.search
    if state.replay:
        return ""
    if snapshot.campaign.compare:
        return (standing or Standing(state)).answer
    if search.stops_at_level:
        return against_level(rate_of(snapshot, list(state.requirements)), search)
    return tries.answer(state) if search.goal == "envelope" and tries.next_step(state).kind == "end" else ""
