"""A campaign's folder: the journal of events, the state that it folds into, and the proxies' results."""

import getpass
import os
import shlex
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any, Self

from actors.robustness import signals_of
from actors.traces import same_unit
from orchestrator.campaign.outcome import Outcome
from orchestrator.errors import InputError
from orchestrator.files import LEDGER_FILE
from orchestrator.scenarios.domain import Scenario
from orchestrator.store.bucket.storage import bucket_at
from orchestrator.store.disk import DiskStorage
from orchestrator.store.events import FORMAT, Edited, Event, Finished, Migrated
from orchestrator.store.location import Location
from orchestrator.store.migration import Format1
from orchestrator.store.proxy_log import ProxyLog, Totals
from orchestrator.store.proxy_runs import ProxyRuns, joined
from orchestrator.store.state import Inconsistent, State
from orchestrator.store.storage import Damaged, Heartbeat, Record, Storage, Unwritable, proxy_journal

MAX_NEARBY = 50  # folders that are looked into, to offer a campaign's name
REPLACED = "Another driver has taken this one for dead, and carries the campaign on."


def storage_at(path: Location) -> Storage:
    """The one place that decides which kind of storage a user's path names."""
    return DiskStorage(path) if isinstance(path, Path) else bucket_at(path)


def holds_campaign(path: Location) -> bool:
    """Whether it has a ledger, be it an empty one."""
    return storage_at(path).journal(LEDGER_FILE).exists()


def campaigns_in(parent: Location) -> list[Location]:
    names = sorted(storage_at(parent).files.names(""))[:MAX_NEARBY]
    return [parent / name for name in names if holds_campaign(parent / name)]


