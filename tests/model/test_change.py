"""The posterior over a regression's region, and the runs that it asks for."""

import numpy as np
import pytest

from benchmarks.suite import campaign_of
from orchestrator.builds.pairs import model_of
from orchestrator.model.change import ChangeModel
from orchestrator.model.evidence import Results
from orchestrator.strategies.fused.regressions import Disagreement

DOMAIN = campaign_of(
    {
        "name": "c",
        "failure": {"above": 0.0},
        "space": {name: {"low": 0.0, "high": 1.0} for name in "abcde"} | {"sky": {"choices": ["sun", "fog"]}},
        "target": {"manual": True, "runs": 5},
        "search": {},
    }
).domain
FRESH = DOMAIN.sample(4000, np.random.default_rng(2))


def change_model(region, runs=150):
    """The old build fails where a >= 0.9. In the region, the new one fails with no warning."""
    before, after = (DOMAIN.sample(n, np.random.default_rng(seed)) for seed, n in enumerate((40, runs)))
    old = Results(before, before.x[:, 0] - 0.9)
    new = Results(after, np.where(region(after.x), 50.0, after.x[:, 0] - 0.9))
    return ChangeModel(DOMAIN, 0.0, new, model_of(DOMAIN, 0.0, old), old.y, moves=32)


@pytest.mark.parametrize(
    "region",
    [
        lambda x: (x[:, 1] > 0.65) & (x[:, 3] < 0.3),
        lambda x: x[:, 2] + x[:, 4] > 1.55,
        lambda x: (x[:, 6] > 0.5) & (abs(x[:, 2] - 0.5) < 0.1),
        lambda x: (x[:, 1] > 0.9) | ((x[:, 2] < 0.3) & (x[:, 3] < 0.3)),
    ],
    ids=["corner", "wedge", "band in fog", "two regions"],
)
def test_an_abrupt_region_is_found_among_idle_parameters(region):
    passed = FRESH[FRESH.x[:, 0] < 0.9]
    said, truth = change_model(region).chances(passed) > 0.5, region(passed.x)
    assert truth[said].mean() > 0.8 < said[truth].mean()


@pytest.mark.parametrize("runs", [0, 150])
def test_an_unchanged_build_has_no_region(runs):
    model = change_model(lambda x: x[:, 0] > 2, runs)
    assert not model.found and not model.chances(FRESH).any()


def test_a_run_settles_the_doubt_about_scenarios_that_lie_in_the_same_regions():
    inside = np.array([[1, 1, 1, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0]], dtype=bool)
    regions = Disagreement(inside, inside[:, :0])
    assert regions.doubt.tolist() == [0.25, 0.25, 0.25, 0]
    regions.add(0)
    assert regions.doubt.tolist() == Disagreement(inside, inside[:, :1]).doubt.tolist() == [0, 0, 0.25, 0]
