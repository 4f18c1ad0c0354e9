"""Where hosted systems run: what a fleet needs of a cluster, and the simplest one, this machine without Ray."""

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from actors.system_runner import SystemRunner
from orchestrator.campaign.model import System
from orchestrator.driver.lanes.runners import Reply, Runner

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


class HostedRunner(Runner, Protocol):
    def place(self) -> tuple[str, tuple[str, ...]]:
        """The ids of the runner's node and GPUs. Waits until it has them."""

    def start(self) -> Reply: ...

    def give_way(self) -> None:
        """Lets another campaign that waits for the target have it."""

    def close(self) -> None:
        """Lets the system clean up, then frees its resources."""

    def abort(self) -> None:
        """Ends it now, from another thread."""


class Cluster(Protocol):
    cure: str  # for a request that no node meets

    def nodes(self) -> dict[str, Amounts]:
        """The resources of each living node."""

    def charge(self, system: System) -> Amounts:
        """What one of the system's workers takes from its node."""

    def spawn(self, spec: dict[str, Any], system: System) -> HostedRunner: ...

    def ask_for(self, requests: list[Amounts]) -> None:
        """Tells an autoscaler all that is wanted, in place of what it was told before."""


class LocalRunner(SystemRunner):
    def place(self) -> Place:
        return Place("local")


class LocalCluster:
    """Child processes of this one. It has no GPUs or custom resources to share out, so it asks for none."""

    cure = ""

    def nodes(self) -> dict[str, Amounts]:
        return {"local": {"CPU": cores()}}

    def charge(self, system: System) -> Amounts:
        return {"CPU": min(system.cpus or 1, cores())} if system.workers == "auto" else {}

    def spawn(self, spec: dict[str, Any], system: System) -> HostedRunner:
        environment = {**os.environ, **env_vars(system, os.environ)}
        return LocalRunner({**spec, "environment": environment, "runtime_env": {}, "devices": False})

    def ask_for(self, requests: list[Amounts]) -> None:
        pass
