"""How far a failure has been shrunk."""

from dataclasses import dataclass

import numpy as np

from orchestrator.ledger.events import ShrinkGoal
from orchestrator.ledger.run import Run
from orchestrator.ledger.state import State
from orchestrator.snapshot.snapshot import Snapshot


@dataclass(frozen=True)
class ShrinkProgress:
    goal: ShrinkGoal
    start: Run
    mildest: Run  # that fails in the same way; `start` until one does
    tried: list[Run]  # finished runs that tell how far it can be moved


def fails_alike(state: State, run: Run, goal: ShrinkGoal) -> bool:
    """Whether the run breaks the goal's requirements with the goal's kinds, or with none if it has none."""
    kinds = run.outcome.kinds
    same_kind = set(goal.kinds) <= set(kinds) if goal.kinds else not kinds
    return state.counts(run) and same_kind and set(goal.requirements) <= set(state.broken(run))


def shrink_progress(snapshot: Snapshot, goal: ShrinkGoal) -> ShrinkProgress:
    """Beside the runs made for this failure, it uses any other that lies between the failure and nominal."""
    state, domain, start = snapshot.state, snapshot.domain, snapshot.state.runs[goal.id]
    own = {run.id for shrink in state.shrinks.values() for run in shrink.runs_for(goal.id)}
    runs = [
        run
        for run in state.runs.values()
        if run.state in ("done", "error") and state.campaign.target.counts(run.version) and run is not start
    ]
    points, origin = snapshot.points(runs), snapshot.points([start])
    detours = domain.changes(points, origin.x[0]) + domain.changes_from_nominal(points)
    between = np.asarray((detours <= domain.changes_from_nominal(origin) + 1e-9).all(axis=1))
    tried = [run for run, inside in zip(runs, between, strict=True) if inside or run.id in own]
    alike = [start, *(run for run in tried if fails_alike(state, run, goal))]
    mildest = alike[int(np.argmin(domain.distance_from_nominal(snapshot.points(alike))))]
    return ShrinkProgress(goal, start, mildest, tried)
