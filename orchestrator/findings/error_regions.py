"""Where runs end in errors, as rules. A crash can be a finding."""

from dataclasses import dataclass

import numpy as np

from orchestrator.analysis.columns import Column, most_telling, thin_out
from orchestrator.analysis.covering import Covering
from orchestrator.analysis.rules import Rule
from orchestrator.domain import Points
from orchestrator.findings.regions import LIKELY, MAX_COLUMNS
from orchestrator.findings.scenarios import Scenarios
from orchestrator.strategies.base import Evidence, Results
from orchestrator.strategies.fused.errors import ErrorModel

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
    columns = [Column(c.name, scenarios.values(c.name, errors), c.everywhere) for c in scenarios.parameters]
    if not (columns := most_telling(columns, np.ones(len(errors), dtype=bool), MAX_COLUMNS)):
        return []
    ones = np.ones(len(sample))
    covering = Covering(columns, model.chances(sample), ones, np.ones(len(columns)))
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
