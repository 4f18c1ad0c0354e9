"""The acquisition loop of one campaign."""

import contextlib
import os
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from actors.host.python_system import PythonSystem
from orchestrator.campaign.model import TARGET
from orchestrator.campaign.systems import row_reader
from orchestrator.driver.lanes.in_process import CallableRunner, CallableTurn, ColumnRunner, InProcess
from orchestrator.driver.lanes.lane import Lane, carry_out, secrets_of
from orchestrator.driver.lanes.proxy import ProxyLane, VectorizedProxyLane
from orchestrator.driver.lanes.target import TargetLane
from orchestrator.driver.scheduler import AsynchronousScheduler, ProxyOnlyScheduler, RoundScheduler, Scheduler
from orchestrator.errors import WeakspotError
from orchestrator.planning.proxy_plan import ProxyPlan
from orchestrator.store.events import DriverStarted, DriverStopped
from orchestrator.store.folder import Folder
from orchestrator.store.ledger import REPLACED
from orchestrator.store.recovery import collect_late_results, recover
from orchestrator.store.rescoring import rescore
from orchestrator.store.storage import Heartbeat
from orchestrator.store.text import untested_notice
from orchestrator.store.versions import BuildWatch
from orchestrator.strategies.base import Strategy


class Wakeup:
    """Wakes the threads that wait for work or for results.

    A thread reads `count` before it looks for work, and passes it to `wait`, so it misses no call in between.
    """

    def __init__(self) -> None:
        self._condition = threading.Condition()
        self.count = 0
        self.listeners: list[Callable[[], None]] = []  # for those who wait without a thread

    def notify(self) -> None:
        with self._condition:
            self.count += 1
            self._condition.notify_all()
        for listener in self.listeners:
            listener()

    def wait(self, seen: int, seconds: float) -> None:
        with self._condition:
            self._condition.wait_for(lambda: self.count != seen, seconds)


POLL = 0.5  # seconds between looks at what other processes have recorded
CALLABLE_TURN_POLL = 0.01
STOPPED = "It was told to stop. The same command carries on."
INTERRUPTED = "It was interrupted. The same command carries on."
INTERNAL = "An internal error stopped it; all results so far are on record."


