import numpy as np
import pyarrow as pa
import pytest

from orchestrator.campaign.changes import redraws
from orchestrator.campaign.load import load_campaign
from orchestrator.scenarios.domain import distance_from_nominal, nominal_values
from orchestrator.scenarios.parameters import Parameter
from orchestrator.scenarios.pool import Pool
from orchestrator.scenarios.rows import Layout
from orchestrator.scenarios.space import Space
from tests.support.campaigns import BY_HAND


def test_the_default_is_the_middle_on_the_parameters_own_scale():
    space = Space(
        {
            "speed": Parameter(low=5, high=30),
            "gap": Parameter(low=1, high=100, log=True),
            "cars": Parameter(low=0, high=6, integer=True),
            "load": Parameter(low=0, high=10, step=3),
            "road": Parameter(choices=["dry", "wet"]),
        }
    )
    assert nominal_values(space) == {"speed": 17.5, "gap": 10, "cars": 3, "load": 6, "road": "dry"}


def test_the_distance_sums_shares_of_ranges_and_changed_categories():
    space = Space(
        {
            "speed": Parameter(low=5, high=30, nominal=14),
            "road": Parameter(choices=["ice", "dry", "wet"], nominal="dry"),
        }
    )
    points = space.encode({"speed": [14, 24, 9, 14], "road": ["dry", "ice", "dry", "gravel"]})
    assert distance_from_nominal(space, points) == pytest.approx([0, 1.4, 0.2, 1])


def test_a_pool_has_the_median_and_commonest_value_of_the_rows_that_may_run():
    table = pa.table({"speed": [1, 2, 3, 9, 11], "road": ["ice", "wet", "wet", "dry", "dry"]})
    pool = Pool(table, Layout(None, {"speed": ["speed"], "road": ["road"]}, []), ["speed < 10"])
    assert nominal_values(pool) == {"speed": 2, "road": "wet"}
    assert distance_from_nominal(pool, pool.members) == pytest.approx([1.1, 0, 0.1, 1.7])


def test_an_embedding_is_measured_from_its_mean():
    pool = Pool.of_numbers(np.array([[0.0, 0], [3, 4], [-6, -8], [3, 4]]), embedding=True)
    assert nominal_values(pool) == {}
    assert distance_from_nominal(pool, pool.members) == pytest.approx([0, 0.5, 1, 0.5])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"low": 0, "high": 1, "nominal": 2}, "from 0 to 1"),
        ({"low": 0, "high": 1, "nominal": "0.5"}, "from 0 to 1"),
        ({"low": 0, "high": 1, "nominal": True}, "from 0 to 1"),
        ({"low": 0, "high": 1, "nominal": float("nan")}, "from 0 to 1"),
        ({"low": 0, "high": 1, "step": 0.1, "nominal": 0.35}, "such as 0.3 "),
        ({"low": 0, "high": 5, "integer": True, "nominal": 2.5}, "such as 2 "),
        ({"choices": ["dry"], "nominal": "Dry"}, "one of the choices"),
        ({"choices": [0, 1], "nominal": True}, "one of the choices"),
    ],
)
def test_a_nominal_value_that_cannot_be_set_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        Parameter(**keys)


def test_a_new_nominal_value_keeps_the_random_runs(project):
    path = project.write("c.toml", BY_HAND)
    changed = load_campaign(path, {"space.speed.nominal": 14.0})
    assert nominal_values(changed.domain)["speed"] == 14
    assert not redraws(load_campaign(path).campaign, changed.campaign)
