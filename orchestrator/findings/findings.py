"""What a campaign shows about one requirement: the analysis applied to its runs, and told by run id."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orchestrator.analysis.columns import most_telling
from orchestrator.analysis.modes import Mode, find_modes
from orchestrator.analysis.outlook import Gap, Outlook, outlook, untested
from orchestrator.analysis.trust import Trust, judge_proxy
from orchestrator.domain import Bools, Floats, Ints
from orchestrator.findings.random_runs import RateFinding, rate_of
from orchestrator.findings.scenarios import Scenarios
from orchestrator.snapshot.snapshot import Snapshot


@dataclass(frozen=True)
class FailureMode:
    number: int  # from 1, the largest first
    requirement: str
    kind: str  # empty where its runs name none
    rule: str
    runs: list[str]  # its failures' ids
    worst: str
    typical: str
    proxies: dict[str, tuple[int, int]]  # of its failures, how many each proxy fails too, and how many it ran
    detail: Mode


@dataclass(frozen=True)
class ProxyFinding:
    name: str
    trust: Trust
    scores: Floats  # at each counted run, in the user's units; NaN where it has none
    missed_in: list[Mode]
    false_alarms_in: list[Mode]


class Findings:
    """Only finished runs of the version under test count, and of those the ones that the requirement can judge.

    Indices are places in `runs`.
    """

    def __init__(self, snapshot: Snapshot, name: str, proxy_values: Callable[[str], Floats]) -> None:
        """`proxy_values` gives a proxy's values (runs, requirements) at all the campaign's runs."""
        state = snapshot.state
        self.snapshot, self.campaign = snapshot, snapshot.campaign
        self.name, self.requirement = name, state.requirements[name]
        self._proxy_values, self._column = proxy_values, list(state.requirements).index(name)
        self.runs = [run for run in state.counted if self.requirement.value(run.outcome) is not None]
        self.scores = np.array([self.requirement.value(run.outcome) for run in self.runs], dtype=np.float64)
        self.severity = self.requirement.severity(self.scores)
        self.failed: Bools = self.requirement.fails(self.scores)

    def ids(self, places: Ints) -> list[str]:
        return [self.runs[place].id for place in places.tolist()]

    @cached_property
    def scenarios(self) -> Scenarios:
        return Scenarios(self.snapshot, self.runs)

    @cached_property
    def _proxy_scores(self) -> dict[str, Floats]:
        places = {run_id: place for place, run_id in enumerate(self.snapshot.state.runs)}
        own = [places[run.id] for run in self.runs]
        return {name: self._proxy_values(name)[own, self._column] for name in self.campaign.proxy_systems}

    @cached_property
    def failures_by_kind(self) -> dict[str, Bools]:
        """A failure of several kinds is one of each. Those that name none stand under the empty text."""
        kinds = [run.outcome.kinds or [""] for run in self.runs]
        seen = sorted({kind for place in np.flatnonzero(self.failed) for kind in kinds[place]})
        return {kind: self.failed & np.array([kind in some for some in kinds]) for kind in seen}

    def _grouped(self, marked: Bools, among: Bools) -> list[Mode]:
        """The modes of the marked runs, set against the others in `among`, and numbered within those."""
        scenarios = self.scenarios
        wording = scenarios.descriptive if scenarios.embeddings else []
        columns, words = (
            [column[among] for column in some] for some in (scenarios.geometry(marked), wording)
        )
        return find_modes(columns, marked[among], self.severity[among], words)

    @cached_property
    def modes(self) -> list[FailureMode]:
        everything, modes = np.ones(len(self.runs), bool), []
        found = [
            (kind, mode)
            for kind, marked in self.failures_by_kind.items()
            for mode in self._grouped(marked, everything)
        ]
        for number, (kind, mode) in enumerate(sorted(found, key=lambda pair: -len(pair[1].runs)), start=1):
            there = {name: scores[mode.runs] for name, scores in self._proxy_scores.items()}
            seen = {
                name: (int(self.requirement.fails(y).sum()), int((~np.isnan(y)).sum()))
                for name, y in there.items()
            }
            worst, typical = self.runs[mode.worst].id, self.runs[mode.typical].id
            modes.append(
                FailureMode(
                    number, self.name, kind, str(mode.rule), self.ids(mode.runs), worst, typical, seen, mode
                )
            )
        return modes

    @cached_property
    def proxies(self) -> list[ProxyFinding]:
        failure, found = self.requirement, []
        for name, scores in self._proxy_scores.items():
            trust = judge_proxy(self.severity, failure.severity(scores), self.failed, failure.fails(scores))
            missed, false_alarms = (
                self._grouped(np.isin(np.arange(len(scores)), wrong), ~np.isnan(scores))
                for wrong in (trust.missed, trust.false_alarms)
            )
            found.append(ProxyFinding(name, trust, scores, missed, false_alarms))
        return found

    @cached_property
    def rate(self) -> RateFinding:
        return rate_of(self.snapshot, [self.name], self._proxy_values)

    @cached_property
    def outlook(self) -> Outlook:
        return outlook([mode.detail for mode in self.modes], len(self.runs))

    @cached_property
    def untested(self) -> list[Gap]:
        columns = self.scenarios.descriptive
        if self.failed.any():
            columns = most_telling(columns, self.failed, 12)
        return untested(columns) if self.runs else []
