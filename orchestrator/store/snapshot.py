"""A campaign at one moment."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

from actors.logs import Log, Wanted
from actors.traces import NPZ, TIME, Inputs, Trace, TraceError
from orchestrator.campaign.load import ResolvedCampaign, Source, constrained
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.outcome import Outcome
from orchestrator.campaign.requirements import Requirements
from orchestrator.files import POOL_FILE
from orchestrator.scenarios.domain import Domain, Points, Scenario, encode_stored
from orchestrator.scenarios.rows import Layout
from orchestrator.scenarios.signals import inputs_of
from orchestrator.store.events import Configured
from orchestrator.store.ledger import Ledger
from orchestrator.store.location import Location
from orchestrator.store.proxy_log import Totals
from orchestrator.store.proxy_runs import ProxyRuns
from orchestrator.store.run import Run
from orchestrator.store.state import State
from orchestrator.store.storage import Damaged, Storage, proxy_trace


class RecordedSettings:
    """The settings as a loaded campaign. The domain is built only when needed, as a large pool takes a while."""

    def __init__(self, storage: Storage, event: Configured, given: ResolvedCampaign | None = None) -> None:
        """`given` is the campaign that was just recorded as `event`, if the caller has it."""
        self._storage, self.event, self._given = storage, event, given

    @cached_property
    def source(self) -> Source:
        """Where the campaign's own files are. They may have moved together with the folder, or stayed."""
        if self._given:
            return self._given.source
        event, home = self.event, Path(self.event.home)
        if event.home_from_folder and isinstance(folder := self._storage.path, Path):
            beside = Path(os.path.normpath(folder.resolve() / event.home_from_folder))
            home = beside if (beside / (event.file or ".")).exists() else home
        file = home / event.file if event.file else None
        return Source(home, file, event.task, recorded=True, recorded_digest=event.digest)

    @cached_property
    def loaded(self) -> ResolvedCampaign:
        campaign, source, given = self.event.campaign, self.source, self._given
        domain = given.domain if given else constrained(campaign, source, *self.pool(), recorded=True)
        return ResolvedCampaign(campaign, domain, source)

    def pool(self) -> tuple[Any, Any]:
        """The folder's own copy of the pool's table, and its layout."""
        if not self.event.layout:
            return None, None
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            with self._storage.files.open(POOL_FILE) as file:
                table = pq.ParquetFile(file, page_checksum_verification=True).read()
        except (OSError, pa.ArrowException) as error:
            raise Damaged(
                f"{self._storage.path / POOL_FILE} can't be read: {error}. Restore it from a backup."
            ) from None
        return table, Layout(**dict(self.event.layout))


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Nothing that is recorded later changes it, so it can be read at leisure, without the ledger's lock.

    A proxy's log may hold millions of runs. It is read when it is first asked for, and then kept.
    """

    state: State
    settings: RecordedSettings
    _ledger: Ledger
    _proxy_runs: dict[str, ProxyRuns] = field(default_factory=dict)
    _proxy_totals: dict[str, Totals] = field(default_factory=dict)

    @property
    def storage(self) -> Storage:
        return self._ledger.storage

    @property
    def path(self) -> Location:
        return self.storage.path

    @property
    def campaign(self) -> Campaign:
        return self.state.campaign

    @property
    def source(self) -> Source:
        return self.settings.source

    @property
    def domain(self) -> Domain:
        return self.settings.loaded.domain

    @cached_property
    def driver(self) -> dict[str, Any] | None:
        """The heartbeat of the folder's driver, if it has one."""
        return self._ledger.driver()

    def scenario(self, run: Run) -> Scenario:
        """Its values, with one for each point of a signal."""
        return self.domain.values(run.stored)

    def inputs(self, run: Run) -> Inputs:
        """Its signals, as the target is given them."""
        return inputs_of(self.domain.signals, run.scenario) if self.campaign.space else {}

    def pool_id(self, run: Run) -> str | None:
        return self.domain.rows.ids[run.row] if self.domain.rows and run.row is not None else None

    def points(self, runs: Sequence[Run]) -> Points:
        return encode_stored(self.domain, [run.stored for run in runs])

    @property
    def proxy_names(self) -> list[str]:
        """The campaign's proxies, then those that it once had."""
        return list({**self.campaign.proxy_systems, **self.state.periods})

    def every_proxy_run(self, name: str) -> ProxyRuns:
        return self._ledger.every_proxy_run(name)

    def proxy_runs(self, name: str) -> ProxyRuns:
        """Those that are learned from. Of a vectorized proxy's long fill, that is a digest."""
        if name not in self._proxy_runs:
            self._proxy_runs[name] = self._ledger.proxy_runs(name)
        return self._proxy_runs[name]

    def proxy_reruns(self, name: str) -> ProxyRuns:
        """Those for calibration, which `proxy_runs` leaves out."""
        return self._ledger.proxy_reruns(name)

    def proxy_totals(self, name: str) -> Totals:
        if name not in self._proxy_totals:
            self._proxy_totals[name] = self._ledger.proxy_totals(name)
        return self._proxy_totals[name]

    def proxy_points(self, runs: ProxyRuns) -> Points:
        return self.domain.encode({name: x[runs.row < 0] for name, x in runs.x.items()}, runs.row)

    def files_of(self, run: Run, most: int) -> list[tuple[str, int]]:
        """The name and the size of each of the run's files, attachments first. No link is followed."""
        sizes = ((folder, self.storage.files.sizes(folder)) for folder in run.folders[::-1])
        found = ((f"{folder}/{name}", size) for folder, each in sizes for name, size in each.items())
        return list(islice(found, most))

    def trace(self, relative: str, wanted: Wanted | None = None) -> Trace | None:
        """None where there is no such trace, or it can't be read. A link is not followed."""
        if not (path := self.storage.files.local(relative)):
            return None
        try:
            return Log.of_file(path, wanted or Wanted()).trace()
        except TraceError:
            return None

    def proxy_trace(self, system: str, numbering: str, number: int) -> Trace | None:
        name = proxy_trace(system, numbering, number)
        return self.trace(name) or self.trace(os.path.splitext(name)[0] + NPZ)

    def trace_to_judge(self, outcome: Outcome, requirements: Requirements) -> Trace | None:
        """With the signals under the formulas' names. `[trace].unit` applies if the log's own was not known."""
        wanted = replace(Wanted(**requirements.needs["log"]), time=None)
        trace = self.trace(outcome.trace, replace(wanted, unit="s") if TIME in outcome.units else wanted)
        if trace:
            trace.units = outcome.units | trace.units
        return trace
