"""What the Python interface adds to the core: campaigns as dicts, and systems and results as objects."""

import contextlib
import os
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from actors.host.outcomes import Fault
from actors.host.python_system import PythonSystem
from orchestrator.campaign.build import OBJECT
from orchestrator.campaign.load import ResolvedCampaign, Source, build_domain, load_campaign, validate
from orchestrator.campaign.model import PROXY, TARGET
from orchestrator.driver.lanes.in_process import CallableTurn
from orchestrator.driver.loop import Loop
from orchestrator.driver.preflight import check_systems
from orchestrator.driver.scheduler import Scheduler, ShrinkScheduler
from orchestrator.driver.session import Session
from orchestrator.driver.workers.cluster import LocalCluster, needs_ray
from orchestrator.errors import InputError, WeakspotError
from orchestrator.operations import results, shrinking
from orchestrator.operations.edits import given_over
from orchestrator.operations.entries import EnteredOutcome
from orchestrator.operations.steering import find_run, require_system
from orchestrator.scenarios.signals import inputs_of, with_points
from orchestrator.shrink.planning import shrink_progress
from orchestrator.store.configure import configure, earlier_copies, leased
from orchestrator.store.folder import Folder
from orchestrator.store.ledger import storage_at
from orchestrator.store.locate import folder_for
from orchestrator.store.location import Location
from orchestrator.store.storage import Heartbeat
from orchestrator.store.versions import record_builds, require_same_builds

Callables = dict[str, Callable[..., Any]]


def _plain(value: Any) -> Any:
    """Converts a Python value to the types that a TOML file would give."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") and not callable(value) else value


def _load_table(
    given: Mapping[str, Any], name: str, overrides: Mapping[str, Any]
) -> tuple[ResolvedCampaign, Callables]:
    table, callables = {"name": name, **_plain(given)}, {}
    proxies = table.get("proxies")
    systems = {key: table.get(key) for key in (TARGET, PROXY)}
    systems |= proxies if isinstance(proxies, dict) else {}
    for key, system in systems.items():
        if isinstance(system, dict) and callable(system.get("python")):
            callables[key] = system["python"]
            title = re.sub(r"\W|^\d", "_", getattr(callables[key], "__name__", type(callables[key]).__name__))
            system["python"] = OBJECT + title
    campaign, source = validate(table, Source(Path.cwd()), _plain(overrides))
    return ResolvedCampaign(campaign, build_domain(campaign, source), source), callables


def set_up(
    given: Any, path: Location | None, overrides: Mapping[str, Any]
) -> tuple[Location, Callables, list[str]]:
    if isinstance(given, Mapping):
        loaded, callables = _load_table(given, path.resolve().name if path else "campaign", overrides)
    else:
        loaded, callables = load_campaign(given, _plain(overrides)), {}
    loaded.strategy()
    path = path or folder_for(loaded)
    earlier_copies(storage := storage_at(path), loaded)
    with leased(storage):
        return path, callables, configure(storage, loaded)[1]


def _check_for_here(folder: Folder, callables: Callables, unused: Collection[str] = ()) -> None:
    for name in callables:
        require_system(folder.campaign, name)
        system, key = folder.campaign.systems[name], folder.campaign.key_of(name)
        if not system.kind.hosted and name != TARGET:
            raise InputError(f"The {key} is not run, but read. Create it with `python` and `runs`.")
        if not callable(callables[name]):
            raise InputError(f"The {key} must be a function or a class, not {callables[name]!r:.60}.")
        if system.timeout:
            warnings.warn(f"The timeout of the {key} doesn't hold for a callable.", stacklevel=4)
    for name, system in folder.campaign.systems.items():
        if system.kind.hosted and name not in (*callables, *unused) and (keys := needs_ray(system)):
            problem = f"only Ray sets up {keys[0]}; use `weakspot run`, or `interpreter`"
            raise folder.source.error(f"{folder.campaign.key_of(name)}.runtime_env", problem)
    check_systems(folder.loaded, here=True, but=[*callables, *unused])
    require_same_builds(folder, folder.loaded, callables)


def run_here(path: Location, callables: Callables) -> None:
    folder = Folder.open(path)
    _check_for_here(folder, callables)
    with leased(folder.storage) as heartbeat:
        folder.refresh()
        _drive(folder, heartbeat, callables)


def shrink_here(path: Location, callables: Callables, run_id: str | None, runs: int | None) -> dict[str, str]:
    """For each failure's id, that of its mildest form so far."""
    folder = Folder.open(path)
    callables = {name: given for name, given in callables.items() if name == TARGET}
    _check_for_here(folder, callables, unused=folder.campaign.proxy_systems)
    with leased(folder.storage) as heartbeat:
        if (plan := shrinking.begin(folder, run_id, runs)) is None:
            return {}
        if callables or folder.campaign.target.kind.automatic:
            _drive(folder, heartbeat, callables, ShrinkScheduler(folder))
    snapshot = folder.snapshot()
    return {goal.id: shrink_progress(snapshot, goal).mildest.id for goal in plan.goals}


def _drive(
    folder: Folder, heartbeat: Heartbeat, callables: Callables, scheduler: Scheduler | None = None
) -> None:
    record_builds(folder, callables)
    with contextlib.ExitStack() as stack:
        calls = {}
        for name, given in callables.items():
            system = folder.campaign.systems[name]
            its_own = (system.python or "").startswith(OBJECT)  # a stand-in doesn't get another's options
            try:
                built = PythonSystem(given, system.options if its_own else {}, bool(system.vectorized))
            except Fault as fault:
                raise InputError(f"The {folder.campaign.key_of(name)}: {fault}.") from None
            stack.callback(built.close)
            calls[name] = built
        turn, target = None, folder.campaign.target
        if TARGET in callables and not target.repeatable:
            turn = CallableTurn(callables[TARGET], target.resources)
            stack.callback(turn.end)
        loop = Loop(folder, heartbeat, callables=calls, scheduler=scheduler, turn=turn)
        Session([loop], LocalCluster(), warnings.warn, 0).run_in_this_thread()
    if loop.shortfall:
        raise WeakspotError(loop.shortfall)


def tell_result(
    folder: Folder, run_id: str, result: Any, error: str | None, changed: Mapping[str, Any]
) -> None:
    if (result is None) == (not error):
        raise InputError("Give either a score or an error.")
    snapshot, signals = folder.recovered_snapshot(), folder.domain.signals
    recorded = snapshot.scenario(find_run(snapshot.state, run_id))
    try:
        scenario = given_over(folder.domain, recorded, with_points(signals, _plain(changed)))
        given = (
            EnteredOutcome.of_error(str(error))
            if error
            else EnteredOutcome.of_result(
                result, folder.state.requirements, inputs=inputs_of(signals, scenario)
            )
        )
    except ValueError as problem:
        raise InputError(f"{run_id}: {str(problem).replace('; return ', '; give ').rstrip('.')}.") from None
    as_run = None if scenario == recorded else (scenario, None)
    results.tell(folder, [results.ResultEntry(run_id, given, as_run)])
