import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tasks.quadruped.score import command_of, tracking_error
from tasks.quadruped.trace import assess_trace, score_trace

SCENARIO = {"vx": 0.6, "vy": 0.0, "wz": 0.8}
COMMAND = np.array([0.6, 0.0, 0.8])  # its norm is 1
TIMES = np.linspace(0, 5, 501)
vectors = st.tuples(*[st.floats(-1, 1)] * 3).map(np.array)


def log(times=TIMES, **columns):
    steady = {axis: [value] * len(times) for axis, value in SCENARIO.items()}
    return {"time": list(times), **steady, **columns}


@given(vectors, vectors)
def test_a_steady_velocity_scores_its_distance_from_the_command(command, velocity):
    error = tracking_error(command, TIMES, np.tile(velocity, (len(TIMES), 1)))
    assert error == pytest.approx(np.linalg.norm(command - velocity), abs=1e-9)


def test_sway_within_a_gait_cycle_averages_out_but_slow_drift_does_not():
    def error(period):
        return tracking_error(
            COMMAND, TIMES, COMMAND + np.outer(np.sin(2 * np.pi * TIMES / period), [0, 1, 0])
        )

    assert error(0.4) < 0.04
    assert error(5.0) == pytest.approx(2 / np.pi, abs=0.02)


def test_a_robot_that_stops_keeps_counting_at_zero_velocity():
    assert tracking_error(COMMAND, TIMES[:101], np.tile(COMMAND, (101, 1))) == pytest.approx(0.8)


@pytest.mark.parametrize(
    "scenario", [{"vx": 1, "vy": 0}, SCENARIO | {"vx": "fast"}, SCENARIO | {"wz": np.nan}]
)
def test_a_scenario_that_is_no_command_is_refused(scenario):
    with pytest.raises(ValueError, match="vx, vy and wz"):
        command_of(scenario)


@given(st.integers(0, 1000), st.sampled_from([0.0, -3.0, 1.8e9]))
def test_a_log_scores_the_same_at_any_clock_origin_and_uneven_rate(seed, origin):
    times = np.cumsum([0, *np.random.default_rng(seed).uniform(0.01, 0.04, 600)])
    moving = times < 2
    table = log(origin + times, vx=list(0.6 * moving), wz=list(0.8 * moving), battery=[90.0])
    assert score_trace(SCENARIO, table) == pytest.approx(0.6, abs=0.005)


@pytest.mark.parametrize(
    ("speed", "until", "fell_at", "kind"),
    [
        (1.0, 9, None, None),
        (1.0, 1, None, "stopped"),
        (1.0, 1, 1, "fell"),
        (1.0, 9, 5.5, None),
        (0.25, 9, None, "poor_tracking"),
        (0.0, 9, None, "poor_tracking"),
    ],
)
def test_a_log_says_what_went_wrong(speed, until, fell_at, kind):
    times = np.arange(300) / 50
    share = speed * (times < until)
    table = log(times, vx=list(0.6 * share), wz=list(0.8 * share))
    if fell_at:
        table["fell"] = list(1.0 * (times >= fell_at))
    result = assess_trace(SCENARIO, table)
    assert (result["score"], result.get("kind")) == (score_trace(SCENARIO, table), kind)
    assert ("fell" in result) == ("fell" in table)


def test_what_follows_the_episode_is_ignored():
    table = log([*TIMES, 60.0], vx=[0.6] * len(TIMES) + [50.0])
    assert score_trace(SCENARIO, table) == pytest.approx(0, abs=1e-9)


def test_a_log_one_sample_short_is_not_scored_as_a_stop():
    assert score_trace(SCENARIO, log(np.arange(50) / 10)) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"time": [0.0], "vx": [0.0], "yaw": [0.0]}, "no column vy, wz.*has time, vx, yaw"),
        (log([]), "no rows"),
        (log([0.0]), "covers 0.00 s"),
        (log(TIMES[:301]), "covers 3.00 s of the 5 s"),
        (log(vy=[0.0]), "differ in length"),
        (log(vy=["left"] * 501), "must hold numbers"),
        (log(vy=[0.0, np.nan] + [0.0] * 499), "sample 2 .* no finite vy"),
        (log([0.0, 0.01, *TIMES[1:]]), "does not increase at sample 3"),
        (log(TIMES[::-1]), "does not increase at sample 2"),
        (log([*TIMES, *TIMES]), "does not increase at sample 502"),
        (log(TIMES * 1000), "in seconds"),
        (log([*TIMES[:100], *TIMES[200:]]), "jumps by 1.01 at sample 101"),
        (log(wz=[45.8] * 501), "wz is 45.8 .* rad/s"),
    ],
)
def test_a_bad_log_is_refused_with_the_place_and_the_cure(table, message):
    with pytest.raises(ValueError, match=message):
        score_trace(SCENARIO, table)
