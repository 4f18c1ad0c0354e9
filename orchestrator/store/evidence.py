"""A snapshot as the arrays that a strategy is given."""

import io
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import is_not

import numpy as np

from actors.robustness import Formula, robustness
from actors.summaries import without_summaries
from actors.traces import Trace, TraceError
from orchestrator.campaign.model import System
from orchestrator.campaign.requirements import Requirement
from orchestrator.errors import WeakspotError
from orchestrator.model.evidence import Evidence, ProxySettings, Results
from orchestrator.scenarios.domain import Bools, Floats, Ints, Points, encode_stored
from orchestrator.store.calibration import calibration_of
from orchestrator.store.events import EarlierResult
from orchestrator.store.proxy_runs import ProxyRuns, joined
from orchestrator.store.run import NO_OUTCOME, OPEN, Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.store.state import State
from orchestrator.store.storage import EMULATORS, Files

_MAX_WEIGHTS_BYTES = 2**24
OWN_VERSIONS = 3  # the latest; each further one would say little more, and thin out the proxies' weight


def earlier_builds(state: State) -> list[Sequence[EarlierResult | Run]]:
    """The folders of `search.earlier` in their order, then the campaign's own old versions. The last is the latest."""
    copied = [state.earlier[name].results for name in state.campaign.search.earlier if name in state.earlier]
    own: dict[str, list[Run]] = {}
    for run in state.runs.values():
        if run.state == "done" and not state.counts(run):
            own.setdefault(run.version, []).append(run)
    return [*copied, *list(own.values())[-OWN_VERSIONS:]]


def latest_copy(state: State) -> Sequence[EarlierResult]:
    """The runs of the last folder in `search.earlier`."""
    names = state.campaign.search.earlier
    return state.earlier[names[-1]].results if names and names[-1] in state.earlier else []


def earlier_seed(state: State, scenario: object) -> int | None:
    """The seed with which the latest copied build ran a stored scenario, if it did."""
    return next((result.seed for result in latest_copy(state) if result.stored == scenario), None)


@dataclass(frozen=True)
class _SystemRuns:
    points: Points
    values: Floats  # (runs, requirements); NaN where there is none
    kinds: np.ndarray
    errors: Points | None
    physics: ProxySettings | None = None

    def results(self, severities: Floats) -> Results:
        known, kinds = ~np.isnan(severities), self.kinds if (self.kinds != "").any() else None
        if known.all():
            return Results(self.points, severities, kinds, self.errors, self.physics)
        physics = self.physics and replace(self.physics, settings=self.physics.settings[known])
        kinds = None if kinds is None else kinds[known]
        return Results(self.points[known], severities[known], kinds, self.errors, physics)


def _errors(system: System, erred: Points, points: Points, answered: Bools | slice) -> Points | None:
    """A scenario that gave a result at another try is left out, as its error was a passing one."""
    if system.kind.precomputed or not len(erred):
        return None
    lasting = erred.without(points[answered])
    return lasting if len(lasting) else None


def _counted_runs(snapshot: Snapshot, name: str, runs: ProxyRuns) -> ProxyRuns:
    """Of a calibrated proxy's reruns, one for each scenario comes last: with a setting that never saw its result."""
    counted = runs if runs.counted.all() else runs[runs.counted]
    if name not in snapshot.campaign.calibrated:
        return counted
    calibration = calibration_of(snapshot, name)
    reruns = calibration.runs[calibration.held_out]
    return joined([counted, replace(reruns, metrics=without_summaries(reruns.metrics))])


def _proxy_system(snapshot: Snapshot, name: str, runs: ProxyRuns) -> _SystemRuns:
    requirements, counted = snapshot.state.requirements, _counted_runs(snapshot, name, runs)
    points, values = snapshot.proxy_points(counted), requirements.finite(counted.values(requirements))
    erred = snapshot.proxy_points(runs[runs.erred])
    errors, physics = _errors(snapshot.campaign.systems[name], erred, points, slice(None)), None
    if name in snapshot.campaign.calibrated:
        calibration = calibration_of(snapshot, name)
        settings = calibration.physics.encode(counted.physics, len(counted))
        physics = ProxySettings(settings, calibration.centre, calibration.draws)
    return _SystemRuns(points, values, counted.kind, errors, physics)


