"""Where hosted systems run: what a fleet needs of a cluster, this machine without Ray, and who gets a worker."""

import math
import os
import re
import threading
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from actors.host import sources
from actors.protocol import Spec
from actors.system_runner import SystemRunner
from orchestrator.campaign.load import ResolvedCampaign
from orchestrator.campaign.model import TARGET, Campaign, System
from orchestrator.campaign.systems import hosted_code
from orchestrator.driver.lanes.lane import secrets_of
from orchestrator.store.storage import Storage

Amounts = dict[str, float]  # of CPU, GPU and custom resources


class Place(NamedTuple):
    """Where Ray has put a worker."""

    node: str
    gpus: tuple[str, ...] = ()


def request_of(system: System) -> Amounts:
    amounts = {"CPU": system.cpus, "GPU": system.gpus, **system.resources}
    return {name: amount for name, amount in amounts.items() if amount}


def covers(available: Amounts, request: Amounts) -> bool:
    return all(available.get(name, 0) >= amount - 1e-6 for name, amount in request.items())


def spell(request: Amounts) -> str:
    return ", ".join(f"{name}: {amount:g}" for name, amount in request.items()) or "nothing"


def needs_ray(system: System) -> list[str]:
    """The keys of its `runtime_env` that a `LocalCluster` can't honour."""
    return [key for key in system.runtime_env if key not in ("env_vars", "config")]


def env_vars(system: System, environment: Mapping[str, str]) -> dict[str, str]:
    """The system's `env_vars`, with `${NAME}` and `$NAME` filled in from the user's environment, as Ray does."""

    def value(found: re.Match[str]) -> str:
        return environment.get(found[1], "") if found[1] else environment.get(found[2], found[0])

    given = system.runtime_env.get("env_vars", {})
    return {name: re.sub(r"\$\{(\w+)\}|\$(\w+)", value, text) for name, text in given.items()}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


GRACE = {True: 3.0, False: 1.0}  # seconds from SIGTERM to SIGKILL, for a target and for a proxy


PROXY_NICENESS = 10


def hosted_spec(
    loaded: ResolvedCampaign,
    name: str,
    storage: Storage | None = None,
    token: str = "",
    uid: str = "",
    beside: Iterable[Campaign] = (),
) -> Spec:
    """`token` is the driver's, and `uid` the folder's.

    `beside` are the driver's other campaigns, whose secrets stand in its environment too.
    """
    campaign, source = loaded.campaign, loaded.source
    system = campaign.systems[name]
    secrets = {
        secret for each in (campaign, *beside) for other in each.systems.values() for secret in other.secrets
    }
    place = storage.for_workers() if storage else {}
    return {
        "code": hosted_code(loaded, name),
        "options": system.options,
        "interpreter": system.interpreter,
        "timeout": system.timeout,
        "vectorized": system.vectorized,
        "restart_every": system.restart_every,
        "runtime_env": system.runtime_env,
        "gpus": system.gpus,
        "devices": bool(system.gpus or system.resources),
        "folder": place.get("folder"),
        "bucket": place.get("bucket", ""),
        "heartbeat": place.get("heartbeat", ""),
        "token": token,
        "home": str(source.working_folder),
        "host": sources(),
        "uid": uid,
        "owner": f"{uid}/{name}",
        "exclusive": name == TARGET,
        "secrets": secrets_of(system),
        "withheld": sorted(secrets - {*system.secrets, *system.runtime_env.get("env_vars", ())}),
        "turn_length": campaign.search.batch if name == TARGET and not campaign.target.repeatable else 0,
        "resources": sorted(system.resources),
        "needs": loaded.campaign.all_requirements.needs,
        "grace": GRACE[name == TARGET],
        "nice": 0 if name == TARGET else PROXY_NICENESS,
        "environment": None,
        "variables": {},
        "under_ray": False,
    }


class HostedRunner(Protocol):
    def submit(self, method: str, *arguments: Any) -> Future[Any]:
        """Calls a method of its `SystemRunner`, one at a time. The result may be `WorkerLost`."""

    def abort(self) -> None:
        """Ends it now, from another thread."""


class Cluster(Protocol):
    cure: str  # for a request that no node meets

    def nodes(self) -> dict[str, Amounts]:
        """The resources of each living node."""

    def charge(self, system: System) -> Amounts:
        """What one of the system's workers takes from its node."""

    def spawn(self, spec: Spec, system: System) -> HostedRunner: ...

    def ask_for(self, requests: list[Amounts]) -> None:
        """Tells an autoscaler of the workers that lack room, in place of what it was told before."""


class LocalRunner(SystemRunner):
    def place(self) -> Place:
        return Place("local")

    def submit(self, method: str, *arguments: Any) -> Future[Any]:
        future: Future[Any] = Future()

        def call() -> None:
            try:
                future.set_result(getattr(self, method)(*arguments))
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=call, daemon=True).start()  # a pool's thread would hold up the exit
        return future


