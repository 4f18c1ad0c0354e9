"""A worker: the coroutine that feeds one hosted runner from its lane.

A lane's workers share a few threads. With a thread each, thousands would contend for the GIL.
"""

import contextlib
import math
import threading
import time
import types
from collections import deque
from collections.abc import Coroutine, Generator
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

from actors.protocol import Ready, Reply, Spec
from orchestrator.driver.lanes.lane import Lane, Work, WorkerLost, first_call, goes_on, settling
from orchestrator.driver.lanes.target import TargetLane
from orchestrator.driver.loop import POLL, Loop
from orchestrator.driver.workers.cluster import Cluster, HostedRunner, Place
from orchestrator.errors import WeakspotError

THREADS = 4  # of one lane
TURN_POLL = 0.2  # seconds
CLOSING_SECONDS = 30.0


@types.coroutine
def _result(future: Future[Any]) -> Generator[Future[Any], None, Any]:
    yield future
    return future.result()


class WorkerThreads:
    """The threads that run one lane's worker coroutines, and the queue of its idle workers."""

    def __init__(self, loop: Loop, lane: Lane) -> None:
        self._wakeup = loop.wakeup
        # Waking all of a proxy's workers for each finished chunk would cost more than the chunk.
        self._woken_at_once = math.inf if isinstance(lane, TargetLane) else 1
        self._due: SimpleQueue[Coroutine[Future[Any], None, None] | None] = SimpleQueue()
        self._idle: deque[tuple[Future[None], float]] = deque()  # each with the time of its next look
        self._guard = threading.Lock()
        loop.wakeup.listeners.append(self.wake)
        for _ in range(THREADS):
            threading.Thread(target=self._carry_on, daemon=True).start()

    def start(self, coroutine: Coroutine[Future[Any], None, None]) -> None:
        self._due.put(coroutine)

    def _carry_on(self) -> None:
        while coroutine := self._due.get():
            with contextlib.suppress(StopIteration):
                coroutine.send(None).add_done_callback(lambda _, due=coroutine: self._due.put(due))  # type: ignore[misc]

    def idle(self, seen: int, seconds: float) -> Future[None]:
        """Done once there may be work, or after about these seconds. `seen` is as for `Wakeup.wait`."""
        with self._guard:
            self._idle.append((future := Future[None](), time.monotonic() + seconds))
        if self._wakeup.count != seen:
            self.wake()
        return future

    def wake(self, *, if_due: bool = False) -> None:
        woken: list[Future[None]] = []
        with self._guard:
            while self._idle and len(woken) < self._woken_at_once:
                if if_due and self._idle[0][1] > time.monotonic():
                    break
                if not (future := self._idle.popleft()[0]).done():
                    woken.append(future)
        for future in woken:
            _end_wait(future)

    def dismiss(self) -> None:
        for _ in range(THREADS):
            self._due.put(None)


def _end_wait(future: Future[None]) -> None:
    future.cancel()  # any thread may do this, and more than once


def _warning(state: Ready) -> str:
    if state["no_gpu"]:
        return f"asked for a GPU, but {state['no_gpu']}."
    if state["no_bucket"]:
        return f"has no receipts, so a result is lost if the driver dies mid-run. On its node, {state['no_bucket']}"
    return ""


class Worker:
    def __init__(self, loop: Loop, lane: Lane, threads: WorkerThreads, cluster: Cluster, spec: Spec) -> None:
        self.loop, self.lane, self._threads = loop, lane, threads
        self.place: Place | None = None
        self.warning = ""  # the end of a sentence that begins with its system
        self.loaded = False
        self.waits_for = ""  # the folder of the campaign whose turn it is at the target
        self._takes_turns, self._folder = bool(spec["turn_length"]), spec["folder"] or spec["bucket"]
        self.leaving = self.aborted = self.gone = False
        self.lost = ""  # the cause
        self.closes_by = math.inf
        self._runner: HostedRunner | None = None
        self._idle: Future[None] = Future()
        self._guard = threading.Lock()
        threads.start(self._serve(cluster, spec))

    def retire(self, *, now: bool = False) -> None:
        """Ends the worker once its current work is done. With `now`, that work is cut off."""
        with self._guard:
            self.leaving = True
            if self._runner and (now or not self.loaded):
                self.aborted = True
                self._runner.abort()
            _end_wait(self._idle)

    async def _serve(self, cluster: Cluster, spec: Spec) -> None:
        try:
            runner = cluster.spawn(spec, self.lane.system)
            with self._guard:
                self._runner = runner
            if not self.leaving:
                self.place = Place(*await _result(runner.submit("place")))
                await self._feed(runner)
            self.closes_by = time.monotonic() + CLOSING_SECONDS
            with contextlib.suppress(WorkerLost, WeakspotError):
                await _result(runner.submit("close"))
        except WorkerLost as error:
            self.lost = "" if self.leaving else str(error)
        except WeakspotError as error:
            (self.loop.halt if self.loaded else self.lane.halt_for_system)(str(error))
        except Exception as error:
            self.lane.halt_for_system(f"an internal error, {error!r}")
        finally:
            with contextlib.suppress(Exception):
                if self._runner:
                    self._runner.abort()
            self.gone = True
            self.loop.wakeup.notify()

    async def _feed(self, runner: HostedRunner) -> None:
        must_start, shared, holder, wakeup = True, False, None, self.loop.wakeup
        failure: str | None = None
        # A target is asked just before each run: one sent to an actor that died while idle would count as cut off.
        cautious = isinstance(self.lane, TargetLane)
        while not self.leaving and self.lane.open and failure is None:
            seen, wanted = wakeup.count, not cautious or self.lane.ready > len(self.lane.held)
            if must_start or (cautious and wanted):  # loading is no run, so it spends no budget
                self.loaded &= not must_start
                state, must_start = await _result(runner.submit("start")), False
                failure = state["cause"] if state["type"] == "failed" else None
                holder = state["holder"] if state["type"] == "waiting" else None
                with self._guard:
                    self.loaded = state["type"] == "ready"
                    if state["type"] == "ready":
                        shared, self.warning = state["shared"], _warning(state)
                    # The holder is this campaign itself while a dead driver's run is ended.
                    self.waits_for = holder if holder and wanted and holder != self._folder else ""
            if wanted and self.loaded and not self.leaving and (work := self.lane.claim(shared)):
                self._threads.wake()  # there may be work for the next in line too
                reply = await self._carry_out(work, runner)
                must_start, failure = reply["status"] == "restart", reply.get("cause")
                wakeup.notify()
            elif failure is None and not self.leaving:
                in_line = wanted and holder is not None
                if self._takes_turns and not in_line:
                    self.waits_for = ""
                    await _result(runner.submit("give_way"))
                await self._wait(seen, TURN_POLL if in_line else POLL)
        if failure is not None and not self.leaving:
            self.lane.halt_for_system(failure)

    async def _carry_out(self, work: Work, runner: HostedRunner) -> Reply:
        with settling(self.lane, work):
            reply: Reply = await _result(runner.submit(*first_call(work)))
            while goes_on(self.lane, work, reply):
                reply = await _result(runner.submit("finish"))
        return reply

    @types.coroutine
    def _wait(self, seen: int, seconds: float) -> Generator[Future[None], None, None]:
        with self._guard:
            if self.leaving:
                return
            self._idle = self._threads.idle(seen, seconds)
        yield self._idle
