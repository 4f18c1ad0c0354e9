"""Regions that rejection would miss. Each is compared with its exact distribution."""

import math
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from tests.support.spaces import UNIT, rng, space_of
from weakspot import InputError


def shares(count, relation, **keys):
    names = [f"s{n}" for n in range(count)]
    return space_of(dict.fromkeys(names, UNIT | keys), f"{' + '.join(names)} {relation}")


def table(space, points):
    return np.column_stack([space.column_at(name, points) for name in space.names])


def follows(values, reference):
    return stats.kstest(values, reference.cdf).pvalue > 0.001


@pytest.mark.parametrize("count", [3, 12])
def test_shares_that_sum_to_one_are_even_on_the_simplex(count):
    space = shares(count, "== 1")
    values = table(space, space.draw(2000, rng()))
    assert len(values) == 2000 and np.abs(values.sum(axis=1) - 1).max() < 1e-12
    assert all(follows(column, stats.beta(1, count - 1)) for column in values.T)


def test_many_shares_under_a_limit_are_even():
    space = shares(15, "<= 1")
    values = table(space, space.draw(2000, rng(), even=True))
    assert follows(values.sum(axis=1), stats.beta(15, 1)) and follows(values[:, 0], stats.beta(1, 15))


def test_ordered_values_are_order_statistics():
    space = space_of(dict.fromkeys("abcdefghij", UNIT), " < ".join("abcdefghij"))
    values = table(space, space.draw(2000, rng()))
    assert all(follows(values[:, n], stats.beta(n + 1, 10 - n)) for n in range(10))


@pytest.mark.parametrize("band", ["abs(a - b / 30) <= 1e-6", "30 * a <= b and 30 * a >= b", "b / a == 30"])
def test_a_slanted_band_is_covered_from_end_to_end(band):
    space = space_of({"a": UNIT, "b": {"low": 0, "high": 30}}, band)
    points = space.draw(2000, rng())
    assert follows(space.column_at("a", points), stats.uniform())


def test_a_grid_too_large_to_list_is_drawn_evenly_on_its_steps():
    space = shares(10, "== 1", step=0.05)
    values = np.round(table(space, space.draw(4000, rng())) * 20, 9)
    assert space.members is None and (values % 1 == 0).all() and (values.sum(axis=1) == 20).all()
    exact = [math.comb(28 - k, 8) / math.comb(29, 9) for k in range(6)]
    for column in values.T:
        assert [np.mean(column == k) for k in range(6)] == pytest.approx(exact, abs=0.03)


def test_the_few_scenarios_of_a_large_grid_are_listed():
    assert shares(7, "== 1", step=0.1).size == math.comb(16, 6)
    assert shares(30, "<= 2", integer=True).size == 1 + 30 + math.comb(30, 2)


def test_whole_numbers_meet_an_equality_with_factors():
    space = space_of(dict.fromkeys("abc", UNIT | {"high": 9000, "integer": True}), "2*a + 3*b + 5*c == 18001")
    values = table(space, space.draw(2000, rng()))
    assert (values @ [2, 3, 5] == 18001).all() and follows(values[:, 1] / 6000, stats.beta(1, 2))
    assert (values[:, 1] % 2).mean() == pytest.approx(0.5, abs=0.05)


def test_a_distribution_and_a_log_scale_hold_on_an_equality():
    gamma = {"distribution": {"name": "gamma", "a": 3}}
    space = shares(3, "== 1", **gamma)  # gammas with a fixed sum are Dirichlet
    assert follows(space.column_at("s0", space.sample(2000, rng())), stats.beta(3, 6))
    assert follows(space.column_at("s0", space.draw(2000, rng(), even=True)), stats.beta(1, 2))
    space = space_of({"a": {"low": 0.001, "high": 1, "log": True}, "b": UNIT}, "a + b == 1")
    assert follows(space.column_at("a", space.draw(2000, rng())), stats.loguniform(0.001, 1))


def test_a_choice_that_sets_an_equality_keeps_its_share():
    actor = {"choices": ["none", "walker"]}
    space = space_of(
        {"a": UNIT, "actor": actor, "offset": {"low": -2, "high": 2}}, "actor == 'walker' or offset == 0"
    )
    counts = Counter(
        (s["actor"], s["offset"] == 0) for s in space.scenarios(space.draw(512, rng(), even=True))
    )
    assert counts == {("none", True): 256, ("walker", False): 256}


def test_an_equality_among_conditional_parameters_holds_where_they_are_present():
    share = {**UNIT, "when": "blend"}
    space = space_of({"x": UNIT, "blend": {"choices": [False, True]}, "a": share, "b": share}, "a + b == 1")
    totals = Counter(
        round(s.get("a", 0) + s.get("b", 0), 9) for s in space.scenarios(space.draw(512, rng(), even=True))
    )
    assert totals == {0: 256, 1: 256}


def test_snap_projects_onto_the_equality_and_leaves_a_valid_scenario_alone():
    space = shares(3, "== 1")
    points, valid = space.snap(np.array([[0.3, 0.4, 0.6], [0.9, 0.5, 0.0], [0.2, 0.3, 0.5]]))
    assert valid.all()
    assert table(space, points) == pytest.approx(
        np.array([[0.2, 0.3, 0.5], [0.73, 0.27, 0], [0.2, 0.3, 0.5]]), abs=0.04
    )
    assert space.snap(rng().random((500, 3)))[1].all()


def test_what_cannot_be_sampled_is_refused_with_the_cure():
    with pytest.raises(InputError, match="allow a band"):
        space_of(dict.fromkeys("ab", UNIT), "a * a + b * b == 0.5").require_scenarios()
    with pytest.raises(InputError, match="no scenario meets"):
        shares(3, "== 4").require_scenarios()
