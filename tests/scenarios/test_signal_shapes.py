"""A signal as a function of time, as it is drawn, and in constraints."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.errors import InputError
from orchestrator.scenarios.domain import distance_from_nominal
from orchestrator.scenarios.parameters import Parameter
from orchestrator.scenarios.space import Space

SHAPES = st.fixed_dictionaries(
    {
        "points": st.sampled_from([2, 3, 6, 7, 40, 200]),
        "duration": st.sampled_from([0.003, 1.0, 30.0, 86400.0]),
        "interpolation": st.sampled_from(["step", "linear", "smooth"]),
    }
)


def space(constraints=(), **keys):
    return Space(
        {"u": Parameter(**{"low": -2.0, "high": 8.0, "points": 4, "duration": 12.0} | keys)}, constraints
    )


def drawn(domain, count=200):
    signal, points = domain.signals["u"], domain.draw(count, np.random.default_rng(0))
    return signal, np.array(
        [[scenario[name] for name in signal.names] for scenario in domain.scenarios(points)]
    )


@pytest.mark.parametrize(
    ("interpolation", "expected"),
    [
        ("step", [0, 0, 6, 6, 2, 2]),
        ("linear", [0, 1.5, 6, 4.8, 3, 2]),
        ("smooth", [0, 0.9375, 6, 5.11, 2.625, 2]),
    ],
)
def test_values_between_the_points(interpolation, expected):
    signal = space(points=3, interpolation=interpolation).signals["u"]
    given = signal.for_a_system(dict(zip(signal.names, [0.0, 6.0, 2.0], strict=True)))
    assert np.interp([0, 1.5, 6, 7.8, 10.5, 12], given["time"], given["value"]) == pytest.approx(
        expected, abs=0.03
    )


@given(SHAPES, st.floats(0, 0.9), st.floats(0.05, 1))
def test_a_window_is_that_of_what_the_system_gets(shape, start, length):
    signal, points = drawn(space(**shape), 5)
    assert len(set(signal.names)) == signal.count and (np.diff(signal.time) > 0).all()
    assert (signal.time[0], signal.time[-1]) == (0, signal.duration)
    start, end = start * signal.duration, min(start + length, 1) * signal.duration
    times = np.linspace(start, end, 40_001)[1:-1]
    dense = np.array([np.interp(times, signal.time, values) for values in signal.values(points)])
    assert dense.min() >= -2 and dense.max() <= 8
    assert signal.over("mean", start, end, points) == pytest.approx(dense.mean(1), abs=0.02)
    assert (signal.over("max", start, end, points) >= dense.max(1) - 1e-3).all()
    assert signal.over("min", 0, signal.duration, points) == pytest.approx(points.min(1))


@given(SHAPES)
def test_what_a_system_got_gives_the_same_points_back(shape):
    signal, points = drawn(space(**shape), 3)
    for row in points:
        scenario = dict(zip(signal.names, row.tolist(), strict=True))
        assert signal.from_a_user(signal.for_a_system(scenario)) == pytest.approx(scenario)


@given(SHAPES.filter(lambda shape: shape["interpolation"] != "step"), st.sampled_from([None, 0.01]))
def test_no_draw_and_no_step_of_the_search_is_steeper_than_max_rate(shape, step):
    rate = 12 / shape["duration"]
    domain = space(**shape, max_rate=rate, step=step)
    signal, points = drawn(domain, 30)
    moved, valid = domain.snap(np.random.default_rng(0).random((30, domain.dims)))
    assert valid.all()
    points = np.r_[points, [list(scenario.values()) for scenario in domain.scenarios(moved)]]
    slopes = np.abs(np.diff(signal.values(points)) / np.diff(signal.time))
    assert 0.3 * rate < slopes.max() <= rate * (1 + 1e-6)


def test_draws_go_from_coarse_to_fine_and_reach_the_bounds():
    _, points = drawn(space(points=6, interpolation="step"), 2000)
    switches = (np.diff(points) != 0).sum(1)
    assert (switches <= 2).mean() > 0.65 and (switches == 5).any()
    assert 0.1 < (points == 8).mean() < 0.3 and 0.1 < (points == -2).mean() < 0.3


def test_constraints_on_windows_hold_for_every_draw():
    constraints = ["mean(u, 0, 6) >= 4", "max(u, 6, 12) < 5", "min(u) > -1"]
    _, points = drawn(space(constraints, interpolation="step"))
    assert (points[:, :2].mean(1) >= 4).all() and points[:, 2:].max() < 5 and points.min() > -1


@pytest.mark.parametrize(
    ("constraint", "cure"),
    [
        ("u > 3", r"mean\(u, 0, 12\)"),
        ("mean(u, 0, 13) > 3", "from 0 to 12 s"),
        ("max(u, 5, 5) > 3", "later end"),
    ],
)
def test_a_constraint_that_misuses_a_signal_gets_the_cure(constraint, cure):
    with pytest.raises(InputError, match=cure):
        space([constraint]).require_scenarios()


def test_a_signal_with_fewer_switches_is_milder():
    domain = space(nominal=0.0, interpolation="step")
    x = (np.array([[2, 2, 0, 0], [2, 0, 2, 0], [0, 0, 0, 0]]) + 2) / 10
    one, three, none = distance_from_nominal(domain, domain.snap(x)[0])
    assert none == 0 < one < three