def proxy_runs_at(snapshot: Snapshot, name: str, runs: Sequence[Run]) -> tuple[ProxyRuns, Ints]:
    """The proxy's results, and the place among them of each target run's scenario, or -1."""
    known = _counted_runs(snapshot, name, snapshot.proxy_runs(name))
    return known, snapshot.points(runs).places_in(snapshot.proxy_points(known))


def proxy_values(snapshot: Snapshot, name: str, runs: Sequence[Run]) -> Floats:
    """The proxy's values (runs, requirements) at each run's scenario; NaN where it has none."""
    known, places = proxy_runs_at(snapshot, name, runs)
    values = known.values(snapshot.state.requirements)
    return np.vstack([values, np.full(values.shape[1], np.nan)])[places]


def _earlier_builds(snapshot: Snapshot) -> list[_SystemRuns]:
    requirements = snapshot.state.requirements
    return [
        _SystemRuns(
            encode_stored(snapshot.domain, [result.stored for result in results]),
            requirements.finite(requirements.values_of([result.outcome for result in results])),
            np.array([result.outcome.kind for result in results], dtype=object),
            None,
        )
        for results in earlier_builds(snapshot.state)
    ]


def _robustness(formula: Formula, trace: Trace | None) -> float:
    with suppress(TraceError):
        if trace:
            return robustness(formula, trace)
    return np.nan


@dataclass(frozen=True)
class _FolderCache:
    """The emulators' weights. Without them a command is only slower, so no fault here stops one."""

    files: Files
    writes: bool

    def get(self, key: str) -> bytes:
        with suppress(OSError, WeakspotError):
            if path := self.files.local(f"{EMULATORS}/{key}"):
                with path.open("rb") as file:
                    return file.read(_MAX_WEIGHTS_BYTES)
        return b""

    def put(self, key: str, content: bytes) -> None:
        with suppress(WeakspotError):
            if self.writes:
                self.files.write(f"{EMULATORS}/{key}", io.BytesIO(content), sync=False)


