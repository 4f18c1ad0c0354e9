"""A journal as numbered objects, each with one record or more. The next is created only if it is absent.

`NAME` is object 0, so a folder that any tool has uploaded is a campaign. `NAME.d/records/` has the later ones.
`NAME.d/packs/` has copies of long stretches of them, so that a reader needs few requests.
"""

import contextlib
import io
import re
import threading
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from actors.objects import Objects
from orchestrator.errors import WeakspotError
from orchestrator.store.records import CONTINUED, last_record, record_in, seal
from orchestrator.store.storage import Damaged, Record, Unwritable

PACKS = (1024, 32)  # objects in each
MAX_PACK = 16 * 2**20  # bytes. Objects that fill more are worth a request each.
AT_ONCE, BYTES_AT_ONCE = 64, 64 * 2**20  # of the objects that are fetched together
MAX_UNSENT = 32 * 2**20  # bytes


class Piece(NamedTuple):
    name: str
    last: int  # the number of the last object that it holds
    size: int


class Journals:
    """What the journals of one storage share."""

    def __init__(self) -> None:
        # Identifies the current hold of the write lock, if any. While it lasts, only this process adds records.
        self.term: object | None = None
        self.appends: Counter[str] = Counter()
        self.unsent: dict[BucketJournal, list[bytes]] = {}
        self.guard, self._sending = threading.Lock(), threading.Lock()

    def send(self) -> dict["BucketJournal", WeakspotError]:
        """Each journal's waiting records go in one object. Returns why those that failed did."""
        problems = {}
        with self._sending:
            with self.guard:
                unsent, self.unsent = self.unsent, {}
            for journal, lines in unsent.items():
                try:
                    journal.send(lines)
                except WeakspotError as error:
                    problems[journal] = error
        return problems


