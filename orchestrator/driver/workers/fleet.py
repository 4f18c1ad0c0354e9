"""Keeps each hosted lane supplied with workers, as work and nodes come and go."""

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from orchestrator.driver.lanes.in_process import IF_A_SIMULATION, IN_USE
from orchestrator.driver.lanes.lane import Lane
from orchestrator.driver.lanes.target import TargetLane
from orchestrator.driver.loop import Loop
from orchestrator.driver.workers.cluster import (
    Amounts,
    Claim,
    Cluster,
    Place,
    covers,
    hosted_spec,
    needs_ray,
    pack,
    spell,
)
from orchestrator.driver.workers.worker import Worker, WorkerThreads

MAX_WORKERS = 2000  # of one lane
MAX_STARTING = 32  # at once, in one lane, or as many as have loaded
MAX_FAILED_STARTS = 5
IDLE_SECONDS = 30.0  # after which a worker gives back a GPU, a rig, or a node that could be scaled down
NODE_POLL = 2.0
HORIZON = 600.0  # the autoscaler is asked for enough workers to finish the waiting runs in this many seconds
ASK_EVERY = 10.0
SLOW_PLACEMENT = 15.0
WorkerPlaces = dict[Worker, Place | None]


@dataclass(eq=False)
class LaneWorkers:
    """The workers that serve one hosted system of one campaign."""

    loop: Loop
    lane: Lane
    threads: WorkerThreads
    workers: list[Worker] = field(default_factory=list)
    ever_loaded: bool = False
    ever_met: bool = False
    failed_starts: int = 0
    waiting_since: float | None = None
    message: str = ""  # what it waits for
    warning: str = ""
    loaded: int = 0  # workers
    took_turns_with: set[str] = field(default_factory=set)  # other campaigns' folders

    @property
    def is_proxy(self) -> bool:
        return not isinstance(self.lane, TargetLane)

    @property
    def staying(self) -> list[Worker]:
        return [worker for worker in self.workers if not worker.leaving]

    @property
    def limit(self) -> int:
        workers = self.lane.system.workers
        return MAX_WORKERS if workers == "auto" else min(workers, MAX_WORKERS)


