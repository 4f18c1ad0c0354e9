"""Playing a whole campaign in this process, through the same loop as a real one. Benchmarks use it."""

from collections.abc import Callable, Mapping
from typing import Any

from orchestrator.campaign.load import ResolvedCampaign
from orchestrator.campaign.systems import as_callable
from orchestrator.driver.loop import Loop
from orchestrator.errors import WeakspotError
from orchestrator.store.configure import configure
from orchestrator.store.ledger import storage_at
from orchestrator.store.location import Location
from orchestrator.store.memory import MemoryStorage
from orchestrator.store.snapshot import Snapshot
from orchestrator.strategies.base import Strategy


def simulate(
    loaded: ResolvedCampaign,
    *,
    strategy: Strategy | None = None,
    systems: Mapping[str, Callable[..., Any]] = {},
    path: Location | None = None,
) -> Snapshot:
    """`systems` stand in for those of the campaign, by name. With no `path` the ledger lives in memory."""
    campaign, callables, cure = loaded.campaign, dict(systems), "tabulate it as a pool"
    if campaign.target.confirm:
        raise loaded.source.error("target.confirm", f"a target that needs approval can't be played; {cure}")
    for name, system in campaign.systems.items():
        if name in callables:
            continue
        if not system.playable:
            problem = "only `column` systems, and `python` ones in this interpreter, can be played"
            raise loaded.source.error(campaign.key_of(name), f"{problem}; {cure}")
        if function := as_callable(loaded, name):
            callables[name] = function
    folder, _ = configure(storage_at(path) if path else MemoryStorage(), loaded)
    loop = Loop(folder, strategy=strategy, callables=callables)
    loop.run()
    if loop.stop_reason:
        raise WeakspotError(loop.stop_reason)
    return folder.snapshot()