class BucketJournal:
    def __init__(self, objects: Objects, name: str, shared: Journals) -> None:
        self._objects, self._name, self._shared = objects, name, shared
        self._place = f"{objects.address}/{name}"
        self._records, self._packs = f"{name}{CONTINUED}/records", f"{name}{CONTINUED}/packs"
        self._next = 0  # the first object that it has neither fetched nor written
        self._count = 0
        self._unread: deque[bytes] = deque()
        self._read_all_at: object = None
        self._lost: WeakspotError | None = None  # why records that it had taken were never stored

    def _damaged(self, problem: str) -> Damaged:
        return Damaged(
            f"{self._place}, record {self._count + 1}: {problem}. Nothing was changed. "
            "Restore the campaign's objects from a backup; results are corrected with `weakspot amend`."
        )

    def _object(self, number: int) -> str:
        return f"{self._records}/{number:012}" if number else self._name

    def _pieces(self, number: int, *, packed: bool) -> list[Piece]:
        """What holds the objects from this number on, which is 1 or more. A gap is the last piece."""
        packs, pieces = {}, []
        for name, size in sorted(self._objects.sizes(self._packs).items()) if packed else ():
            if (found := re.fullmatch(r"([0-9]{12})-([0-9]{12})", name)) and found[1] < found[2]:
                # Of two packs with one start, the longer sorts last, and so stays.
                packs[int(found[1])] = Piece(f"{self._packs}/{name}", int(found[2]), size)
        while number in packs:
            pieces.append(packs[number])
            number = pieces[-1].last + 1
        listed = self._objects.sizes(self._records, after=f"{number - 1:012}")
        sizes = {int(name): size for name, size in listed.items() if re.fullmatch(r"[0-9]{12}", name)}
        highest = max(sizes, default=0)
        while number <= highest:
            pieces.append(packs.get(number) or Piece(self._object(number), number, sizes.get(number, 0)))
            number = pieces[-1].last + 1 if pieces[-1].size else highest + 1
        return pieces

    def _fetch(self, pieces: Sequence[Piece]) -> Iterator[tuple[Piece, bytes | None]]:
        waiting = deque(pieces)
        while waiting:
            some = [waiting.popleft()]
            while waiting and len(some) < AT_ONCE and sum(piece.size for piece in some) < BYTES_AT_ONCE:
                some.append(waiting.popleft())
            with ThreadPoolExecutor(len(some)) as pool:
                found = list(pool.map(self._objects.get, (piece.name for piece in some)))
            yield from (
                (piece, each.content if each else None) for piece, each in zip(some, found, strict=True)
            )

    def _now(self) -> object:
        return (self._shared.term, self._shared.appends[self._name]) if self._shared.term else None

    def read_new(self) -> Iterator[Record]:
        now = self._now()
        if not (now and now == self._read_all_at):
            self._shared.send()
        if self._lost:
            raise self._lost
        if now and now == self._read_all_at:
            return
        yield from self._take_unread()
        if self._next > 1:  # the last known object is listed again, to see that it is still there
            if not (pieces := self._pieces(self._next - 1, packed=False)):
                raise self._damaged("it has become shorter while in use")
            del pieces[0]
        else:
            pieces = [Piece(self._name, 0, 0)] * (not self._next) + self._pieces(1, packed=not self._next)
        for piece, content in self._fetch(pieces):
            if content is None and (piece.last or len(pieces) > 1):
                raise self._damaged(f"the object {piece.name} is missing")
            if content is not None:
                if piece.last and not content.endswith(b"\n"):
                    raise self._damaged(f"the object {piece.name} is cut short")
                self._unread.extend(io.BytesIO(content))
                self._next = piece.last + 1
                yield from self._take_unread()
        self._read_all_at = now

    def _take_unread(self) -> Iterator[Record]:
        while self._unread:
            try:
                record = record_in(self._unread[0], self._count + 1)
            except ValueError as problem:
                raise self._damaged(str(problem)) from None
            self._unread.popleft()
            if record is not None:
                self._count += 1
                yield record

    def append(self, record: Record, *, sync: bool = True) -> None:
        shared, line = self._shared, seal({"seq": self._count + 1, **record}) + b"\n"
        if self._unread:
            raise self._overtaken()
        if sync or not shared.term or sum(map(len, shared.unsent.get(self, ()))) > MAX_UNSENT:
            shared.send()  # what this record rests on goes first
        if self._lost:
            raise self._lost
        was_current, self._read_all_at = self._read_all_at == self._now(), None
        try:
            if sync or not shared.term:
                self._create([line])
            else:
                with shared.guard:
                    shared.unsent.setdefault(self, []).append(line)
        finally:
            shared.appends[self._name] += 1
        self._count += 1
        self._read_all_at = self._now() if was_current else None

    def send(self, lines: list[bytes]) -> None:
        try:
            if self._lost:
                raise self._lost
            self._create(lines)
        except WeakspotError as error:
            self._lost = error
            raise

    def _overtaken(self) -> Unwritable:
        return Unwritable(
            f"{self._place} was written by another process, which has taken this one for dead. "
            "Nothing was overwritten. Give the same command again."
        )

    def _create(self, lines: list[bytes]) -> None:
        number = self._next
        if self._objects.put_if(self._object(number), b"".join(lines), None) is None:
            raise self._overtaken()
        self._next += 1
        with contextlib.suppress(WeakspotError):  # a pack only saves time
            any(self._pack(number - size + 1, number) for size in PACKS if number and not number % size)

    def _pack(self, first: int, last: int) -> bool:
        pieces = [piece for piece in self._pieces(first, packed=True) if piece.last <= last]
        if not pieces or pieces[-1].last < last or sum(piece.size for piece in pieces) > MAX_PACK:
            return False
        contents = [content or b"" for _, content in self._fetch(pieces)]
        if whole := all(contents):
            self._objects.put(f"{self._packs}/{first:012}-{last:012}", b"".join(contents))
        return whole

    def last(self) -> Record | None:
        if any(other._name == self._name for other in [*self._shared.unsent]):
            self._shared.send()
        pieces = self._pieces(1, packed=True)
        name, _, size = pieces[-1] if pieces else (self._name, 0, (self._objects.head(self._name) or (0,))[0])

        def read_from(start: int) -> bytes:
            return found.content if (found := self._objects.get(name, range=(start, size))) else b""

        return last_record(size, read_from, 4 * 2**20) if size else None

    def exists(self) -> bool:
        return bool(self._objects.head(self._name) or self._objects.children(f"{self._name}{CONTINUED}"))

    def identity(self) -> object:
        return self._objects.head(self._name)
