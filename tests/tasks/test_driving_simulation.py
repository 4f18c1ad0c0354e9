import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tasks.driving.descriptors import description, descriptors
from tasks.driving.hazards import Hazard
from tasks.driving.planner import Idm
from tasks.driving.road import Lane, Road
from tasks.driving.scene import SPEED, TTC_CAP, Drive, run_result
from tasks.driving.systems import measure, rollout
from tasks.driving.ttc import times_to_collision
from tests.tasks.driving_support import car, steady


def ttc(drive, in_one_lane=True, in_junction=False):
    return times_to_collision(
        drive, *(np.full(len(drive.times), flag) for flag in (in_one_lane, in_junction))
    )


def lane(start, end, successors=(), **more):
    centre = np.array([start, end], dtype=float)
    along = (centre[1] - centre[0]) / np.linalg.norm(centre[1] - centre[0])
    side = 1.8 * np.array([-along[1], along[0]])
    return Lane(centre + side, centre - side, successors, **{"speed_limit": None, **more})


STRAIGHT = Road([lane((-20, 0), (300, 0))])


@pytest.mark.parametrize(
    ("speed", "more", "expected"),
    [
        (0.0, [], TTC_CAP),
        (0.1, [], TTC_CAP),
        (1.0, [], TTC_CAP),
        (5.0, [], 1.7),
        (5.0, [car(-1.9, -4.1304, -2.04607, 8, 2, 1)], 0.0),
    ],
    ids=["ego_stopped", "no_relevant_tracks", "no_collisions", "above_threshold", "in_collision"],
)
def test_ttc_agrees_with_the_devkits_test_cases(speed, more, expected):
    """The figures of nuplan-devkit 1.2.2's five scenes, measured from the ego's rear axle."""
    heading = -2.008569
    ego = car(1.461 * math.cos(heading), 1.461 * math.sin(heading), heading, speed, 5.176, 2.297)
    traffic = [
        car(3.6478, 3.8109, -2.04607, 9.4007, 4.7),
        car(8.7472, 10.2873, -2.04339, 6.5543, 4.7),
        car(-4.2070, -8.7838, -2.06408, 3.0, 4.7),
        car(0.6227, 9.2732, -2.05341, 5.0, 4.7),
    ]
    assert ttc(steady(ego, *traffic, *more)).tolist() == [expected]


@given(st.floats(0.05, 40), st.floats(1, 12), st.floats(0, 10), st.floats(-math.pi, math.pi))
def test_ttc_in_line_is_the_gap_over_the_closing_speed_rounded_up(gap, closing, lead_speed, heading):
    place = (gap + 4) * np.array([math.cos(heading), math.sin(heading)])
    (found,) = ttc(steady(car(0, 0, heading, lead_speed + closing), car(*place, heading, lead_speed)))
    exact = min(gap / closing, TTC_CAP)
    assert exact - 1e-6 <= found <= exact + 0.1 + 1e-6


def test_traffic_beside_counts_only_between_lanes_or_in_a_junction():
    drive = steady(car(speed=1), car(1, -7.5, math.pi / 2, 10))
    assert ttc(drive)[0] == TTC_CAP
    assert ttc(drive, in_one_lane=False)[0] == ttc(drive, in_junction=True)[0] == 0.5


def test_being_hit_from_behind_is_no_fault_and_that_car_is_then_ignored():
    assert ttc(steady(car(speed=2), car(-8, speed=8), seconds=3), in_one_lane=False).min() == TTC_CAP


def test_a_side_swipe_is_the_egos_fault_only_outside_its_lane():
    drive = steady(car(speed=5), car(-0.5, 1.9, speed=5))
    assert (ttc(drive)[0], ttc(drive, in_one_lane=False)[0]) == (TTC_CAP, 0)
    assert ttc(steady(car(speed=0), car(3, 0, math.pi, 5)))[0] == TTC_CAP


