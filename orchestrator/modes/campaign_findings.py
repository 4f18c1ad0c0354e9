"""What a campaign shows about all its requirements together, and where its runs end in errors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orchestrator.model.errors import ErrorModel
from orchestrator.model.evidence import Evidence, Results
from orchestrator.modes.columns import most_telling, thin_out
from orchestrator.modes.covering import Covering
from orchestrator.modes.factors import MATTERS
from orchestrator.modes.findings import FailureMode, Findings, ProxyFinding
from orchestrator.modes.outlook import Gap, Outlook, outlook
from orchestrator.modes.proxy_calibration import CalibrationFinding
from orchestrator.modes.proxy_trust import judge_proxy
from orchestrator.modes.regions import LIKELY, MAX_COLUMNS
from orchestrator.modes.rules import Rule
from orchestrator.modes.scenarios import FindingsCache, Scenarios
from orchestrator.rate.interval import Rate
from orchestrator.rate.runs import RateFinding, rate_of
from orchestrator.scenarios.domain import Bools, Ints, Points
from orchestrator.store.snapshot import Snapshot

_LEAST_ERRORS = 3  # under a rule
_SEEDS = 500


@dataclass(frozen=True)
class ErrorRegion:
    rule: str
    share: float  # of all scenarios
    systems: dict[
        str, tuple[int, int]
    ]  # for each system with runs that meet the rule: its errors, and its runs


def error_regions(evidence: Evidence, model: ErrorModel, scenarios: Scenarios) -> list[ErrorRegion]:
    domain = evidence.domain
    errors = model.errors[domain.contains(model.errors)]
    if not model.knows_a_region or len(errors) < _LEAST_ERRORS:
        return []
    errors, sample = errors[thin_out(np.arange(len(errors)), _SEEDS)], scenarios.sample
    chances = model.chances(sample)
    columns = [
        replace(c, values=scenarios.values(c.name, errors)) for c in scenarios.columns_at(sample, chances)
    ]
    if not (columns := most_telling(columns, np.ones(len(errors), dtype=bool), MAX_COLUMNS)):
        return []
    ones = np.ones(len(sample))
    covering = Covering(columns, chances, ones, np.ones(len(columns)))
    names = ["target", *scenarios.snapshot.campaign.proxy_systems]
    systems = dict(zip(names, (evidence.target, *evidence.proxies), strict=True))
    found = []
    for region in covering.regions(np.arange(len(errors)), ones, LIKELY):
        if len(region.failures) >= _LEAST_ERRORS:
            tallies = {name: _tally(region.rule, results, scenarios) for name, results in systems.items()}
            share = float(scenarios.meeting(region.rule, sample).mean())
            found.append(ErrorRegion(str(region.rule), share, {n: t for n, t in tallies.items() if t[1]}))
    return found


def _tally(rule: Rule, results: Results, scenarios: Scenarios) -> tuple[int, int]:
    def count(points: Points | None) -> int:
        return (
            0
            if points is None
            else int(scenarios.meeting(rule, points[scenarios.domain.contains(points)]).sum())
        )

    errors = count(results.errors)
    return errors, errors + count(results.points)


class CampaignFindings:
    """Each part is worked out when it is first read. Indices are places in `runs`."""

    def __init__(self, snapshot: Snapshot) -> None:
        state = snapshot.state
        self.snapshot, self.campaign, self.runs = snapshot, snapshot.campaign, state.counted
        self.failed: Bools = np.array([bool(state.failed(run)) for run in self.runs], dtype=bool)
        self._shared = FindingsCache(snapshot)
        self._proxy_values = self._shared.proxy_values
        self.by_requirement = {name: Findings(self._shared, name) for name in state.requirements}
        self._first, *self._others = self.by_requirement.values()

    @property
    def _is_one(self) -> bool:
        """Whether one requirement's findings are the whole campaign's."""
        return not self._others and len(self._first.runs) == len(self.runs)

    def ids(self, places: Ints) -> list[str]:
        return [self.runs[place].id for place in places.tolist()]

    @cached_property
    def modes(self) -> list[FailureMode]:
        """Largest first."""
        modes = [mode for found in self.by_requirement.values() for mode in found.modes]
        return sorted(modes, key=lambda mode: -len(mode.runs))

    @property
    def what_matters(self) -> list[str]:
        """The parameters that matter for any requirement, the most important first."""
        factors = [each for found in self.by_requirement.values() for each in found.factors]
        factors.sort(key=lambda factor: -factor.importance)
        return list(dict.fromkeys(str(factor.name) for factor in factors if factor.importance >= MATTERS))

    @cached_property
    def error_regions(self) -> list[ErrorRegion]:
        if not self._shared.errors.knows_a_region:
            return []
        return error_regions(self._shared.evidence, self._shared.errors, self._first.scenarios)

    @cached_property
    def rate(self) -> RateFinding:
        """Of breaking any requirement."""
        if self._is_one:
            return self._first.rate
        return rate_of(self.snapshot, list(self.by_requirement))

    @property
    def model_rate(self) -> Rate | None:
        """Each requirement has its own model, so there is none for several together."""
        return self._first.model_rate if self._is_one else None

    @cached_property
    def proxies(self) -> list[ProxyFinding]:
        """Judged by the worst normalised margin. A failure is caught if all that it breaks is flagged."""
        if self._is_one:
            return self._first.proxies
        state, found = self.snapshot.state, []
        counted = np.array(list(map(state.counts, state.runs.values())), dtype=bool)
        own = state.requirements.values_of([run.outcome for run in self.runs])
        for name in self.campaign.proxy_systems:
            values = self._proxy_values(name)[counted]
            target, proxy = state.requirements.severities(own, values)
            proxy = np.where(np.isnan(target), np.nan, proxy)
            flags = state.requirements.any_fails(values) & ~state.requirements.missed(own, values).any(axis=1)
            trust = judge_proxy(target, proxy, self.failed, flags, self.campaign.search.luck)
            found.append(ProxyFinding(name, trust, proxy))
        return found

    @cached_property
    def calibrations(self) -> dict[str, CalibrationFinding]:
        return {name: CalibrationFinding(self.snapshot, name) for name in self.campaign.calibrated}

    @cached_property
    def outlook(self) -> Outlook:
        places = {run.id: place for place, run in enumerate(self.runs)}
        modes = [
            replace(mode.detail, runs=np.array([places[run] for run in mode.runs])) for mode in self.modes
        ]
        parts = [found.outlook for found in self.by_requirement.values()]
        return outlook(
            modes,
            len(self.runs),
            max(part.hidden_share for part in parts),
            failures=int(self.failed.sum()),
            unexplained_surprises=sum(part.unexplained_surprises for part in parts),
        )

    @property
    def untested(self) -> list[Gap]:
        return max(self.by_requirement.values(), key=lambda found: len(found.runs)).untested
