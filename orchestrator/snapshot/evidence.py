"""A snapshot as the arrays that a strategy is given."""

from collections.abc import Sequence
from operator import is_not

import numpy as np

from orchestrator.domain import Points
from orchestrator.ledger.proxy_runs import ProxyRuns
from orchestrator.ledger.run import OPEN, Run
from orchestrator.snapshot.snapshot import Snapshot
from orchestrator.strategies.base import Evidence, Results


def proxy_results(snapshot: Snapshot, runs: ProxyRuns) -> Results:
    failure, runs = snapshot.campaign.failure, runs[runs.counted]
    return Results(snapshot.proxy_points(runs), failure.severity(runs.values(failure)))


class EvidenceBuilder:
    """Keeps the target's runs as arrays from one snapshot to the next, and encodes only those that changed."""

    def __init__(self) -> None:
        self._settings: object = None

    def __call__(self, snapshot: Snapshot, proxies: Sequence[Results] | None = None) -> Evidence:
        """All that is known; or, of the proxies, only what is given."""
        if proxies is None:
            names = snapshot.campaign.proxy_systems
            proxies = [proxy_results(snapshot, snapshot.proxy_runs(name)) for name in names]
        self._update(snapshot)
        counted = ~np.isnan(self._severity)
        replaced = [self._runs[place].as_planned for place in np.flatnonzero(self._edited)]
        return Evidence(
            snapshot.domain,
            snapshot.campaign.failure.threshold,
            Results(self._points[counted], self._severity[counted]),
            tuple(proxies),
            taken=Points.join([self._points, snapshot.points(replaced)]),
            pending=self._points[self._open],
            runs_left=snapshot.state.unplanned,
        )

    def _update(self, snapshot: Snapshot) -> None:
        if self._settings is not snapshot.settings:
            self._settings, self._runs = snapshot.settings, list[Run]()
            self._points = snapshot.points([])
            self._severity, self._open, self._edited = np.empty(0), np.empty(0, bool), np.empty(0, bool)
        state, runs = snapshot.state, list(snapshot.state.runs.values())
        added = len(runs) - len(self._runs)
        # A run never changes, so one that is still the same object needs no work.
        places = np.flatnonzero(np.r_[np.fromiter(map(is_not, runs, self._runs), bool), np.ones(added, bool)])
        changed = [runs[place] for place in places.tolist()]
        points = snapshot.points(changed)
        scores = np.array([state.score(run) if state.counts(run) else None for run in changed], np.float64)

        def updated(old: np.ndarray, values: object) -> np.ndarray:
            new = np.concatenate([old, np.empty((added, *old.shape[1:]), old.dtype)])
            new[places] = values
            return new

        self._runs = runs
        self._points = Points(updated(self._points.x, points.x), updated(self._points.member, points.member))
        self._severity = updated(self._severity, snapshot.campaign.failure.severity(scores))
        self._open = updated(self._open, [run.state in OPEN for run in changed])
        self._edited = updated(self._edited, [run.planned is not None for run in changed])


def evidence_of(snapshot: Snapshot, proxies: Sequence[Results] | None = None) -> Evidence:
    return EvidenceBuilder()(snapshot, proxies)
