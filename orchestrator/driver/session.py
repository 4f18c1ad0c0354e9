"""Driving one or more campaigns to their end on one cluster."""

import contextlib
import threading
import time
from collections.abc import Callable, Sequence

from orchestrator.driver.lanes.proxy import ProxyLane
from orchestrator.driver.loop import INTERRUPTED, Loop
from orchestrator.driver.workers.cluster import Cluster
from orchestrator.driver.workers.fleet import Fleet
from orchestrator.errors import WeakspotError

TICK, QUIET_TICK = 0.1, 0.4  # the second while all workers are up and have work
PLANNER_PATIENCE = 2.0  # seconds that an interrupted driver waits for a strategy to finish thinking


class Session:
    """Each campaign's loop has a thread. The calling thread tends the fleet."""

    def __init__(
        self, loops: Sequence[Loop], cluster: Cluster, say: Callable[[str], None], patience: float
    ) -> None:
        self.loops, self._say = loops, say
        self.fleet = Fleet(cluster, loops, say, patience)
        self.interrupts = 0  # a signal handler may raise it
        self._heeded = 0

    def run(self, on_tick: Callable[[], None]) -> None:
        for loop in self.loops:
            threading.Thread(target=_run_apart, args=(loop,), daemon=True).start()
        self._tend_to_the_end(on_tick)

    def run_in_this_thread(self) -> None:
        """For one campaign whose callables must stay in the caller's thread. Another thread tends the fleet."""
        (loop,) = self.loops
        tender = threading.Thread(target=self._tend_to_the_end, args=(lambda: None,), daemon=True)
        tender.start()
        try:
            loop.run()
        except BaseException:
            self.interrupts = 2  # the loop has waited for the runs under way, unless it was interrupted again
            raise
        finally:
            tender.join()

    def _tend_to_the_end(self, on_tick: Callable[[], None]) -> None:
        try:
            self._tend_while_needed(on_tick)
        finally:
            if self.fleet.empty:
                self.fleet.dismiss()

    def _tend_while_needed(self, on_tick: Callable[[], None]) -> None:
        give_up_at = None
        while not (all(loop.ended for loop in self.loops) and self.fleet.empty):
            began = time.thread_time()
            self._heed_interrupts()
            self._tend()
            self._update_heartbeats()
            on_tick()
            if self._heeded and self.fleet.empty:
                give_up_at = give_up_at or time.monotonic() + PLANNER_PATIENCE
                if time.monotonic() > give_up_at:
                    for loop in self.loops:
                        loop.sign_off()
                    return
            time.sleep(
                max(QUIET_TICK if self.fleet.settled else TICK, _rest_after(time.thread_time() - began))
            )
        on_tick()

    def _tend(self) -> None:
        try:
            self.fleet.tend()
        except WeakspotError as error:  # the cluster is gone, and no worker will answer
            for loop in self.loops:
                loop.halt(str(error))
            raise

    def _heed_interrupts(self) -> None:
        if self.interrupts == self._heeded:
            return
        self._heeded = self.interrupts
        for loop in self.loops:
            if not loop.ended:
                loop.halt(INTERRUPTED)
        self.fleet.abort(unrepeatable_too=self._heeded > 1)
        if any(group.lane.held and not any(w.aborted for w in group.workers) for group in self.fleet.groups):
            self._say(
                "Stopping once the target's run is over. Interrupt again to cut it off; it is then `unknown`."
            )

    def _update_heartbeats(self) -> None:
        for loop in self.loops:
            with loop.folder.reading():
                proxies = [lane for lane in loop.lanes if isinstance(lane, ProxyLane)]
                running = {lane.name: len(lane.held) for lane in proxies}
            groups = [group for group in self.fleet.groups if group.loop is loop]
            messages = [text for group in groups for text in (group.message, group.warning) if text]
            loop.heartbeat.progress = {"running": running, "message": " ".join(messages)}


def _rest_after(seconds: float) -> float:
    """Tending thousands of workers takes a while, and must leave most of the time to them."""
    return min(1.0, 10 * seconds)


def _run_apart(loop: Loop) -> None:
    """Runs one loop, whose error must not end the other campaigns. The loop's `stop_reason` reports it."""
    with contextlib.suppress(Exception):
        loop.run()
