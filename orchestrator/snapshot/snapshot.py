"""A campaign at one moment."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from actors.logs import Log, Wanted
from actors.traces import TIME, Trace, TraceError
from orchestrator.campaign.load import Source
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.outcome import Outcome
from orchestrator.campaign.requirements import Requirements
from orchestrator.campaign.sequences import service_sample
from orchestrator.domain import Domain, Floats, Ints, Points, Scenario
from orchestrator.files import link_in_campaign
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.proxy_log import Totals
from orchestrator.ledger.proxy_runs import ProxyRuns
from orchestrator.ledger.purpose import Numbering
from orchestrator.ledger.run import Run
from orchestrator.ledger.state import State
from orchestrator.snapshot.settings import RecordedSettings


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
    def path(self) -> Path | None:
        return self._ledger.folder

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
        """The values that the target is given."""
        return self.domain.values(run.stored)

    def pool_id(self, run: Run) -> str | None:
        return None if run.row is None else self.domain.pool_id(run.row)

    def points(self, runs: Sequence[Run]) -> Points:
        return self.domain.encode_stored([run.stored for run in runs])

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

    def proxy_totals(self, name: str) -> Totals:
        if name not in self._proxy_totals:
            self._proxy_totals[name] = self._ledger.proxy_totals(name)
        return self._proxy_totals[name]

    def proxy_points(self, runs: ProxyRuns) -> Points:
        return self.domain.encode_rows(runs.row, {name: x[runs.row < 0] for name, x in runs.x.items()})

    def proxy_sample(self, name: str) -> ProxyRuns:
        """The proxy's runs that stand for service, from the unbroken start of its fill.

        With a distribution, a run is listed as often as its scenario was drawn.
        """
        runs, after = self.proxy_runs(name), self.state.periods[name].after
        runs = runs[(runs.numbering == Numbering.FILL) & (runs.number > after)]
        runs = runs[runs.number == after + 1 + np.arange(len(runs))]
        if not self.domain.has_distribution:
            return runs
        places = self._service_sample.places_in(self.proxy_points(runs))
        return runs[places[np.logical_and.accumulate(places >= 0)]]

    @cached_property
    def _service_sample(self) -> Points:
        return service_sample(self.domain, self.campaign.seed, self.state.distribution)

    def proxy_runs_at(self, name: str, runs: Sequence[Run]) -> tuple[ProxyRuns, Ints]:
        """The proxy's results, and the place among them of each target run's scenario, or -1."""
        known = self.proxy_runs(name)
        known = known[known.counted]
        return known, self.points(runs).places_in(self.proxy_points(known))

    def proxy_values(self, name: str, runs: Sequence[Run]) -> Floats:
        """The proxy's values (runs, requirements) at each run's scenario; NaN where it has none."""
        known, places = self.proxy_runs_at(name, runs)
        values = known.values(self.state.requirements)
        return np.vstack([values, np.full(values.shape[1], np.nan)])[places]

    def trace(self, relative: str, wanted: Wanted | None = None) -> Trace | None:
        """None where there is no such trace, or it can't be read. A link is not followed."""
        if not (self.path and relative) or link_in_campaign(self.path / relative):
            return None
        try:
            return Log.of_file(self.path / relative, wanted or Wanted()).trace()
        except TraceError:
            return None

    def trace_to_judge(self, outcome: Outcome, requirements: Requirements) -> Trace | None:
        """With the signals under the formulas' names. `[trace].unit` applies if the log's own was not known."""
        wanted = replace(Wanted(**requirements.needs["log"]), time=None)
        trace = self.trace(outcome.trace, replace(wanted, unit="s") if TIME in outcome.units else wanted)
        if trace:
            trace.units = outcome.units | trace.units
        return trace
