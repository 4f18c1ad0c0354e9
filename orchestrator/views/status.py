"""Where a campaign stands: its runs by state, its budgets, its cost, and how long the rest will take."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from typing import Any

from orchestrator.campaign.model import System
from orchestrator.store.run import STATES
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.state import State
from orchestrator.store.text import untested_notice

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


def proxy_advice(snapshot: Snapshot) -> list[str]:
    """For a manual target: why and when to run each proxy. The command is to follow."""
    state, advice = snapshot.state, []
    for name, system in state.campaign.proxy_systems.items():
        totals, key = snapshot.proxy_totals(name), state.campaign.key_of(name)
        left = _budget(system, totals.used, totals.seconds)
        can_run = 0 not in (left["runs_left"], left["seconds_left"])
        has_budget = can_run and totals.used < snapshot.domain.size
        fits = state.posteriors.get(name, ())
        if system.kind.hosted and not totals.done:
            advice.append(f"The {key} has no results yet, so it guides nothing. To run it")
        elif (
            system.calibrate
            and can_run
            and state.counted
            and not (fits and fits[-1].basis[0] == len(state.timeline))
        ):
            when = "Once the open runs are told" if state.open else "To do so"
            advice.append(f"The {key} has not yet been calibrated to the latest results. {when}")
        elif system.kind.hosted and has_budget and state.unplanned and state.runs and not state.stages:
            when = "Once the open runs are told" if state.open else "Before the next `ask`"
            advice.append(
                f"The {key} has runs left, to check itself on the target's scenarios and screen new ones. {when}"
            )
    return advice


def phase(state: State, driven: bool) -> str:
    campaign = state.campaign
    if driven:
        startable = [run for run in state.open if not (run.handed or state.held(run))]
        return "waiting" if any(map(state.held, state.affordable)) and not startable else "running"
    proxies_due = (
        any(system.kind.automatic for system in campaign.proxy_systems.values()) and not state.filled
    )
    manual = not campaign.target.kind.automatic
    shrinking = state.shrink and not state.shrink.finished
    if state.target_finished and not shrinking and (not proxies_due or manual or not state.driven):
        cut_off = any(not run.retried_as for run in state.unknown) and not (state.decided or state.replay)
        return "waiting" if cut_off else "stopped" if untested_notice(state) else "finished"
    return "waiting" if manual or any(run.handed or state.held(run) for run in state.open) else "stopped"


def _budget(system: System, used: int, seconds: float) -> dict[str, Any]:
    return {
        "seconds": round(seconds, 6),
        "used": used,
        "budget_runs": system.runs,
        "budget_seconds": system.seconds,
        "runs_left": None if system.runs is None else max(0, system.runs - used),
        "seconds_left": None if system.seconds is None else round(max(0, system.seconds - seconds), 6),
    }


def _requirement(state: State, name: str) -> dict[str, Any]:
    """`closest` is the run that came nearest to breaking it, while none has."""
    requirement = state.requirements[name]
    margins = {
        run.id: margin for run in state.counted if (margin := requirement.margin(run.outcome)) is not None
    }
    failures = sum(bool(requirement.broken_by(state.runs[run_id].outcome)) for run_id in margins)
    closest = None
    if margins and not failures:
        run = state.runs[max(margins, key=margins.__getitem__)]
        closest = {"id": run.id, "value": requirement.value(run.outcome)}
    return {"judged": len(margins), "failures": failures, "closest": closest}


def _proxy(snapshot: Snapshot, name: str, running: int) -> dict[str, Any]:
    totals = snapshot.proxy_totals(name)
    counts = dict.fromkeys(STATES, 0) | {"done": totals.done, "error": totals.error, "running": running}
    budget = _budget(snapshot.campaign.systems[name], totals.used, totals.seconds)
    return {**counts, "failures": totals.failures, "imported": totals.imported, **budget}


def _shrinks(state: State) -> dict[str, int]:
    """The runs that all shrinks have used, and those that the current one may still make."""
    current = state.shrink
    return {
        "used": sum(shrink.used for shrink in state.shrinks.values()),
        "runs_left": max(0, current.plan.runs - current.used) if current and not current.finished else 0,
    }


def _summed(parts: list[dict[str, Any]]) -> dict[str, Any]:
    limits = ("budget_runs", "budget_seconds", "runs_left", "seconds_left")
    summed: dict[str, Any] = {
        key: sum(part[key] for part in parts) for key in (*STATES, "failures", "imported", "seconds", "used")
    }
    for key in limits:
        values = [part[key] for part in parts]
        summed[key] = sum(values) if values and None not in values else None
    return summed


def status(snapshot: Snapshot) -> dict[str, Any]:
    """What `weakspot status --json` prints. `cost` is the paper's C = N_t·c_t + N_p·c_p + C_train, in seconds."""
    state, campaign, driver = snapshot.state, snapshot.campaign, snapshot.driver
    runs, running = list(state.runs.values()), (driver or {}).get("running", {})
    proxies = {name: _proxy(snapshot, name, running.get(name, 0)) for name in campaign.proxy_systems}
    counts = Counter(run.state for run in runs)
    target = {name: counts[name] for name in STATES} | {
        "counted": len(state.counted),
        "failures": len(state.failures),
        "imported": sum(run.imported for run in runs),
        **_budget(campaign.target, state.used, state.seconds),
    }
    if state.replay:  # its budget only caps the repeats, most of which are never needed
        target |= {"budget_runs": state.used + len(state.open), "runs_left": len(state.open)}
    proxy = _summed(list(proxies.values()))
    shrinking_seconds = sum(run.outcome.seconds or 0 for run in runs if run.shrink is not None)
    cost = {
        "target": state.seconds + shrinking_seconds,
        "proxy": proxy["seconds"],
        "training": state.training_seconds,
    }
    return {
        "name": campaign.name,
        "state": phase(state, driver is not None),
        "notice": untested_notice(state),
        "answer": state.decided,
        "strategy": campaign.search.strategy,
        "requirements": {name: _requirement(state, name) for name in state.requirements},
        "target": target,
        "proxy": proxy,
        "proxies": proxies,
        "shrink": _shrinks(state),
        "cost": {key: round(value, 6) for key, value in (cost | {"total": sum(cost.values())}).items()},
        "held": [run.id for run in state.affordable if state.held(run)],
        "unknown": [run.id for run in state.unknown if not run.retried_as],
        "message": state.stop_reason if driver is None else driver.get("message", ""),
    }
