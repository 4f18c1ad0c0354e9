"""The scenarios that a replay runs: the failures, and the passes that are most at risk."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np

from orchestrator.findings.campaign_findings import CampaignFindings
from orchestrator.ledger.run import Run
from orchestrator.snapshot.snapshot import Snapshot


@dataclass(frozen=True)
class Case:
    """One scenario, with the campaign's results for it. Its failures come first."""

    runs: list[Run]
    failed: bool

    @property
    def original(self) -> Run:
        return self.runs[0]


def by_scenario(snapshot: Snapshot, runs: Iterable[Run]) -> list[list[Run]]:
    results, groups = [run for run in runs if run.state == "done"], dict[int, list[Run]]()
    for run, identity in zip(results, snapshot.points(results).identities().tolist(), strict=True):
        groups.setdefault(identity, []).append(run)
    return list(groups.values())


def choose_cases(found: CampaignFindings, per_mode: int | None, passes: int) -> list[Case]:
    """A result of any version is worth replaying; modes are known only for the version in use."""
    state, failures, passed = found.snapshot.state, [], []
    for runs in by_scenario(found.snapshot, state.runs.values()):
        verdicts = [state.failed(run) for run in runs]
        if any(verdicts):
            failures.append(Case(sorted(runs, key=lambda run: not state.failed(run)), failed=True))
        elif None not in verdicts:
            passed.append(Case(runs, failed=False))
    if per_mode and state.failures:
        case_of = {run.id: case.original.id for case in failures for run in case.runs}
        chosen = set()
        for mode in found.modes:
            ids = dict.fromkeys(case_of[run_id] for run_id in (mode.worst, mode.typical, *mode.runs))
            chosen |= set(list(ids)[:per_mode])
        failures = [case for case in failures if case.original.id in chosen]
    return failures + (_most_at_risk(found, passed)[:passes] if passes and passed else [])


def _most_at_risk(found: CampaignFindings, cases: list[Case]) -> list[Case]:
    """The requirements take turns to name the pass nearest to their limit. The failure model breaks ties.

    A requirement that tells no two passes apart has no turn.
    """
    points, rankings = found.snapshot.points([case.original for case in cases]), []
    for part in found.by_requirement.values():
        margins = [max(part.requirement.margin(run.outcome) or 0.0 for run in case.runs) for case in cases]
        tied = len(set(margins)) < len(margins)
        chances = part.belief.model.promise(points) if tied and part.belief else np.zeros(len(cases))
        if len(set(margins)) > 1 or chances.any():
            rankings.append(np.lexsort((-chances, -np.array(margins))).tolist())
    in_turns = chain(*zip(*rankings, strict=True), range(len(cases)))
    return [cases[place] for place in dict.fromkeys(in_turns)]
