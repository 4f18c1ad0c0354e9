"""Where a campaign stands: its runs by state, its budgets and its cost."""

from collections import Counter
from typing import Any

from orchestrator.campaign.model import System
from orchestrator.driver.folder import Folder
from orchestrator.ledger.state import STATES


def phase(folder: Folder, driven: bool) -> str:
    state, campaign = folder.state, folder.campaign
    if driven:
        startable = [run for run in state.open if not (run.handed or state.held(run))]
        return "waiting" if any(map(state.held, state.affordable)) and not startable else "running"
    automatic = any(not system.manual for system in campaign.proxy_systems.values())
    if state.target_finished and (
        state.filled or not automatic or campaign.target.manual or not state.driven
    ):
        return "finished"
    by_hand = campaign.target.manual or any(run.handed or state.held(run) for run in state.open)
    return "waiting" if by_hand else "stopped"


def _budget(system: System, used: int, seconds: float) -> dict[str, Any]:
    return {
        "seconds": round(seconds, 6),
        "used": used,
        "budget_runs": system.runs,
        "budget_seconds": system.seconds,
        "runs_left": None if system.runs is None else max(0, system.runs - used),
        "seconds_left": None if system.seconds is None else round(max(0, system.seconds - seconds), 6),
    }


def _proxy(folder: Folder, name: str, running: int) -> dict[str, Any]:
    totals = folder.ledger.proxy_totals(name)
    counts = dict.fromkeys(STATES, 0) | {"done": totals.done, "error": totals.error, "running": running}
    budget = _budget(folder.campaign.systems[name], totals.used, totals.seconds)
    return {**counts, "failures": totals.failures, "imported": totals.imported, **budget}


def _summed(parts: list[dict[str, Any]]) -> dict[str, Any]:
    limits = ("budget_runs", "budget_seconds", "runs_left", "seconds_left")
    summed: dict[str, Any] = {
        key: sum(part[key] for part in parts) for key in (*STATES, "failures", "imported", "seconds", "used")
    }
    for key in limits:
        values = [part[key] for part in parts]
        summed[key] = sum(values) if values and None not in values else None
    return summed


def status(folder: Folder) -> dict[str, Any]:
    """What `weakspot status --json` prints. `cost` is the paper's C = N_t·c_t + N_p·c_p + C_train, in seconds."""
    driver = folder.ledger.driver()
    with folder.ledger.reading() as state:
        campaign, runs = state.campaign, list(state.runs.values())
        running = (driver or {}).get("running", {})
        proxies = {name: _proxy(folder, name, running.get(name, 0)) for name in campaign.proxy_systems}
        counts = Counter(run.state for run in runs)
        target = {name: counts[name] for name in STATES} | {
            "failures": len(state.failures),
            "imported": sum(run.origin == "imported" for run in runs),
            **_budget(campaign.target, state.used, state.seconds),
        }
        proxy = _summed(list(proxies.values()))
        cost = {"target": state.seconds, "proxy": proxy["seconds"], "training": state.training_seconds}
        return {
            "name": campaign.name,
            "state": phase(folder, driver is not None),
            "strategy": campaign.search.strategy,
            "target": target,
            "proxy": proxy,
            "proxies": proxies,
            "cost": {key: round(value, 6) for key, value in (cost | {"total": sum(cost.values())}).items()},
            "held": [run.id for run in state.affordable if state.held(run)],
            "unknown": [run.id for run in runs if run.state == "unknown" and not run.retried_as],
            "message": (driver or {}).get("message", "") if driver is not None else state.stop_reason,
        }