class LocalCluster:
    """Child processes of this one. It has no GPUs or custom resources to share out, so it asks for none."""

    cure = ""

    def nodes(self) -> dict[str, Amounts]:
        return {"local": {"CPU": cores()}}

    def charge(self, system: System) -> Amounts:
        return {"CPU": min(system.cpus or 1, cores())} if system.workers == "auto" else {}

    def spawn(self, spec: Spec, system: System) -> LocalRunner:
        environment = {**os.environ, **env_vars(system, os.environ)}
        return LocalRunner({**spec, "environment": environment, "runtime_env": {}, "devices": False})

    def ask_for(self, requests: list[Amounts]) -> None:
        pass


# How many workers each lane gets. Targets go first, and lanes of one kind take turns.
#
# Ray's scheduler places every worker. This starts from the nodes and GPUs that it reports for them, and decides only
# how many more to ask for, and which to end so that Ray finds room for a target.


@dataclass(eq=False)
class Claim:
    """What one lane wants, and what it gets."""

    is_target: bool
    request: Amounts  # of one worker
    busy: int  # workers that it has work for now
    standby: int  # workers that it would keep, or start, for later work
    turn: int = 0
    placed: Sequence[Place] = ()  # the workers that it has
    granted: Counter[Place] = field(default_factory=Counter)
    size: int = 0


class _Room:
    """What is left of each node. A share of a GPU must fit on one device, so each counts by itself."""

    def __init__(self, nodes: dict[str, Amounts], placed: Sequence[Place]) -> None:
        self._amounts = {node: dict(amounts) for node, amounts in nodes.items()}
        self._gpus: dict[str, dict[str, float]] = {node: {} for node in nodes}
        for place in placed:
            self._gpus.get(place.node, {}).update(dict.fromkeys(place.gpus, 1.0))
        for node, gpus in self._gpus.items():
            for number in range(len(gpus), int(nodes[node].get("GPU", 0))):
                gpus[f"unused {number}"] = 1.0

    def fits(self, place: Place, request: Amounts) -> bool:
        share, gpus = min(1.0, request.get("GPU", 0)), self._gpus[place.node]
        return covers(self._amounts[place.node], request) and all(gpus[g] >= share - 1e-6 for g in place.gpus)

    def place_on(self, node: str, request: Amounts, also: "_Room | None" = None) -> Place | None:
        """Where the request fits, in the other room `also` if one is given. Like Ray, it fills a used GPU first."""
        rooms, wanted, gpus = (self, also or self), math.ceil(request.get("GPU", 0)), self._gpus[node]
        if not all(room.fits(Place(node), request) for room in rooms):
            return None
        by_use = sorted(gpus, key=gpus.__getitem__) if wanted else []
        fitting = [gpu for gpu in by_use if all(room.fits(Place(node, (gpu,)), request) for room in rooms)]
        return Place(node, tuple(fitting[:wanted])) if len(fitting) >= wanted else None

    def take(self, place: Place, request: Amounts) -> None:
        amounts = self._amounts[place.node]
        for name, amount in request.items():
            amounts[name] = amounts.get(name, 0) - amount
        for gpu in place.gpus:
            self._gpus[place.node][gpu] -= min(1.0, request.get("GPU", 0))


def pack(nodes: dict[str, Amounts], claims: Sequence[Claim]) -> None:
    """Fills in each claim's `granted`. A worker stays where it is, unless its room is needed."""
    staying = {claim: [place for place in claim.placed if place.node in nodes] for claim in claims}
    placed = [place for places in staying.values() for place in places]
    unplanned, vacant = _Room(nodes, placed), _Room(nodes, placed)
    for claim in claims:
        for place in staying[claim]:
            vacant.take(place, claim.request)

    def grant(claim: Claim) -> bool:
        place = None
        while staying[claim] and place is None:
            if unplanned.fits(candidate := staying[claim].pop(0), claim.request):
                place = candidate
        if place is None:
            places = (
                unplanned.place_on(node, claim.request, also) for also in (vacant, None) for node in nodes
            )
            if (place := next(filter(None, places), None)) is None:
                return False
            vacant.take(place, claim.request)
        unplanned.take(place, claim.request)
        claim.granted[place] += 1
        claim.size += 1
        return True

    def share(wanted: dict[Claim, int]) -> None:
        waiting = sorted(wanted, key=lambda claim: (claim.turn, not claim.placed))
        while waiting:
            waiting = [claim for claim in waiting if claim.size < wanted[claim] and grant(claim)]

    targets = [claim for claim in claims if claim.is_target]
    proxies = [claim for claim in claims if not claim.is_target]
    share({claim: min(1, claim.busy) for claim in targets})
    share({claim: min(1, claim.busy) for claim in proxies})
    share({claim: claim.busy for claim in targets})
    share({claim: claim.standby for claim in targets})
    share({claim: claim.busy for claim in proxies})
    share({claim: claim.standby for claim in proxies})