def test_the_road_knows_lanes_junctions_and_the_branch_that_was_taken():
    road = Road(
        [
            lane((0, 0), (20, 0), [1, 2], speed_limit=7.0),
            lane((20, 0), (60, 0)),
            lane((20, 0), (50, -30)),
            lane((0, 3.6), (20, 3.6)),
        ]
    )
    boxes = np.array([car(10), car(20), car(10, 1.8), car(10, 30), car(30)])
    assert road.in_one_lane(boxes).tolist() == [True, True, False, False, True]
    assert road.in_junction(boxes).tolist() == [False, False, False, False, True]
    route, limit = road.route(np.array([car(5), car(20), car(40, -20, -0.8)]))
    assert limit == 7 and [50, -30] in route.points.tolist()
    assert road.route(steady(car(10, 30, speed=5), seconds=1).ego)[0].points[-1, 1] == 30


def test_the_closed_loop_finds_its_lane_and_stops_behind_a_car_that_playback_hits():
    logged = steady(car(0, 0.7, speed=8), car(35), seconds=12)
    drive = rollout(logged, STRAIGHT, Idm())
    assert measure(logged, STRAIGHT).min() == 0 and measure(drive, STRAIGHT).min() > 1
    assert abs(drive.ego[-1, 1]) < 0.1 and drive.ego[-1, SPEED] < 0.5 and 27 < drive.ego[-1, 0] < 31


def test_idm_waits_at_a_red_light_and_goes_at_green():
    road = Road([lane((-20, 0), (30, 0), [1], red=range(100)), lane((30, 0), (300, 0))])
    front = rollout(steady(car(speed=8), seconds=15), road, Idm()).ego[:, 0] + 2
    assert 26 < front[100] < 30 < front[-1]


def test_the_vehicle_cannot_do_whatever_a_planner_asks():
    drive = rollout(steady(car(speed=20), seconds=3), STRAIGHT, lambda seen: [[*seen.ego[:3], 0]])
    assert 25 < drive.ego[-1, 0] < 32 and drive.ego[-1, SPEED] == 0  # 25 m at 8 m/s², and the lag


@pytest.mark.parametrize("plan", [[], [1, 2, 3, 4], [[1, 2, 3]], [[1, 2, 3, math.nan]], None])
def test_a_malformed_plan_is_an_error(plan):
    with pytest.raises(ValueError, match="rows of"):
        rollout(steady(car(), seconds=1), STRAIGHT, lambda seen: plan)


def test_hazards_move_the_right_vehicle_and_no_other():
    logged = steady(car(speed=10), car(20, speed=10), car(10, 3.6, speed=10), car(-9, speed=10), seconds=5)
    braked = Hazard("braking", 5).applied(logged).others
    assert braked[-1, 0, [0, SPEED]] == pytest.approx([30, 0])
    assert np.array_equal(braked[:, 1:], logged.others[:, 1:])
    cut_in = Hazard("cut-in", 1).applied(logged).others
    assert cut_in[0, 1] == pytest.approx(logged.others[0, 1]) and cut_in[10, 1, 2] < -0.2
    assert cut_in[-1, 1, 1:4] == pytest.approx([0, 0, 5])
    assert Hazard().applied(logged) is logged
    assert not Hazard("braking", 5).culprit(steady(car(), car(60), car(9, 0, math.pi)))


def test_a_scene_is_described_in_numbers_and_words():
    logged = steady(car(speed=10), car(12, speed=7), car(15, -20, math.pi / 2, 5), seconds=4)
    row = descriptors(Hazard("braking", 1).applied(logged))
    expected = {
        "speed": 10,
        "lead_gap": 8,
        "lead_closing": 3,
        "lead_slowing": 4,
        "crossing": 1,
        "side_gap": 50,
    }
    assert {name: row[name] for name in expected} == expected
    assert "in its lane is close ahead, 8 m, slower and slowing" in description(row)
    alone = Drive(logged.times, logged.ego, logged.others[:, :0])
    assert "Nobody is ahead in its lane" in description(descriptors(alone))


@pytest.mark.parametrize(("distance", "kind"), [(3.5, "collision"), (5.5, "near_miss"), (6.5, None)])
def test_a_failure_is_a_collision_or_a_near_miss(distance, kind):
    result = run_result(ttc(steady(car(speed=10), car(distance))).min())
    assert (result.get("kind"), result["collided"]) == (kind, kind == "collision")
