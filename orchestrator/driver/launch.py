"""From the names that a user gives to campaigns that are checked, locked and ready to be driven."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orchestrator.campaign.load import Loaded, constrained, load_campaign, validate
from orchestrator.driver.configure import configure, holds_campaign, make_folder, require_same_meaning
from orchestrator.driver.folder import Folder
from orchestrator.driver.locate import default_folder, warn_if_file_changed
from orchestrator.driver.loop import Loop
from orchestrator.driver.preflight import check_systems
from orchestrator.driver.session import Driven
from orchestrator.driver.workers import ray_cluster
from orchestrator.driver.workers.cluster import Amounts, Cluster, LocalCluster, cores, covers, spell
from orchestrator.errors import InputError
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.locks import Lease

Say = Callable[[str], None]
RAY_WORKING_FOLDER = re.compile(r"/runtime_resources/working_dir_files/")


@dataclass(frozen=True)
class Placement:
    """Where hosted systems are to run: on the cluster at `address`, or else on an embedded Ray."""

    address: str | None
    resources: Amounts
    patience: float


@dataclass(frozen=True)
class Booking:
    path: Path
    loaded: Loaded


def book(names: Sequence[str], out: Path | None, overrides: Mapping[str, Any], say: Say) -> list[Booking]:
    """Each name is a campaign file, a task, or a folder to resume as it was last configured."""
    bookings = []
    for name in names:
        if holds_campaign(Path(name)) and (out is None or out.resolve() == Path(name).resolve()):
            bookings.append(Booking(Path(name), as_recorded(Folder(Ledger.open(Path(name))), overrides, say)))
            continue
        loaded = load_campaign(name, overrides)
        own = loaded.campaign.name
        bookings.append(
            Booking(default_folder(own) if out is None else out / own if names[1:] else out, loaded)
        )
    paths = [booking.path.resolve() for booking in bookings]
    for booking, path in zip(bookings, paths, strict=True):
        if paths.count(path) > 1:
            raise InputError(f"Two campaigns would share {booking.path}. Give each its own `name`.")
    return bookings


def as_recorded(folder: Folder, overrides: Mapping[str, Any], say: Say) -> Loaded:
    warn_if_file_changed(folder, say)
    if any(key.startswith("pool") or key.endswith(".column") for key in overrides):
        raise InputError(
            "To change the pool or its columns, give `weakspot run` the campaign file, with --out."
        )
    campaign, source = validate(folder.state.configuration["campaign"], folder.source, overrides)
    return Loaded(campaign, constrained(campaign, source, *folder.recorded_pool()), source)


def require_lasting(path: Path) -> None:
    if RAY_WORKING_FOLDER.search(f"{path.resolve()}/"):
        raise InputError(
            f"{path} lies in Ray's temporary working folder, which is deleted with the job, and the results with it. "
            "Give --out an absolute path on lasting storage, such as --out /mnt/shared/runs/NAME."
        )


def require_room_here(loaded: Loaded, resources: Amounts) -> None:
    """GPUs are left to Ray, which detects them."""
    for name, system in loaded.campaign.systems.items():
        key = loaded.campaign.key_of(name)
        if system.hosted and system.cpus > (has := resources.get("CPU", cores())):
            raise loaded.source.error(
                f"{key}.cpus",
                f"no node has that many; this machine has {has:g}. Ask for fewer, or name a cluster with --address",
            )
        if system.hosted and not covers(resources, system.resources):
            flags = " ".join(
                f"--resources {resource}={max(1, amount):g}" for resource, amount in system.resources.items()
            )
            problem = (
                f"no node has {spell(system.resources)}. "
                f"If this machine has, add {flags}; or name a cluster with --address"
            )
            raise loaded.source.error(f"{key}.resources", problem)


def inspect(booking: Booking, placement: Placement) -> None:
    """Finds what is wrong before anything is changed."""
    require_lasting(booking.path)
    check_systems(booking.loaded, here=not placement.address)
    if not placement.address:
        require_room_here(booking.loaded, placement.resources)
    booking.loaded.strategy()
    if holds_campaign(booking.path) and (ledger := Ledger(booking.path)).state.uid:
        require_same_meaning(Folder(ledger), booking.loaded)


@contextlib.contextmanager
def leased(path: Path) -> Iterator[Lease]:
    make_folder(path)
    lease = Lease(path)
    try:
        yield lease
    finally:
        lease.release()


@contextlib.contextmanager
def driving(bookings: Sequence[Booking], placement: Placement, say: Say) -> Iterator[list[Driven]]:
    for booking in bookings:
        inspect(booking, placement)
    with contextlib.ExitStack() as stack:
        leases = [stack.enter_context(leased(booking.path)) for booking in bookings]
        campaigns = []
        for booking, lease in zip(bookings, leases, strict=True):
            folder, notices = configure(booking.path, booking.loaded)
            for notice in notices:
                say(f"{folder.campaign.name}: {notice}")
            campaigns.append(Driven(Loop(folder, lease.token), lease))
        yield campaigns


def cluster_for(
    campaigns: Sequence[Driven], placement: Placement
) -> contextlib.AbstractContextManager[Cluster]:
    """Ray starts only where a hosted system has budget left."""
    if all(lane.finished for driven in campaigns for lane in driven.loop.hosted):
        return contextlib.nullcontext(LocalCluster())
    if placement.address:
        return ray_cluster.connected(placement.address)
    return ray_cluster.embedded({"CPU": cores(), **placement.resources})
