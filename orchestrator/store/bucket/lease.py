"""The write lock and the driver's lease. Each is an object that its holder renews by compare-and-swap.

They only keep processes from competing. The journal's conditional writes are what protects a record.
"""

import contextlib
import json
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from actors.objects import Objects
from orchestrator.errors import WeakspotError
from orchestrator.store.bucket.journal import Journals
from orchestrator.store.storage import (
    BEAT,
    HEARTBEAT,
    SILENCE,
    WRITE_LOCK,
    WRITE_WANTED,
    WRITER_PATIENCE,
    Heartbeat,
    already_driven,
    beat_in,
)

POLL = 0.1  # seconds between a waiting process's looks
TICK = 0.5  # and between a driver's looks for one
SEND_EVERY = 5.0  # seconds for which a proxy's results gather
GIVE_WAY = 2.0  # seconds that a driver leaves another process to take its turn


class ObjectLock:
    def __init__(self, objects: Objects, name: str) -> None:
        self._objects, self._name = objects, name
        self._tag: str | None = None
        self._guard = threading.Lock()

    def holder(self) -> tuple[dict[str, Any] | None, str | None]:
        """Its last beat, and the object's tag."""
        found = self._objects.get(self._name)
        return (beat_in(found.content), found.tag) if found else (None, None)

    def _watch(self, beat: dict[str, Any], tag: str | None, asking: Callable[[], None]) -> bool:
        """Waits for the next change, and says if one came. Clocks differ, so an old beat only shortens the wait."""
        age = max(0.0, time.time() - beat["time"])
        until = time.monotonic() + max(2.5 * BEAT, SILENCE - age)
        while time.monotonic() < until:
            asking()
            time.sleep(POLL)
            if self.holder()[1] != tag:
                return True
        return False

    def living_holder(
        self, asking: Callable[[], None] = lambda: None
    ) -> tuple[dict[str, Any] | None, str | None]:
        beat, tag = self.holder()
        return self.holder() if beat and self._watch(beat, tag, asking) else (None, tag)

    def take(self, heartbeat: Heartbeat, asking: Callable[[], None] = lambda: None) -> bool:
        beat, tag = self.living_holder(asking)
        with self._guard:
            self._tag = None if beat else self._objects.put_if(self._name, heartbeat.beat(), tag)
            return self._tag is not None

    def _swap(self, heartbeat: Heartbeat, content: bytes) -> str | None:
        if self._tag is None or (tag := self._objects.put_if(self._name, content, self._tag)):
            return self._tag and tag
        beat, tag = self.holder()  # an earlier swap of ours may have been made after we gave it up
        return (
            self._objects.put_if(self._name, content, tag)
            if beat and beat["token"] == heartbeat.token
            else None
        )

    def renew(self, heartbeat: Heartbeat) -> bool:
        """False once it is released, or another has taken it."""
        with self._guard:
            self._tag = self._swap(heartbeat, heartbeat.beat())
            return self._tag is not None

    def release(self, heartbeat: Heartbeat) -> str | None:
        """Returns the tag of the free object."""
        with self._guard:
            try:
                return self._swap(heartbeat, json.dumps({"released": heartbeat.token}).encode())
            except WeakspotError:  # it runs out by itself
                return None
            finally:
                self._tag = None


