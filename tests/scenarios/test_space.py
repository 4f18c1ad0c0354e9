"""What a space draws: its steps, conditions and distributions."""

import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from orchestrator.scenarios.domain import Points, distance_from_nominal, encode_stored, nominal_values
from tests.support.spaces import UNIT, drawn, rng, space_of

TENTHS = {**UNIT, "step": 0.1}
WALKER = {
    "actor": {"choices": ["none", "walker"]},
    "offset": {"low": -2, "high": 2, "when": "actor == 'walker'"},
}


@pytest.mark.parametrize(
    ("form", "size"),
    [
        *(
            (form, 286)
            for form in (
                "a + b + c <= 1",
                "1 - a - b - c >= 0",
                "a + b - 1 <= -c",
                "(1 - a - b - c) * 1e9 >= 0",
                "sqrt(1 - a - b - c) >= 0",
                "a / 3 + b / 3 + c / 3 - 1 / 3 <= 0",
            )
        ),
        ("a + b + c < 1", 220),
        ("1 - a - b - c > 0", 220),
        ("a + b + c == 1", 66),
        ("1 - a - b - c == 0", 66),
        ("(a + b) % 0.3 == 0 and c == 0", 40),
        ("a // 0.1 == 3", 121),
    ],
)
def test_equal_forms_of_a_constraint_give_the_same_grid(form, size):
    assert space_of(dict.fromkeys("abc", TENTHS), form).size == size


@pytest.mark.parametrize(
    ("high", "step", "count", "last"),
    [
        (math.pi, math.pi / 13, 14, math.pi),
        (0.7 - 0.4, 0.1, 4, 0.7 - 0.4),
        (2, 0.6666667, 4, 2),
        (1, 1 / 3, 4, 1),
        (1, 0.3, 4, 0.9),
        (1_999_999, 1000, 2000, 1_999_000),
    ],
)
def test_rounding_never_drops_a_grids_last_value(high, step, count, last):
    space = space_of({"a": {"low": 0, "high": high, "step": step, "integer": step == 1000}})
    values = space.column_at("a", space.members)
    assert (len(set(values)), values[-1]) == (count, last)


def test_log_is_honoured_in_a_small_discrete_space():
    space = space_of({"n": {"low": 1, "high": 1000, "integer": True, "log": True}})
    none = space.members[:0]
    for way in (
        space.draw,
        lambda n, rng: space.draw(n, rng, even=True),
        lambda n, rng: space.draw_untaken(n, none, rng),
    ):
        firsts = Points.join([way(1, rng(seed)) for seed in range(400)])
        assert 20 < np.median(space.column_at("n", firsts)) < 48  # √1000 is 32
    assert np.median(space.column_at("n", space.sample(4096, rng()))) == pytest.approx(32, abs=2)
    assert len(space.draw(2000, rng())) == 1000


def test_a_log_scale_keeps_eight_digits():
    space = space_of({"a": {"low": 1e-9, "high": 1e12, "log": True}})
    exact = 1e-9 * 1e21 ** (x := rng().random(5000))
    assert space.column_at("a", Points.at(x[:, None])).tolist() == [float(f"{v:.8g}") for v in exact]


@pytest.mark.parametrize(
    ("table", "reference"),
    [
        ({"name": "norm", "loc": 14, "scale": 4}, stats.truncnorm(-2.25, 4, 14, 4)),
        ({"name": "norm", "loc": -20, "scale": 2}, stats.truncnorm(12.5, 25, -20, 2)),
        ({"name": "expon", "loc": 5, "scale": 10}, stats.truncexpon(2.5, 5, 10)),
        ({"name": "beta", "a": 2, "b": 5, "loc": 5, "scale": 25}, stats.beta(2, 5, 5, 25)),
    ],
)
def test_draws_follow_the_distribution_while_the_search_stays_even(table, reference):
    space = space_of({"speed": {"low": 5, "high": 30, "distribution": table}})
    for points in (space.sample(2000, rng()), next(space.stream(rng(), even=False, in_service=True))):
        assert stats.kstest(space.column_at("speed", points), reference.cdf).pvalue > 0.01
    assert nominal_values(space)["speed"] == pytest.approx(reference.median())
    for points in (space.draw(2000, rng(), even=True), space.draw(2000, rng())):
        assert stats.kstest(space.column_at("speed", points), stats.uniform(5, 25).cdf).pvalue > 0.01


@pytest.mark.parametrize("more", [{}, {"x": UNIT}], ids=["listed", "endless"])
def test_weights_and_discrete_distributions_hold_under_a_constraint(more):
    cars = {"low": 0, "high": 3, "integer": True, "distribution": {"name": "poisson", "mu": 1.5}}
    road = {"choices": ["wet", "dry", "ice"], "weights": [1, 3, 0]}
    space = space_of({"cars": cars, "road": road, **more}, "road != 'wet' or cars < 2")
    counts = Counter((s["cars"], s["road"]) for s in space.scenarios(space.sample(8000, rng())))
    odds = {(n, "dry"): 3 * stats.poisson.pmf(n, 1.5) for n in range(4)}
    odds |= {(n, "wet"): stats.poisson.pmf(n, 1.5) for n in range(2)}
    assert counts == pytest.approx(
        {key: 8000 * odd / sum(odds.values()) for key, odd in odds.items()}, abs=15
    )
    assert "ice" in space.column_at("road", space.draw(50, rng(), even=True))
    assert (nominal_values(space)["road"], nominal_values(space)["cars"]) == ("dry", 1)


