"""The surrogate's chance of failure, for the map."""

from dataclasses import replace

import numpy as np

from orchestrator.analysis.columns import thin_out
from orchestrator.domain import Floats, Points
from orchestrator.findings.findings import Findings
from orchestrator.snapshot.evidence import evidence_of
from orchestrator.strategies.base import Results
from orchestrator.strategies.fused.model import failure_probability

MAX_PROXY_RUNS = 20_000  # more would change no pixel


def _thinned(results: Results, tested: Points) -> Results:
    if len(results) <= MAX_PROXY_RUNS:
        return results
    paired = tested.places_in(results.points)
    kept = np.union1d(thin_out(np.arange(len(results)), MAX_PROXY_RUNS), paired[paired >= 0])
    return Results(results.points[kept], results.y[kept])


def predict(found: Findings, points: Points) -> Floats | None:
    """None while the target's scores are too few, or too alike, to learn from."""
    if len(found.runs) < 5 or np.ptp(found.scores) == 0:
        return None
    evidence, tested = evidence_of(found.snapshot), found.scenarios.points
    evidence = evidence.by_requirement.get(found.name, evidence)
    proxies = tuple(_thinned(results, tested) for results in evidence.proxies)
    return failure_probability(replace(evidence, proxies=proxies), points)
