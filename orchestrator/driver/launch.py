"""From the names that a user gives to campaigns that are checked, locked and ready to be driven."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from orchestrator.campaign.load import ResolvedCampaign, constrained, load_campaign, validate
from orchestrator.driver.loop import Loop
from orchestrator.driver.preflight import check_systems
from orchestrator.driver.workers import ray_cluster
from orchestrator.driver.workers.cluster import Amounts, Cluster, LocalCluster, cores, covers, spell
from orchestrator.errors import InputError
from orchestrator.store.configure import configure, earlier_copies, leased, require_same_meaning
from orchestrator.store.folder import Folder
from orchestrator.store.ledger import holds_campaign, storage_at
from orchestrator.store.locate import folder_for, warn_if_file_changed
from orchestrator.store.location import Address, Location, location
from orchestrator.store.snapshot import RecordedSettings
from orchestrator.store.versions import record_builds

Say = Callable[[str], None]
RAY_WORKING_FOLDER = re.compile(r"/runtime_resources/working_dir_files/")


@dataclass(frozen=True)
class ClusterOptions:
    """Where hosted systems are to run: on the cluster at `address`, or else on an embedded Ray."""

    address: str | None
    resources: Amounts
    patience: float


@dataclass(frozen=True)
class Launch:
    """A campaign that is to be driven, and its folder."""

    path: Location
    loaded: ResolvedCampaign


def launches_for(
    names: Sequence[str], out: Location | None, overrides: Mapping[str, Any], say: Say
) -> list[Launch]:
    """Each name is a campaign file, a task, or a folder to resume as it was last configured."""
    launches = []
    for name in names:
        named = location(name)
        is_out = out is None or out.resolve() == named.resolve()
        if is_out and (holds_campaign(named) or isinstance(named, Address)):
            folder = Folder.open(named)
            warn_if_file_changed(folder, say)
            launches.append(Launch(named, as_recorded(folder.settings, overrides)))
            continue
        loaded = load_campaign(name, overrides)
        launches.append(Launch(out if out and len(names) == 1 else folder_for(loaded, out), loaded))
    paths = [launch.path.resolve() for launch in launches]
    for launch, path in zip(launches, paths, strict=True):
        if paths.count(path) > 1:
            raise InputError(f"Two campaigns would share {launch.path}. Give each its own `name`.")
    return launches


def as_recorded(settings: RecordedSettings, overrides: Mapping[str, Any]) -> ResolvedCampaign:
    if any(key.startswith("pool") or re.search(r"\.columns?(\.|$)", key) for key in overrides):
        raise InputError(
            "To change the pool or its columns, give `weakspot run` the campaign file, with --out."
        )
    campaign, source = validate(settings.event.campaign.as_table(), settings.source, overrides)
    return ResolvedCampaign(campaign, constrained(campaign, source, *settings.pool()), source)


def require_room_here(loaded: ResolvedCampaign, resources: Amounts) -> None:
    """GPUs are left to Ray, which detects them."""
    for name, system in loaded.campaign.hosted_systems.items():
        key = loaded.campaign.key_of(name)
        if system.cpus > (has := resources.get("CPU", cores())):
            raise loaded.source.error(
                f"{key}.cpus",
                f"no node has that many; this machine has {has:g}. Ask for fewer, or name a cluster with --address",
            )
        if not covers(resources, system.resources):
            flags = (f"--resources {kind}={max(1, amount):g}" for kind, amount in system.resources.items())
            cure = f"If this machine has, add {' '.join(flags)}; or name a cluster with --address"
            raise loaded.source.error(f"{key}.resources", f"no node has {spell(system.resources)}. {cure}")


def inspect(launch: Launch, where: ClusterOptions) -> None:
    """Finds what is wrong before anything is changed."""
    if RAY_WORKING_FOLDER.search(f"{launch.path.resolve()}/"):
        raise InputError(
            f"{launch.path} lies in Ray's temporary working folder, which is deleted with the job, and the results "
            "with it. Give --out a place that lasts, such as s3://bucket/NAME or /mnt/shared/runs/NAME."
        )
    check_systems(launch.loaded, here=not where.address)
    if not where.address:
        require_room_here(launch.loaded, where.resources)
    launch.loaded.strategy()
    earlier_copies(storage_at(launch.path), launch.loaded)
    if folder := Folder.find(launch.path):
        require_same_meaning(folder, launch.loaded)


@contextlib.contextmanager
def driving(launches: Sequence[Launch], where: ClusterOptions, say: Say) -> Iterator[list[Loop]]:
    for launch in launches:
        inspect(launch, where)
    with contextlib.ExitStack() as stack:
        heartbeats = [stack.enter_context(leased(storage_at(launch.path))) for launch in launches]
        loops = []
        for launch, heartbeat in zip(launches, heartbeats, strict=True):
            folder, notices = configure(storage_at(launch.path), launch.loaded)
            record_builds(folder)
            for notice in notices:
                say(f"{folder.campaign.name}: {notice}")
            loops.append(Loop(folder, heartbeat))
        yield loops


def cluster_for(loops: Sequence[Loop], where: ClusterOptions) -> AbstractContextManager[Cluster]:
    """Ray starts only where a hosted system has budget left."""
    if all(lane.finished for loop in loops for lane in loop.hosted):
        return contextlib.nullcontext(LocalCluster())
    if where.address:
        return ray_cluster.connected(where.address)
    return ray_cluster.embedded({"CPU": cores(), **where.resources})