class Fleet:
    def __init__(
        self, cluster: Cluster, loops: Sequence[Loop], say: Callable[[str], None], patience: float
    ) -> None:
        """A request that no node has ever met stops its campaign after `patience` seconds."""
        self._cluster, self._say, self._patience = cluster, say, patience
        self._loops = loops
        self.groups = [
            LaneWorkers(loop, lane, WorkerThreads(loop, lane)) for loop in loops for lane in loop.hosted
        ]
        self._nodes: dict[str, Amounts] = {}
        self._polled = self._asked = -math.inf

    @property
    def empty(self) -> bool:
        return not any(group.workers for group in self.groups)

    @property
    def settled(self) -> bool:
        workers = [worker for group in self.groups for worker in group.workers]
        all_up = all(worker.loaded and not worker.leaving for worker in workers)
        return all_up and any(group.lane.held for group in self.groups)

    def tend(self) -> None:
        now = time.monotonic()
        # Before the look at the nodes, so that it shows every node that a worker is on.
        placed = {worker: worker.place for group in self.groups for worker in group.staying}
        on_new_node = any(place and place.node not in self._nodes for place in placed.values())
        if on_new_node or now - self._polled > NODE_POLL:
            self._nodes, self._polled = self._cluster.nodes(), now
        for group in self.groups:
            self._warn(group)
            self._remove_ended(group)
            group.threads.wake(if_due=True)
        claims = [self._claim(group, placed, now) for group in self.groups]
        pack(self._nodes, claims)
        for group, claim in zip(self.groups, claims, strict=True):
            self._resize(group, claim, placed)
            self._watch(group, claim, now)
        if now - self._asked > ASK_EVERY:
            self._cluster.ask_for(
                [request for pair in zip(self.groups, claims, strict=True) for request in _needs(*pair)]
            )
            self._asked = now

    def dismiss(self) -> None:
        for group in self.groups:
            group.threads.dismiss()

    def abort(self, *, unrepeatable_too: bool) -> None:
        """Cuts off the runs under way; without `unrepeatable_too`, only those that can be run again."""
        for group in self.groups:
            if unrepeatable_too or group.is_proxy or group.loop.folder.campaign.target.repeatable:
                for worker in group.workers:
                    worker.retire(now=True)

    def _remove_ended(self, group: LaneWorkers) -> None:
        if any(worker.loaded for worker in group.workers):
            group.ever_loaded, group.failed_starts = True, 0
        for worker in [worker for worker in group.workers if worker.closes_by < time.monotonic()]:
            worker.retire(now=True)
        for worker in [worker for worker in group.workers if worker.gone]:
            group.workers.remove(worker)
            self._polled = -math.inf if worker.lost else self._polled
            group.failed_starts += bool(worker.lost and not worker.loaded)
            if worker.lost and group.failed_starts >= MAX_FAILED_STARTS * max(1, len(self._nodes)):
                group.loop.halt(
                    f"The {group.lane.key} can't be started: {worker.lost}. Look at Ray's logs on its node."
                )

    def _claim(self, group: LaneWorkers, placed: WorkerPlaces, now: float) -> Claim:
        lane, staying = group.lane, group.staying
        request = self._cluster.charge(lane.system)
        busy = min(group.limit, lane.demand) if lane.open else 0
        standby = len(staying) if group.ever_loaded else 1  # an early start shows a fault in loading early
        if now - lane.last_active > IDLE_SECONDS and group.ever_loaded:
            standby = 0 if set(request) - {"CPU"} else min(standby, 1)
        if lane.finished or not lane.open:
            standby = 0
        places = [place for worker in staying if (place := placed[worker])]
        return Claim(not group.is_proxy, request, busy, standby, lane.turn, places)

    def _resize(self, group: LaneWorkers, claim: Claim, placed: WorkerPlaces) -> None:
        room, kept = Counter(claim.granted), 0
        for worker in sorted(group.staying, key=lambda worker: placed[worker] is None):
            place = placed[worker]
            if kept < claim.size and (place is None or room[place] > 0):
                room[place or Place("")] -= 1
                kept += 1
            else:
                worker.retire(now=place is not None and place.node not in self._nodes)
        starting = sum(not worker.loaded for worker in group.staying)
        loop, lane, folder = group.loop, group.lane, group.loop.folder
        # One that is leaving may still hold a run, and the limit counts it.
        may_start = max(MAX_STARTING, group.loaded) - starting
        for _ in range(min(claim.size - kept, group.limit - len(group.workers), may_start)):
            token, beside = loop.heartbeat.token, [other.folder.campaign for other in self._loops]
            spec = hosted_spec(folder.loaded, lane.name, folder.storage, token, folder.state.uid, beside)
            group.workers.append(Worker(loop, lane, group.threads, self._cluster, spec))
        loaded = sum(worker.loaded for worker in group.staying)
        lane.note_workers(claim.size, loaded)
        if loaded > group.loaded:
            loop.wakeup.notify()  # there may be runs to plan for the new ones
        group.loaded = loaded

    def _warn(self, group: LaneWorkers) -> None:
        if not group.warning and (why := next((w.warning for w in group.workers if w.warning), None)):
            group.warning = f"The {group.lane.key} {why}"
            self._tell(group, group.warning)

    def _tell(self, group: LaneWorkers, text: str) -> None:
        self._say(f"{group.loop.folder.campaign.name}: {text}")

    def _watch(self, group: LaneWorkers, claim: Claim, now: float) -> None:
        met = any(covers(amounts, claim.request) for amounts in self._nodes.values())
        group.ever_met |= met
        if holder := next((worker.waits_for for worker in group.staying if worker.waits_for), None):
            group.message = IN_USE.format(holder)
            if holder not in group.took_turns_with:
                group.took_turns_with.add(holder)
                self._tell(group, f"{group.message} {IF_A_SIMULATION}")
            return
        wanted = group.lane.open and (claim.busy or (claim.standby and not met))
        if not wanted or any(worker.place for worker in group.workers):
            group.waiting_since, group.message = None, ""
            return
        group.waiting_since = group.waiting_since or now
        waited, needs = now - group.waiting_since, f"The {group.lane.key} needs {spell(claim.request)}"
        message = ""
        if not group.ever_met and waited >= self._patience:
            group.loop.halt(f"{needs}, and no node has that. {self._cluster.cure}")
        elif not met:
            until = "" if group.ever_met else f" for up to {self._patience:g} s"
            message = f"{needs}, and no node has that. Waiting{until} for one to join."
        elif waited > SLOW_PLACEMENT and needs_ray(group.lane.system):
            message = f"The {group.lane.key} waits for Ray to find it room and to set up its runtime_env."
        elif waited > SLOW_PLACEMENT and claim.request:
            message = f"{needs}, and waits until that is free."
        if message and message != group.message:
            self._tell(group, message)
        group.message = message


def _needs(group: LaneWorkers, claim: Claim) -> list[Amounts]:
    """The workers that it wants, and for which today's nodes have no room."""
    workers = max(claim.busy, min(1, claim.standby))
    if group.lane.system.workers == "auto" and not claim.is_target:
        workers = min(workers, max(1, math.ceil(group.lane.ready * (group.lane.pace or 0) / HORIZON)))
    return [claim.request] * (workers - claim.size) if claim.request else []