class EvidenceBuilder:
    """Keeps the target's runs as arrays from one snapshot to the next, and encodes only those that changed."""

    def __init__(self, *, keeps_emulators: bool = False) -> None:
        """Only who writes to the folder anyway `keeps_emulators` there."""
        self._keeps_emulators = keeps_emulators
        self._settings: object = None
        self._copies: object = None  # the copies of earlier builds' results that were last encoded

    def __call__(self, snapshot: Snapshot, proxies: Sequence[ProxyRuns] | None = None) -> Evidence:
        """All that is known; or, of the proxies, only the runs that are given."""
        requirements = snapshot.state.requirements
        if proxies is None:
            proxies = [snapshot.proxy_runs(name) for name in snapshot.campaign.proxy_systems]
        self._update(snapshot)
        campaign, answered = snapshot.campaign, np.asarray(~np.isnan(self._values).all(axis=1))
        errors = _errors(campaign.target, self._points[self._erred], self._points, answered)
        systems = [_SystemRuns(self._points, requirements.finite(self._values), self._kinds, errors)]
        systems += [
            _proxy_system(snapshot, *each) for each in zip(campaign.proxy_systems, proxies, strict=True)
        ]
        proxy_count = len(systems) - 1
        systems += self._earlier
        replaced = [self._runs[place].as_planned for place in np.flatnonzero(self._edited)]
        taken, pending = Points.join([self._points, snapshot.points(replaced)]), self._points[self._open]

        at_the_rig = None
        if snapshot.domain.changeovers:
            last = next(reversed(snapshot.state.affordable), None) or snapshot.state.last_at_the_rig
            at_the_rig = snapshot.points([last] if last else [])

        def evidence(
            requirement: Requirement, severities: Sequence[Floats], parts: dict[str, Evidence]
        ) -> Evidence:
            target, *others = (system.results(y) for system, y in zip(systems, severities, strict=True))
            runs_left, goal = snapshot.state.unplanned, snapshot.campaign.search.goal
            goal = "modes" if goal == "envelope" else goal  # it is mapped before it is tested
            of_proxies, earlier = tuple(others[:proxy_count]), tuple(filter(len, others[proxy_count:]))
            return Evidence(
                snapshot.domain,
                requirement.threshold,
                target,
                of_proxies,
                taken,
                pending,
                runs_left,
                parts,
                goal,
                earlier,
                snapshot.state.turn,
                () if any(map(len, others)) else self._alternatives(snapshot, requirement),
                _FolderCache(snapshot.storage.files, self._keeps_emulators and snapshot.storage.durable),
                at_the_rig,
            )

        parts = {
            name: evidence(r, [r.severity(system.values[:, column]) for system in systems], {})
            for column, (name, r) in enumerate(requirements.items())
            if len(requirements) > 1
        }
        return evidence(requirements.combined, requirements.severities(*(s.values for s in systems)), parts)

    def _alternatives(self, snapshot: Snapshot, requirement: Requirement) -> tuple[Results, ...]:
        """A formula's robustness hides all parts but one, and mixes their units. So each is read from the traces."""
        formulas, rows = requirement.alternatives, []
        for run in self._runs if formulas else ():
            key = requirement.key, run.outcome.trace if snapshot.state.counts(run) else ""
            if key not in self._robustness:
                trace = snapshot.trace_to_judge(run.outcome, snapshot.state.requirements) if key[1] else None
                self._robustness[key] = [_robustness(formula, trace) for formula in formulas]
            rows.append(self._robustness[key])
        known = np.isfinite(values := np.reshape(rows, (len(rows), len(formulas)))).T
        return tuple(Results(self._points[some], -y[some]) for y, some in zip(values.T, known, strict=True))

    def _update(self, snapshot: Snapshot) -> None:
        state, runs = snapshot.state, list(snapshot.state.runs.values())
        if self._settings is not snapshot.settings:
            self._earlier, self._copies = list[_SystemRuns](), {}
            self._settings, self._runs = snapshot.settings, list[Run]()
            self._points, self._values = snapshot.points([]), state.requirements.values_of([])
            self._kinds, self._open, self._edited = np.empty(0, object), np.empty(0, bool), np.empty(0, bool)
            self._erred, self._robustness = np.empty(0, bool), dict[tuple[str, str], list[float]]()
        added = len(runs) - len(self._runs)
        # A run never changes, so one that is still the same object needs no work.
        places = np.flatnonzero(np.r_[np.fromiter(map(is_not, runs, self._runs), bool), np.ones(added, bool)])
        changed = [runs[place] for place in places.tolist()]
        if self._copies != state.earlier or not all(state.campaign.target.counts(r.version) for r in changed):
            self._earlier, self._copies = _earlier_builds(snapshot), state.earlier
        points = snapshot.points(changed)
        outcomes = [run.outcome if state.counts(run) else NO_OUTCOME for run in changed]

        def updated(old: np.ndarray, values: object) -> np.ndarray:
            new = np.concatenate([old, np.empty((added, *old.shape[1:]), old.dtype)])
            new[places] = values
            return new

        self._runs = runs
        self._points = Points(updated(self._points.x, points.x), updated(self._points.member, points.member))
        self._values = updated(self._values, state.requirements.values_of(outcomes))
        self._kinds = updated(self._kinds, [outcome.kind for outcome in outcomes])
        self._open = updated(self._open, [run.state in OPEN for run in changed])
        counts = state.campaign.target.counts
        self._erred = updated(self._erred, [run.state == "error" and counts(run.version) for run in changed])
        self._edited = updated(self._edited, [run.planned is not None for run in changed])


def evidence_of(snapshot: Snapshot, proxies: Sequence[ProxyRuns] | None = None) -> Evidence:
    return EvidenceBuilder()(snapshot, proxies)
