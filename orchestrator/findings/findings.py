"""A folder's findings: the analysis applied to its runs, and told by run id."""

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
    """Only finished runs of the version under test count. Indices are places in `runs`."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot, self.campaign = snapshot, snapshot.campaign
        self.runs = snapshot.state.counted
        self.scores = np.array([snapshot.state.score(run) for run in self.runs], dtype=np.float64)
        self.severity = self.campaign.failure.severity(self.scores)
        self.failed: Bools = self.campaign.failure.fails(self.scores)

    def ids(self, places: Ints) -> list[str]:
        return [self.runs[place].id for place in places.tolist()]

    @cached_property
    def scenarios(self) -> Scenarios:
        return Scenarios(self.snapshot, self.runs)

    @cached_property
    def _scores_by_id(self) -> dict[str, dict[str, float]]:
        runs = list(self.snapshot.state.runs.values())
        return {
            name: dict(
                zip(self.snapshot.state.runs, self.snapshot.proxy_scores(name, runs).tolist(), strict=True)
            )
            for name in self.campaign.proxy_systems
        }

    @cached_property
    def _proxy_scores(self) -> dict[str, Floats]:
        by_id = self._scores_by_id
        return {name: np.array([by_id[name][run.id] for run in self.runs], np.float64) for name in by_id}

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
        failure, modes = self.campaign.failure, []
        for number, mode in enumerate(self._grouped(self.failed, np.ones(len(self.runs), bool)), start=1):
            there = {name: scores[mode.runs] for name, scores in self._proxy_scores.items()}
            seen = {
                name: (int(failure.fails(y).sum()), int((~np.isnan(y)).sum())) for name, y in there.items()
            }
            worst, typical = self.runs[mode.worst].id, self.runs[mode.typical].id
            modes.append(FailureMode(number, str(mode.rule), self.ids(mode.runs), worst, typical, seen, mode))
        return modes

    @cached_property
    def proxies(self) -> list[ProxyFinding]:
        failure, found = self.campaign.failure, []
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
        return rate_of(self.snapshot, self._scores_by_id)

    @cached_property
    def outlook(self) -> Outlook:
        return outlook([mode.detail for mode in self.modes], len(self.runs))

    @cached_property
    def untested(self) -> list[Gap]:
        columns = self.scenarios.descriptive
        if self.failed.any():
            columns = most_telling(columns, self.failed, 12)
        return untested(columns) if self.runs else []