class BucketLease:
    """A driver keeps the write lock until another process asks for it, so it need not poll for new records."""

    def __init__(self, objects: Objects, journals: Journals, finish_uploads: Callable[[], None]) -> None:
        self._objects, self._journals, self._finish_uploads = objects, journals, finish_uploads
        self._writer = ObjectLock(objects, WRITE_LOCK)
        self._turn = threading.Lock()  # among this process's threads
        self._driver: Heartbeat | None = None
        self._asked = 0.0
        self._out_of_reach = False
        objects.keep_waiting = self._keep_waiting

    def _keep_waiting(self, problem: str) -> bool:
        if not (driver := self._driver):
            return False
        if driver.patient and self._out_of_reach != bool(problem):
            self._out_of_reach = bool(problem)
            waiting = f"{problem} No target run starts until it can; a finished one is kept."
            driver.say(waiting if problem else f"{self._objects.address} is back.")
        return driver.patient

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        with self._turn:
            if not self._journals.term:
                self._begin_term()
            try:
                yield
            finally:
                if not self._driver:
                    self._end_term()

    def _ask(self) -> None:
        if time.monotonic() - self._asked > TICK:
            self._asked = time.monotonic()
            self._objects.put(WRITE_WANTED, b"")

    def _begin_term(self) -> None:
        term, until = Heartbeat(), time.monotonic() + WRITER_PATIENCE
        while not self._writer.take(term, self._ask):
            if time.monotonic() > until and not self._driver:
                raise WeakspotError(
                    f"Another process has held {self._objects.address}/{WRITE_LOCK} for minutes. "
                    "Resume or end it, then try again."
                )
        self._journals.term = term
        threading.Thread(target=self._keep, args=(term,), daemon=True).start()

    def _end_term(self) -> str | None:
        """Returns the tag of the free lock."""
        term = self._journals.term
        try:
            problems = self._journals.send()
        finally:
            self._journals.term = None
            tag = self._writer.release(term) if isinstance(term, Heartbeat) else None
        for problem in problems.values():
            raise problem
        return tag

    def _keep(self, term: Heartbeat) -> None:
        renewed = sent = time.monotonic()
        while time.sleep(TICK) or self._journals.term is term:  # type: ignore[func-returns-value]
            with contextlib.suppress(WeakspotError):  # the next write reports it
                if time.monotonic() - renewed > BEAT:
                    renewed = time.monotonic()
                    if not self._writer.renew(term):
                        return self._give_way(term)
                if time.monotonic() - sent > SEND_EVERY:
                    sent = time.monotonic()
                    self._journals.send()
                if self._driver and self._objects.head(WRITE_WANTED):
                    self._give_way(term, wait=TICK)
        return None

    def _give_way(self, term: Heartbeat, wait: float = -1) -> None:
        if not self._turn.acquire(timeout=wait):
            return
        try:
            if self._journals.term is term:
                self._objects.delete(WRITE_WANTED)
                free, until = self._end_term(), time.monotonic() + GIVE_WAY
                while free and time.monotonic() < until and self._writer.holder()[1] == free:
                    time.sleep(POLL)
        finally:
            self._turn.release()

    @contextlib.contextmanager
    def driving(self) -> Iterator[Heartbeat]:
        lock, heartbeat, released = ObjectLock(self._objects, HEARTBEAT), Heartbeat(), threading.Event()
        if self._driver or not lock.take(heartbeat):
            raise already_driven(self._objects.address, lock.holder()[0])

        def keep_beating() -> None:
            while not (released.wait(BEAT) or heartbeat.replaced):
                with contextlib.suppress(WeakspotError):
                    heartbeat.replaced = not (lock.renew(heartbeat) or released.is_set())

        threading.Thread(target=keep_beating, daemon=True).start()
        self._driver = heartbeat
        try:
            yield heartbeat
        except BaseException:
            heartbeat.patient = False
            raise
        finally:
            try:
                self._finish_uploads()
                with self._turn:
                    self._end_term()
            finally:
                self._driver = None
                released.set()
                lock.release(heartbeat)

    def driver(self, *, patient: bool = False) -> dict[str, Any] | None:
        if (own := self._driver) and not own.replaced:
            return beat_in(own.beat())
        lock = ObjectLock(self._objects, HEARTBEAT)
        beat = lock.holder()[0]
        age = time.time() - beat["time"] if beat else 0.0
        if not beat or abs(age) < SILENCE:
            return beat
        return lock.living_holder()[0] if patient or age < 0 else None
