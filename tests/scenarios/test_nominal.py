import numpy as np
import pytest

import weakspot
from orchestrator.campaign.load import load_campaign
from orchestrator.scenarios.domain import distance_from_nominal, nominal_values
from orchestrator.scenarios.pool import Pool
from tests.support.campaigns import BY_HAND
from tests.support.spaces import space_of


def test_the_default_is_the_middle_on_the_parameters_own_scale():
    space = space_of(
        {
            "speed": {"low": 5, "high": 30},
            "gap": {"low": 1, "high": 100, "log": True},
            "cars": {"low": 0, "high": 6, "integer": True},
            "load": {"low": 0, "high": 10, "step": 3},
            "road": {"choices": ["dry", "wet"]},
        }
    )
    assert nominal_values(space) == {"speed": 17.5, "gap": 10, "cars": 3, "load": 6, "road": "dry"}


def test_the_distance_sums_shares_of_ranges_and_changed_categories():
    space = space_of(
        {
            "speed": {"low": 5, "high": 30, "nominal": 14},
            "road": {"choices": ["ice", "dry", "wet"], "nominal": "dry"},
        }
    )
    points = space.encode({"speed": [14, 24, 9, 14], "road": ["dry", "ice", "dry", "gravel"]})
    assert distance_from_nominal(space, points) == pytest.approx([0, 1.4, 0.2, 1])


def test_a_pool_has_the_median_and_commonest_value_of_the_rows_that_may_run(project):
    project.write("p.csv", "speed,road\n1,ice\n2,wet\n3,wet\n9,dry\n11,dry")
    text = 'constraints = ["speed < 10"]\nfailure.above = 1\npool.file = "p.csv"\ntarget = { manual = true, runs = 1 }'
    pool = load_campaign(project.write("c.toml", text)).domain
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
        space_of({"x": keys})


def test_a_new_nominal_value_keeps_the_random_runs(project):
    path = project.write("c.toml", BY_HAND)
    changed = load_campaign(path, {"space.speed.nominal": 14.0})
    assert nominal_values(changed.domain)["speed"] == 14
    asked = [run.scenario for run in weakspot.create(path, "same").ask(4)]
    weakspot.create(path, "changed").ask(2)
    with pytest.warns(UserWarning):
        campaign = weakspot.create(path, "changed", overrides={"space.speed.nominal": 14.0})
    assert [run.scenario for run in campaign.ask(4)] == asked
