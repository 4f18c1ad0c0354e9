"""What the runs were spent on. The parts of each system add up to its total."""

from dataclasses import dataclass

import numpy as np

from orchestrator.store.events import Purpose
from orchestrator.store.run import SPENDING, Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.views.answers import simulator

SHRINKING, IMPORTED = "shrinking, on top of the budget", "imported, outside the budget"
USES = {
    Purpose.INITIAL: "drawn at random",
    Purpose.AUDIT: "drawn at random",
    Purpose.SEARCH: "searching for failures",
    Purpose.COMPARE: "comparing candidates",
    Purpose.ENVELOPE: "testing the envelope",
    Purpose.REPLAY: "replaying",
    Purpose.REPEAT: "checks for luck",
    Purpose.RETRY: "retries",
    Purpose.SHRINK: SHRINKING,
    Purpose.IMPORTED: IMPORTED,
}


@dataclass(frozen=True)
class Spent:
    name: str
    runs: int
    errors: int
    seconds: float


@dataclass(frozen=True)
class Budget:
    total: Spent
    parts: list[Spent]
    runs: int | None  # that it allows
    seconds: float | None


def _spent(name: str, runs: list[Run]) -> Spent:
    seconds = sum(run.outcome.seconds or 0 for run in runs if not run.imported)
    return Spent(name, len(runs), sum(run.state != "done" for run in runs), seconds)


def _real(snapshot: Snapshot) -> Budget:
    state, target = snapshot.state, snapshot.campaign.target
    made, by_use = [run for run in state.runs.values() if run.state in SPENDING], dict[str, list[Run]]()
    for run in made:
        by_use.setdefault(USES[run.purpose] if run.shrink is None else SHRINKING, []).append(run)
    parts = [_spent(use, by_use[use]) for use in dict.fromkeys(USES.values()) if use in by_use]
    return Budget(
        _spent("The real system", made), parts, None if state.replay else target.runs, target.seconds
    )


def _simulated(snapshot: Snapshot, name: str) -> Budget:
    totals, reruns, system = (
        snapshot.proxy_totals(name),
        snapshot.proxy_reruns(name),
        snapshot.campaign.systems[name],
    )
    fit = Spent("calibration", len(reruns), int((~reruns.done).sum()), float(np.nansum(reruns.seconds)))
    rest = totals.used - fit.runs, totals.error - fit.errors, max(0.0, totals.seconds - fit.seconds)
    parts = [Spent("guiding the search", *rest), fit, Spent(IMPORTED, totals.imported, 0, 0.0)]
    total = Spent(simulator(name), totals.done + totals.error, totals.error, totals.seconds)
    return Budget(total, [part for part in parts if part.runs], system.runs, system.seconds)


def budget_table(snapshot: Snapshot) -> list[Budget]:
    return [_real(snapshot), *(_simulated(snapshot, name) for name in snapshot.campaign.proxy_systems)]
