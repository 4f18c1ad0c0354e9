"""A folder's recorded settings, as a loaded campaign."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

from orchestrator.campaign.load import Loaded, Source, constrained
from orchestrator.files import POOL_FILE
from orchestrator.ledger.events import Configured
from orchestrator.ledger.journal import Damaged


class RecordedSettings:
    """Builds the domain only when it is needed, as a large pool takes a while."""

    def __init__(self, path: Path | None, event: Configured, given: Loaded | None = None) -> None:
        """`given` is the campaign that was just recorded as `event`, if the caller has it."""
        self._path, self.event, self._given = path, event, given

    @cached_property
    def source(self) -> Source:
        """Where the campaign's own files are. They may have moved together with the folder, or stayed."""
        if self._given:
            return self._given.source
        event = self.event
        home = next(
            (h for h in (self._home_beside, Path(event.home)) if (h / (event.file or ".")).exists()),
            Path(event.home),
        )
        return Source(
            home,
            home / event.file if event.file else None,
            event.task,
            recorded=True,
            recorded_digest=event.digest,
        )

    @property
    def _home_beside(self) -> Path:
        if self._path and self.event.home_from_folder:
            return Path(os.path.normpath(self._path.resolve() / self.event.home_from_folder))
        return Path(self.event.home)

    @cached_property
    def loaded(self) -> Loaded:
        campaign = self.event.campaign
        if self._given:
            return Loaded(campaign, self._given.domain, self.source)
        return Loaded(campaign, constrained(campaign, self.source, *self.pool(), recorded=True), self.source)

    def pool(self) -> tuple[Any, Any]:
        """The folder's own copy of the pool's table, and its layout."""
        if not self.event.layout:
            return None, None
        import pyarrow as pa
        import pyarrow.parquet as pq

        from orchestrator.campaign.pool import Layout

        assert self._path
        try:
            table = pq.ParquetFile(self._path / POOL_FILE, page_checksum_verification=True).read()
        except (OSError, pa.ArrowException) as error:
            raise Damaged(
                f"{self._path / POOL_FILE} can't be read: {error}. Restore it from a backup."
            ) from None
        return table, Layout(**dict(self.event.layout))
