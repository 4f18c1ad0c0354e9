"""A campaign folder as scenarios and arrays: what planning, the commands and the report all read."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from orchestrator.campaign.load import Loaded, Source, constrained
from orchestrator.campaign.model import Campaign, Scenario
from orchestrator.campaign.space import Space
from orchestrator.domain import Bools, Floats, Points
from orchestrator.ledger.journal import Damaged
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.proxy_log import ProxyRuns
from orchestrator.ledger.recovery import show_orphans
from orchestrator.ledger.state import Request, Run, State
from orchestrator.strategies.base import Evidence, Results

if TYPE_CHECKING:
    from orchestrator.campaign.pool import Pool

POOL_FILE = "pool.parquet"
# As the ledger records a scenario: its values, and its place in the pool.
Placed = tuple[Scenario, int | None]


class Folder:
    def __init__(self, ledger: Ledger, loaded: Loaded | None = None) -> None:
        self.ledger = ledger
        self._loaded = loaded

    @staticmethod
    def open(path: Path) -> "Folder":
        """For reading only. The runs that a dead driver left are shown as the next one will settle them."""
        ledger = Ledger.open(path)
        show_orphans(ledger)
        return Folder(ledger)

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
    def source(self) -> Source:
        """Where the campaign's own files are. They may have moved together with the folder, or stayed."""
        if self._loaded:
            return self._loaded.source
        recorded, homes = self.state.configuration, []
        if self.path and recorded["home_from_folder"]:
            homes.append(Path(os.path.normpath(self.path.resolve() / recorded["home_from_folder"])))
        homes.append(Path(recorded["home"]))
        home = next((h for h in homes if (h / (recorded["file"] or ".")).exists()), homes[-1])
        file = home / recorded["file"] if recorded["file"] else None
        return Source(home, file, recorded["task"], recorded_digest=recorded["digest"])

    @property
    def loaded(self) -> Loaded:
        if self._loaded is None or self._loaded.campaign is not self.campaign:
            if self._loaded and self._loaded.campaign == self.campaign:
                domain = self._loaded.domain
            else:
                domain = constrained(self.campaign, self.source, *self.recorded_pool())
            self._loaded = Loaded(self.campaign, domain, self.source)
        return self._loaded

    @property
    def domain(self) -> "Space | Pool":
        return self.loaded.domain

    def recorded_pool(self) -> tuple[Any, Any]:
        """The folder's own copy of the pool's table, and its layout."""
        if not self.campaign.pool:
            return None, None
        import pyarrow as pa
        import pyarrow.parquet as pq

        from orchestrator.campaign.pool import Layout

        assert self.path
        try:
            table = pq.ParquetFile(self.path / POOL_FILE, page_checksum_verification=True).read()
        except (OSError, pa.ArrowException) as error:
            raise Damaged(
                f"{self.path / POOL_FILE} can't be read: {error}. Restore it from a backup."
            ) from None
        return table, Layout(**self.state.configuration["layout"])

    def scenario(self, run: Run | Request) -> Scenario:
        """The values that a system is given."""
        return self.values((run.scenario, run.row))

    def values(self, placed: Placed) -> Scenario:
        scenario, row = placed
        if row is None or isinstance(self.domain, Space):
            return dict(scenario)
        return self.domain.row(row)

    def row_id(self, run: Run) -> str | None:
        return None if run.row is None or isinstance(self.domain, Space) else self.domain.ids[run.row]

    def place(self, points: Points) -> list[Placed]:
        if isinstance(domain := self.domain, Space):
            return [(scenario, None) for scenario in domain.scenarios(points)]
        return [({}, place) for place in domain.places[points.rows].tolist()]

    @property
    def feature_columns(self) -> list[str]:
        if isinstance(domain := self.domain, Space):
            return domain.names
        return [column for group in domain.layout.features.values() for column in group]

    def points(self, runs: Sequence[Run | Request]) -> Points:
        places = np.array([-1 if run.row is None else run.row for run in runs], dtype=np.int64)
        loose = [run.scenario for run in runs if run.row is None]
        return self._encode(
            places, {name: [values[name] for values in loose] for name in self.feature_columns}
        )

    def proxy_points(self, runs: ProxyRuns) -> Points:
        return self._encode(runs.row, {name: values[runs.row < 0] for name, values in runs.x.items()})

    def _encode(self, places: np.ndarray, loose: Mapping[str, Any]) -> Points:
        """`loose` holds the values of those scenarios whose place is -1."""
        domain = self.domain
        if not len(places):
            return Points.at(np.empty((0, domain.dims)))
        if isinstance(domain, Space):
            return domain.encode(loose)
        points = domain.at_places(np.maximum(places, 0))
        if (places < 0).any():
            points.x[places < 0], points.rows[places < 0] = domain.encode(loose).x, -1
        return points

    def results_of(self, runs: ProxyRuns) -> Results:
        runs = runs[runs.counted]
        return Results(self.proxy_points(runs), self.campaign.failure.sign * runs.score)

    def proxy_results(self, name: str) -> Results:
        return self.results_of(self.ledger.proxy_runs(name))

    def proxy_sample(self, name: str) -> ProxyRuns:
        """The proxy's runs that nothing chose: the unbroken start of its space-filling sequence."""
        runs = self.ledger.proxy_runs(name)
        after = self.state.series[name].after
        runs = runs[(runs.kind == "p") & (runs.number > after)]
        unbroken: Bools = runs.number == after + 1 + np.arange(len(runs))
        return runs[unbroken]

    def proxy_scores(self, name: str, runs: Sequence[Run]) -> Floats:
        """The proxy's score at each run's scenario, in the user's units; NaN where it has none."""
        results = self.proxy_results(name)
        scores = np.append(self.campaign.failure.sign * results.y, np.nan)
        return scores[self.points(runs).places_in(results.points)]

    def evidence(self, proxies: Sequence[Results] | None = None) -> Evidence:
        """All that is known; or, of the proxies, only what is given."""
        if proxies is None:
            proxies = [self.proxy_results(name) for name in self.campaign.proxy_systems]
        with self.ledger.reading() as state:
            failure, counted = state.campaign.failure, state.counted
            target = Results(self.points(counted), failure.sign * np.array([r.score for r in counted], float))
            replaced = [run.as_planned for run in state.runs.values() if run.planned]
            return Evidence(
                self.domain,
                failure.threshold,
                target,
                tuple(proxies),
                taken=self.points([*state.runs.values(), *replaced]),
                pending=self.points(state.open),
                runs_left=state.unplanned,
            )
