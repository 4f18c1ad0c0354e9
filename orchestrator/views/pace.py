"""How long the rest of the target's budget will take."""

from dataclasses import dataclass
from datetime import datetime
from itertools import islice

from orchestrator.ledger.state import State

RECENT = 20  # results that the pace is taken from
FEWEST = 3
SHORTEST = 60.0  # seconds; results that came closer together may have been typed in one sitting


@dataclass(frozen=True)
class TimeLeft:
    seconds: float
    results: int  # that the pace was taken from


def time_left(state: State) -> TimeLeft | None:
    """At the pace at which the latest results came, pauses included. None while that can't be told."""
    times = (at for at, run_id in reversed(state.timeline) if run_id and not state.runs[run_id].imported)
    recent = [datetime.fromisoformat(at).timestamp() for at in islice(times, RECENT)]
    # A sheet's results all come at one moment. Those of the earliest moment were made before the span began.
    later = [at for at in recent if at > recent[-1]]
    runs: float = state.unplanned + len(state.affordable) + len(state.running)
    if len(set(recent)) < FEWEST or recent[0] - recent[-1] < SHORTEST or not runs:
        return None
    if (budget := state.campaign.target.seconds) and state.seconds:
        runs = min(runs, max(0.0, budget - state.seconds) * state.used / state.seconds)
    return TimeLeft(runs * (recent[0] - recent[-1]) / len(later), len(recent))
