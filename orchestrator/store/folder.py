"""A campaign's folder, opened so that it can be changed, or kept open for the live page."""

import io
import os
import threading
from collections import defaultdict
from dataclasses import dataclass

from actors.traces import suffix_of
from orchestrator.campaign.load import ResolvedCampaign, Source
from orchestrator.campaign.model import Campaign
from orchestrator.files import LEDGER_FILE
from orchestrator.scenarios.domain import Domain
from orchestrator.store.events import Proposed, RunEvent
from orchestrator.store.ledger import Ledger, RecordReader, storage_at
from orchestrator.store.location import Location
from orchestrator.store.recovery import as_recovered
from orchestrator.store.snapshot import RecordedSettings, Snapshot
from orchestrator.store.state import State
from orchestrator.store.storage import Damaged, Storage


class Folder(Ledger):
    """The live ledger, with the settings that it records. Whatever only reads takes a `Snapshot` instead."""

    _settings: RecordedSettings | None = None

    def _settings_of(self, state: State) -> RecordedSettings:
        if not self._settings or self._settings.event is not state.configuration:
            self._settings = RecordedSettings(self.storage, state.configuration)
        return self._settings

    def note_loaded(self, loaded: ResolvedCampaign) -> None:
        """Takes the campaign that was just recorded, which then need not be built again."""
        self._settings = RecordedSettings(self.storage, self.state.configuration, loaded)

    @property
    def settings(self) -> RecordedSettings:
        return self._settings_of(self.state)

    @property
    def campaign(self) -> Campaign:
        return self.state.campaign

    @property
    def source(self) -> Source:
        return self.settings.source

    @property
    def loaded(self) -> ResolvedCampaign:
        return self.settings.loaded

    @property
    def domain(self) -> Domain:
        return self.loaded.domain

    def snapshot(self) -> Snapshot:
        """What this process has read or written so far."""
        with self.reading() as state:
            return Snapshot(state.copy(), self.settings, self)

    def recovered_snapshot(self) -> Snapshot:
        """All that is on disk, receipts included, as the next driver will record it. Nothing is written."""
        state = as_recovered(self)
        return Snapshot(state, self._settings_of(state), self)

    def keep_trace(self, name: str, content: bytes, *, sync: bool = True) -> str:
        """Returns the name that it is kept under, which has the suffix of the content's format."""
        name = os.path.splitext(name)[0] + suffix_of(content)
        self.storage.files.write(name, io.BytesIO(content), sync=sync)
        return name


def read_folder(path: Location) -> Snapshot:
    return Folder.open(path).recovered_snapshot()


@dataclass(frozen=True)
class Step:
    at: str
    by: str
    event: Proposed | RunEvent


class History:
    """What happened to each run, when, and at whose hands. The state keeps only where that has led.

    Each call reads only what is new. Opening the folder has checked the records.
    """

    def __init__(self, storage: Storage) -> None:
        self._journal, self._reader = storage.journal(LEDGER_FILE), RecordReader()
        self._steps: dict[str, list[Step]] = defaultdict(list)
        self._guard = threading.Lock()

    def of(self, run_id: str) -> list[Step]:
        with self._guard:
            for record in self._journal.read_new():
                for event in self._reader.events(record):
                    if isinstance(event, Proposed | RunEvent):
                        self._steps[event.id].append(Step(record["at"], record["by"], event))
            return list(self._steps.get(run_id, ()))


class OpenFolder:
    """Stays open for weeks. If the folder is restored from a backup, or begun anew, it is opened again."""

    def __init__(self, path: Location) -> None:
        self.path, self._guard = path, threading.Lock()
        self._journal = storage_at(path).journal(LEDGER_FILE)
        self._open()

    def _open(self) -> None:
        identity = self._journal.identity()
        self._folder = Folder.open(self.path)
        self.history, self._opened = History(self._folder.storage), identity

    def current(self) -> Folder:
        with self._guard:
            if self._journal.identity() != self._opened:
                self._open()
            try:
                self._folder.refresh()
            except Damaged:
                self._opened = None
                self._open()
            return self._folder

    def snapshot(self) -> Snapshot:
        return self.current().recovered_snapshot()
