"""A car stops before an obstacle. Each candidate is a brake controller."""

import random

# How long it takes to react, in s, and how hard it brakes on a dry and on a wet road, in m/s².
CONTROLLERS = {"cautious": (0.3, 8.0, 2.5), "smooth": (0.5, 4.5, 4.5), "late": (1.4, 4.5, 3.5)}


def stop(scenario, seed, lag=0.3, noise=0.05):
    reaction, dry, wet = CONTROLLERS[scenario["candidate"]]
    braking = (dry if scenario["road"] == "dry" else wet) * random.Random(seed).gauss(1, noise)
    speed = scenario["speed"]
    return {"least_gap": scenario["gap"] - speed * (reaction + lag) - speed**2 / (2 * braking)}
