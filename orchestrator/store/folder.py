"""A campaign's folder, opened so that it can be changed."""

from pathlib import Path

from orchestrator.campaign.load import ResolvedCampaign, Source
from orchestrator.campaign.model import Campaign
from orchestrator.scenarios.domain import Domain
from orchestrator.store.ledger import Ledger
from orchestrator.store.recovery import as_recovered
from orchestrator.store.snapshot import RecordedSettings, Snapshot
from orchestrator.store.state import State


class Folder:
    """The live ledger, with the settings that it records. Whatever only reads takes a `Snapshot` instead."""

    def __init__(self, ledger: Ledger, loaded: ResolvedCampaign | None = None) -> None:
        """`loaded` is the campaign that was just recorded, which then need not be built again."""
        self.ledger = ledger
        self._settings = RecordedSettings(ledger.folder, ledger.state.configuration, loaded)

    @staticmethod
    def open(path: Path) -> "Folder":
        return Folder(Ledger.open(path))

    @property
    def path(self) -> Path | None:
        return self.ledger.folder

    @property
    def state(self) -> State:
        return self.ledger.state

    @property
    def campaign(self) -> Campaign:
        return self.state.campaign

    @property
    def settings(self) -> RecordedSettings:
        return self._settings_of(self.state)

    def _settings_of(self, state: State) -> RecordedSettings:
        if self._settings.event is not state.configuration:
            self._settings = RecordedSettings(self.path, state.configuration)
        return self._settings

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
        with self.ledger.reading() as state:
            return Snapshot(state.copy(), self.settings, self.ledger)

    def recovered_snapshot(self) -> Snapshot:
        """All that is on disk, receipts included, as the next driver will record it. Nothing is written."""
        state = as_recovered(self.ledger)
        return Snapshot(state, self._settings_of(state), self.ledger)


def read_folder(path: Path) -> Snapshot:
    return Folder.open(path).recovered_snapshot()
