import numpy as np
import pytest

from benchmarks.suite import campaign_of
from orchestrator.strategies.fused.regressions import PairCoverage


def test_a_scenario_is_untested_by_the_share_of_its_pairs_that_no_run_is_near():
    table = {
        "name": "c",
        "failure": {"above": 0.5},
        "space": {name: {"low": 0.0, "high": 1.0} for name in "xyz"},
        "target": {"manual": True, "runs": 5},
        "search": {},
    }
    x = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 1], [1, 1, 1]], dtype=float)
    coverage = PairCoverage(campaign_of(table).domain, x, x[:1], np.random.default_rng(0))
    assert coverage.untested == pytest.approx([0, 2 / 3, 1, 1])
    coverage.add(x[3:])
    assert coverage.untested == pytest.approx([0, 2 / 3, 2 / 3, 0])
