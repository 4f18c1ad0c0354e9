"""A cart that brakes, as a proxy with uncertain physics and as a target. It takes one scenario, or arrays of them.

As a program, it is the proxy: `python cart.py SPEED LOAD LAG GRIP`.
"""

import json
import os
import sys

import numpy as np

TRUTH = {"lag": 0.4, "grip": 6.0}
TIME = np.linspace(0, 4, 21)


def brake(speed, load, lag, grip):
    speed, lag, slowing = (np.asarray(x, float)[..., None] for x in (speed, lag, grip / (1 + load)))
    speeds = np.maximum(speed - slowing * np.maximum(TIME - lag, 0), 0)
    distance = (speed * lag + speed**2 / (2 * slowing))[..., 0]
    return {"distance": distance[()], "trace": {"time": TIME, "speed": speeds}}


def proxy(scenario):
    return brake(scenario["speed"], scenario["load"], scenario["lag"], scenario["grip"])


def target(scenario, seed=0, **truth):
    assert not TRUTH.keys() & scenario.keys()
    result = proxy({**scenario, **TRUTH, **truth})
    rng = np.random.default_rng(seed)
    result["trace"]["speed"] = result["trace"]["speed"] + 0.1 * rng.standard_normal(len(TIME))
    return result | {"distance": float(result["distance"] + 0.1 * rng.standard_normal())}


def deaf(scenario):
    return proxy({**scenario, "lag": 0.1})


def brittle(scenario):
    if np.any(scenario["lag"] > 0.6):
        raise ValueError("the solver diverged")
    return proxy(scenario)


if __name__ == "__main__":
    outcome = brake(*map(float, sys.argv[1:]))
    with open(os.path.join(os.environ["WEAKSPOT_RUN_DIR"], "trace.csv"), "w") as log:
        log.write(
            "time,speed\n" + "".join(f"{t},{v}\n" for t, v in zip(*outcome["trace"].values(), strict=True))
        )
    print(json.dumps({"distance": float(outcome["distance"])}))
