"""The acquisition loop of one campaign."""

import os
import threading
from collections.abc import Callable, Mapping
from typing import Any

from orchestrator.campaign.model import TARGET
from orchestrator.driver.folder import Folder
from orchestrator.driver.lanes.lane import Lane, TargetLane
from orchestrator.driver.lanes.proxy import ProxyLane
from orchestrator.driver.lanes.runners import InProcess, carry_out
from orchestrator.driver.planning.planner import Planner
from orchestrator.ledger.recovery import collect_late_results, recover
from orchestrator.strategies.base import Strategy

POLL = 0.5  # seconds between looks at what other processes have recorded
STOPPED = "It was told to stop. The same command carries on."


class Bell:
    """Wakes the threads that wait for work or for results."""

    def __init__(self) -> None:
        self._condition = threading.Condition()
        self.rings = 0

    def ring(self) -> None:
        with self._condition:
            self.rings += 1
            self._condition.notify_all()

    def wait(self, heard: int, seconds: float) -> None:
        with self._condition:
            self._condition.wait_for(lambda: self.rings != heard, seconds)


class Loop:
    """It plans, and runs columns and callables itself. A fleet serves the `hosted` lanes beside it."""

    def __init__(
        self,
        folder: Folder,
        token: str = "",
        strategy: Strategy | None = None,
        callables: Mapping[str, Callable[..., Any]] = {},
    ) -> None:
        self.folder, self.token = folder, token
        self.planner = Planner(folder, strategy)
        self.planner.manual &= TARGET not in callables
        self.bell = Bell()
        self.stop_reason = ""
        self.ended = False
        self._inline: dict[Lane, InProcess] = {}
        self.hosted: list[Lane] = []
        proxies = [ProxyLane(plan, self.halt, lambda: self.planner.closed) for plan in self.planner.plans]
        for lane in (TargetLane(folder, self.halt), *proxies):
            if lane.name in callables:
                lane.keeps_files = False
                self._inline[lane] = InProcess.calling(callables[lane.name], folder.campaign.failure.metric)
            elif lane.system.column:
                self._inline[lane] = InProcess.reading(folder.loaded, lane.system.column)
            elif lane.system.hosted:
                self.hosted.append(lane)
        self.lanes = [*self._inline, *self.hosted]

    def run(self) -> None:
        """Returns when the work is done or has been stopped, and no run is under way."""
        ledger = self.folder.ledger
        recover(ledger, driving=True)
        with ledger.transaction() as events:
            events.add("driver_started", token=self.token, host=os.uname().nodename)
        try:
            while not self.stop_reason:
                heard = self.bell.rings
                if ledger.refresh():
                    self.bell.ring()
                collect_late_results(ledger)
                if self.folder.state.stop_requested:
                    self.halt(STOPPED)
                elif self.planner.step() or self._run_inline():
                    self.bell.ring()
                elif self._close_if_done():
                    break
                else:
                    self.bell.wait(heard, POLL)
        except BaseException as error:
            self.halt(str(error) or "It was interrupted.")
            raise
        finally:
            self._wind_up()

    def _run_inline(self) -> bool:
        for lane, runner in self._inline.items():
            if work := lane.claim(shared=False):
                carry_out(lane, work, runner)
                return True
        return False

    def _close_if_done(self) -> bool:
        with self.folder.ledger.reading() as state:
            waiting = not self.planner.manual and any(map(state.held, state.affordable))
            if waiting or not self.planner.closed or any(lane.ready for lane in self.lanes):
                return False
            for lane in self.lanes:
                lane.open = False
            return True

    def halt(self, reason: str) -> None:
        """Starts no more runs. Those under way go on."""
        self.stop_reason = self.stop_reason or reason
        for lane in self.lanes:
            lane.open = False
        self.bell.ring()

    def _wind_up(self) -> None:
        try:
            while any(lane.held for lane in self.hosted):
                self.bell.wait(self.bell.rings, POLL)
            self.sign_off()
        finally:
            self.ended = True

    def sign_off(self) -> None:
        with self.folder.ledger.transaction() as events:
            if self.folder.state.driver == self.token:
                filled = all(plan.spent for plan in self.planner.plans)
                events.add("driver_stopped", reason=self.stop_reason, filled=filled)


def read_columns(planner: Planner) -> None:
    """Records the results of `column` proxies where no driver does, so that `ask` can use them."""
    folder = planner.folder
    for plan in planner.plans:
        if plan.system.column and folder.ledger.driver() is None:
            lane = ProxyLane(plan, lambda reason: None, lambda: False)
            runner = InProcess.reading(folder.loaded, plan.system.column)
            with folder.ledger.transaction():  # another `ask` must not record the same runs
                folder.ledger.proxy(plan.name)
                while work := lane.claim(shared=False):
                    carry_out(lane, work, runner)