class Units:
    """A signal has the unit of the first result whose log names one.

    A formula's numbers have no unit, so a change would go unseen.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self._new: dict[str, Mapping[str, str]] = {}  # of runs that are being recorded

    def conflicts(self, run_id: str, units: Mapping[str, str]) -> dict[str, str]:
        """For each signal that the other logs have in another unit, what to say."""
        if not units.keys() - {"time"}:
            return {}
        runs = (self._state.runs[other] for other in self._state.results)
        known = {run.id: run.outcome.units for run in runs if run.state == "done"} | self._new
        conflicts = {}
        for name, unit in units.items():
            first = next((other for other in known if other != run_id and name in known[other]), None)
            if first and not same_unit(unit, known[first][name]):
                conflicts[name] = (
                    f"The log of {run_id} has {name} in {unit}, and that of {first} has it in {known[first][name]}. "
                    f"Convert it, and give it again; or if {first} is wrong, amend that run."
                )
        if not conflicts:
            self._new[run_id] = units
        return conflicts

    def checked(self, run_id: str, outcome: Outcome) -> Outcome:
        """The outcome without the formulas that rest on a signal in another unit."""
        if not (conflicts := self.conflicts(run_id, outcome.units)):
            return outcome
        requirements = self._state.requirements
        unjudged = {
            key: conflicts[name]
            for key, formula in requirements.needs["formulas"].items()
            for name in signals_of(formula)
            if name in conflicts
        }
        metrics = {key: value for key, value in outcome.metrics.items() if key not in unjudged}
        changes = {
            "metrics": metrics,
            "unjudged": outcome.unjudged | unjudged,
            "units": {name: unit for name, unit in outcome.units.items() if name not in conflicts},
        }
        if unjudged and not metrics.keys() & {*requirements.keys_by_metric.values()}:
            changes["error"] = next(iter(unjudged.values()))
        # With no trace, no later formula is judged in the wrong unit. The file stays in the folder.
        return outcome.model_copy(update=changes | {"trace": ""})


class Transaction:
    """Events that are recorded together or not at all."""

    def __init__(self, state: State) -> None:
        self.events: list[Event] = []
        self.units = Units(state)

    def add(self, *events: Event) -> None:
        self.events += events

    def record_outcome(self, run_id: str, outcome: Outcome, as_run: Scenario | None = None) -> None:
        """The one way in for a target's outcome, be it from a worker, a receipt, a person or an import.

        `as_run` is the scenario, where that is not the one proposed.
        """
        if not (outcome.metrics or outcome.error):
            raise Inconsistent(f"the outcome of {run_id} has neither metrics nor an error")
        if as_run is not None:
            self.add(Edited(id=run_id, scenario=as_run))
        self.add(Finished(id=run_id, outcome=self.units.checked(run_id, outcome)))


class RecordReader:
    """Turns a ledger's records, in order, into events of today's format."""

    def __init__(self) -> None:
        self.format = FORMAT
        self._format_1 = Format1()

    def events(self, record: Record) -> list[Event]:
        """Raises a built-in error for anything that this version would not have written."""
        datetime.fromisoformat(record["at"])
        record["by"].encode()
        fields = record["events"]
        self.format = fields[0].get("format", self.format)
        return list(map(Event.from_json, map(self._format_1.upgrade, fields) if self.format == 1 else fields))


@cache
def current_user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return str(os.getuid())


_operator: ContextVar[str] = ContextVar("operator", default="")


@contextmanager
def acting_as(operator: str) -> Iterator[None]:
    """What this thread records meanwhile bears the operator's name, in place of the process's user."""
    before = _operator.set(operator)
    try:
        yield
    finally:
        _operator.reset(before)


class Ledger:
    """Threads share one ledger; processes each open their own."""

    def __init__(self, storage: Storage) -> None:
        self.storage, self.path = storage, storage.path
        self.state = State()
        self._journal = storage.journal(LEDGER_FILE)
        self._logs: dict[str, ProxyLog] = {}
        self._logs_read_as: object = None
        self._guard = threading.RLock()
        self._writing = False
        self.driven_by: Heartbeat | None = None  # while this process is the driver on record
        self._reader = RecordReader()
        self._catch_up()

    @classmethod
    def find(cls, path: Location) -> Self | None:
        """None where no campaign has been started."""
        ledger = cls(storage_at(path)) if holds_campaign(path) else None
        return ledger if ledger and ledger.state.uid else None

    @classmethod
    def open(cls, path: Location) -> Self:
        if ledger := cls.find(path):
            return ledger
        nearby = filter(holds_campaign, [Path("runs", path.name), *campaigns_in(path)])
        cure = next(
            (f"Did you mean {other}?" for other in nearby if other != path),
            f"Start one with `weakspot run CAMPAIGN --out {shlex.quote(str(path))}`.",
        )
        raise InputError(f"{path} holds no campaign. {cure}")

    def _catch_up(self) -> None:
        for record in self._journal.read_new():
            place = f"{self.path}/{LEDGER_FILE}, line {record['seq']}"
            try:
                events = self._reader.events(record)
                self.state.check(events)
            except Inconsistent as problem:
                raise Damaged(f"{place}: {problem}. Restore the file from a backup.") from None
            except (AttributeError, LookupError, TypeError, ValueError):
                # Its checksum holds, so it is no damage, but an event, field or key that we don't know.
                raise Damaged(f"{place} was written by a later weakspot. Upgrade to open it.") from None
            self.state.apply(events, record["at"], record["by"])

    @contextmanager
    def reading(self) -> Iterator[State]:
        """The state as last read, which no other thread changes meanwhile."""
        with self._guard:
            yield self.state

    def refresh(self) -> bool:
        """Reads what other processes have recorded, and says if there was any. It needs no right to write."""
        with self._guard:
            before = self.state.records
            self._catch_up()
            return self.state.records > before

    @contextmanager
    def _write_lock(self) -> Iterator[None]:
        if self._writing:
            yield
            return
        with self.storage.lease.writing():
            self._writing = True
            try:
                yield
            finally:
                self._writing = False

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        """The events added inside are on disk afterwards, all or none. The state is current inside."""
        with self._guard, self._write_lock():
            self._catch_up()
            if (driver := self.driven_by) and (driver.replaced or driver.token != self.state.driver):
                raise Unwritable(REPLACED)
            transaction = Transaction(self.state)
            yield transaction
            if transaction.events:
                self._append(transaction.events)

    def record(self, *events: Event) -> None:
        with self.transaction() as transaction:
            transaction.add(*events)

    def _append(self, events: list[Event]) -> None:
        if self._reader.format < FORMAT:
            events = [Migrated(format=FORMAT), *events]
        self.state.check(events)  # what is written stays for good, so it must be known to apply
        self.state.check_transitions(events)
        at, by = datetime.now(UTC).isoformat(timespec="milliseconds"), _operator.get() or current_user()
        self._journal.append({"at": at, "by": by, "events": [event.as_json() for event in events]})
        self._reader.format = FORMAT
        self.state.apply(events, at, by)

    def record_proxy_runs(self, name: str, chunk: Record) -> None:
        """`proxy_columns.chunk_of` makes the chunk."""
        with self.transaction():
            if self._reader.format < FORMAT:  # so that an earlier weakspot says why it can't read the chunk
                self._append([])
            self.proxy(name).append(chunk)

    def driver(self) -> dict[str, Any] | None:
        return self.storage.lease.driver()

    def _log(self, name: str) -> ProxyLog:
        campaign = self.state.campaign
        if self._logs_read_as is not campaign:
            self._logs, self._logs_read_as = {}, campaign
        if name not in self._logs:
            self._logs[name] = self._unread_log(name, whole=False)
        return self._logs[name]

    def _unread_log(self, name: str, *, whole: bool) -> ProxyLog:
        journal = self.storage.journal(proxy_journal(name))
        return ProxyLog(name, journal, self.state.campaign, self.state.first_metric, whole=whole)

    def proxy(self, name: str) -> ProxyLog:
        """A proxy's log, up to date."""
        with self._guard:
            log = self._log(name)
            log.catch_up()
            return log

    def every_proxy_run(self, name: str) -> ProxyRuns:
        """Read anew, and not kept."""
        log = self._unread_log(name, whole=True)
        log.catch_up()
        return joined(log.parts())

    def proxy_runs(self, name: str) -> ProxyRuns:
        """All but the reruns. A vectorized proxy's long fill is cut to its digest: see `RetentionFilter`."""
        with self._guard:
            parts = self.proxy(name).parts()
        return joined(parts)

    def proxy_reruns(self, name: str) -> ProxyRuns:
        with self._guard:
            parts = self.proxy(name).reruns()
        return joined(parts)

    def proxy_totals(self, name: str) -> Totals:
        """Takes the same time however long the log is."""
        with self._guard:
            return self._log(name).recorded_totals() or self.proxy(name).totals