@pytest.mark.parametrize("step", [None, 0.1], ids=["endless", "listed"])
def test_a_scenario_without_a_conditional_parameter_is_one_scenario_with_its_choices_share(step):
    space = space_of({**WALKER, "offset": {**WALKER["offset"], "step": step}})
    assert space.scenarios(space.draw(30, rng(), even=True)).count({"actor": "none"}) == 1
    assert space.scenarios(space.sample(1024, rng())).count({"actor": "none"}) == pytest.approx(512, abs=2)
    snapped, valid = space.snap(np.array([[1, 0, 0.1], [0.9, 0.2, 0.8]]))
    assert valid.all() and len(set(snapped.identities())) == 1
    assert np.isnan(space.column_at("offset", snapped)).all()
    assert distance_from_nominal(space, snapped).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("constraint", "allowed"),
    [
        ("offset > 1", True),
        ("not offset > -3", True),
        ("offset > 1 and actor == 'walker'", False),
        ("not (offset > 1 or actor == 'none')", False),
    ],
)
def test_a_comparison_with_an_absent_parameter_excludes_nothing(constraint, allowed):
    assert (
        space_of(WALKER, constraint).meets_constraints(({"actor": "none"}, None), and_bounds=True) == allowed
    )


def test_results_from_before_a_parameter_was_fixed_stay_apart_and_outside():
    space = space_of({"mass": {"low": 0, "high": 0}, "x": UNIT})
    points = space.encode({"mass": [0, 1, 2, -1], "x": [0.5] * 4})
    assert len(set(points.identities())) == 4
    assert space.contains(points).tolist() == [True, False, False, False]


@pytest.mark.parametrize(
    ("parameters", "constraint", "gaps"),
    [
        (
            {"x": UNIT, "road": {"choices": ["dry", "ice"]}},
            "road == 'dry' or x * x == 2",
            ["road is never 'ice'"],
        ),
        ({"x": {**UNIT, "step": 0.01}}, "0.2 <= x <= 0.4 or x >= 0.7", ["under 0.2", "between 0.4 and 0.7"]),
        (WALKER, "actor == 'none'", ["actor is never 'walker'", "offset is never present"]),
        ({"x": UNIT, "y": UNIT}, "x + y < 1.5", []),
    ],
)
def test_what_is_never_drawn_is_named(parameters, constraint, gaps):
    found = space_of(parameters, constraint).never_drawn()
    assert len(found) == len(gaps) and all(gap in text for gap, text in zip(gaps, found, strict=True))


@settings(max_examples=25)
@given(
    step=st.sampled_from([None, 0.05, 0.25]),
    log=st.booleans(),
    fixed=st.booleans(),
    distribution=st.sampled_from([None, {"name": "gamma", "a": 2}]),
    constraint=st.sampled_from(["a < 9", "a * b > 2", "a + b == 4", "kind == 'far' or a == 2 * b"]),
    seed=st.integers(0, 99),
)
def test_every_scenario_keeps_its_bounds_steps_conditions_and_constraints(
    step, log, fixed, distribution, constraint, seed
):
    number = {"low": 1, "high": 3, "step": step, "log": log}
    parameters = {
        "pace": {"low": 1, "high": 9, "integer": True, "when": "gait == 'run' and a > 1.5"},
        "a": {**number, "distribution": distribution},
        "b": {**number, "high": 1} if fixed else number,
        "gait": {"choices": ["walk", "run"], "when": "kind != 'far'"},
        "kind": {"choices": ["near", "far"], "weights": [1, 4]},
    }
    space = space_of(parameters, constraint)
    points = drawn(space, 25, rng(seed))
    for s in (scenarios := space.scenarios(points)):
        assert all(space.axes[name].is_within_bounds(value) for name, value in s.items())
        assert not step or all(s[name] / step == pytest.approx(round(s[name] / step)) for name in "ab")
        assert ("gait" in s) == (s["kind"] == "near")
        assert ("pace" in s) == (s.get("gait") == "run" and s["a"] > 1.5)
        assert {
            "a < 9": True,
            "a * b > 2": s["a"] * s["b"] > 2,
            "a + b == 4": abs(s["a"] + s["b"] - 4) < 3e-7,
        }.get(constraint, s["kind"] == "far" or abs(s["a"] - 2 * s["b"]) < 3e-7)
    assert space.contains(points).all() and all(
        space.meets_constraints((s, None), and_bounds=True) for s in scenarios[::10]
    )
    assert np.array_equal(encode_stored(space, space.store(points)).identities(), points.identities())


def test_without_a_distribution_the_sample_is_an_even_draw():
    space = space_of({"x": UNIT})
    assert not space.has_distribution
    assert np.array_equal(space.sample(100, rng()).x, space.draw(100, rng(), even=True).x)


def test_a_sample_repeats_each_member_as_often_as_it_occurs():
    space = space_of({"road": {"choices": list("abcd"), "weights": [7, 0, 2, 1]}})
    assert space.has_distribution
    counts = np.bincount(space.sample(5000, rng()).member)
    assert np.abs(counts - [3500, 0, 1000, 500]).max() <= 3 and counts[1] == 0
