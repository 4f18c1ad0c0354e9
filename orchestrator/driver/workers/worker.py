"""A thread that feeds one hosted runner from its lane."""

import contextlib
import threading
from typing import Any

from orchestrator.driver.lanes.lane import Lane
from orchestrator.driver.lanes.runners import Reply, WorkerLost, carry_out
from orchestrator.driver.lanes.target import TargetLane
from orchestrator.driver.loop import POLL, Loop
from orchestrator.driver.workers.cluster import Cluster, HostedRunner, Place
from orchestrator.errors import WeakspotError

TURN_POLL = 0.2  # seconds


class Worker:
    def __init__(self, loop: Loop, lane: Lane, cluster: Cluster, spec: dict[str, Any]) -> None:
        self.loop, self.lane = loop, lane
        self.place: Place | None = None
        self.no_gpu: str | None = None  # why its system can't see the GPU that it asked for
        self.loaded = False
        self.waits_for = ""  # the folder of the campaign whose turn it is at the target
        self._takes_turns, self._folder = bool(spec["turn_length"]), spec["folder"]
        self.leaving = self.aborted = False
        self.lost = ""  # the cause
        self._runner: HostedRunner | None = None
        self._guard = threading.Lock()
        self._thread = threading.Thread(target=self._serve, args=(cluster, spec), daemon=True)
        self._thread.start()

    @property
    def gone(self) -> bool:
        return not self._thread.is_alive()

    def retire(self, *, now: bool = False) -> None:
        """Ends the worker once its current work is done. With `now`, that work is cut off."""
        with self._guard:
            self.leaving = True
            if self._runner and (now or not self.loaded):
                self.aborted = True
                self._runner.abort()
        self.loop.wakeup.notify()

    def _serve(self, cluster: Cluster, spec: dict[str, Any]) -> None:
        try:
            runner = cluster.spawn(spec, self.lane.system)
            with self._guard:
                self._runner = runner
            if not self.leaving:
                self.place = Place(*runner.place())
                self._feed(runner)
            runner.close()
        except WorkerLost as error:
            self.lost = "" if self.leaving else str(error)
        except Exception as error:
            if isinstance(error, WeakspotError) and self.loaded:
                self.loop.halt(str(error))
            else:
                known = isinstance(error, WeakspotError)
                self.lane.halt_for_system(str(error) if known else f"an internal error, {error!r}")
        finally:
            with contextlib.suppress(Exception):
                if self._runner:
                    self._runner.abort()
            self.loop.wakeup.notify()

    def _feed(self, runner: HostedRunner) -> None:
        reply: Reply = {"restart": True}
        shared, wakeup = False, self.loop.wakeup
        # A target is asked just before each run: one sent to an actor that died while idle would count as cut off.
        cautious = isinstance(self.lane, TargetLane)
        while not self.leaving and self.lane.open and "failed" not in reply:
            seen, wanted = wakeup.count, not cautious or self.lane.ready > len(self.lane.held)
            if reply.get("restart") or (cautious and wanted):  # loading is no run, so it spends no budget
                self.loaded &= not reply.get("restart")
                reply = runner.start()
                with self._guard:
                    shared, self.loaded = reply.get("shared", False), not reply.keys() & {"failed", "waiting"}
                    holder = reply.get(
                        "waiting", ""
                    )  # this campaign's own, while a dead driver's run is ended
                    self.waits_for = holder if wanted and holder != self._folder else ""
                    self.no_gpu = reply.get("no_gpu")
            if wanted and self.loaded and not self.leaving and (work := self.lane.claim(shared)):
                reply = carry_out(self.lane, work, runner)
                wakeup.notify()
            elif "failed" not in reply and not self.leaving:
                if self._takes_turns and not (wanted and "waiting" in reply):
                    self.waits_for = ""
                    runner.give_way()
                wakeup.wait(seen, TURN_POLL if wanted and "waiting" in reply else POLL)
        if "failed" in reply and not self.leaving:
            self.lane.halt_for_system(reply["failed"])
