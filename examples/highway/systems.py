"""A car cuts in ahead of highway-env's IDM driver, and then brakes. Needs `pip install highway-env`."""

import numpy as np
from highway_env.road.road import Road, RoadNetwork
from highway_env.vehicle.behavior import IDMVehicle
from highway_env.vehicle.kinematics import Vehicle

SECONDS = 8
LANE_WIDTH = 4.0
BRAKING_SECONDS = 2.0
TTC_CAP = 10.0
GRIP = {"clear": 8.0, "rain": 5.0, "fog": 8.0}  # the ego's hardest braking, in m/s²
SENSOR_NOISE = {"clear": 0.2, "rain": 0.4, "fog": 2.0}  # in m for the range, and half of it in m/s

# Release 2 mends the jolts in two ways, and the second is a planted fault. The proxy has no noise, so it never shows.
GENTLE_JERK, NEAR = 7.0, 6.0  # the most jerk, in m/s³, until the time to collision is this many seconds
NOISY, CONFIRMING_SECONDS = 1.0, 3.0  # with more noise than this, a car is ignored for so long


def proxy(scenario, release=1):
    return simulate(scenario, release, hertz=5, lag=0.0, noise=0.0, seed=0)


def target(scenario, seed, release=1):
    return simulate(scenario, release, hertz=40, lag=0.5, noise=SENSOR_NOISE[scenario["weather"]], seed=seed)


def simulate(scenario, release, hertz, lag, noise, seed):
    rng, dt = np.random.default_rng(seed), 1 / hertz
    road = Road(RoadNetwork.straight_road_network(lanes=2, speed_limit=40), np_random=rng)
    ego = IDMVehicle(road, [0, 0], speed=scenario["ego_speed"])
    ego.TIME_WANTED = 1.0
    other = Vehicle(road, [scenario["gap"] + ego.LENGTH, LANE_WIDTH], speed=scenario["other_speed"])
    road.vehicles = [ego, other]
    accel, rows, seen_for = 0.0, [], 0.0
    confirming = CONFIRMING_SECONDS if release == 2 and noise > NOISY else 0.0
    for step in range(SECONDS * hertz + 1):
        time = step / hertz
        progress = min(time / scenario["cut_in_time"], 1)
        other.position[1] = LANE_WIDTH * (1 + np.cos(np.pi * progress)) / 2
        brakes = 0 <= time - scenario["cut_in_time"] < BRAKING_SECONDS
        other.act({"steering": 0, "acceleration": -scenario["other_braking"] if brakes else 0})

        gap = other.position[0] - ego.position[0] - ego.LENGTH
        in_the_way = other.position[1] < 0.75 * LANE_WIDTH and gap > -ego.LENGTH
        closing = ego.speed - other.speed
        ttc = min(max(gap, 0) / closing, TTC_CAP) if in_the_way and closing > 0 else TTC_CAP

        seen_for = seen_for + dt if in_the_way else 0.0
        range_error, speed_error = rng.normal(0, [noise, noise / 2])
        seen = Vehicle(road, [other.position[0] + range_error, 0], speed=other.speed + speed_error)
        wanted = max(
            ego.acceleration(ego, seen if seen_for > confirming else None), -GRIP[scenario["weather"]]
        )
        change = (wanted - accel) * dt / (lag + dt)
        if release == 2 and ttc > NEAR:
            change = min(max(change, -GENTLE_JERK * dt), GENTLE_JERK * dt)
        accel += change
        Vehicle.act(ego, {"steering": 0, "acceleration": accel})

        rows.append((time, gap, ego.speed, accel, change / dt, ttc))
        road.step(dt)
        if ego.crashed:
            break

    trace = dict(
        zip(("time", "gap", "speed", "accel", "jerk", "ttc"), np.array(rows).T.tolist(), strict=True)
    )
    result = {"collision": ego.crashed, "min_ttc": 0.0 if ego.crashed else min(trace["ttc"]), "trace": trace}
    if ego.crashed:
        result["kind"] = "rear_end" if progress == 1 else "during_cut_in"
    return result
