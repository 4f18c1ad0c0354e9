"""Driving one or more campaigns to their end on one cluster."""

import contextlib
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from orchestrator.driver.lanes.proxy import ProxyLane
from orchestrator.driver.loop import INTERRUPTED, Loop
from orchestrator.driver.workers.cluster import Cluster
from orchestrator.driver.workers.fleet import Fleet
from orchestrator.errors import WeakspotError
from orchestrator.store.storage import Heartbeat

TICK, QUIET_TICK = 0.1, 0.4  # the second while all workers are up and have work
PLANNER_PATIENCE = 2.0  # seconds that an interrupted driver waits for a strategy to finish thinking


@dataclass(frozen=True)
class ActiveCampaign:
    loop: Loop
    heartbeat: Heartbeat


class Session:
    """Each campaign's loop has a thread. The calling thread tends the fleet."""

    def __init__(
        self,
        campaigns: Sequence[ActiveCampaign],
        cluster: Cluster,
        say: Callable[[str], None],
        patience: float,
    ) -> None:
        self.campaigns, self._say = campaigns, say
        self.fleet = Fleet(cluster, [active.loop for active in campaigns], say, patience)
        self.interrupts = 0  # a signal handler may raise it
        self._heeded = 0

    def run(self, on_tick: Callable[[], None]) -> None:
        loops = [active.loop for active in self.campaigns]
        for loop in loops:
            threading.Thread(target=_run_apart, args=(loop,), daemon=True).start()
        self._tend_until(lambda: all(loop.ended for loop in loops), on_tick)

    def run_in_this_thread(self) -> None:
        """For one campaign whose callables must stay in the caller's thread. Another thread tends the fleet."""
        (loop,) = (active.loop for active in self.campaigns)
        tender = threading.Thread(
            target=self._tend_until, args=(lambda: loop.ended, lambda: None), daemon=True
        )
        tender.start()
        try:
            loop.run()
        except BaseException:
            self.interrupts = 2  # the loop has waited for the runs under way, unless it was interrupted again
            raise
        finally:
            tender.join()

    def _tend_until(self, ended: Callable[[], bool], on_tick: Callable[[], None]) -> None:
        give_up_at = None
        while not (ended() and self.fleet.empty):
            self._heed_interrupts()
            self._tend()
            self._update_heartbeat()
            on_tick()
            if self._heeded and self.fleet.empty:
                give_up_at = give_up_at or time.monotonic() + PLANNER_PATIENCE
                if time.monotonic() > give_up_at:
                    for active in self.campaigns:
                        active.loop.sign_off()
                    return
            time.sleep(QUIET_TICK if self.fleet.settled else TICK)
        on_tick()

    def _tend(self) -> None:
        try:
            self.fleet.tend()
        except WeakspotError as error:  # the cluster is gone, and no worker will answer
            for active in self.campaigns:
                active.loop.halt(str(error))
            raise

    def _heed_interrupts(self) -> None:
        if self.interrupts == self._heeded:
            return
        self._heeded = self.interrupts
        for active in self.campaigns:
            if not active.loop.ended:
                active.loop.halt(INTERRUPTED)
        self.fleet.abort(unrepeatable_too=self._heeded > 1)
        unrepeatable = [c for c in self.fleet.groups if c.lane.held and not any(w.aborted for w in c.workers)]
        if unrepeatable:
            self._say(
                "Stopping once the target's run is over. Interrupt again to cut it off; it is then `unknown`."
            )

    def _update_heartbeat(self) -> None:
        for active in self.campaigns:
            with active.loop.folder.reading():
                proxies = [lane for lane in active.loop.lanes if isinstance(lane, ProxyLane)]
                running = {lane.name: len(lane.held) for lane in proxies}
            groups = [group for group in self.fleet.groups if group.loop is active.loop]
            messages = [text for group in groups for text in (group.message, group.warning) if text]
            active.heartbeat.progress = {"running": running, "message": " ".join(messages)}


def _run_apart(loop: Loop) -> None:
    """Runs one loop, whose error must not end the other campaigns. The loop's `stop_reason` reports it."""
    with contextlib.suppress(Exception):
        loop.run()