class Loop:
    """Has the scheduler plan, and runs columns and callables itself. Workers serve the `hosted` lanes."""

    def __init__(
        self,
        folder: Folder,
        heartbeat: Heartbeat | None = None,
        strategy: Strategy | None = None,
        callables: Mapping[str, Callable[..., Any] | PythonSystem] = {},
        scheduler: Scheduler | None = None,
        turn: CallableTurn | None = None,
    ) -> None:
        """`turn` is for a target among the `callables` that other campaigns may use too."""
        self.folder, self.heartbeat, self._turn = folder, heartbeat or Heartbeat(), turn
        runs_target = folder.campaign.target.kind.automatic or TARGET in callables
        searching = AsynchronousScheduler if folder.campaign.search.asynchronous else RoundScheduler
        self.scheduler = scheduler or (searching if runs_target else ProxyOnlyScheduler)(folder, strategy)

        self.wakeup = Wakeup()
        self.ended = False
        self._halted_for = ""
        self._target = TargetLane(folder, self.halt, self.scheduler)
        self._inline: dict[Lane, InProcess] = {}
        self.hosted: list[Lane] = []
        for lane in (self._target, *map(self._proxy_lane, self.scheduler.proxy_plans)):
            if lane.name in callables:
                lane.keeps_files = False
                self._inline[lane] = self._calling(callables[lane.name], lane)
                lane.note_workers(1, 1)
            elif lane.system.kind.precomputed:
                self._inline[lane] = ColumnRunner(row_reader(folder.loaded, lane.name))
            elif lane.system.kind.hosted:
                self.hosted.append(lane)
        self.lanes = [*self._inline, *self.hosted]
        self._builds = BuildWatch(folder, [lane.name for lane in self.hosted])
        self._target.may_start = self._builds_are_unchanged

    def _proxy_lane(self, plan: ProxyPlan) -> ProxyLane:
        kind = VectorizedProxyLane if plan.system.vectorized else ProxyLane
        return kind(plan, self.halt, lambda: self.scheduler.last_request_made)

    def _calling(self, given: Callable[..., Any] | PythonSystem, lane: Lane) -> CallableRunner:
        system, needs = lane.system, self.folder.state.requirements.needs
        built = given if isinstance(given, PythonSystem) else PythonSystem(given, {}, bool(system.vectorized))
        secrets = secrets_of(*self.folder.campaign.systems.values())  # a callable can read them all
        return CallableRunner(built, needs, secrets.values(), system.restart_every)

    def run(self) -> None:
        """Returns when the work is done or has been stopped, and no run is under way."""
        looked = time.monotonic()
        with self._in_charge():
            while not self._halted_for:
                seen = self.wakeup.count
                if self.folder.refresh():  # results, approvals and stops from other processes
                    self.wakeup.notify()
                if time.monotonic() > looked + POLL:
                    collect_late_results(self.folder)
                    looked = time.monotonic()
                if self.heartbeat.replaced or self.folder.state.driver != self.heartbeat.token:
                    self.halt(REPLACED)
                elif self.folder.state.stop_requested:
                    self.halt(STOPPED)
                elif not self._builds_are_unchanged():
                    break
                elif self.scheduler.step() or self._run_inline():
                    self.wakeup.notify()  # workers take what was planned
                elif self._close_if_done():
                    self.scheduler.planner.conclude()
                    self.scheduler.planner.keep_emulators()
                    break
                else:
                    self.wakeup.wait(seen, CALLABLE_TURN_POLL if self._turn and self._turn.waiting else POLL)

    @property
    def stop_reason(self) -> str:
        """Why it stopped short, if it did. A result that is not on record is named, whatever went wrong first."""
        return "\n".join(filter(None, [self._halted_for, *self._target.unrecorded]))

    @property
    def shortfall(self) -> str:
        """Why the work is not done: it was stopped, or it has ended with no result of the version under test."""
        with self.folder.reading() as state:
            return self.stop_reason or (untested_notice(state) if state.target_finished else "")

    @contextlib.contextmanager
    def _in_charge(self) -> Iterator[None]:
        try:
            # This comes first, so that a driver which was taken for dead records nothing after the recovery.
            self.folder.record(DriverStarted(token=self.heartbeat.token, host=os.uname().nodename))
            self.folder.driven_by = self.heartbeat
            recover(self.folder, driving=True)
            rescore(self.folder)  # a receipt may be from before a requirement was added
            self._target.recovered = True
            self.wakeup.notify()
            yield
        except WeakspotError as error:
            self.halt(str(error))
        except BaseException as error:
            is_ours, self.heartbeat.patient = isinstance(error, Exception), False
            self.halt(f"{INTERNAL}\n{traceback.format_exc()}" if is_ours else INTERRUPTED)
            raise
        finally:
            self._wind_up()

    def _builds_are_unchanged(self) -> bool:
        """Halts the loop where they are not."""
        if problem := self._builds.problem():
            self.halt(problem)
        return not problem

    def _run_inline(self) -> bool:
        for lane, runner in self._inline.items():
            turn = self._turn if lane is self._target else None
            if turn and not (lane.ready and turn.take()):
                if not lane.ready:
                    turn.end()
                continue
            try:
                if work := lane.claim(shared=False):
                    if problem := carry_out(lane, work, runner).get("cause"):
                        lane.halt_for_system(problem)
                    return True
            finally:
                if turn:
                    turn.end()
        return False

    def _close_if_done(self) -> bool:
        with self.folder.reading():
            scheduler = self.scheduler
            if scheduler.awaits_approval or not scheduler.closed or any(lane.ready for lane in self.lanes):
                return False
            for lane in self.lanes:
                lane.open = False
            return True

    def halt(self, reason: str) -> None:
        """Starts no more runs. Those under way go on."""
        self._halted_for = self._halted_for or reason
        for lane in self.lanes:
            lane.open = False
        self.wakeup.notify()

    def _wind_up(self) -> None:
        try:
            while any(lane.held for lane in self.hosted):
                self.wakeup.wait(self.wakeup.count, POLL)
            self.sign_off()
        except WeakspotError as error:
            self.halt(str(error))
        finally:
            self.ended, self.folder.driven_by = True, None

    def sign_off(self) -> None:
        with self.folder.transaction() as transaction:
            if self.folder.state.driver == self.heartbeat.token:
                filled = all(plan.spent for plan in self.scheduler.planner.plans)
                transaction.add(DriverStopped(reason=self.stop_reason, filled=filled))
