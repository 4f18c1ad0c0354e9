"""A thread that feeds one hosted runner from its lane."""

import contextlib
import threading
from typing import Any

from orchestrator.driver.lanes.lane import Lane
from orchestrator.driver.lanes.runners import Reply, WorkerLost, carry_out
from orchestrator.driver.lanes.target import TargetLane
from orchestrator.driver.loop import POLL, Loop
from orchestrator.driver.workers.cluster import Cluster, HostedRunner
from orchestrator.errors import WeakspotError


class Worker:
    def __init__(self, loop: Loop, lane: Lane, cluster: Cluster, spec: dict[str, Any]) -> None:
        self.loop, self.lane = loop, lane
        self.node: str | None = None
        self.loaded = False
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
                self.node = runner.node()
                self._feed(runner)
            runner.close()
        except WorkerLost as error:
            self.lost = "" if self.leaving else str(error)
        except Exception as error:
            known = isinstance(error, WeakspotError)
            self._halt(
                str(error) if known else f"an internal error, {error!r}",
                about_system=not (known and self.loaded),
            )
        finally:
            with contextlib.suppress(Exception):
                if self._runner:
                    self._runner.abort()
            self.loop.wakeup.notify()

    def _halt(self, problem: str, *, about_system: bool = True) -> None:
        key = self.loop.folder.campaign.key_of(self.lane.name)
        cure = "Fix that and give the same command again."
        self.loop.halt(f"The {key} can't be run: {problem.rstrip('.')}.\n{cure}" if about_system else problem)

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
                    shared, self.loaded = reply.get("shared", False), "failed" not in reply
            if wanted and self.loaded and not self.leaving and (work := self.lane.claim(shared)):
                reply = carry_out(self.lane, work, runner)
                wakeup.notify()
            elif self.loaded:
                wakeup.wait(seen, POLL)
        if "failed" in reply and not self.leaving:
            self._halt(reply["failed"])
